"""Every part of a detector is a dataclass of a few parameters, which are named as its config keys."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from qdot_lightning import checks
from qdot_lightning.errors import QdotError


@dataclass(frozen=True)
class Range:
    """A `Range` stands for a parameter that is drawn afresh for each trace, uniformly between its ends."""

    low: float
    high: float


# In a config, a part's parameter is a number or a `Range`. Once the part is drawn, it is an array with a value for each
# trace or candidate, or with one value for all.
PartParameter = Any


@dataclass(frozen=True)
class Part:
    """A `Part` is a sensor, a response or a noise. It must be drawn before it can simulate or give its form."""

    def parameters(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def drawn(self, share: Callable[[str], np.ndarray]) -> Self:
        """Return the part with an array for each parameter, which lies `share(key)` of the way through its range."""
        arrays: dict[str, Any] = {}
        for key, value in self.parameters().items():
            if isinstance(value, float | Range):
                low, high = ends(value)
                arrays[key] = low + (high - low) * share(key)
        return replace(self, **arrays)

    def left_out(self) -> list[str]:
        """List, in words, what the part's state-space form lacks."""
        ranged = [key for key, value in self.parameters().items() if isinstance(value, Range)]
        return [f"the range of {key}" for key in ranged]

    def to_config(self) -> dict[str, Any]:
        return {key: _plain(value) for key, value in self.parameters().items() if value is not None}


def ends(parameter: float | Range) -> tuple[float, float]:
    """Return the two ends of a range, or a number twice."""
    return (parameter.low, parameter.high) if isinstance(parameter, Range) else (parameter, parameter)


def read_parameter(key: str, value: Any, **bound: float) -> float | Range:
    """Check and return a config's number or [low, high]. `bound` is as for `checks.number`."""
    pair = value if isinstance(value, list | tuple) else (value, value)
    if len(pair) != 2:
        raise QdotError(f"detector.{key} must be a number or a range [low, high], got {value!r:.80}")
    low, high = (checks.number(f"detector.{key}", end, **bound) for end in pair)
    if low > high:
        raise QdotError(f"detector.{key} must be a range [low, high] with low first, got {value!r}")
    return low if low == high else Range(low, high)


def read_list(key: str, value: Any) -> tuple[float, ...] | None:
    """Check and return a config's flat list of numbers, or None if it is not set."""
    if value is None:
        return None
    values = value.tolist() if isinstance(value, np.ndarray) else value
    flat = isinstance(values, list | tuple | range) and all(checks.is_finite(each) for each in values)
    if not flat or not values:
        raise QdotError(f"detector.{key} must be a list of finite numbers, with no lists inside it")
    return tuple(map(float, values))


def _plain(value: Any) -> Any:
    return np.asarray(ends(value) if isinstance(value, Range) else value).tolist()
