"""This is the one place that gathers all that a file says about its time step, and decides each trace's step."""

import re
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from qdot_lightning.errors import QdotError
from qdot_lightning.io.readers.core import Channel, Coordinate, Options, metadata
from qdot_lightning.io.readers.core.metadata import SAME_STEP, Statement
from qdot_lightning.io.readers.core.recording import Swept
from qdot_lightning.io.readers.core.time_stamps import EVEN, Spacing
from qdot_lightning.io.readers.recording.axes import TimeAxis
from qdot_lightning.units import format_si, seconds_per
from qdot_lightning.wording import option

# Spreadsheets and MATLAB count the years 2000 to 2050 as these numbers of days.
_DAY_NUMBERS = ((36526, 55154), (730486, 749114))
# This is 86 s. A clock that has run for hours seldom ticks faster than this many seconds.
_SLOWEST_LOG_DAYS = 1e-3
_GENERATOR = re.compile(r"(?<![a-z])(awg|dac|arb)|generator|pulse", re.IGNORECASE)
# Stamps with no unit may differ from a stated step by this share, since both may be rounded.
_ROUNDED = 0.007


@dataclass
class Timing:
    """A `Timing` has the step of each trace in seconds, or else says why there is none.

    The `assumptions` were needed to get the steps, and lapse when the user gives one.
    """

    steps_s: np.ndarray | None = None
    why_no_dt: str = "has no time step"
    notes: list[str] = field(default_factory=list)
    assumptions: list[str] = field(default_factory=list)


def is_clock(time: TimeAxis, options: Options) -> bool:
    """Return whether the coordinate along the samples is a time or an index, and no ramp of some other quantity."""
    if time.clock is None:
        return False
    label = time.clock.label
    return (
        time.clock.given or label.may_be_time or label.is_index or bool(options.time_unit and not label.unit)
    )


def find_timing(
    channel: Channel,
    time: TimeAxis,
    spacing: Spacing | None,
    firsts: np.ndarray,
    swept: list[Swept],
    options: Options,
) -> Timing:
    """Decide the step of each trace, given the `spacing` of the stamps and the first sample of each trace."""
    timing, stamps = Timing(why_no_dt=channel.why_no_dt), None
    facts = channel.metadata + [(f"{s.name} ({s.unit})" if s.unit else s.name, s) for s in swept]
    stated = [*metadata.stated_steps(facts, options.time_unit), *time.rivals]
    if clock := time.clock:
        if not is_clock(time, options):
            aside = f" (in {clock.label.unit})" if clock.label.unit else ""
            timing.why_no_dt = f"has no time step: {_subject(clock)}{aside} is not known to be a time"
            stated = [each for each in stated if each.has_unit]  # A bare increment may be that of the ramp.
        elif spacing is None:
            timing.why_no_dt = f"has no time step: the values of {_subject(clock)} do not rise in even steps"
            timing.notes.append(f"the values of {_subject(clock)} do not rise in even steps and are ignored")
        else:
            stamps = _of_stamps(channel, clock, spacing, spacing.steps_at(firsts), options, timing)
    try:
        step = _decide(stamps, stated, options, timing.assumptions)
    except QdotError as doubt:
        step, timing.why_no_dt = None, str(doubt)
    if step is not None:
        timing.steps_s = np.broadcast_to(step, len(firsts))
        timing.assumptions += [f"the traces have steps of their own, {_spoken(step)}"] if np.ptp(step) else []
    if clock and spacing:
        unit_s = None if timing.steps_s is None else timing.steps_s[0] / spacing.steps_at(firsts)[0]
        timing.notes += _spacing_notes(spacing, _subject(clock), unit_s)
    if options.dt_s is None:
        return replace(timing, notes=timing.notes + timing.assumptions)
    # Stamps that jitter may be a computer's, and then say little about the instrument's own clock.
    own = (stamps.step if spacing and spacing.times is None else None) if stamps else step
    if own is not None and np.ptp(own) > EVEN * np.min(own):
        raise QdotError(
            f"has traces with different time steps, so that no one step is right; leave out {option('dt_s')}, "
            f"and if their unit is not known, give {option('time_unit')}"
        )
    if step is not None and not np.allclose(options.dt_s, step, SAME_STEP, 0):
        given, found = _spoken(options.dt_s), _spoken(step)
        timing.notes.append(f"the given time step of {given} is used, though the file says {found}")
    return replace(timing, steps_s=np.full(len(firsts), float(options.dt_s)))


def _decide(
    stamps: Statement | None, stated: list[Statement], options: Options, assumptions: list[str]
) -> Any:
    """Return the step on which all statements agree, or None if there is none. Raise any doubt or conflict."""
    usable = sorted((s for s in stated if not s.doubt), key=lambda s: (s.is_foreign, not s.has_unit))
    if stamps and stamps.has_unit:
        return _by_stamps(stamps, usable, bool(options.time_column or options.time_unit), assumptions)
    if usable:
        return _by_stated(stamps, usable, assumptions)
    if doubts := [each.doubt for each in (*stated, stamps) if each and each.doubt]:
        raise QdotError(doubts[0])
    assumptions += [stamps.assumption] if stamps and stamps.assumption else []
    return stamps and stamps.step


def _by_stamps(stamps: Statement, stated: list[Statement], is_vouched: bool, assumptions: list[str]) -> Any:
    """Return the step of stamps that have a unit, unless the file contradicts them and the user does not vouch."""
    if stamps.doubt:
        raise QdotError(stamps.doubt)
    # A setting that is listed once for each channel need agree only once.
    met = {each.source for each in stated if each.agrees_with(stamps.step, SAME_STEP)}
    for each in (each for each in stated if each.source not in met):
        if not (is_vouched or each.is_foreign or each.agrees_with(stamps.step, EVEN)):
            raise QdotError(f"{_conflict(each, stamps)} (see {option('time_column')})")
        assumptions.append(f"the file {_conflict(each, stamps)}; the stamps are used")
    # A stated step that agrees has not been through the rounding of the stamps.
    exact = (each for each in stated if each.agrees_with(stamps.step, SAME_STEP, in_any_unit=False))
    return next(exact, stamps).step


def _by_stated(stamps: Statement | None, stated: list[Statement], assumptions: list[str]) -> Any:
    """Return the first of the `stated` steps, if the others and any stamps with no unit agree with it.

    A statement with no unit takes its unit from one that has. If neither has one, both must be right in seconds and
    Hz, since a factor of 1000 between them does not tell which of the two is in another unit.
    """
    best = stated[0]
    for each in stated[1:]:
        if each.is_foreign == best.is_foreign and not each.agrees_with(best.step, SAME_STEP, best.has_unit):
            raise QdotError(_conflict(best, each))
    if stamps and stamps.agrees_with(best.step, SAME_STEP, in_any_unit=False):
        return best.step
    if stamps:
        # Stamps that rise by 1 or more are not in seconds, and whole steps may be the ticks of any clock.
        in_any_unit = (best.has_unit and not best.is_foreign) or bool(np.min(stamps.step) >= 1)
        ticks = stamps.step / best.step
        are_ticks = not np.any(stamps.step % 1) and np.ptp(ticks) <= EVEN * np.min(ticks)
        if not (are_ticks or stamps.agrees_with(best.step, _ROUNDED, in_any_unit)):
            raise QdotError(f"{_conflict(best, stamps)} (see {option('time_unit')})")
    if best.is_foreign and _GENERATOR.search(best.source):
        raise QdotError(f"states a step only as {best.source}, which seems to be that of another instrument")
    assumptions += [best.assumption] if best.assumption else []
    return best.step


def _conflict(*both: Statement) -> str:
    first, second = (f"{_spoken(s.step)} by {s.source}{'' if s.has_unit else ' with no unit'}" for s in both)
    return f"states two time steps, {first} and {second}"


def _subject(clock: Coordinate) -> str:
    return repr(clock.label.name) if clock.label.text else clock.label.name


def _spoken(step: np.ndarray | float) -> str:
    low, high = (format_si(float(end), "s", 6) for end in (np.min(step), np.max(step)))
    return low if low == high else f"from {low} to {high}"


def _of_stamps(
    channel: Channel, clock: Coordinate, spacing: Spacing, steps: np.ndarray, options: Options, timing: Timing
) -> Statement | None:
    """Return what the stamps say, in the unit that the user or the file gives, or None if they only count samples."""
    label, subject, given_s = clock.label, _subject(clock), seconds_per(options.time_unit or "")
    file_unit = metadata.horizontal_unit(channel.metadata)
    unit = label.unit or file_unit
    unit_s = (
        label.unit_s
        or seconds_per(unit or "")
        or (None if np.any(steps % 1) else metadata.tick_s(channel.metadata))
    )
    is_index = label.is_index and not (clock.given or label.may_be_time)
    if is_index or (spacing.shortest == spacing.longest == 1 and not (label.unit_s or given_s)):
        timing.why_no_dt = f"has no time step: {subject} only counts the samples"
        return None
    stamps, see = Statement(f"the stamps of {subject}", steps, False), f"(see {option('time_unit')})"
    if given_s and unit_s not in (None, given_s):
        own = unit or label.name
        timing.notes.append(f"{subject} is read in {options.time_unit}, though the file says {own}")
    elif label.rival_unit and not given_s:
        return replace(
            stamps, has_unit=True, doubt=f"gives {subject} both in {label.rival_unit} and in {unit} {see}"
        )
    elif not given_s and label.unit_s and seconds_per(file_unit or "") not in (None, unit_s):
        timing.assumptions.append(
            f"{subject} is read in its own unit, though the file gives times in {file_unit}"
        )
    if unit_s := given_s or unit_s:
        return replace(stamps, step=metadata.tidied(steps * unit_s), has_unit=True)
    # Stamps with no unit are in seconds only if nothing speaks against it.
    other = metadata.mentioned_unit(channel.metadata) or (_are_days(channel, clock, spacing.step) and "days")
    if unit or other or steps.max() >= 1:
        named = (
            f"the unknown unit {unit!r}"
            if unit
            else "no stated unit" + (f", perhaps {other}" if other else "")
        )
        return replace(
            stamps, doubt=f"has no time step: {subject} rises by {spacing.step:g} in {named} {see}"
        )
    assumption = f"{subject} has no unit and is read as time in seconds; if it is not, give {option('dt_s')}"
    return replace(stamps, assumption=assumption)


def _are_days(channel: Channel, clock: Coordinate, step: float) -> bool:
    """Return whether the stamps look like dates, or like the durations that a workbook stores as shares of a day.

    Such durations show themselves by a step that is no round number of seconds, and no round rate either.
    """
    is_date = any(low <= np.fmin.reduce(clock.values.head()) < high for low, high in _DAY_NUMBERS)
    round_steps = [float(f"{step:.4g}"), 1 / float(f"{1 / step:.2g}"), 2 ** np.rint(np.log2(step))]
    is_duration = (
        metadata.IN_WORKBOOK in channel.metadata and not np.isclose(round_steps, step, 1e-6, 0).any()
    )
    return step < _SLOWEST_LOG_DAYS and (is_date or is_duration)


def _spacing_notes(spacing: Spacing, subject: str, unit_s: float | None) -> list[str]:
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
        low, high = (
            format_si(x * unit_s, "s") if unit_s else f"{x:g}" for x in (spacing.shortest, spacing.longest)
        )
        notes.append(f"time stamps jitter, with steps from {low} to {high}; the time step is their mean")
    return notes
