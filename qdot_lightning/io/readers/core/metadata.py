"""This module reads the time step and the units that a file states in its preamble, attributes or scalars."""

import contextlib
import json
import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from qdot_lightning.io.readers.core.channel import Metadata
from qdot_lightning.io.readers.core.labels import Label, squash
from qdot_lightning.io.readers.core.recording import Swept
from qdot_lightning.units import seconds_per, shared_unit, split_quantity
from qdot_lightning.wording import option

_STEP = re.compile(
    r"dt|delta[tx]|(x|wf)?increment|xincr?|time(step|increment)|(t|sampl(e|ing))(interval|period)"
)
_RATE = re.compile(r"fs|sampl(e|ing)?(rate|freq(uency)?)")
_RATE_UNIT = re.compile(r"([kKMG]?)(?i:hz|sa?/s|sps|samples/s|1/s)")
_RATE_PREFIXES = {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}
_HORIZONTAL_UNIT = re.compile(r"(horizontal|time|x)units?|wfxunitstring")
_VERTICAL_UNIT = re.compile(r"(vertical|y)?units?|unitstring|yunitlabel")
_MENTION = re.compile(
    r"""(?<![^\W_]) (?<![\d.]) (?<!\d[ ,;\t]) (?<!\d[ ,;\t][(\[])  # It follows no letter, and no number as in "3 ms".
    ( (?:[pnuµμm]|(?i:pico|nano|micro|milli)) (?:s|secs?|seconds?) | (?i:minutes|hours)
    | (?:[nuµμm]S|min) (?=[)\]]) | (?<=/)min | (?<=in[ ])min )
    (?![^\W_]) (?![)\]]?["' ]*[=:,;\t ]["' ]*[-+]?\.?\d)  # No letter follows, nor a number as in "wait (ms): 3".
    """,
    re.VERBOSE,
)
# A unit is looked for in this many characters, since an instrument's whole snapshot names them all.
_MAX_TEXT = 2000
SAME_STEP = 1e-3  # Two statements of one time step may differ by this share, from rounding.
IN_WORKBOOK = ("saved in", "a workbook")  # This entry marks the metadata of a spreadsheet.


@dataclass(frozen=True, eq=False)
class Statement:
    """A `Statement` is what one `source` in a file says about the time step.

    `step` is in seconds, for all traces or for each. Unless it `has_unit`, seconds or Hz were assumed, as `assumption`
    tells the user. If there is a `doubt`, it says why the step cannot be used. A statement `is_foreign` if it comes
    from a group of settings away from the signal, which may be those of any instrument.
    """

    source: str
    step: Any
    has_unit: bool
    doubt: str | None = None
    assumption: str | None = None
    is_foreign: bool = False

    def agrees_with(self, step_s: Any, tolerance: float, in_any_unit: bool = True) -> bool:
        """Return whether it gives this step. One with no unit may do so `in_any_unit`, such as ms or kHz."""
        powers = range(5 if in_any_unit and not self.has_unit else 1)
        return any(np.allclose(self.step / 1000**power, step_s, tolerance, 0) for power in powers)


def stated_steps(metadata: Metadata, time_unit: str | None = None) -> list[Statement]:
    """Return every step or rate that the metadata state. `time_unit` is the user's unit for a step with none."""
    axis_unit = time_unit or horizontal_unit(metadata)
    if axis_unit and seconds_per(axis_unit) is None:
        return [
            Statement("", math.nan, False, f"has a horizontal axis in no certain unit of time ({axis_unit})")
        ]
    return [
        each for name, value in metadata if (each := _statement(name, value, metadata, axis_unit, time_unit))
    ]


def names_a_step(label: Label) -> bool:
    return bool(_STEP.fullmatch(label.key) or _RATE.fullmatch(label.key))


def tick_s(metadata: Metadata) -> float | None:
    """Return the tick of the clock in which LabOne counts its stamps, if the file gives its `clockbase` in Hz."""
    stated = (
        split_quantity(str(plain(value))) for name, value in metadata if Label.parse(name).key == "clockbase"
    )
    ticks = {_seconds(each[0], each[1] or "Hz", True) for each in stated if each and each[0] > 0}
    return ticks.pop() if len(ticks) == 1 else None


def tidied(steps: Any) -> Any:
    """Drop the last digit that a change of unit leaves, so that 100 µs is exactly 1e-4 s."""
    distinct, places = np.unique(steps, return_inverse=True)
    return np.array([float(f"{step:.15g}") for step in distinct])[places].reshape(np.shape(steps))


def horizontal_unit(metadata: Metadata) -> str | None:
    # LabVIEW names the quantity, and its times are always in seconds.
    quantity = _text(metadata, re.compile("xdimension"))
    return _text(metadata, _HORIZONTAL_UNIT) or ("s" if quantity == "Time" else quantity)


def mentioned_unit(metadata: Metadata) -> str | None:
    """Return a unit of time other than seconds that some text speaks of, with no number that it belongs to."""
    texts = (value for _, stored in metadata if isinstance(value := plain(stored), str))
    return next((match[1] for text in texts if (match := _MENTION.search(text[:_MAX_TEXT]))), None)


def vertical_unit(metadata: Metadata) -> str | None:
    return _text(metadata, _VERTICAL_UNIT)


def signal_unit(label: Label, metadata: Metadata) -> str | None:
    """Return a signal's own unit, or else the one that its file states. A unit of time there is that of the times."""
    if label.unit is None:
        stated = shared_unit(filter(None, (vertical_unit([entry]) for entry in metadata)))
        is_time = stated and seconds_per(stated) and not stated.endswith("S")
        label = Label(label.name, None if is_time else stated)
    return label.signal_unit


def plain(value: object) -> object:
    """Return an attribute as text or a number, however its library wraps it."""
    if isinstance(value, np.ndarray | np.generic) and value.size == 1:
        value = value.item()
    value = value.decode(errors="replace") if isinstance(value, bytes) else value
    if isinstance(value, str) and re.fullmatch(r'"[^"]*"', value):  # Quantify stores its attributes as JSON.
        with contextlib.suppress(ValueError):
            return json.loads(value)
    return value


def _text(metadata: Metadata, names: re.Pattern[str]) -> str | None:
    values = (plain(value) for name, value in metadata if names.fullmatch(squash(name.rpartition("/")[2])))
    return next((value.strip() for value in values if isinstance(value, str) and value.strip()), None)


def _statement(
    name: str, value: object, metadata: Metadata, axis_unit: str | None, time_unit: str | None
) -> Statement | None:
    label, value = Label.parse(name), plain(value)
    is_rate = bool(_RATE.fullmatch(label.key))
    if not names_a_step(label) or not isinstance(value, str | int | float | Swept):
        return None
    number, own_unit = (
        (value.values, "") if isinstance(value, Swept) else split_quantity(str(value)) or (0, "")
    )
    if not np.all((number > 0) & np.isfinite(number)):
        return None
    unit = own_unit or label.unit or ("" if is_rate else axis_unit) or ""
    step, doubt = 1 / number if is_rate else number, None
    step_s = _seconds(number, unit, is_rate) if unit else step
    # Labber and LabVIEW write a step of 1, along an axis in seconds, where nobody set one.
    if unit and not (own_unit or label.unit or time_unit) and np.all(step == 1) and seconds_per(unit) == 1:
        doubt = f"gives '{name}' as 1, which is what a step that was never set reads as"
    elif len({_seconds(1, each, is_rate) for each in (own_unit, label.unit or "")} - {None}) > 1:
        doubt = f"gives '{label.name}' both in {label.unit} and in {own_unit}"
    elif step_s is None:
        doubt = f"gives '{name}' in the unknown unit {unit!r}"
    elif not unit and np.max(step) >= 1:  # A bare 10 is seldom seconds.
        doubt = f"gives '{name}' as {np.max(number):g} with no unit"
    elif not unit and not is_rate and (mentioned := mentioned_unit(metadata)):
        doubt = f"states a step with no unit, which is perhaps {mentioned} (see {option('time_unit')})"
    assumption = None if unit else f"'{name}' has no unit and is read in {'Hz' if is_rate else 'seconds'}"
    if unit and (label.group or isinstance(value, Swept)):
        assumption = f"the time step is taken from '{label.name}'"
    return Statement(repr(label.name), step_s, bool(unit), doubt, assumption, is_foreign=bool(label.group))


def _seconds(number: Any, unit: str, is_rate: bool) -> Any:
    """Return the step in seconds for a step or a rate in this unit, or None if the unit is unknown."""
    if is_rate:
        return 1 / (number * _RATE_PREFIXES[match[1]]) if (match := _RATE_UNIT.fullmatch(unit)) else None
    return tidied(number * unit_s)[()] if (unit_s := seconds_per(unit)) else None
