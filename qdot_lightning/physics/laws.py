"""A law gives a parameter of a system as a formula of conditions, which the experimenter sets, and of unknowns.

Formulas work in the declared units, and the system's own parameters are in 1/s there.
"""

import graphlib
import keyword
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qdot_lightning import checks
from qdot_lightning.errors import QdotError
from qdot_lightning.physics.formulas import CONSTANTS, FUNCTIONS, Formula, FormulaUnit
from qdot_lightning.physics.unit_algebra import PER_SECOND, Unit

# Each section lists at most so many names, since every unknown costs a likelihood in each step of a fit.
_MOST_NAMES = 40


class Laws:
    """`Laws` holds the checked formulas of a system. The arguments are the keys of its file.

    Attributes:
        fitted: These are the names of what a fit must find: the unknowns, the parameters that have no law, and the
            efficiencies of detected jumps that have a name in place of a number.
        units: This has the unit of each condition, and of all that a fit reports. It is "" where it is not known.
        conditions: These are the names of the conditions on which some law depends.
    """

    def __init__(
        self,
        parameters: Sequence[str],
        conditions: Mapping[str, str],
        unknowns: Mapping[str, str],
        laws: Mapping[str, Any],
        derived: Mapping[str, Any],
        efficiencies: Sequence[str] = (),
    ) -> None:
        shares = dict.fromkeys(efficiencies, "1")
        named = {"conditions": conditions, "unknowns": unknowns, "derived": derived, "detected": shares}
        _require_own_names(parameters, named)
        checks.known_keys("laws", laws, parameters)
        self._parameters = parameters
        self.fitted = (*unknowns, *(name for name in parameters if name not in laws), *shares)
        self.units = {**conditions, **unknowns, **dict.fromkeys(parameters, "1/s"), **shares}
        self.formulas = {
            name: Formula(f"{section}.{name}", text, list(self.units))
            for section, texts in (("laws", laws), ("derived", derived))
            for name, text in texts.items()
        }
        self.derived = tuple(derived)
        try:
            graphlib.TopologicalSorter({name: each.names for name, each in self.formulas.items()}).prepare()
        except graphlib.CycleError as error:
            raise QdotError(f"laws.{error.args[1][0]} depends on itself; give it by an unknown") from error

        used = self.inputs(laws)
        self.conditions = tuple(name for name in conditions if name in used)
        if idle := [name for name in unknowns if name not in used]:
            raise QdotError(
                f"unknowns.{idle[0]} stands in no law, so nothing could determine it; use it or drop it"
            )
        units = {name: FormulaUnit(Unit.of(text)) for name, text in self.units.items()}
        for name, formula in self.formulas.items():
            own = formula.unit(units)
            if name in laws:
                formula.common_unit("its result, which must be in 1/s", own, FormulaUnit(PER_SECOND))
            else:
                self.units[name] = str(own.unit) if own.certain else ""

    def inputs(self, names: Collection[str]) -> set[str]:
        """Return the conditions and the fitted names on which the quantities with these `names` depend in the end."""
        seen, waiting = set(), set(names)
        while waiting:
            seen.add(name := waiting.pop())
            waiting |= self.formulas[name].names - seen if name in self.formulas else set()
        return seen - self.formulas.keys()

    def is_rate(self, name: str) -> bool:
        """Return whether the quantity is in 1/s. A prior then gives it in MHz, as it does the system's parameters."""
        return Unit.of(self.units[name]).equals(PER_SECOND)

    def value(self, name: str, given: Mapping[str, ArrayLike]) -> np.ndarray:
        """Compute a parameter or a derived quantity from the `given` arrays of its inputs, which must broadcast."""
        return self._value(name, dict(given))

    def _value(self, name: str, known: dict[str, ArrayLike]) -> np.ndarray:
        if name not in known:
            formula = self.formulas[name]
            known[name] = formula({each: self._value(each, known) for each in formula.names})
        return np.asarray(known[name], dtype=float)

    def theta_per_s(self, given: Mapping[str, ArrayLike]) -> np.ndarray:
        """Return the system's parameters along a last axis, after the common shape of the `given` arrays."""
        shape, known = np.broadcast_shapes(*map(np.shape, given.values())), dict(given)
        columns = [np.broadcast_to(self._value(name, known), shape) for name in self._parameters]
        return np.stack(columns, axis=-1)


def _require_own_names(parameters: Sequence[str], sections: Mapping[str, Mapping[str, Any]]) -> None:
    """Refuse a name that is used twice, or that formulas or Python reserve."""
    taken = dict.fromkeys(parameters, "a parameter")
    taken |= dict.fromkeys([*FUNCTIONS, *CONSTANTS], "part of formulas")
    for section, names in sections.items():
        if len(names) > _MOST_NAMES:
            raise QdotError(f"{section} lists {len(names)} names and the limit is {_MOST_NAMES}; drop some")
        for name in names:
            if name in taken or keyword.iskeyword(name):
                raise QdotError(
                    f"{section}.{name}: that name is {taken.get(name, 'reserved')} already; rename it"
                )
            taken[name] = f"under {section}"
