"""Messages name the command's flags. To a Python caller, the public functions give them as arguments."""

import functools
import os
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

from qdot_lightning.errors import QdotError
from qdot_lightning.results import Estimate
from qdot_lightning.units import parse_seconds

_NUMBER = r"\d+(?:\.\d+)?"
_PLACEHOLDER = r"[A-Z]+(?:,[A-Z]+)?\b"
# What may follow each flag as its value. Any other word goes on with the sentence.
_VALUES = {
    "checkpoint": "universal|markovian|non_markovian",
    "detector": "markovian|non_markovian|faint|realistic",
    "dt": rf"{_NUMBER}[nuµm]?s",
    "dtype": r"[<>]?(?:u?int|float|complex|[iufc])\d+",
    "method": "fit|bayes|network",
    "occupied": "low|high",
    "system": "auto|driven|telegraph|detuned|double_dot|blockade|spin_readout",
    "time-unit": "[nuµm]?s",
    **dict.fromkeys(("jobs", "levels", "run", "time-column"), r"\d+"),
    **dict.fromkeys(("allow", "channel", "dwells", "grid", "out", "states"), _PLACEHOLDER),
}
_SWITCHES = ("overwrite", "pool")
_QUOTED = r"""(?<!\w)(?:'[^']*'|"[^"]*")(?!\w)"""
_BOTH_WAYS = r"(?:--allow \S+ )+\(in Python, (?P<python>[^)]*)\)"
_FLAG = "|".join(
    [
        *(rf"--{flag}(?: (?:{values}|{_PLACEHOLDER}))?" for flag, values in _VALUES.items()),
        *(f"--{s}" for s in _SWITCHES),
    ]
)


def as_arguments(text: str, own: Iterable[str] = ()) -> str:
    """`text` with occupied="high" for --occupied high. What it quotes, and the user's `own` texts, stay."""
    if "--" not in text:
        return text
    kept = [re.escape(each) for each in sorted(own, key=len, reverse=True) if "--" in each]
    flags = rf"(?<![^\s(])(?:{_BOTH_WAYS}|(?P<flag>{_FLAG})(?![\w/-]|\.\w))"
    return re.sub("|".join([*kept, _QUOTED, flags]), _argument, text)


def _argument(match: re.Match[str]) -> str:
    if not match["flag"]:
        return match["python"] or match[0]
    flag, _, value = match["flag"][2:].partition(" ")
    if flag in _SWITCHES:
        return f"{flag}=True"
    if flag == "dt":
        return f"dt_s={parse_seconds(value):g}" if value[:1].isdigit() else "dt_s="
    return f"{flag.replace('-', '_')}=" + (value if value.isdigit() or not value else f'"{value}"')


def for_python(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` as the package offers it: its errors and its results' findings name arguments."""

    @functools.wraps(function)
    def public(*positional: Any, **named: Any) -> Any:
        own = list(_texts([*positional, *named.values()], depth=2))
        try:
            return _reworded(function(*positional, **named), own)
        except QdotError as error:
            error.args = (as_arguments(str(error), own),)
            raise

    public.__module__ = "qdot_lightning"  # where pickle must look for it
    return public


def _texts(value: Any, depth: int) -> Iterator[str]:
    if isinstance(value, str | os.PathLike):
        yield from (text for text in (str(value), os.path.basename(value)) if "--" in text)  # noqa: PTH119
    elif isinstance(value, list | tuple) and depth and value and not isinstance(value[0], float):
        for each in value:
            yield from _texts(each, depth - 1)


def _reworded(result: Any, own: list[str]) -> Any:
    if isinstance(result, Estimate):
        system = result.assumed[0]
        names = [*own, result.system, *(system.states if system else ())]
        return result.with_findings(
            replace(each, text=as_arguments(each.text, names)) for each in result.findings
        )
    if isinstance(result, list):
        return [_reworded(each, own) for each in result]
    if isinstance(result, dict):
        said = result.keys() & {"warnings", "notes"}
        return result | {key: [as_arguments(text, own) for text in result[key]] for key in said}
    if isinstance(getattr(result, "estimate", None), Estimate):
        return replace(result, estimate=_reworded(result.estimate, own))
    return result
