"""These functions check config values, and raise errors that name the key."""

import difflib
import math
import os
from collections.abc import Collection, Mapping
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from qdot_lightning.errors import QdotError


def is_finite(value: Any) -> bool:
    """Return whether `value` is a real number that a float can hold."""
    try:
        return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    except OverflowError:
        return False


def number(key: str, value: Any, *, above: float | None = None, at_least: float | None = None) -> float:
    """Return `value` as a float, if it is finite and within its bound."""
    if not is_finite(value):
        raise QdotError(f"{key} must be a finite number, got {value!r:.80}")
    if above is not None and float(value) <= above:
        raise QdotError(f"{key} must be above {above:g}, got {value}")
    if at_least is not None and float(value) < at_least:
        raise QdotError(f"{key} must be at least {at_least:g}, got {value}")
    return float(value)


def whole(key: str, value: Any, *, at_least: int = 1, at_most: int = 2**63 - 1) -> int:
    """Return `value` as an int, if it is a whole number within its bounds."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < at_least:
        raise QdotError(f"{key} must be a whole number of at least {at_least}, got {value!r}")
    if int(value) > at_most:
        raise QdotError(f"{key} must be at most {at_most}, got {value}")
    return int(value)


def flag(key: str, value: Any) -> bool:
    """Return `value`, which must be true or false and not merely truthy."""
    if not isinstance(value, bool):
        raise QdotError(f"{key} must be true or false, got {value!r}")
    return value


def path(key: str, value: Any) -> Path:
    """Return `value` as a path, if it is one or is text."""
    if not isinstance(value, str | os.PathLike):
        raise QdotError(f"{key} must be one path, such as a run's .path; got {value!r:.80}")
    return Path(value)


def as_list(value: Any) -> list[Any]:
    """Return the items of a list, a tuple, a range or an array, or else a list of the one `value`."""
    value = value.tolist() if hasattr(value, "tolist") else value
    return list(value) if isinstance(value, list | tuple | range) else [value]


def suggestion(name: Any, known: Collection[str], plural: str, prefix: str = "") -> str:
    """Return the remedy for a mistyped `name`: the closest of the `known`, or else a list of them, called `plural`."""
    close = difflib.get_close_matches(str(name)[:80], list(known), n=1)
    return f"did you mean {prefix}{close[0]}?" if close else f"{plural} are {', '.join(known)}"


def one_of(key: str, value: Any, choices: Collection[str]) -> str:
    """Return `value`, which must be among `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise QdotError(f"{key} must be one of {', '.join(choices)}; got {value!r}")
    return value


def known_keys(section: str, mapping: Mapping[str, Any], known: Collection[str]) -> None:
    """Refuse a key that nothing would read."""
    prefix = f"{section}." if section else ""
    for key in mapping:
        if key not in known:
            # The key may be a known one in another letter case, or with its section left out.
            same = [name for name in known if f".{name}".lower().endswith(f".{key}".lower())]
            remedy = suggestion(min(same, key=len, default=key), known, "the keys", prefix)
            raise QdotError(f"{prefix}{key} is not a config key; {remedy}")
