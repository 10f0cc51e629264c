"""Pooling fits the traces of all the recordings together. That gives one answer, or one for each bin or window."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from qdot_lightning.errors import QdotError
from qdot_lightning.estimators.base import Method, PooledTraces
from qdot_lightning.estimators.batches.conditions import SweptByTrace, binned_quantity, conditions_of
from qdot_lightning.estimators.batches.cut import NUMBER, TIME
from qdot_lightning.estimators.batches.sources import and_others
from qdot_lightning.estimators.batches.stream import READ_SAMPLES, Answer, Answers, Trace, swept_at
from qdot_lightning.estimators.methods.fit import FitMethod
from qdot_lightning.findings import Finding
from qdot_lightning.fit import Fit
from qdot_lightning.fit.experiment.design import bins_of
from qdot_lightning.io.readers import Recording
from qdot_lightning.io.readers.core.metadata import SAME_STEP
from qdot_lightning.results import Estimate
from qdot_lightning.units import format_si, shared_unit
from qdot_lightning.wording import option


@dataclass(frozen=True)
class Pooling:
    """The user says under which `conditions` to pool the traces, in how many `bins`, and whether `by_window`."""

    conditions: Mapping[str, list[Any]] = field(default_factory=dict)
    bins: int | None = None
    by_window: bool = False
    threads: int = 1


@dataclass
class _Pool:
    """For each trace, `swept` has those keys of its record, and `files` the number of its recording.

    The properties are cached, so they may be read only once all recordings have been added.
    """

    has_windows: bool
    traces: list[Trace] = field(default_factory=list)
    swept: list[dict[str, Any]] = field(default_factory=list)
    files: list[int] = field(default_factory=list)
    steps_s: dict[str, float] = field(default_factory=dict)
    notes: dict[str, list[str]] = field(default_factory=dict)
    units: set[str | None] = field(default_factory=set)

    def add(self, recording: Recording) -> None:
        self.steps_s[recording.source] = _shared_step(recording)
        _require_one_step(self.steps_s, recording.source)
        self.units.add(recording.unit)
        self.files += [len(self.files)] * len(recording.traces)
        for first, tile in recording.batches(READ_SAMPLES):
            for index, samples in enumerate(tile, first):
                # The samples are copied, so that thousands of files do not all stay open.
                self.traces.append(Trace.of(recording, index, np.array(samples)))
                self.swept.append(swept_at(recording, index))
        for text in recording.notes:
            self.notes.setdefault(text, []).append(recording.source)

    @cached_property
    def dt_s(self) -> float:
        steps_s = [self.steps_s[each.source] for each in self.traces]
        lengths = [len(each.samples) for each in self.traces]
        return float(np.average(steps_s, weights=lengths)) if np.ptp(steps_s) else steps_s[0]

    @cached_property
    def swept_by_name(self) -> SweptByTrace:
        listed = ([keys["swept"], *keys.get("also_swept", ())] if keys else [] for keys in self.swept)
        return [{each["name"]: each for each in own} for own in listed]

    @property
    def origins(self) -> np.ndarray:
        """Number the whole trace that each came from, and in a second row its file."""
        is_new_file = np.diff(self.files, prepend=-1) != 0
        is_new_trace = np.diff([each.start_s for each in self.traces], prepend=np.inf) <= 0
        return (
            np.cumsum([is_new_file | (is_new_trace if self.has_windows else True), is_new_file], axis=1) - 1
        )

    def of(self, chosen: np.ndarray, threads: int) -> PooledTraces:
        traces = [self.traces[n] for n in chosen]
        return PooledTraces(
            [each.samples for each in traces], self.dt_s, [each.times for each in traces], threads
        )

    def answer(self, estimate: Estimate, fit: Fit | None, chosen: np.ndarray, explained: set[str]) -> Answer:
        """Label an estimate of the `chosen` traces, which has allowed for the swept quantities named `explained`."""
        own = {each["index"]: each for each in estimate.traces or ()}
        listed = [
            {"source": self.traces[n].source, "index": 0, "start": None}
            | own.get(place, {})
            | {"index": self.traces[n].index, **self.swept[n]}
            for place, n in enumerate(chosen)
        ]
        findings = [
            Finding.of("reading", text if len(names) == len(self.steps_s) else f"{and_others(names)}: {text}")
            for text, names in self.notes.items()
        ]
        if len(stated := sorted(filter(None, self.units))) > 1:
            text = f"the files give their signals in {' and '.join(stated)}, and the numbers were pooled as they are"
            findings.append(Finding.of("reading", text))
        swept = self.swept_by_name
        is_experiment = bool(estimate.assumed[0] and estimate.assumed[0].is_experiment)
        findings += _pooled_across([swept[n] for n in chosen], explained, is_experiment)
        traces = [self.traces[n] for n in chosen]
        n_samples = sum(len(each.samples) for each in traces)
        estimate = replace(
            estimate, source=and_others(list(self.steps_s)), traces=listed, n_samples=n_samples
        )
        return Answer(
            estimate.with_findings([*findings, *estimate.findings]), traces, fit, 1, shared_unit(self.units)
        )


def pooled(recordings: Iterable[Recording | QdotError], method: Method, pooling: Pooling) -> Answers:
    """Yield an error for each file that cannot be read, and then the answers for all the traces of the others."""
    pool = _Pool(pooling.by_window)
    for recording in recordings:
        if isinstance(recording, QdotError):
            if any(len(values) > 1 for values in pooling.conditions.values()):
                raise recording  # The listed values would go to the wrong traces.
            yield recording
        else:
            pool.add(recording)
    if not pool.traces:
        return
    is_binned = pooling.bins and not (method.system and method.system.needed_conditions)
    answers = list(_by_bin(pool, method, pooling) if is_binned else _by_window(pool, method, pooling))
    for index, answer in enumerate(answers):
        yield replace(answer, estimate=replace(answer.estimate, index=index), n_in_source=len(answers))


def _by_window(pool: _Pool, method: Method, pooling: Pooling) -> Iterator[Answer]:
    """Fit the traces under their conditions. Windows are fitted apart, unless a law takes their time."""
    values: dict[str, np.ndarray] = {}
    explained, notes = set[str](), []
    if method.system and method.system.is_experiment:
        found = conditions_of(method.system, pooling.conditions, pool.swept_by_name, pool.origins)
        values, explained, notes = (
            found.values,
            found.taken,
            [Finding.of("reading", text) for text in found.notes],
        )
        # A quantity that the user has given by another name, or in another unit, is allowed for too.
        explained |= {name for name in pool.swept_by_name[0] if _follows(pool, name, values)}
    are_apart = pooling.by_window and TIME not in explained
    windows = np.array([round(each.start_s / pool.dt_s) * are_apart for each in pool.traces])
    for window in np.unique(windows):
        chosen = np.flatnonzero(windows == window)
        conditions = {name: own[chosen] for name, own in values.items()}
        estimate, fit = method.pooled(
            replace(pool.of(chosen, pooling.threads), conditions=conditions, n_bins=pooling.bins)
        )
        estimate = estimate.with_findings([*notes, *estimate.findings])
        if are_apart:
            estimate = replace(estimate, swept=pool.swept[chosen[0]]["swept"])
        yield pool.answer(estimate, fit, chosen, explained | ({TIME, NUMBER} if pooling.by_window else set()))


def _follows(pool: _Pool, name: str, conditions: Mapping[str, np.ndarray]) -> bool:
    """Return whether traces with the same `conditions` always have the same value of the swept quantity `name`."""
    rows = zip(*conditions.values(), [0] * len(pool.traces), strict=True)
    pairs = {
        (row, each.get(name, {}).get("value")) for row, each in zip(rows, pool.swept_by_name, strict=True)
    }
    return len(pairs) == len({row for row, _ in pairs})


def _by_bin(pool: _Pool, method: Method, pooling: Pooling) -> Iterator[Answer]:
    assert isinstance(method, FitMethod) and pooling.bins
    name, unit, values = binned_quantity(pooling.conditions, pool.swept_by_name, pool.origins)
    bins = bins_of(values, pooling.bins)
    explained = {NUMBER, *(each for each in pool.swept_by_name[0] if _follows(pool, each, {name: values}))}
    for number, fit in enumerate(
        method.in_bins(pool.of(np.arange(len(bins)), pooling.threads), bins, values)
    ):
        chosen = np.flatnonzero(bins == number)
        swept = {"name": name, "unit": unit, "value": float(values[chosen].mean())}
        yield pool.answer(replace(fit.estimate, swept=swept), fit, chosen, explained)


def _pooled_across(swept: SweptByTrace, explained: set[str], is_experiment: bool) -> list[Finding]:
    """Warn if the pooled traces were taken at several values of a swept quantity that the fit knew nothing of."""
    values: dict[str, set[float | None]] = {}
    for name, each in (item for own in swept for item in own.items() if item[0] not in explained):
        values.setdefault(name, set()).add(each["value"])
    if not (varied := [f"{len(own)} values of {name!r}" for name, own in values.items() if len(own) > 1]):
        return []
    remedy = (
        "give the system a law of it"
        if is_experiment
        else f"drop {option('pool', True)}, or use {option('bins')}"
    )
    text = (
        f"the traces are at {' and '.join(varied)} and were fitted as one dot; "
        f"if that changes the rates or the levels, {remedy}"
    )
    return [Finding.of("pooled_swept", text)]


def _shared_step(recording: Recording) -> float:
    """Return the time step of a recording's traces, or refuse to pool them if their steps differ."""
    steps_s = {f"{recording.source}[0]": recording.require_dt_s()}
    if recording.dt_s is None and recording.steps_s is not None:
        index = int(np.argmax(np.abs(recording.steps_s - recording.steps_s[0])))
        steps_s[name := f"{recording.source}[{index}]"] = recording.require_dt_s(index)
        _require_one_step(steps_s, name)
    return recording.require_dt_s()


def _require_one_step(steps_s: dict[str, float], latest: str) -> None:
    first = next(iter(steps_s))
    if not math.isclose(steps_s[first], steps_s[latest], rel_tol=SAME_STEP):
        one, other = (f"{name} has {format_si(steps_s[name], 's', 5)}" for name in (first, latest))
        raise QdotError(
            f"{option('pool', True)} needs one time step, but {one} and {other}; "
            f"pool them apart, or if they are the same, give {option('dt_s')}"
        )
