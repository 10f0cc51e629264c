"""This module turns recordings into a stream of answers, one for each trace."""

import itertools
import math
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from qdot_lightning.errors import QdotError
from qdot_lightning.estimators.base import Batch, Method, Outcome
from qdot_lightning.estimators.batches.workers import InProcesses, in_order
from qdot_lightning.findings import Finding
from qdot_lightning.fit import Fit
from qdot_lightning.fit.samples import pulses
from qdot_lightning.fit.samples.joined import JoinedTraces
from qdot_lightning.fit.samples.raw import RawSamples
from qdot_lightning.io.readers import Recording
from qdot_lightning.progress import THREADS, setting
from qdot_lightning.results import Estimate
from qdot_lightning.wording import option

# So many samples are read at a time, since a small read of a compressed file unpacks a whole chunk.
READ_SAMPLES = 2**19
_BATCH_TRACES = 256  # A batch holds at most so many traces.
_LONG = 2**20  # A trace with more samples than this is worth sharing among threads.
_LONGEST_SENT = 2**24  # A trace with more samples than this is done alone, and stays in its memory map.
_FIT_OVERHEAD = 40_000  # The fixed cost of a fit is about that of fitting so many more samples.
_WORTH_PROCESSES = 1_500_000  # Starting the worker processes costs about as much as fitting so many samples.
_MANY = 5  # So many traces or more may be shots of one experiment, which could be pooled.
_SHORT = 2000  # A trace with a warning and fewer samples than this may be such a shot.


@dataclass(frozen=True)
class Trace:
    """A `Trace` holds samples and their origin. If the steps are uneven, `times` has the sample times in steps.

    One that was cut from a longer trace begins `start_s` after that.
    """

    source: str
    index: int
    samples: np.ndarray
    times: np.ndarray | None
    start_s: float = 0.0

    @classmethod
    def of(cls, recording: Recording, index: int, samples: np.ndarray) -> "Trace":
        start_s = 0.0 if recording.starts_s is None else float(recording.starts_s[index])
        return cls(recording.source, index, samples, recording.times(index), start_s)


@dataclass(frozen=True)
class Answer:
    """An `Answer` holds an estimate, the traces behind it, and the fit that decodes them if that was asked for.

    `n_in_source` is the number of answers that its file or array gives, and `unit` that of the samples, if it is known.
    """

    estimate: Estimate
    traces: list[Trace]
    fit: Fit | None
    n_in_source: int
    unit: str | None

    def __post_init__(self) -> None:
        # Only the fit measures the levels. Those of the Bayes filter are its detector's, whatever the file says.
        level_unit = self.unit if self.estimate.levels and self.estimate.method == "fit" else None
        labelled = replace(self.estimate, level_unit=level_unit, _numbered=self.n_in_source > 1)
        object.__setattr__(self, "estimate", labelled)

    @property
    def start_s(self) -> float:
        """Return the time within its trace at which the first stretch was cut."""
        return self.traces[0].start_s if self.traces else 0.0


Answers = Generator[Answer | QdotError, None, None]


class _Work(NamedTuple):
    """A piece of work is one batch, which begins with the trace numbered `first` in its recording."""

    recording: Recording
    first: int
    batch: Batch


def each_trace(
    recordings: Iterable[Recording | QdotError], method: Method, *, n_sources: int, jobs: int, decoded: float
) -> Answers:
    """Yield an answer for each trace, in order, with a use of memory that does not grow with their number.

    The first `decoded` answers come with a fit. A trace that the method refuses gets an empty estimate, and a file
    whose traces it all refuses gets an error.
    """
    tasks, in_processes = _tasks(recordings, method, jobs, decoded), False
    if method.holds_the_gil:
        tasks, in_processes = _worth_processes(tasks)
    workers = InProcesses(method.answer)

    def work(task: _Work | QdotError) -> list[Outcome]:
        if isinstance(task, QdotError):
            return []
        is_alone = threads == 1 or _size(task) > 1  # Then no other trace is worked on beside this one.
        with setting(THREADS, jobs if is_alone else 1):
            return (workers if in_processes and _size(task) <= 1 else method.answer)(task.batch)

    threads = jobs if in_processes or not method.holds_the_gil else 1
    with method.running(), closing(workers), closing(in_order(work, tasks, threads, _size)) as done:
        for task, outcomes in done:
            if isinstance(task, QdotError):
                yield task
            else:
                yield from (_labelled(task, row, outcome, n_sources) for row, outcome in enumerate(outcomes))


def _tasks(
    recordings: Iterable[Recording | QdotError], method: Method, jobs: int, decoded: float
) -> Iterator[_Work | QdotError]:
    """Cut the recordings into batches. Which traces share a batch follows from the files alone."""
    for recording in recordings:
        if isinstance(recording, QdotError):
            yield recording
            continue
        try:
            if recording.dt_s:  # Traces with steps of their own are accepted or refused one by one.
                method.require_usable(int(recording.traces.lengths.max()), recording.dt_s)
        except QdotError as error:
            yield QdotError(f"{recording.source}: {error}")
            continue
        try:
            has_levels = not method.system or method.system.shows_levels
            pulsed = _pulses_of_shots(recording) if has_levels else ()
            for start, tile in recording.batches(max(method.batch_samples, READ_SAMPLES)):
                size = int(np.clip(method.batch_samples // tile.shape[1], 1, _BATCH_TRACES))
                for first in range(start, start + len(tile), size):
                    traces = tile[first - start :][:size]
                    times = [recording.times(first + row) for row in range(len(traces))]
                    wanted, threads = int(min(decoded, len(traces))), jobs if traces.size > _LONG else 1
                    dt_s = recording.require_dt_s(first)
                    yield _Work(recording, first, Batch(traces, dt_s, times, wanted, threads, pulsed))
                    decoded -= wanted
        except QdotError as error:
            yield error


def _pulses_of_shots(recording: Recording) -> tuple[Finding, ...]:
    """Warn if the traces of a recording are shots that all change at the same times, which none of them shows alone."""
    lengths = recording.traces.lengths
    count = min(len(lengths), pulses.MOST_SAMPLES // 4 // int(lengths.max()))
    if count < pulses.FEWEST_SHOTS or not recording.dt_s or recording.traces.stamps is not None:
        return ()
    shots = [row for _, tile in recording.traces[:count].batches(READ_SAMPLES, None) for row in tile]
    joined = JoinedTraces.of(shots, [None] * count, pooled=True)
    edges = pulses.shared_edges(RawSamples(joined.samples), joined.indices)
    return tuple(pulses.unknown_pulses(edges, np.empty(0), None, recording.dt_s))


def _worth_processes(tasks: Iterator[_Work | QdotError]) -> tuple[Iterator[_Work | QdotError], bool]:
    """Return the same tasks, and whether they are enough work to be worth starting processes for.

    The number of jobs has no say, since a worker's BLAS has one thread, which can change a fit's last digits.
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
    """Return a task's size on the scale of `in_order`, where a task above 1 is done alone."""
    return task.batch.traces.size / _LONGEST_SENT if isinstance(task, _Work) else 0


def _labelled(task: _Work, row: int, outcome: Outcome, n_sources: int) -> Answer:
    """Make an answer of an outcome, by adding the trace's origin and the notes on how it was read."""
    recording, index, count = task.recording, task.first + row, len(task.recording.traces)
    findings = [*(Finding.of("reading", text) for text in recording.notes), *task.batch.pulsed]
    findings += [
        each for each in outcome.estimate.findings if not (task.batch.pulsed and each.code == "pulsed")
    ]
    if max(count, n_sources) >= _MANY and not task.batch.pulsed and not recording.has_windows:
        findings += _advice_to_pool(outcome.estimate, is_sweep=bool(recording.swept))
    estimate = replace(outcome.estimate, source=recording.source, index=index, **swept_at(recording, index))
    trace = Trace.of(recording, index, task.batch.traces[row])
    return Answer(estimate.with_findings(findings), [trace], outcome.fit, count, recording.unit)


def _advice_to_pool(estimate: Estimate, is_sweep: bool) -> list[Finding]:
    few_events = any(each.code == "few_events" for each in estimate.findings)
    short_and_doubtful = bool(estimate.warnings) and estimate.n_samples < _SHORT
    if estimate.method != "fit" or not (few_events or short_and_doubtful):
        return []
    if is_sweep:  # A sweep repeats no experiment, so plain pooling would be wrong.
        text = (
            "the trace says little alone, and the rates of those beside it that do show jumps are too high; "
            f"{option('bins')} or a law, such as {option('system', 'fermi')}, lets all traces count"
        )
        return [Finding.of("needs_bins", text)]
    text = (
        "the trace is too short alone; "
        f"if the traces repeat one experiment, {option('pool', True)} fits them together"
    )
    return [Finding.of("needs_pool", text)]


def swept_at(recording: Recording, index: int) -> dict[str, Any]:
    """Return the keys `swept` and `also_swept` of one trace's record, as far as they apply."""
    found = []
    for swept in recording.all_swept:
        value = float(swept.values[index])
        found.append(
            {"name": swept.name, "unit": swept.unit, "value": value if math.isfinite(value) else None}
        )
    return ({"swept": found[0]} if found else {}) | ({"also_swept": found[1:]} if found[1:] else {})
