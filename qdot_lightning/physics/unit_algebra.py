"""Conditions and unknowns have units, which multiply, divide and convert into each other.

A name that is no known unit, such as "DAC", is a unit of its own, which converts only into itself.
"""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from qdot_lightning import checks
from qdot_lightning.errors import QdotError
from qdot_lightning.units import seconds_per, split_quantity

_PREFIXES = {"f": -15, "p": -12, "n": -9, "u": -6, "m": -3, "k": 3, "M": 6, "G": 9, "T": 12}
_BASES = ("V", "A", "s", "Hz", "T", "K", "eV", "J", "W", "m", "Ohm", "rad")
_SPELLED_OUT = {"volt": "V", "ampere": "A", "tesla": "T", "kelvin": "K", "watt": "W", "hertz": "Hz"}
# One factor of a unit's text is a sign, a name or the number 1, and a power, as in "/T^5".
_FACTOR = re.compile(r"\s*([*/]?)\s*(1|[^\W\d]+|%)\s*(?:(?:\^|\*\*)\s*(-?\d{1,2}))?\s*")
_LONGEST = 40  # The text of a unit has at most so many characters.
_LOG_RANGE = 700  # The logarithm of a scale is kept within this, so that a float can hold the scale.


@dataclass(frozen=True)
class Unit:
    """A `Unit` is `scale` times a product of `powers` of base units."""

    powers: frozenset[tuple[str, float]] = frozenset()
    scale: float = 1.0

    @classmethod
    def of(cls, text: str) -> "Unit":
        """Parse a text such as "mV", "eV/V" or "1/s/T^5". One of another form, such as "a.u.", is a unit of its own."""
        factors = list(_FACTOR.finditer(text))
        if "".join(factor[0] for factor in factors) != text:
            return cls(frozenset({(text.strip(), 1.0)}))
        unit = cls()
        for sign, name, power in (factor.groups() for factor in factors):
            unit *= _named(name) ** (int(power or 1) * (-1 if sign == "/" else 1))
        return unit

    def __mul__(self, other: "Unit") -> "Unit":
        powers = Counter(dict(self.powers))
        powers.update(dict(other.powers))
        return Unit(frozenset(each for each in powers.items() if each[1]), self.scale * other.scale)

    def __pow__(self, power: float) -> "Unit":
        powers = frozenset((base, own * power) for base, own in self.powers if power)
        return Unit(powers, math.exp(max(-_LOG_RANGE, min(math.log(self.scale) * power, _LOG_RANGE))))

    def equals(self, other: "Unit") -> bool:
        return self.powers == other.powers and math.isclose(self.scale, other.scale)

    def __str__(self) -> str:
        def product(sign: int) -> list[str]:
            powers = ((base, sign * power) for base, power in sorted(self.powers))
            return [base if power == 1 else f"{base}^{power:g}" for base, power in powers if power > 0]

        scale = [] if math.isclose(self.scale, 1) else [f"{self.scale:.6g}"]
        return "/".join([" ".join(scale + product(1)) or "1", *product(-1)])


NUMBER, SECOND = Unit(), Unit(frozenset({("s", 1.0)}))
PER_SECOND = SECOND**-1


def _named(name: str) -> Unit:
    # The micro sign and the Greek mu look alike, and keyboards give either.
    name = name.replace("\u00b5", "u").replace("\u03bc", "u")
    name = _SPELLED_OUT.get(name.lower().removesuffix("s"), name)
    if name in ("1", "%"):
        return Unit(scale=0.01 if name == "%" else 1.0)
    if name not in _BASES and name[0] in _PREFIXES and name[1:] in _BASES:
        return Unit(scale=10.0 ** _PREFIXES[name[0]]) * _named(name[1:])
    if name in ("Hz", "rad"):  # There is no 2π anywhere, so a hertz is one per second.
        return PER_SECOND if name == "Hz" else NUMBER
    seconds = seconds_per(name) if name.islower() else None
    return Unit(SECOND.powers, seconds) if seconds else Unit(frozenset({(name, 1.0)}))


def checked_unit(key: str, given: Any) -> str:
    """Return the text of a declared unit. YAML gives the unit of a pure number as the integer 1."""
    text = "1" if given == 1 and given is not True else given
    is_short_text = isinstance(text, str) and 0 < len(text) <= _LONGEST and text.isprintable()
    if not is_short_text or "".join(factor[0] for factor in _FACTOR.finditer(text)) != text:
        raise QdotError(f"{key} must be a unit, such as V, 1/s, eV/V or 1; got {given!r:.80}")
    return text.strip()


def conversion(subject: str, given: str, wanted: str) -> float:
    """Return the factor that takes numbers from the unit `given` to the unit `wanted`."""
    ratio = Unit.of(given) * Unit.of(wanted) ** -1
    if ratio.powers:
        raise QdotError(f"the units clash: {subject} is in {given:.40}, and the system needs it in {wanted}")
    return float(f"{ratio.scale:.12g}")  # The rounding makes a millivolt exactly 1e-3 of a volt.


def in_unit(key: str, values: Sequence[Any], unit: str) -> list[float]:
    """Convert numbers, and texts such as "3 mV", to `unit`. A bare number is in that unit already.

    "1, 2 ms" could mean two things, so it is refused.
    """
    numbers, bare = [], None
    for value in values:
        quantity = split_quantity(value.replace(" 1/", " /")) if isinstance(value, str) else None
        number, own = quantity or (value, "")
        number, factor = checks.number(key, number), conversion(key, own, unit) if own else 1.0
        if bare is not None and factor != 1:
            raise QdotError(f"{key}: {bare} has no unit and {value!r} after it has one; give each its own")
        bare = value if number and not own else bare
        numbers.append(float(f"{number * factor:.15g}") if factor != 1 else number)
    return numbers
