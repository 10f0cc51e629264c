"""From recordings to answers: a stream of one for each trace, or one for them all."""

import itertools
import math
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from qdot_lightning.errors import QdotError
from qdot_lightning.estimators.base import Batch, FitMethod, Method, Outcome
from qdot_lightning.estimators.batches.workers import InProcesses, in_order
from qdot_lightning.findings import Finding
from qdot_lightning.fit import Fit
from qdot_lightning.io.readers import Recording
from qdot_lightning.io.readers.core.metadata import SAME_STEP
from qdot_lightning.results import Estimate
from qdot_lightning.units import format_si

_READ_SAMPLES = 2**19  # at a time, since a small read of a compressed file unpacks a whole chunk
_BATCH_TRACES = 256
_LONG = 2**20  # samples, from which one trace is worth sharing among threads
_LONGEST_SENT = 2**24  # samples; a longer trace is done alone, and stays in its memory map
# A fit costs about as much as for so many more samples, and starting processes as much as for so many.
_FIT_OVERHEAD, _WORTH_PROCESSES = 40_000, 1_500_000
_MANY, _SHORT = 5, 2000  # traces, and samples in each, that suggest shots


@dataclass(frozen=True)
class Trace:
    """`times` are in steps, if those are uneven."""

    source: str
    index: int
    samples: np.ndarray
    times: np.ndarray | None


@dataclass(frozen=True)
class Answer:
    """An estimate, the traces behind it, and the fit that decodes them if that was asked for."""

    estimate: Estimate
    traces: list[Trace]
    fit: Fit | None
    n_in_source: int


Answers = Generator[Answer | QdotError, None, None]


class _Work(NamedTuple):
    recording: Recording
    first: int
    batch: Batch


def each_trace(
    recordings: Iterable[Recording | QdotError], method: Method, *, n_sources: int, jobs: int, decoded: float
) -> Answers:
    """In order and in flat memory. The first `decoded` answers come with a fit.

    A trace that the method refuses gets an empty estimate; a file whose traces it all refuses gets an error.
    """
    tasks, far = _tasks(recordings, method, jobs, decoded), False
    if method.holds_the_gil:
        tasks, far = _worth_processes(tasks)
    elsewhere = InProcesses(method.answer)

    def work(task: _Work | QdotError) -> list[Outcome]:
        if isinstance(task, QdotError):
            return []
        return (elsewhere if far and _size(task) <= 1 else method.answer)(task.batch)

    threads = jobs if far or not method.holds_the_gil else 1
    with method.running(), closing(elsewhere), closing(in_order(work, tasks, threads, _size)) as done:
        for task, outcomes in done:
            if isinstance(task, QdotError):
                yield task
            else:
                yield from (_labelled(task, row, outcome, n_sources) for row, outcome in enumerate(outcomes))


def pooled(recordings: Iterable[Recording | QdotError], method: FitMethod) -> Answers:
    """An error for each file that cannot be read, and then one answer for all the traces of the others."""
    traces: list[Trace] = []
    steps_s: dict[str, float] = {}
    swept: list[dict[str, Any] | None] = []
    notes: dict[str, list[str]] = {}
    for recording in recordings:
        if isinstance(recording, QdotError):
            yield recording
            continue
        steps_s[recording.source] = recording.require_dt_s()
        _require_one_step(steps_s, recording.source)
        for first, tile in recording.batches(_READ_SAMPLES):
            for index, samples in enumerate(tile, first):
                # A copy, so that thousands of files do not all stay open.
                traces.append(Trace(recording.source, index, np.array(samples), recording.times(index)))
                swept.append(_swept(recording, index))
        for text in recording.notes:
            notes.setdefault(text, []).append(recording.source)
    if not traces:
        return
    dt_s = float(
        np.average([steps_s[each.source] for each in traces], weights=[len(e.samples) for e in traces])
    )
    dt_s = dt_s if len(set(steps_s.values())) > 1 else steps_s[traces[0].source]
    fit = method.pooled([each.samples for each in traces], dt_s, [each.times for each in traces])
    starts = {each["index"]: each["start"] for each in fit.estimate.traces or ()}
    listed = [
        {"source": each.source, "index": each.index, "start": starts.get(place)}
        | ({"swept": swept[place]} if swept[place] else {})
        for place, each in enumerate(traces)
    ]
    findings = [
        Finding.of("reading", text if len(names) == len(steps_s) else f"{_and_others(names)}: {text}")
        for text, names in notes.items()
    ]
    findings += _pooled_across(list(filter(None, swept)))
    estimate = replace(fit.estimate, source=_and_others(list(steps_s)), traces=listed)
    yield Answer(estimate.with_findings([*findings, *estimate.findings]), traces, fit, 1)


def _pooled_across(swept: list[dict[str, Any]]) -> list[Finding]:
    if (count := len({each["value"] for each in swept})) < 2:
        return []
    text = (
        f"the traces are at {count} values of {swept[0]['name']!r} and were fitted as one dot; "
        "if that changes the rates or the levels, drop --pool"
    )
    return [Finding.of("pooled_swept", text)]


def _require_one_step(steps_s: dict[str, float], latest: str) -> None:
    first = next(iter(steps_s))
    if not math.isclose(steps_s[first], steps_s[latest], rel_tol=SAME_STEP):
        one, other = (f"{name} has {format_si(steps_s[name], 's', 5)}" for name in (first, latest))
        raise QdotError(
            f"--pool needs one time step, but {one} and {other}; pool them apart, or if they are the same, give --dt"
        )


def _and_others(names: list[str]) -> str:
    others = len(names) - 1
    return names[0] + (f" and {others} other file{'s' if others > 1 else ''}" if others else "")


def _tasks(
    recordings: Iterable[Recording | QdotError], method: Method, jobs: int, decoded: float
) -> Iterator[_Work | QdotError]:
    """Which traces share a batch follows from the files alone."""
    for recording in recordings:
        if isinstance(recording, QdotError):
            yield recording
            continue
        try:
            method.require_usable(int(recording.traces.lengths.max()), recording.require_dt_s())
        except QdotError as error:
            yield QdotError(f"{recording.source}: {error}")
            continue
        try:
            for start, tile in recording.batches(max(method.batch_samples, _READ_SAMPLES)):
                size = int(np.clip(method.batch_samples // tile.shape[1], 1, _BATCH_TRACES))
                for first in range(start, start + len(tile), size):
                    traces = tile[first - start :][:size]
                    times = [recording.times(first + row) for row in range(len(traces))]
                    wanted, threads = int(min(decoded, len(traces))), jobs if traces.size > _LONG else 1
                    yield _Work(
                        recording, first, Batch(traces, recording.require_dt_s(), times, wanted, threads)
                    )
                    decoded -= wanted
        except QdotError as error:
            yield error


def _worth_processes(tasks: Iterator[_Work | QdotError]) -> tuple[Iterator[_Work | QdotError], bool]:
    """The same tasks, and whether they are many enough.

    The number of jobs has no say: a worker's BLAS has one thread, which can change a fit's last digits.
    """
    seen, cost, count = [], 0, 0
    for task in tasks:
        seen.append(task)
        if isinstance(task, _Work):
            cost, count = cost + task.batch.traces.size + _FIT_OVERHEAD * len(task.batch), count + 1
        if cost > _WORTH_PROCESSES and count > 1:
            return itertools.chain(iter(seen), tasks), True
    return iter(seen), False


def _size(task: _Work | QdotError) -> float:
    return task.batch.traces.size / _LONGEST_SENT if isinstance(task, _Work) else 0


def _labelled(task: _Work, row: int, outcome: Outcome, n_sources: int) -> Answer:
    recording, index, count = task.recording, task.first + row, len(task.recording.traces)
    findings = [*(Finding.of("reading", text) for text in recording.notes), *outcome.estimate.findings]
    if max(count, n_sources) >= _MANY and not recording.swept:  # a sweep repeats no experiment
        findings += _advice_to_pool(outcome.estimate)
    estimate = replace(outcome.estimate, source=recording.source, index=index, swept=_swept(recording, index))
    trace = Trace(recording.source, index, task.batch.traces[row], task.batch.times[row])
    return Answer(estimate.with_findings(findings), [trace], outcome.fit, count)


def _advice_to_pool(estimate: Estimate) -> list[Finding]:
    few_events = any(each.code == "few_events" for each in estimate.findings)
    if estimate.method != "fit" or not (few_events or (estimate.warnings and estimate.n_samples < _SHORT)):
        return []
    text = "the trace is too short alone; if the traces repeat one experiment, --pool fits them together"
    return [Finding.of("needs_pool", text)]


def _swept(recording: Recording, index: int) -> dict[str, Any] | None:
    if (swept := recording.swept) is None:
        return None
    value = float(swept.values[index])
    return {"name": swept.name, "unit": swept.unit, "value": value if math.isfinite(value) else None}
