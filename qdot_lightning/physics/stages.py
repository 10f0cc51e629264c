"""A pulse sequence is a row of stages, and a term of the master equation may act during only some of them.

A trace begins with the first stage, and one that is longer than the sequence repeats it.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from qdot_lightning.errors import QdotError
from qdot_lightning.physics.master_equation import MasterEquation, exponential
from qdot_lightning.physics.unit_algebra import SECOND, Unit, conversion
from qdot_lightning.units import parse_seconds, split_quantity

MAX_STAGES = 16  # Each stage adds three parameters of the sensor to a fit.


def checked_stages(stages: Mapping[str, Any], conditions: Mapping[str, str]) -> dict[str, str]:
    """Return each stage's duration as the name of a condition, or as a time with its unit."""
    if len(stages) > MAX_STAGES:
        raise QdotError(f"stages lists {len(stages)} stages and the limit is {MAX_STAGES}; merge some")
    for name, duration in stages.items():
        if isinstance(duration, str) and duration in conditions:
            if Unit.of(conditions[duration]).powers != SECOND.powers:
                raise QdotError(
                    f"stages.{name} has a clash of units: {duration} is in {conditions[duration]}, which is no time"
                )
        elif _has_unit(duration):
            try:
                parse_seconds(duration)
            except QdotError as error:
                raise QdotError(f"stages.{name}: {error}") from error
        else:
            known = f"one of the conditions {', '.join(conditions)}" if conditions else "a condition"
            raise QdotError(
                f"stages.{name} must be a time with its unit, such as 100 us, or {known}; got {duration!r:.80}"
            )
    return dict(stages)


def _has_unit(duration: Any) -> bool:
    quantity = split_quantity(duration) if isinstance(duration, str) else None
    return bool(quantity and quantity[1])


def durations_s(
    stages: Mapping[str, str], units: Mapping[str, str], conditions: Mapping[str, np.ndarray], n_traces: int
) -> np.ndarray:
    """Return each stage's duration in each trace, (traces, stages). With no stages, there is one that never ends."""
    columns = []
    for name, duration in stages.items():
        if duration not in units:
            columns.append(np.full(n_traces, parse_seconds(duration)))
            continue
        seconds = conditions[duration] * conversion(duration, units[duration], "s")
        columns.append(np.broadcast_to(seconds, n_traces))
        if columns[-1].min() < 0:
            raise QdotError(
                f"the stage {name} cannot last {columns[-1].min():g} s; check the condition {duration}"
            )
    return np.column_stack(columns or [np.full(n_traces, math.inf)])


class StageSpans(NamedTuple):
    """Each entry is one stage's turn in one trace, in order of time. It runs from sample `begin` up to sample `end`."""

    trace: np.ndarray
    stage: np.ndarray
    begin: np.ndarray
    end: np.ndarray

    @classmethod
    def of(cls, durations: np.ndarray, lengths: np.ndarray) -> "StageSpans":
        """Lay stages of these `durations`, (traces, stages) in samples, over traces of these `lengths`.

        Each edge goes to the nearest sample, and a turn that gets no sample is left out.
        """
        n_stages, periods = durations.shape[1], durations.sum(axis=1)
        if periods.min() < n_stages:
            raise QdotError(
                f"the whole sequence of stages lasts only {periods.min():.2g} samples; "
                "check the stages' units and the time step"
            )
        counts = np.maximum(np.ceil(lengths / periods), 1).astype(int) * n_stages
        trace = np.repeat(np.arange(len(lengths)), counts)
        place_in_trace = np.arange(len(trace)) - np.repeat(np.cumsum(counts) - counts, counts)
        repeat, stage = np.divmod(place_in_trace, n_stages)
        earlier = repeat * np.minimum(periods, lengths)[trace]
        exact_end = earlier + np.cumsum(durations, axis=1)[trace, stage]
        end = np.rint(np.minimum(exact_end, lengths[trace])).astype(int)
        begin = np.where(repeat + stage == 0, 0, np.roll(end, 1))
        return cls(trace, stage, begin, end).chosen(end > begin)

    def chosen(self, which: np.ndarray) -> "StageSpans":
        return StageSpans(*(column[which] for column in self))


def stage_entries(
    equation: MasterEquation, generators: np.ndarray, durations: np.ndarray, start: np.ndarray | None = None
) -> np.ndarray:
    """Return x at the beginning of each stage, (n, stages, D), before anything is measured.

    `generators` is (n, stages, D, D) and `durations` is (n, stages), in matching units. Unless `start` is given it is
    the system's own. The steady start of a sequence is the state that one whole sequence brings back.
    """
    if generators.shape[1] == 1:
        return (equation.start(generators[:, 0]) if start is None else start)[:, None]
    propagators = exponential(generators * durations[..., None, None])
    if start is None:
        whole = identity = np.eye(generators.shape[-1])
        for stage in range(generators.shape[1]):
            whole = propagators[:, stage] @ whole
        start = equation.start(whole - identity)
    entries = [start]
    for stage in range(generators.shape[1] - 1):
        entries.append((propagators[:, stage] @ entries[-1][..., None])[..., 0])
    return np.stack(entries, axis=1)


def fixed_durations_us(stages: Mapping[str, str], units: Mapping[str, str]) -> np.ndarray:
    """Return the duration of each stage, or refuse if one of them is a condition."""
    if varying := [name for name, duration in stages.items() if duration in units]:
        raise QdotError(
            f"the stage {varying[0]} lasts as long as the condition {stages[varying[0]]}, and this needs stages of "
            "fixed length; give each a time, such as 100 us, in a system file"
        )
    return durations_s(stages, units, {}, 1)[0] * 1e6


def stage_of_samples(durations: np.ndarray, first: int, count: int) -> np.ndarray:
    """Return the stage of `count` samples from `first` on, for a repeated sequence of these `durations` in samples."""
    ends = np.cumsum(durations)
    middles = np.mod(np.arange(first, first + count) + 0.5, ends[-1])
    return np.searchsorted(ends[:-1], middles, side="right").astype(np.uint32)
