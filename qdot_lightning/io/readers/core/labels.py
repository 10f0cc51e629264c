"""This module reads what the name of a column or a variable says about it."""

import re
from dataclasses import dataclass, replace
from functools import cached_property

from qdot_lightning.units import seconds_per

_BRACKETED = re.compile(r"(.*?)\s*[(\[{]\s*([^()\[\]{}]*?)\s*[)\]}]")
_SUFFIXED = re.compile(r"(.+?)(?:\s+in\s+|\s*[/_,\s]\s*)([^/_,\s]+)")
_UNIT = re.compile(r"[fpnuµμmkMG]?(V|A|W|K|Hz|Ohm|Ω|Sa?/s|[Ss]ps|SPS)|dBm?|(?i:volts?|amp(ere)?s?|[kmg]?hz)")
# Brackets in a name hold a signal's unit only if they hold a product or a ratio of these. "I (filtered)" has none.
_SIGNAL_FACTOR = re.compile(
    r"[afpnuµμmkMG]?(V|A|W|K|S|F|T|C|N|m|s|e|h|eV|Hz|[Oo]hms?|Ω|rad)(rms|pp|pk)?|dB[mcV]?|G_?0|[%°]"
    r"|(?i:(milli|micro|nano|pico)?(volt|amp|ampere)s?|deg(rees?)?|radians?"
    r"|counts?|k?cps|a\.? ?u\.?|arb\.?( ?u(nits?)?\.?)?)"
)
_NO_UNIT = {"1", "-", "none", "n/a", "unknown", "dimensionless", "unitless"}
_TIME = re.compile(
    r"t|ts|tt|(\w*(?<!dwell)(?<!life))?time(s|stamps?|axis|vector|vec|array|data|base|points|track|list)?|tlist"
    r"|zeit|temps|tiempo|tempo|tijd|tid|czas|aika|idő|čas|время|时间|時間|시간"
)
# A time with such a word in its name is one that an experiment sets, rather than its clock.
_SETTING = re.compile(
    r"wait|delay|hold|pulse|ramp|load|settl|integ|durat|width|length|period|const|dwell|expos"
)
_HORIZONTAL = {"x", "xaxis", "xvalue", "xvalues", "xdata"}
_INDEX = {"index", "idx", "sequence", "sample", "samplenumber", "point", "row", "unnamed0"}
_SHOT = {"shot", "segment", "repetition", "rep", "traceindex", "shotindex"}
_LISTED = 20  # A message lists no more names than this.


@dataclass(frozen=True)
class Label:
    """A `Label` holds the name and the unit of a column or a variable.

    `text` is the name as the file spells it, and is empty where the file gives none. `rival_unit` is the unit in the
    name of a time, if that contradicts the unit that the file gives apart. `is_date` marks a time of dates.
    """

    name: str
    unit: str | None = None
    text: str = ""
    rival_unit: str | None = None
    is_date: bool = False

    @classmethod
    def parse(cls, text: str, unit: str | None = None) -> "Label":
        """Split "Time (ms)", "t/µs" or "dt_ns" into name and unit. A `unit` given apart wins."""
        name = text = text.strip()
        unit = (unit or "").strip("()[]{} ") or None
        own = cls.parse(text) if unit and seconds_per(unit) else None
        if own and own.is_named_time and own.unit_s not in (None, seconds_per(unit or "")):
            return cls(own.name, unit, text, rival_unit=own.unit)
        if (match := _BRACKETED.fullmatch(text)) and match[1] and unit in (None, match[2]):
            name, unit = match[1], match[2] or None
        # The last word of "Channel A" is no unit.
        elif (
            (match := _SUFFIXED.fullmatch(text)) and is_unit(match[2]) and not re.fullmatch("[A-Z]", match[2])
        ):
            unit = unit or match[2]
        return cls(name, unit, text)

    def within(self, group: str) -> "Label":
        return replace(self, name=f"{group}/{self.name}") if group else self

    @cached_property
    def key(self) -> str:
        """Return the name without its path, unit, case or punctuation."""
        name = (match[1] if (match := _BRACKETED.fullmatch(self.name)) else "") or self.name
        if self.unit and (match := _SUFFIXED.fullmatch(name)) and match[2] == self.unit:
            name = match[1]
        return squash(name.rpartition("/")[2])

    @property
    def group(self) -> str:
        """Return the HDF5 group or the struct that it lies in. The slash of "t/ms" or "I (nA/V)" makes no group."""
        stem = re.split(r"[(\[{]", self.name)[0].removesuffix(f"/{self.unit}")
        return stem.rpartition("/")[0]

    @property
    def short_name(self) -> str:
        """Return the name without its group, and without a unit in brackets."""
        return Label.parse(self.name.removeprefix(f"{self.group}/"), self.unit).name

    @property
    def unit_s(self) -> float | None:
        """Return the seconds in one unit, if this is a time in a known unit. A column may be called just "seconds"."""
        if self.unit is None:
            return seconds_per(self.key) if self.key not in ("h", "min") and self.name != "S" else None
        # A conductance in µS is no time, but some instruments do write "Time (uS)".
        return seconds_per(self.unit) if self.is_named_time or not self.unit.endswith("S") else None

    @property
    def signal_unit(self) -> str | None:
        """Return the unit to show beside the values. One that was read from the name must look like a unit."""
        if not self.unit or self.unit.lower() in _NO_UNIT:
            return None
        factors = re.split("[/*·]", re.sub(r"\^-?\d|[²√]|^[12](?=[/e])", "", self.unit))
        is_known = all(_SIGNAL_FACTOR.fullmatch(each.strip()) for each in factors if each)
        return self.unit if is_known or self.unit not in self.text else None

    @property
    def is_named_time(self) -> bool:
        return bool(_TIME.fullmatch(self.key))

    @property
    def is_surely_time(self) -> bool:
        # "T (K)" and a lock-in's "X" are signals, so a short name alone does not make a time.
        return self.is_named_time and (self.unit_s is not None or len(self.key) > 2)

    @property
    def may_be_time(self) -> bool:
        return not self.text or self.is_named_time or self.key in _HORIZONTAL or self.unit_s is not None

    @property
    def is_setting(self) -> bool:
        return bool(_SETTING.search(self.key))

    @property
    def is_index(self) -> bool:
        return self.key in _INDEX

    @property
    def is_shot(self) -> bool:
        return self.key in _SHOT


def find_label(labels: list[Label], wanted: str) -> int | None:
    """Return the position of the one label that `wanted` names exactly, as the file spells it, or else loosely."""
    wanted = wanted.strip()
    exact = [i for i, label in enumerate(labels) if label.name == wanted]
    spelt = [i for i, label in enumerate(labels) if label.text == wanted != ""]
    loose = [
        i
        for i, label in enumerate(labels)
        if squash(wanted) in {squash(label.name), squash(label.text), label.key} - {""}
    ]
    # A pair such as "1,2" must not be taken for the channel "12".
    matches = exact or spelt or ([] if "," in wanted else loose)
    return matches[0] if len(matches) == 1 else None


def listing(labels: list[Label]) -> str:
    return ", ".join(repr(label.name) for label in labels[:_LISTED]) + (", ..." if labels[_LISTED:] else "")


def is_unit(text: str) -> bool:
    return bool(_UNIT.fullmatch(text)) or seconds_per(text) is not None


def squash(text: str) -> str:
    """Keep only letters and digits, in lower case, so that "Sample Interval" and "sampleInterval" are one name."""
    return re.sub(r"[\W_]+", "", text.casefold())
