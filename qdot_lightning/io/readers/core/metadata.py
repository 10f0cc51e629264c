"""This module reads the time step and the units that a file states in its preamble, attributes or scalars."""

import contextlib
import json
import math
import re
from dataclasses import dataclass

import numpy as np

from qdot_lightning.io.readers.core.channel import Metadata
from qdot_lightning.io.readers.core.labels import Label, squash
from qdot_lightning.units import seconds_per, split_quantity

_STEP = re.compile(
    r"dt|delta[tx]|(x|wf)?increment|xincr?|time(step|increment)|(t|sampl(e|ing))(interval|period)"
)
_RATE = re.compile(r"fs|sampl(e|ing)?(rate|freq(uency)?)")
_RATE_UNIT = re.compile(r"([kKMG]?)(?i:hz|sa?/s|sps|samples/s|1/s)")
_RATE_PREFIXES = {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}
_HORIZONTAL_UNIT = re.compile(r"(horizontal|time|x)units?|wfxunitstring")
_VERTICAL_UNIT = re.compile(r"(vertical|y)?units?|unitstring|yunitlabel")
_MENTION = re.compile(
    r"""(?<![^\W_]) (?<![\d.]) (?<!\d[ ,;\t]) (?<!\d[ ,;\t][(\[])  # not after a letter, nor as in "3 ms"
    ( (?:[pnuµμm]|(?i:pico|nano|micro|milli)) (?:s|secs?|seconds?) | (?i:minutes|hours)
    | (?:[nuµμm]S|min) (?=[)\]]) | (?<=/)min | (?<=in[ ])min )
    (?![^\W_]) (?![)\]]?["' ]*[=:,;\t ]["' ]*[-+]?\.?\d)  # not before a letter, nor as in "wait (ms): 3"
    """,
    re.VERBOSE,
)
_MAX_TEXT = 2000  # an instrument's whole snapshot speaks of every unit
SAME_STEP = 1e-3  # the share by which two statements of one time step may differ, from rounding


@dataclass(frozen=True)
class StatedStep:
    dt_s: float | None
    remark: str | None = None
    """With a step, what was assumed to get it; without one, why there is none."""
    assumes_seconds: bool = False


def stated_step(metadata: Metadata, time_unit: str | None = None) -> StatedStep:
    """The one time step on which the metadata agree. `time_unit` is the user's word for a step with none."""
    axis_unit = time_unit or horizontal_unit(metadata)
    if axis_unit and seconds_per(axis_unit) is None:
        return StatedStep(None, f"has a horizontal axis in no certain unit of time ({axis_unit})")
    found = [
        step for name, value in metadata if (step := _step_from(name, value, axis_unit, bool(time_unit)))
    ]
    steps = [step.dt_s for step in found if step.dt_s]
    if steps and max(steps) > (1 + SAME_STEP) * min(steps):
        return StatedStep(None, f"states two time steps, {min(steps):g} s and {max(steps):g} s")
    return min(found, key=lambda step: (step.dt_s is None, step.remark is not None), default=StatedStep(None))


def horizontal_unit(metadata: Metadata) -> str | None:
    # LabVIEW names the quantity, and its times are always in seconds.
    quantity = _text(metadata, re.compile("xdimension"))
    return _text(metadata, _HORIZONTAL_UNIT) or ("s" if quantity == "Time" else quantity)


def mentioned_unit(metadata: Metadata) -> str | None:
    """A unit of time other than seconds that some text speaks of, with no number that it belongs to."""
    texts = (value for _, stored in metadata if isinstance(value := plain(stored), str))
    return next((match[1] for text in texts if (match := _MENTION.search(text[:_MAX_TEXT]))), None)


def vertical_unit(metadata: Metadata) -> str | None:
    return _text(metadata, _VERTICAL_UNIT)


def plain(value: object) -> object:
    """An attribute as text or a number, however its library wraps it."""
    if isinstance(value, np.ndarray | np.generic) and value.size == 1:
        value = value.item()
    value = value.decode(errors="replace") if isinstance(value, bytes) else value
    if isinstance(value, str) and re.fullmatch(r'"[^"]*"', value):  # Quantify stores its attributes as JSON
        with contextlib.suppress(ValueError):
            return json.loads(value)
    return value


def _text(metadata: Metadata, names: re.Pattern[str]) -> str | None:
    values = (plain(value) for name, value in metadata if names.fullmatch(squash(name)))
    return next((value.strip() for value in values if isinstance(value, str) and value.strip()), None)


def _step_from(name: str, value: object, axis_unit: str | None, is_given: bool) -> StatedStep | None:
    label, value = Label.parse(name), plain(value)
    is_rate = bool(_RATE.fullmatch(label.key))
    if not (is_rate or _STEP.fullmatch(label.key)) or not isinstance(value, str | int | float):
        return None
    number, unit = split_quantity(str(value)) or (math.nan, "")
    if not 0 < number < math.inf:
        return None
    # Labber and LabVIEW write a step of 1, along an axis in seconds, where nobody set one.
    if number == 1 and not (unit or label.unit or is_rate or is_given) and seconds_per(axis_unit or "") == 1:
        return StatedStep(None, f"gives '{name}' as 1, which is what a step that was never set reads as")
    if len({_seconds(number, each, is_rate) for each in (unit, label.unit or "")} - {None}) > 1:
        return StatedStep(None, f"gives '{label.name}' both in {label.unit} and in {unit}")
    unit = unit or label.unit or ("" if is_rate else axis_unit) or ""
    if not unit:
        dt_s = 1 / number if is_rate else number
        if dt_s >= 1:  # a bare 10 is seldom seconds
            return StatedStep(None, f"gives '{name}' as {number:g} with no unit")
        return StatedStep(
            dt_s, f"'{name}' has no unit and is read in {'Hz' if is_rate else 'seconds'}", not is_rate
        )
    if step_s := _seconds(number, unit, is_rate):
        return StatedStep(step_s)
    return StatedStep(None, f"gives '{name}' in the unknown unit {unit!r}")


def _seconds(number: float, unit: str, is_rate: bool) -> float | None:
    if is_rate:
        return 1 / (number * _RATE_PREFIXES[match[1]]) if (match := _RATE_UNIT.fullmatch(unit)) else None
    return float(f"{number * unit_s:.15g}") if (unit_s := seconds_per(unit)) else None
