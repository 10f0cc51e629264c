"""This module turns files of events into a stream of answers, one for each run of clicks or list of jumps."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from qdot_lightning.errors import QdotError
from qdot_lightning.estimators.base import Method
from qdot_lightning.estimators.batches.conditions import conditions_of
from qdot_lightning.estimators.batches.sources import TraceInput, and_others, paths_of
from qdot_lightning.estimators.batches.stream import Answer, Answers
from qdot_lightning.findings import Finding
from qdot_lightning.fit.model.rate_matrices import rate_matrix
from qdot_lightning.fit.records.measurements import JumpList, Listed, TimedClicks
from qdot_lightning.io.readers.events import EventFile, read_events
from qdot_lightning.likelihood.jump_lists import resolved
from qdot_lightning.physics.levels import reachable
from qdot_lightning.physics.systems import MAX_LEVELS, System
from qdot_lightning.units import format_si, shared_unit
from qdot_lightning.wording import option

# If the first click comes so many times later than any other waits, the clock did not start with the record.
_LATE = 10
_SHORT_RUN = 30  # Pooled runs with fewer events than this depend on how they were ended.


class _EventRun(NamedTuple):
    """A run is the one with this `number` in the `file`, which is the one at `place` among those given."""

    file: EventFile
    place: int
    number: int


@dataclass(frozen=True)
class EventReading:
    """The user says whether the numbers are "times" or "delays", and what the readers' `options` are.

    `occupied` is None unless it was given. Unless `conditions` is None, all runs are pooled under them.
    """

    numbers: str
    dead_time_s: float | None
    occupied: str | None
    conditions: Mapping[str, list[Any]] | None
    options: Mapping[str, Any]


def each_record(source: TraceInput, method: Method, reading: EventReading, decoded: float) -> Answers:
    """Yield the answers in order, with an error in the place of a bad file. The first `decoded` come with a fit."""
    has_clicks, pool = _require_suitable(method.system), []
    for place, path in enumerate(paths_of(source) or [None]):
        try:
            file = read_events(path or source, path is not None, not has_clicks, **reading.options)
            runs = [_EventRun(file, place, index) for index in range(len(file.times_s))]
            if reading.conditions is not None:
                pool += runs
                continue
            for run in runs:
                yield _answer([run], method, reading, decoded > 0)
                decoded -= 1
        except QdotError as error:
            if any(len(values) > 1 for values in (reading.conditions or {}).values()):
                raise  # The listed values would go to the wrong runs.
            yield error
    if pool:
        yield _answer(pool, method, reading, decoded > 0)


def _require_suitable(system: System | None) -> bool:
    """Refuse a system whose events cannot be scored, and return whether its events are clicks."""
    if system and not system.has_clicks:
        system.require_levels(f"a list of jumps ({option('events')})")
        if system.stages:
            raise QdotError(
                f"a list of jumps does not combine with the stages of {system.name}; fit the traces"
            )
    if system and system.start == "free" and len(system.states) > system.n_levels:
        raise QdotError(f"events cannot fit the free start of {system.name}; give the start in a system file")
    return bool(system and system.has_clicks)


def _answer(runs: Sequence[_EventRun], method: Method, reading: EventReading, needs_fit: bool) -> Answer:
    source = and_others(list(dict.fromkeys(run.file.source for run in runs)))
    is_pooled = reading.conditions is not None
    notes = list(dict.fromkeys(note for run in runs for note in run.file.notes))
    try:
        make = _clicks if method.system and method.system.has_clicks else _jumps
        listed = make(runs, method, reading, notes)
        if listed.system.is_experiment:
            files = np.unique([run.place for run in runs], return_inverse=True)[1]
            origins = np.array([np.arange(len(runs)), files])
            found = conditions_of(listed.system, reading.conditions or {}, [{}] * len(runs), origins)
            listed = replace(listed, conditions=found.values)
        estimate, fit = method.listed(listed, needs_fit)
    except QdotError as error:
        which = "" if is_pooled or len(runs[0].file.times_s) == 1 else f"[{runs[0].number}]"
        raise QdotError(f"{source}{which}: {error}") from error
    findings = [*(Finding.of("reading", text) for text in notes), *estimate.findings, *_short_runs(listed)]
    traces = [{"source": run.file.source, "index": run.number, "start": None} for run in runs]
    estimate = replace(
        estimate,
        source=source,
        index=0 if is_pooled else runs[0].number,
        traces=traces if is_pooled else None,
    )
    count, unit = 1 if is_pooled else len(runs[0].file.times_s), shared_unit(run.file.unit for run in runs)
    return Answer(estimate.with_findings(findings), [], fit, count, unit)


def _times_us(run: _EventRun, reading: EventReading) -> np.ndarray:
    """Return the time of each of a run's events, or refuse numbers that cannot be times or delays."""
    numbers = run.file.times_s[run.number] * 1e6
    if not len(numbers):
        raise QdotError("the record holds no event")
    steps = numbers if reading.numbers == "delays" else np.diff(numbers, prepend=numbers[0])
    if (steps < 0).any():
        remedy = "" if reading.numbers == "delays" else f"; sort them, or use {option('events', 'delays')}"
        raise QdotError(f"the time runs backwards at event {(steps < 0).argmax()}, counting from 0{remedy}")
    if reading.numbers == "delays" and len(numbers) > _SHORT_RUN and (np.diff(numbers) >= 0).all():
        raise QdotError(f"the delays only rise, as times do; use {option('events', 'times')}")
    return np.cumsum(numbers) if reading.numbers == "delays" else numbers


def _clicks(
    runs: Sequence[_EventRun], method: Method, reading: EventReading, notes: list[str]
) -> TimedClicks:
    system, counter = method.system, method.counter
    assert system
    times = [_times_us(run, reading) for run in runs]
    dead_time_us = counter.dead_time_us.item() if counter and not system.stages else 0.0
    if reading.dead_time_s is not None:
        if system.stages:
            raise QdotError(f"{option('dead_time_s')} does not combine with the stages of {system.name}")
        dead_time_us = reading.dead_time_s * 1e6
    delays = np.concatenate([np.diff(own) for own in times])
    if len(delays) and delays.min() < 0.9 * dead_time_us and not (counter and counter.jitter_us.item()):
        shortest = format_si(delays.min() / 1e6, "s")
        raise QdotError(f"two clicks are {shortest} apart, within the dead time; give a shorter one")
    at_click = system.equation.is_steady and not system.stages
    if reading.numbers == "times":
        is_late = any(len(own) > _SHORT_RUN and own[0] > _LATE * np.diff(own).max() for own in times)
        first = min(own[0] for own in times)
        if not at_click and (is_late or first < 0 or (first == 0 and not system.stages)):
            if system.stages:
                raise QdotError(
                    "the times do not count from the beginning of the first stage; subtract that time"
                )
            notes.append(
                "the times do not count from the start of the system, so the record begins at its first click"
            )
            at_click = True
        times = [own[1:] - own[0] for own in times] if at_click else times
    if not all(len(own) and own[-1] > 0 for own in times):
        raise QdotError("the record has no two clicks at different times")
    dark_mhz = counter.dark_counts_mhz.item() if counter else None
    return TimedClicks(
        system=system, runs=times, at_click=at_click, dead_time_us=dead_time_us, dark_mhz=dark_mhz
    )


def _jumps(runs: Sequence[_EventRun], method: Method, reading: EventReading, notes: list[str]) -> JumpList:
    columns = [np.asarray((run.file.signals or [])[run.number], dtype=float) for run in runs]
    signals = _signals(np.concatenate(columns), runs[0].file.are_levels, method.system, reading, notes)
    order, dead_time_us, lists = np.argsort(signals), (reading.dead_time_s or 0.0) * 1e6, []
    n_dropped = 0
    for run, column in zip(runs, columns, strict=True):
        rows = _times_us(run, reading), order[np.searchsorted(signals, column, sorter=order)]
        if reading.numbers == "delays" and run.file.are_dwells:
            rows = np.append(0, rows[0]), np.append(rows[1], rows[1][-1])
        lists.append(np.column_stack(resolved(*rows, dead_time_us)))
        n_dropped += len(resolved(*rows, 0.0)[0]) - len(lists[-1])
        if not np.ptp(lists[-1][:, 0]):
            raise QdotError("the list holds no whole dwell")
    if reading.numbers == "delays":
        meaning = (
            "spent at its row's level" if runs[0].file.are_dwells else "before the jump to its row's level"
        )
        notes.append(
            f"each delay is taken for the time {meaning}; a column's name, dwell or delay, says which"
        )
    if n_dropped:
        notes.append(f"{n_dropped} jumps were dropped, to leave no dwell that is briefer than the dead time")
    joins = np.zeros((len(signals),) * 2, dtype=bool)
    for own in lists:
        joins[own[:-1, 1].astype(int), own[1:, 1].astype(int)] = True
    np.fill_diagonal(joins, False)
    system = method.system or rate_matrix(joins)
    possible = reachable(system.equation.joins) if dead_time_us else system.equation.joins
    for source, target in np.argwhere(joins & ~possible):
        raise QdotError(
            f"the list has a jump from level {source} to {target}, which the system {system.name} cannot make; "
            f"check {option('occupied')}, or give {option('dead_time_s')} if a brief dwell between them went unseen"
        )
    return JumpList(system=system, runs=lists, dead_time_us=dead_time_us, signals=signals.tolist())


def _signals(
    column: np.ndarray, are_levels: bool, system: System | None, reading: EventReading, notes: list[str]
) -> np.ndarray:
    """Return the value that stands for each level in the list."""
    signals = np.unique(column)
    if not 2 <= len(signals) <= MAX_LEVELS:
        raise QdotError(
            f"the signal takes {len(signals)} values, and a list needs one for each of 2 to {MAX_LEVELS} levels"
        )
    numbers = np.arange(system.n_levels if system else len(signals), dtype=float)
    if are_levels and reading.occupied is None:
        notes.append(
            f"the levels are numbered as in the file, from the least up; {option('occupied', 'low')} reverses that"
        )
        signals = numbers if np.isin(signals, numbers).all() else signals
    elif reading.occupied != "high":
        signals = signals[::-1]
    if len(signals) != len(numbers):
        raise QdotError(f"the signal takes {len(signals)} values, and the system has {len(numbers)} levels")
    return signals


def _short_runs(listed: Listed) -> Iterator[Finding]:
    """Warn if the pooled runs are so short that the time after their last events would matter."""
    open_ended = [run for run in listed.runs if run.ndim == 1 or run[-1, 1] != run[-2, 1]]
    if len(open_ended) > 1 and listed.size < _SHORT_RUN * len(open_ended):
        remedy = (
            "give counts in bins"
            if listed.events == "clicks"
            else "end each list by repeating its last level"
        )
        text = (
            "each run is taken to end with its last event, which makes the rates too high if these short runs "
            f"went on for a set time; if so, {remedy}"
        )
        yield Finding.of("open_ends", text)
