"""A formula is arithmetic on named quantities. Python's parser splits it up, and this module alone computes it."""

import ast
import math
import warnings
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qdot_lightning import checks
from qdot_lightning.errors import QdotError
from qdot_lightning.physics.unit_algebra import NUMBER, Unit

# No law of physics needs more than so many characters, or so many numbers, names and operations.
_LONGEST, _MOST_PARTS = 500, 120
_LARGEST = 1e300  # A larger number is refused, since a float could hardly hold it.
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_FROM_NUMPY = ("abs", "sqrt", "exp", "log", "sin", "cos", "sinh", "cosh", "tanh")
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _FROM_NUMPY},
    "fermi": lambda u: np.exp(-np.logaddexp(0, u)),
    "bose": lambda u: 1 / np.expm1(u),
    "min": np.minimum,
    "max": np.maximum,
}
_TAKE_TWO = ("min", "max")
CONSTANTS = {"pi": math.pi}


class FormulaUnit(NamedTuple):
    """This is the unit of a formula. It is not `certain` if a number enters, since that may stand for 8.617e-5 eV/K."""

    unit: Unit
    certain: bool = True


class Formula:
    """A `Formula` has numbers, the `known` names, `+ - * / **` and the `FUNCTIONS`. Errors refer to it as `key`."""

    def __init__(self, key: str, given: Any, known: Collection[str]) -> None:
        if isinstance(given, bool) or not isinstance(given, str | int | float):
            raise QdotError(f"{key} must be a formula, such as gamma * exp(gate / scale); got {given!r:.80}")
        self._key, self.text = key, " ".join(str(given).split())
        self._tree = self._parsed()
        self.names: set[str] = set()
        self._check(self._tree, known)

    def _parsed(self) -> ast.expr:
        too_large = f"{self._key} is too large; the limits are {_LONGEST} characters and {_MOST_PARTS} parts"
        if len(self.text) > _LONGEST:
            raise QdotError(too_large)
        try:
            with warnings.catch_warnings(action="ignore"):
                # The parser would take all that follows a # for a comment.
                tree = ast.parse(self.text.replace("#", "?"), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            raise QdotError(
                f"{self._key} is not a formula: {self.text!r:.80}; check its brackets and signs"
            ) from error
        if sum(isinstance(part, ast.expr) for part in ast.walk(tree)) > _MOST_PARTS:
            raise QdotError(too_large)
        return tree

    def _check(self, part: ast.expr, known: Collection[str]) -> None:
        """Refuse all but arithmetic, and gather the names."""
        match part:
            case ast.Constant(value=int() | float() as value) if type(value) is not bool and value < _LARGEST:
                pass
            case ast.Name(id=name):
                self._require_among(name, [*known, *CONSTANTS], "name")
                self.names |= {name} - CONSTANTS.keys()
            case ast.BinOp(op=sign) | ast.UnaryOp(op=sign) if type(sign) in _OPERATORS:
                pass
            case ast.Call(func=ast.Name(id=name), keywords=[]):
                self._require_among(name, FUNCTIONS, "function")
                if len(part.args) != 1 + (name in _TAKE_TWO):
                    count = "two arguments" if name in _TAKE_TWO else "one argument"
                    raise QdotError(f"{self._key}: {name} takes {count}")
            case _:
                raise QdotError(
                    f"{self._key} has {ast.unparse(part)!r:.60}, but a formula has only numbers, names, + - * / ** and "
                    f"the functions {', '.join(FUNCTIONS)}"
                )
        for operand in _operands(part):
            self._check(operand, known)

    def _require_among(self, name: str, known: Collection[str], kind: str) -> None:
        if name not in known:
            remedy = checks.suggestion(name, known, f"the {kind}s")
            raise QdotError(f"{self._key} has the unknown {kind} {name:.80}; {remedy}")

    def __call__(self, values: Mapping[str, ArrayLike]) -> np.ndarray:
        """Compute the formula for arrays of `values` that broadcast. Where it has no value, the result is NaN."""
        with np.errstate(all="ignore"):
            return np.asarray(_value(self._tree, values), dtype=float)

    def unit(self, units: Mapping[str, FormulaUnit]) -> FormulaUnit:
        """Return the unit of the result, given those of the names, or raise an error where two units clash."""
        return self._unit(self._tree, units)

    def _unit(self, part: ast.expr, units: Mapping[str, FormulaUnit]) -> FormulaUnit:
        own = [self._unit(operand, units) for operand in _operands(part)]
        certain, alike = all(each.certain for each in own), partial(self.common_unit, ast.unparse(part))
        match part:
            case ast.Constant(value=value):
                return FormulaUnit(NUMBER, certain=value == 1)
            case ast.Name(id=name):
                return units.get(name, FormulaUnit(NUMBER))
            case ast.UnaryOp() | ast.Call(func=ast.Name(id="abs")):
                return own[0]
            case ast.Call(func=ast.Name(id="sqrt")):
                return FormulaUnit(own[0].unit ** 0.5, certain)
            case ast.BinOp(op=ast.Mult() | ast.Div() as sign):
                divides = isinstance(sign, ast.Div)
                return FormulaUnit(own[0].unit * own[1].unit ** (-1 if divides else 1), certain)
            case ast.BinOp(op=ast.Pow(), right=exponent):
                alike(own[1], FormulaUnit(NUMBER))
                is_number = not any(isinstance(each, ast.Name) for each in ast.walk(exponent))
                with np.errstate(all="ignore"):
                    power = float(_value(exponent, {})) if is_number else math.nan
                if math.isfinite(power):
                    return FormulaUnit(own[0].unit ** power, own[0].certain)
                return FormulaUnit(NUMBER, certain=own[0] == FormulaUnit(NUMBER))
        if len(own) == 1:  # The other functions of one argument, such as exp, take a pure number.
            return alike(own[0], FormulaUnit(NUMBER))
        # What is left is a sum, a difference, min or max. A bare number, even 1, suits any unit there.
        first, second = (
            each._replace(certain=False) if isinstance(operand, ast.Constant) else each
            for each, operand in zip(own, _operands(part), strict=True)
        )
        return alike(first, second)

    def common_unit(self, place: str, one: FormulaUnit, other: FormulaUnit) -> FormulaUnit:
        """Return the unit that two quantities must share at this `place` of the formula.

        A number may stand for a constant that makes up a difference of dimension. A difference of scale alone, as
        between mV and V, is always refused, since nothing shows whether a number was meant to convert it.
        """
        may_hide_constant = one.unit.powers != other.unit.powers and not (one.certain and other.certain)
        if not (one.unit.equals(other.unit) or may_hide_constant):
            raise QdotError(
                f"{self._key} has a clash of units in {place:.60}: {one.unit} against {other.unit}; "
                "a formula converts nothing, so declare its names in units that match"
            )
        return one if one.certain else other


def _operands(part: ast.expr) -> list[ast.expr]:
    if isinstance(part, ast.Call):
        return part.args
    return [each for each in ast.iter_child_nodes(part) if isinstance(each, ast.expr)]


def _value(part: ast.expr, values: Mapping[str, ArrayLike]) -> Any:
    operands = [_value(operand, values) for operand in _operands(part)]
    match part:
        case ast.Constant(value=int() | float() as value):
            return np.float64(value)
        case ast.Name(id=name):
            return np.asarray(CONSTANTS[name] if name in CONSTANTS else values[name], dtype=float)
        case ast.BinOp(op=sign) | ast.UnaryOp(op=sign):
            return _OPERATORS[type(sign)](*operands)
    assert isinstance(part, ast.Call) and isinstance(part.func, ast.Name)
    return FUNCTIONS[part.func.id](*operands)
