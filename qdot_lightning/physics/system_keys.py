"""These functions check the keys of a system file, and return each in one plain form."""

import re
from collections.abc import Collection, Mapping
from typing import Any

from qdot_lightning import checks
from qdot_lightning.errors import QdotError
from qdot_lightning.physics.unit_algebra import in_unit
from qdot_lightning.units import parse_rates_mhz

# No parameter may have these names, because they stand beside the parameters' names in a prior and in metrics.
RESERVED_NAMES = ("kind", "bins", "error")
_PARAMETER_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,63}")
# The probabilities of a start may miss a sum of 1 by this much, so that three times 0.33 is accepted.
_ROUNDED_START = 0.011
# A name may have so many characters, which still fit in a table or a title.
_LONGEST_NAME = 100

Terms = dict[str, list[dict[str, Any]]]


def read_section(key: str, given: Any, example: str) -> dict[str, Any]:
    """Return `given` as a dict whose keys are text. None stands for an empty one."""
    if given is not None and not isinstance(given, Mapping):
        raise QdotError(f"{key} must have the form {example}; got {given!r:.80}")
    section = {str(name): value for name, value in (given or {}).items()}
    if len(section) < len(given or {}):
        raise QdotError(f"{key} has a name twice, as a number and as text; keep one")
    return section


def read_quantities(key: str, given: Any, example: str) -> dict[str, Any]:
    """Return a section whose keys can serve as names in formulas, in configs and in the columns of a table."""
    section = read_section(key, given, example)
    for name in section:
        if not _is_parameter_name(name):
            raise QdotError(
                f"{key}.{name:.80}: a parameter's name is a letter and then letters, digits or _, "
                "and not kind, bins or error"
            )
    return section


def read_name(key: str, given: Any) -> str:
    """Return the name of a system or of a state, which may be any short line of text."""
    name = str(given) if type(given) is int else given
    is_text = isinstance(name, str) and name.strip() and name.isprintable()
    if not is_text or len(name) > _LONGEST_NAME:
        raise QdotError(
            f"{key} must be one line of text, of at most {_LONGEST_NAME} characters; got {given!r:.80}"
        )
    if "${" in name or name == "???":
        raise QdotError(f"{key} is {name!r}, which Hydra would expand; rename it")
    return name


def read_values(key: str, given: Any, unit: str | None = None) -> list[float]:
    """Return the values that a prior lists for one parameter, ascending. They are in `unit`, or else rates in MHz."""
    listed = checks.as_list(given)
    if unit is not None:
        listed = in_unit(key, listed, unit)
    else:
        try:
            listed = parse_rates_mhz(listed)
        except QdotError as error:
            raise QdotError(f"{key} must be a finite number of MHz, or have a unit: {error}") from error
    values = sorted(checks.number(key, value) for value in listed)
    if not values or len(set(values)) < len(values):
        raise QdotError(f"{key} must list distinct values, got {values!r:.80}")
    return values


def read_start(given: Any, states: Collection[str]) -> str | dict[str, float]:
    """Return "steady", "free", or the probability of each state in which a trace may start."""
    if isinstance(given, str) and given in ("steady", "free"):
        return given
    listed = read_section("start", given, "{up: 0.5, down: 0.5}, or be steady or free")
    start = {
        _state("start", state, states): checks.number(f"start.{state}", probability, at_least=0)
        for state, probability in listed.items()
    }
    if abs(sum(start.values()) - 1) > _ROUNDED_START:
        raise QdotError(f"start has probabilities that add up to {sum(start.values()):g}; make it 1")
    return start


def read_terms(section: str, given: Any, states: Collection[str], stages: Collection[str]) -> Terms:
    """Return a list of terms for each parameter of the `section`, which is "hamiltonian" or "jumps"."""
    read, example = {
        "hamiltonian": (_hamiltonian_term, "{omega: {couples: [down, up]}}"),
        "jumps": (_jump_term, "{gamma: {from: a, to: b}}"),
    }[section]
    checked = {}
    for name, terms in read_quantities(section, given, example).items():
        key, listed = f"{section}.{name}", checks.as_list(terms) or [terms]
        checked[name] = [read(key, term, states) | _during(key, term, stages) for term in listed]
    return checked


def _hamiltonian_term(key: str, given: Any, states: Collection[str]) -> dict[str, Any]:
    term = read_section(key, given, "{couples: [down, up]} or {shifts: up}")
    checks.known_keys(key, term, ("couples", "shifts", "factor", "during"))
    if ("couples" in term) == ("shifts" in term):
        raise QdotError(f"{key} needs either couples: [A, B] or shifts: A; list two terms to have both")
    factor = checks.number(f"{key}.factor", term.get("factor", 1))
    if "shifts" in term:
        return {"shifts": _state(f"{key}.shifts", term["shifts"], states), "factor": factor}
    pair = term["couples"] if isinstance(term["couples"], list | tuple) else []
    pair = [_state(f"{key}.couples", state, states) for state in pair]
    if len(pair) != 2 or pair[0] == pair[1]:
        raise QdotError(f"{key}.couples must list two different states, got {term['couples']!r:.80}")
    return {"couples": pair, "factor": factor}


def _jump_term(key: str, given: Any, states: Collection[str]) -> dict[str, Any]:
    term = read_section(key, given, "{from: empty, to: down}")
    checks.known_keys(key, term, ("from", "to", "factor", "during", "detected"))
    checked: dict[str, Any] = {end: _state(f"{key}.{end}", term.get(end), states) for end in ("from", "to")}
    checked["factor"] = checks.number(f"{key}.factor", term.get("factor", 1), above=0)
    if "detected" in term:
        checked["detected"] = _efficiency(f"{key}.detected", term["detected"])
    return checked


def _during(key: str, term: Mapping[str, Any], stages: Collection[str]) -> dict[str, list[str]]:
    """Return a term's `during` with its stages in their order, or nothing for a term that always acts."""
    if "during" not in term:
        return {}
    if not stages:
        raise QdotError(f"{key}.during needs stages; list them, as in stages: {{read: 300 us}}")
    listed = checks.as_list(term["during"]) or [term["during"]]
    named = [checks.one_of(f"{key}.during", stage, stages) for stage in listed]
    return {"during": [stage for stage in stages if stage in named]}


def _state(key: str, given: Any, states: Collection[str]) -> str:
    if given is None or str(given) not in states:
        cause = "is missing" if given is None else f"names the unknown state {given!r:.80}"
        raise QdotError(f"{key} {cause}; {checks.suggestion(given, states, 'the states')}")
    return str(given)


def _efficiency(key: str, given: Any) -> float | str:
    """Return the share of a jump's events that click, or the name under which a fit is to find it."""
    if isinstance(given, str) and _is_parameter_name(given):
        return given
    if not (checks.is_finite(given) and 0 < given <= 1):
        raise QdotError(
            f"{key} must be a share above 0 and at most 1, or a name such as efficiency; got {given!r:.80}"
        )
    return float(given)


def _is_parameter_name(name: str) -> bool:
    return bool(_PARAMETER_NAME.fullmatch(name)) and name not in RESERVED_NAMES
