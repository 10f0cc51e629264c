"""This module finds one time step from all that a file says about it, or the reason why there is none."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from qdot_lightning.io.readers.core.channel import Channel
from qdot_lightning.io.readers.core.lazy_array import Matrix
from qdot_lightning.io.readers.core.metadata import (
    SAME_STEP,
    StatedStep,
    horizontal_unit,
    mentioned_unit,
    stated_step,
)
from qdot_lightning.io.readers.core.time_stamps import EVEN, Spacing, measure_spacing
from qdot_lightning.units import format_si, seconds_per
from qdot_lightning.wording import option

# The years 2000 to 2050, as spreadsheets and MATLAB count them in days.
_DAY_NUMBERS = ((36526, 55154), (730486, 749114))
_SLOWEST_LOG_DAYS = 1e-3  # 86 s; a clock that has run for hours seldom ticks faster than this many seconds


@dataclass
class Timing:
    dt_s: float | None
    why_no_dt: str
    assumption: str | None = None
    """What was assumed to get the step. It lapses when the user gives the step."""
    notes: list[str] = field(default_factory=list)
    starts: list[int] = field(default_factory=list)
    slots: np.ndarray | None = None
    times: np.ndarray | None = None
    """These three are as in `Spacing`."""


def with_one_clock(channel: Channel) -> Channel:
    """The first row of stamps serves if the others keep step with it. If not, the rows go end to end."""
    axis = channel.axis
    if axis is None or axis.values.shape[0] == 1:
        return channel
    if _keep_step(axis.values):
        return replace(channel, axis=replace(axis, values=axis.values.row(0)))
    stamps, values = axis.values.load(), channel.values.load()
    is_padding = np.logical_and.accumulate(np.isnan(stamps + values)[:, ::-1], axis=1)[:, ::-1]
    starts = np.append(0, np.cumsum(np.sum(~is_padding, axis=1))[:-1])
    return replace(
        channel,
        values=Matrix.of(values[~is_padding]),
        axis=replace(axis, values=Matrix.of(stamps[~is_padding])),
        starts=tuple(starts[1:].tolist()),
        swept=tuple(replace(quantity, starts=starts) for quantity in channel.swept),
    )


def _keep_step(stamps: Matrix) -> bool:
    first = stamps.row(0).load()[0].astype(float)
    if not np.isfinite(first).all():
        return False
    tolerance = EVEN * np.abs(np.diff(first)).mean()
    for _, samples, tile in stamps.tiles():
        shifts = tile - first[samples]
        if (np.abs(shifts - shifts[:, :1]) > tolerance).any():
            return False
    return True


def find_timing(channel: Channel, n_samples: int, time_unit: str | None) -> Timing:
    """The time step of the channel's first `n_samples` samples, and where gaps split them."""
    stated, mentioned = stated_step(channel.metadata, time_unit), mentioned_unit(channel.metadata)
    if stated.assumes_seconds and mentioned:
        stated = StatedStep(
            None, f"states a step with no unit, which is perhaps {mentioned} (see {option('time_unit')})"
        )
    timing = Timing(stated.dt_s, channel.why_no_dt)
    if stated.dt_s:
        timing.assumption = stated.remark
    elif stated.remark:
        timing.why_no_dt = stated.remark
    if channel.axis is None:
        return timing
    label = channel.axis.label
    subject = f"'{label.name}'" if label.text else label.name
    is_time = (
        channel.axis.given or label.may_be_time or bool(time_unit and not label.unit and not label.is_index)
    )
    if not is_time and not label.is_index:
        aside = f" (in {label.unit})" if label.unit else ""
        timing.why_no_dt = f"has no time step: {subject}{aside} is not known to be a time"
        if timing.assumption:  # an increment with no unit may well be that of the ramp
            timing.dt_s = timing.assumption = None
        return timing
    spacing = measure_spacing(channel.axis.values, n_samples, np.array(channel.starts))
    if spacing is None:
        timing.why_no_dt = f"has no time step: the values of {subject} do not rise in even steps"
        timing.notes.append(f"the values of {subject} do not rise in even steps and are ignored")
        return timing
    timing.starts, timing.slots, timing.times = spacing.starts.tolist(), spacing.slots, spacing.times
    file_unit = horizontal_unit(channel.metadata)
    unit = label.unit or file_unit
    unit_s = label.unit_s or seconds_per(unit or "")
    is_count = not is_time or (spacing.shortest == spacing.longest == 1 and not (label.unit_s or time_unit))
    if time_unit and not is_count:
        if unit_s and unit_s != seconds_per(time_unit):
            timing.notes.append(
                f"{subject} is read in {time_unit}, though the file says {unit or label.name}"
            )
        unit, unit_s = time_unit, seconds_per(time_unit)
    if label.rival_unit and not time_unit:
        timing.dt_s = timing.assumption = None
        timing.why_no_dt = (
            f"gives {subject} both in {label.rival_unit} and in {unit} (see {option('time_unit')})"
        )
    elif unit_s and not is_count:
        _use_stamps(timing, stated, float(f"{spacing.step * unit_s:.15g}"))
        if not time_unit and seconds_per(file_unit or "") not in (None, unit_s):
            remark = f"{subject} is read in its own unit, though the file gives times in {file_unit}"
            timing.assumption = f"{timing.assumption}; {remark}" if timing.assumption else remark
    elif stated.dt_s:
        _check_stated(timing, stated.dt_s, None if is_count else spacing.step, subject)
    elif not stated.remark:
        mentioned = mentioned or ("days" if _are_dates(channel.axis.values, spacing.step) else None)
        _assume_seconds(timing, None if is_count else spacing.step, subject, unit, mentioned)
    timing.notes += _spacing_notes(spacing, subject, timing.dt_s)
    return timing


def _are_dates(stamps: Matrix, step: float) -> bool:
    first = np.fmin.reduce(stamps.head())
    return step < _SLOWEST_LOG_DAYS and any(low <= first < high for low, high in _DAY_NUMBERS)


def _use_stamps(timing: Timing, stated: StatedStep, dt_s: float) -> None:
    timing.assumption = None
    if stated.dt_s is None:
        timing.dt_s = dt_s
    elif not math.isclose(dt_s, stated.dt_s, rel_tol=SAME_STEP):
        timing.dt_s = dt_s
        timing.assumption = (
            f"the file states a step of {format_si(stated.dt_s, 's', 6)}, "
            f"but its time stamps are {format_si(dt_s, 's', 6)} apart; the stamps are used"
        )


def _check_stated(timing: Timing, dt_s: float, step: float | None, subject: str) -> None:
    """Stamps in ms or µs differ from the stated step by a power of 1000; other ratios are a conflict."""
    if step is None:
        return
    thousands = math.log(step / dt_s, 1000)
    if math.isclose(step, dt_s, rel_tol=SAME_STEP):
        timing.assumption = None
    elif abs(thousands - round(thousands)) > SAME_STEP and step % 1:
        timing.dt_s = None
        timing.why_no_dt = f"states a step of {dt_s:g} s, but {subject} rises by {step:g}"


def _assume_seconds(
    timing: Timing, step: float | None, subject: str, unit: str | None, mentioned: str | None
) -> None:
    """Stamps with no unit are seconds only if nothing speaks against it."""
    if step is None:
        timing.why_no_dt = f"has no time step: {subject} only counts the samples"
    elif unit or mentioned or step >= 1:
        named = f"the unknown unit {unit!r}" if unit else "no stated unit"
        named += f", perhaps {mentioned}" if mentioned and not unit else ""
        timing.why_no_dt = (
            f"has no time step: {subject} rises by {step:g} in {named} (see {option('time_unit')})"
        )
    else:
        timing.dt_s = step
        timing.assumption = (
            f"{subject} has no unit and is read as time in seconds; if it is not, give {option('dt_s')}"
        )


def _spacing_notes(spacing: Spacing, subject: str, dt_s: float | None) -> list[str]:
    notes = []
    if len(spacing.mended):
        notes.append(
            f"{len(spacing.mended)} values of {subject} are missing or out of order, the first at sample "
            f"{spacing.mended[0]} (counting from 0); they are taken from their neighbours"
        )
    if spacing.slots is not None:
        n_lost = spacing.slots[-1] + 1 - len(spacing.slots)
        notes.append(f"{subject} skips {n_lost} rows, which count as missing samples")
    if spacing.times is not None:
        ends = (spacing.shortest, spacing.longest)
        shortest, longest = (format_si(x * dt_s / spacing.step, "s") if dt_s else f"{x:g}" for x in ends)
        notes.append(
            f"time stamps jitter, with steps from {shortest} to {longest}; the time step is their mean"
        )
    return notes
