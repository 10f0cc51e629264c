"""Each condition of a system gets a value for each trace, from the user or from what the files swept."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from qdot_lightning.errors import QdotError
from qdot_lightning.physics.systems import System
from qdot_lightning.physics.unit_algebra import conversion, in_unit
from qdot_lightning.units import split_quantity
from qdot_lightning.wording import option

# For each trace, these are the swept quantities of its file by name, each with its `unit` and its `value`.
SweptByTrace = Sequence[Mapping[str, Mapping[str, Any]]]


class Conditions(NamedTuple):
    """The `values` are in the declared units. `taken` has the swept quantities that gave some of them."""

    values: dict[str, np.ndarray]
    taken: set[str]
    notes: list[str]


def for_each_trace(name: str, values: Sequence[Any], unit: str, origins: np.ndarray) -> np.ndarray:
    """Convert one value, or one for each trace or each file, to `unit`.

    `origins` numbers from 0 the whole trace that each window was cut from, and in a second row its file.
    """
    numbers, (n_traces, n_files) = (
        np.array(in_unit(f"the condition {name}", values, unit)),
        origins[:, -1] + 1,
    )
    if len(numbers) not in (1, n_traces, n_files):
        or_files = f" in {n_files} files" if n_files > 1 else ""
        raise QdotError(
            f"the condition {name} has {len(numbers)} values, and there are {n_traces} traces{or_files}; "
            "give one for all, or one for each"
        )
    return numbers[origins[int(len(numbers) != n_traces)] % len(numbers)]


def conditions_of(
    system: System, given: Mapping[str, list[Any]], swept: SweptByTrace, origins: np.ndarray
) -> Conditions:
    """Take each condition from what is `given`, or from the swept quantity of its name, or from the only one left."""
    values = {
        name: for_each_trace(name, own, system.conditions[name], origins) for name, own in given.items()
    }
    offered = [name for name in swept[0] if all(name in each for each in swept)]
    sources = {name: name for name in system.conditions if name in offered and name not in values}
    still_open = [name for name in system.needed_conditions if name not in {*values, *sources}]
    left, notes = [name for name in offered if name not in system.conditions], []
    if len(still_open) == len(left) == 1:
        sources[still_open.pop()] = left[0]
    if still_open:
        cause = f"the files sweep {' and '.join(map(repr, left))}" if left else "no file sweeps it"
        example = option("conditions", f"{still_open[0]}=A,B,...")
        raise QdotError(
            f"the system {system.name} needs the condition{'s' * (len(still_open) > 1)} {', '.join(still_open)}, and "
            f"{cause}; give {example}, in {system.conditions[still_open[0]]}"
        )
    for name, source in sources.items():
        unit, units = system.conditions[name], {each[source]["unit"] for each in swept}
        factors = {own: conversion(f"the swept {source!r}", own, unit) if own else 1.0 for own in units}
        values[name] = swept_values(swept, source) * [factors[each[source]["unit"]] for each in swept]
        if not all(units):
            notes.append(f"the swept {source!r} has no unit, and is taken for {name} in {unit}")
        elif source != name:
            notes.append(f"the swept {source!r} is taken for {name}")
    return Conditions(values, set(sources.values()), notes)


def swept_values(swept: SweptByTrace, name: str) -> np.ndarray:
    values = [each[name]["value"] for each in swept]
    if None in values:
        raise QdotError(
            f"the swept {name!r} has no value for trace {values.index(None)}; give {option('conditions')}"
        )
    return np.array(values)


def binned_quantity(
    given: Mapping[str, list[Any]], swept: SweptByTrace, origins: np.ndarray
) -> tuple[str, str | None, np.ndarray]:
    """Return the name, the unit and the values of what the bins divide: the quantity given, or else that swept."""
    if len(given) > 1:
        raise QdotError(
            f"{option('bins')} divides one quantity, and {option('conditions')} gives {len(given)}"
        )
    for name, values in given.items():
        units = [(split_quantity(each) or (0, ""))[1] for each in values if isinstance(each, str)]
        unit = next(filter(None, units), None)
        return name, unit, for_each_trace(name, values, unit or "1", origins)
    name = next(iter(swept[0]), "")
    if not name or not all(name in each for each in swept):
        example = option("conditions", "gate=A,B,...")
        raise QdotError(
            f"{option('bins')} needs a swept quantity that all traces have; give one by {example}"
        )
    unit, others = swept[0][name]["unit"], [each[name]["unit"] for each in swept]
    factors = {own: conversion(repr(name), own or "1", unit or "1") for own in set(others)}
    return name, unit, swept_values(swept, name) * [factors[own] for own in others]
