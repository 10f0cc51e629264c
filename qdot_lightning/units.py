"""This module parses durations and rates as people type them, and formats quantities for people to read."""

import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any

from qdot_lightning.errors import QdotError

_PREFIXES = {-15: "f", -12: "p", -9: "n", -6: "µ", -3: "m", 0: "", 3: "k", 6: "M", 9: "G", 12: "T"}
_SHORT = {
    "ps": 1e-12,
    "ns": 1e-9,
    "us": 1e-6,
    "ms": 1e-3,
    "s": 1.0,
    "min": 60.0,
    "h": 3600.0,
    "days": 86400.0,
}
_LONG = {"pico": "p", "nano": "n", "micro": "u", "milli": "m", "minutes": "min", "hours": "h"}
_QUANTITY = re.compile(r"\s*([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*(\S*)\s*")


def seconds_per(unit: str) -> float | None:
    """Return the seconds in one `unit` ("ns", "µs", "Second", "msec"), or None if it is not a unit of time."""
    # The micro sign and the Greek mu look alike, and keyboards give either.
    unit = unit.strip().lower().replace("\u00b5", "u").replace("\u03bc", "u")
    for word, short in _LONG.items():
        unit = unit.replace(word, short)
    return _SHORT.get(re.sub(r"sec(ond)?s?$", "s", unit))


def split_quantity(text: str) -> tuple[float, str] | None:
    """Return the number and the unit in a text such as "10 ns", or None if the text has another form."""
    match = _QUANTITY.fullmatch(text)
    return (float(match[1]), match[2]) if match else None


def parse_seconds(text: str) -> float:
    """Convert a positive duration such as "10ns" or "2.5 µs" to seconds. A bare number is in seconds already."""
    number, unit = split_quantity(text) or (math.nan, "")
    scale = seconds_per(unit or "s")
    if scale is None or unit.startswith("M"):  # On an oscilloscope, "MS" means megasamples.
        raise QdotError(f"{text!r} has the unknown time unit {unit!r}; use ns, us, ms or s, for example 10ns")
    if not 0 < number * scale < math.inf:
        raise QdotError(f"{text!r} is not a positive duration; give a number and a unit, for example 10ns")
    return float(f"{number * scale:.15g}")  # The rounding makes "10us" exactly 1e-5.


def parse_rates_mhz(values: Sequence[Any]) -> list[Any]:
    """Convert texts such as "3 kHz", "40 /s" or "5 rad/us" to 1/µs, with no 2π. A bare number is in 1/µs already.

    A value that is not text stays as it is. "2, 12 kHz" could mean two things, so it is refused.
    """
    rates, bare = [], None
    for value in values:
        number, per_second = _rate(value) if isinstance(value, str) else (value, None)
        rate = number if per_second is None else float(f"{number * per_second / 1e6:.15g}")
        if per_second is None:
            bare = value if number != 0 else bare
        elif bare is not None and not math.isclose(rate, number):
            raise QdotError(f"{bare} has no unit and {value[:80]!r} after it has one; give each its own")
        rates.append(rate)
    return rates


def _rate(text: str) -> tuple[float, float | None]:
    """Return the number in a rate's text, and the size of its unit in 1/s, or None if it has no unit."""
    with suppress(ValueError):
        return float(text), None
    number, unit = split_quantity(text.replace(" 1/", " /")) or (math.nan, "")
    if unit.startswith(("/", "rad/")) and (seconds := seconds_per(unit.partition("/")[2])):
        return number, 1 / seconds
    for power, prefix in _PREFIXES.items():
        if unit == f"{prefix}Hz":
            return number, 10.0**power
    raise QdotError(f"{text[:80]!r} is not a rate; write it as 3 kHz, 0.5 MHz or 40 /s")


def shared_unit(units: Iterable[str | None]) -> str | None:
    """Return the unit that all have, or None if they differ or any is unknown."""
    distinct = set(units)
    return distinct.pop() if len(distinct) == 1 else None


def with_unit(name: str, unit: str | None) -> str:
    """Return the label of an axis, such as "signal (nA)"."""
    return f"{name} ({unit})" if unit else name


def format_si(value: float, unit: str, digits: int = 3) -> str:
    """Format `value` to so many significant `digits` with an SI prefix, for example as "2.29 kHz"."""
    if value == 0 or not math.isfinite(value):
        return f"{value:g} {unit}".rstrip()
    # Rounding comes first, so that 999.9 becomes 1 k and not 1000.
    rounded = f"{value:.{digits - 1}e}"
    power = 3 * (int(rounded.partition("e")[2]) // 3)
    if power not in _PREFIXES:
        return f"{value:.{digits}g} {unit}".rstrip()
    return f"{float(rounded) / 10.0**power:.{max(digits, 3)}g} {_PREFIXES[power]}{unit}".rstrip()


def format_duration(seconds: float) -> str:
    """Format a duration, in minutes, hours or days once it is two of them."""
    unit = next((unit for unit in ("days", "h", "min") if seconds >= 2 * _SHORT[unit]), "s")
    return format_quantity(seconds / _SHORT[unit], unit, 3)


def takes_prefix(unit: str) -> bool:
    """Return whether the unit is a known one that has no prefix or power of its own."""
    return unit in ("V", "A", "s", "K", "T", "eV", "W", "J", "Hz", "rad/s")


def format_quantity(value: float, unit: str, digits: int = 4) -> str:
    """Format a value in any declared unit, with an SI prefix if the unit can take one."""
    if takes_prefix(unit):
        return format_si(value, unit, digits)
    rounded = float(f"{value:.{digits}g}")  # It is then written with no exponent up to a million.
    return f"{rounded:.{max(digits, 6)}g} {'' if unit == '1' else unit}".rstrip()


def prefixed(unit: str, size: float) -> tuple[str, float]:
    """Return the unit that suits values of this `size`, and how large it is, such as ("kHz", 1000.0)."""
    power = 3 * math.floor(math.log10(size) / 3) if takes_prefix(unit) and 0 < size < math.inf else 0
    return (_PREFIXES[power] + unit, 10.0**power) if power in _PREFIXES else (unit, 1.0)


def digits_to_resolve(values: Iterable[float], of_step: int) -> int:
    """Return how many significant digits of the `values` give `of_step` digits of the least step between them."""
    distinct = sorted({value for value in values if math.isfinite(value)})
    least_step = min((high - low for low, high in pairwise(distinct)), default=math.inf)
    steps = max(map(abs, distinct), default=0.0) / least_step
    return min(of_step + math.ceil(math.log10(min(max(steps, 1), 1e15))), 15)
