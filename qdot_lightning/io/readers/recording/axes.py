"""This is the one place that decides which of a channel's axes is time, and it does so for every format."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from qdot_lightning.errors import QdotError
from qdot_lightning.io.readers.channels.patterns import head_steps, is_ramp, is_stepped, rises
from qdot_lightning.io.readers.core import Channel, Coordinate, Label, Matrix, Options
from qdot_lightning.io.readers.core.channel import MIN_SAMPLES
from qdot_lightning.io.readers.core.labels import is_unit
from qdot_lightning.io.readers.core.metadata import Statement, names_a_step, stated_steps
from qdot_lightning.io.readers.core.time_stamps import EVEN
from qdot_lightning.wording import option

_UNIX_TIME_S = 1e9  # Stamps past this many seconds, which is the year 2001, are read from a computer's clock.
_STANDS_STILL = 0.4  # The variable of an outer loop stays the same at more than this share of its steps.


@dataclass(frozen=True)
class TimeAxis:
    """A `TimeAxis` names the `axis` along which the samples of a trace run, counting from the last as -1.

    `clock` is the coordinate along it, if there is one, which may also be an index or a ramp. `rivals` are the steps of
    other clocks that have as good a claim. `stamp` names a time that only says when each trace was taken.
    """

    axis: int
    clock: Coordinate | None
    notes: list[str] = field(default_factory=list)
    rivals: list[Statement] = field(default_factory=list)
    stamp: Label | None = None


@dataclass(frozen=True, eq=False)
class _Candidate:
    """A `_Candidate` is a coordinate that may be the clock, with its first `line` of values along one `axis`."""

    coordinate: Coordinate
    axis: int
    line: Matrix

    @property
    def label(self) -> Label:
        return self.coordinate.label

    @property
    def name(self) -> str:
        return repr(self.label.name)

    @cached_property
    def steps(self) -> np.ndarray:
        return head_steps(self.line)

    @cached_property
    def statement(self) -> Statement:
        unit_s, ups = self.label.unit_s, self.steps[self.steps > 0]
        step = float(f"{np.median(ups) * (unit_s or 1):.9g}") if len(ups) else math.nan
        return Statement(self.name, step, bool(unit_s))

    @cached_property
    def n_values(self) -> int:
        return len(np.unique(self.line.row(0).load()))

    @property
    def is_wall_clock(self) -> bool:
        is_unix_time = self.line.head(1)[0] * (self.label.unit_s or 1) > _UNIX_TIME_S
        return bool("stamp" in self.label.key or self.label.is_date or is_unix_time)

    @property
    def may_be_clock(self) -> bool:
        label, is_setpoint = self.label, self.coordinate.is_setpoint
        is_other_quantity = label.unit is not None and is_unit(label.unit) and label.unit_s is None
        # A few times beside longer rows are those of the rows, unless the file declares them.
        is_few = self.axis != -1 and self.line.shape[1] < MIN_SAMPLES and not is_setpoint
        is_set = (label.is_setting or names_a_step(label)) and is_stepped(self.line)
        if is_other_quantity or is_few or is_set or (names_a_step(label) and self.axis != -1):
            return False
        return rises(self.line) or (len(self.coordinate.axes) == 1 and (is_setpoint or label.is_surely_time))

    @property
    def merit(self) -> tuple[int, ...]:
        """Return a rank that is higher for a coordinate that says more about time."""
        label, only_counts = self.label, bool(np.all(self.steps[:63] == 1))
        names = (not label.is_setting, label.unit_s is not None, label.is_named_time)
        return rises(self.line), *names, not only_counts, -self.coordinate.distance

    def is_around(self, other: "_Candidate") -> bool:
        """Return whether, along the same axis, this one changes only where the other starts again."""
        alike = other is not self and other.axis == self.axis and len(other.steps) == len(self.steps) > 0
        return bool(
            alike and np.mean(self.steps == 0) > _STANDS_STILL and (other.steps[self.steps != 0] < 0).all()
        )


def find_time_axis(channel: Channel, options: Options) -> TimeAxis:
    """Choose the axis of time, or refuse if the file can be read in two ways."""
    free, sizes = _free_axes(channel), channel.sizes
    if not (candidates := _candidates(channel, free, options)):
        return _without_clock(channel, free, options)
    stated = (each.step for each in stated_steps(channel.metadata, options.time_unit) if not each.doubt)
    dt_s = options.dt_s or next(stated, None)
    # Several coordinates may run along one axis, or in one loop of a table. The best of them speaks for it.
    loops: dict[tuple[int, bool], list[_Candidate]] = {}
    for each in candidates:
        loops.setdefault((each.axis, not any(map(each.is_around, candidates))), []).append(each)
    best = [max(loops[key], key=lambda each: each.merit) for key in sorted(loops)]
    time = _among_times(best, dt_s)
    notes = [
        f"{time.name} is read as the time, and {each.name} as swept" for each in best if each is not time
    ]
    if len(channel.ways_of(time.label)) > 1:
        notes.append(f"{time.name} fits more than one axis, and is taken to run along the last of them")
    across = max(set(free) - {time.axis}, key=lambda axis: (sizes[axis], axis), default=None)
    if across and sizes[across] >= MIN_SAMPLES and not time.coordinate.given:
        if _is_one_for_each_trace(time, sizes[across], dt_s):
            note = f"{time.name} is read as one value for each trace, and not as the time of the samples"
            return TimeAxis(
                across, _ramp(channel, across), [note], stamp=time.label if time.is_wall_clock else None
            )
        if time.axis != -1 and sizes[across] > sizes[time.axis]:
            notes.append(f"read as traces of {sizes[time.axis]} samples, one for each value of {time.name}")
    [peers] = (loop for loop in loops.values() if time in loop)
    rivals = [each.statement for each in peers if each is not time and each.merit == time.merit]
    return TimeAxis(time.axis, time.coordinate, notes, rivals)


def _line(coordinate: Coordinate, channel: Channel, axis: int) -> Matrix:
    return coordinate.values if len(coordinate.axes) == 1 else coordinate.values.turned(channel.sizes, axis)


def _free_axes(channel: Channel) -> list[int]:
    """Return the axes along which no swept quantity changes, and which could therefore be time."""
    free = {axis for axis in range(-len(channel.sizes), 0) if channel.sizes[axis] > 1}
    for each in channel.coordinates:
        if each.label.is_setting or not (each in channel.times or each.label.is_index):
            free -= {a for a in each.axes if len(each.axes) == 1 or head_steps(_line(each, channel, a)).any()}
    return sorted(free)


def _candidates(channel: Channel, free: list[int], options: Options) -> list[_Candidate]:
    """Return the coordinates that may be the clock, each along the one axis that suits it best."""
    exact = [each for each in channel.times if each.label.short_name == options.time_column]
    found: dict[object, list[_Candidate]] = {}
    for each in exact or [each for each in channel.times if each.given] or channel.times:
        for axis in each.axes if each.values.dtype.kind in "iuf" else ():
            candidate = _Candidate(each, axis, _line(each, channel, axis))
            if each.given or candidate.may_be_clock:
                found.setdefault((each.label, each.distance), []).append(candidate)

    def suitability(each: _Candidate) -> tuple[float, ...]:
        is_usual = each.axis == -1 or each.line.shape[1] >= MIN_SAMPLES  # A few rows may rise by chance.
        return rises(each.line), each.axis in free, is_usual, -each.statement.step, each.axis

    return [max(ways, key=suitability) for ways in found.values()]


def _among_times(times: list[_Candidate], dt_s: float | None) -> _Candidate:
    """Choose among times that run along different axes or loops, of which the innermost is listed last.

    A known step decides. Otherwise names do, but only where the order of the axes or their lengths bear them out.
    """
    times = [each for each in times if each.label.is_named_time or each.label.unit_s] or times[-1:]
    agreeing = [each for each in times if dt_s and each.statement.agrees_with(dt_s, EVEN)]
    if len(agreeing) == 1 or len(times) == 1:
        return (agreeing or times)[0]
    inner, longest = times[-1], max(reversed(times), key=lambda each: each.n_values)
    plain = [each for each in times if not (each.label.is_setting or each.is_wall_clock)]
    named = [each for each in plain if each.label.is_named_time]
    if inner is longest and inner.label.is_named_time and not inner.label.is_setting:
        return inner
    if [inner] in (plain, named) or (inner is longest and inner in plain and not named):
        return inner
    # If a whole run of the inner time fits within one step of an outer one, that may be the time of each shot.
    holds_inner = longest.statement.step >= (1 - EVEN) * inner.n_values * inner.statement.step
    if plain == [longest] and not (holds_inner and inner.n_values >= MIN_SAMPLES):
        return longest
    raise QdotError(
        f"has {' and '.join(each.name for each in times)}, each of which could be the time of the samples; "
        f"name that one with {option('time_column')}"
    )


def _is_one_for_each_trace(time: _Candidate, n_across: int, dt_s: float | None) -> bool:
    """Return whether the samples run across this time, along an axis of `n_across` that has no coordinate.

    The time is then the stamp or the waiting time of each trace. Only a known step can show that, so where there is
    reason to suspect it and the step is not known, the file is refused.
    """
    label, step = time.label, time.statement.step
    is_turned, is_shorter = time.axis != -1, time.line.shape[1] < n_across
    are_ticks = not (label.unit_s or label.is_setting or time.is_wall_clock or np.any(time.steps % 1))
    if are_ticks or len(time.coordinate.axes) > 1 or (dt_s and time.statement.agrees_with(dt_s, EVEN)):
        return False
    if dt_s:
        holds_a_trace = step >= (1 - EVEN) * n_across * dt_s
        is_stamp = holds_a_trace and (is_turned or (time.is_wall_clock and bool(label.unit_s)))
        return is_stamp or label.is_setting or (is_turned and is_shorter and not label.is_named_time)
    may_be_stamp = is_turned and time.is_wall_clock and (is_shorter or not label.is_date)
    if may_be_stamp or (label.is_setting and is_shorter):
        raise QdotError(
            f"has {time.name}, which could be the time of the samples or one value for each trace; "
            f"give {option('time_column', label.name)} for the first, "
            f"or the step of the samples with {option('dt_s')} for the second"
        )
    return False


def _without_clock(channel: Channel, free: list[int], options: Options) -> TimeAxis:
    """Take the last axis, unless a longer one has an index, or is free while the last is swept."""
    sizes = channel.sizes
    axis = max(free, key=lambda axis: (sizes[axis], axis), default=-1)
    has_index = any(each.label.is_index and each.axes == (axis,) for each in channel.coordinates)
    is_declared = any(each.is_setpoint and -1 in each.axes for each in channel.coordinates)
    last_is_swept = -1 not in free and (is_declared or not options.shots)
    if sizes[axis] <= sizes[-1] or not (has_index or last_is_swept):
        return TimeAxis(-1, _ramp(channel, -1))
    note = f"no axis is known to be time, so it is read as traces of {sizes[axis]} samples"
    return TimeAxis(axis, _ramp(channel, axis), [] if has_index else [note])


def _ramp(channel: Channel, axis: int) -> Coordinate | None:
    """Return the index, or else the innermost quantity, that changes with each sample along this axis."""
    along = [each for each in channel.coordinates if axis in each.axes and each.values.dtype.kind in "iuf"]
    ramps = [each for each in along if not (each.label.is_shot or is_stepped(_line(each, channel, axis)))]
    ramps = [each for each in ramps if each.is_setpoint or is_ramp(_line(each, channel, axis))]
    return max(reversed(ramps), key=lambda each: each.label.is_index, default=None)
