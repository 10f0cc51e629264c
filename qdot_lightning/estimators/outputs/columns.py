"""Estimates make a table with a row for each, which the command writes as CSV and `to_dataframe` gives to pandas."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from qdot_lightning.errors import QdotError, import_extra
from qdot_lightning.estimators.decoding import Decoded
from qdot_lightning.results import Estimate, Parameter, level_rates

# The cells of one row come in groups. Rows can differ in their columns, and related ones stay together all the same.
CellGroups = list[dict[str, Any]]


class Columns:
    """`Columns` gathers the columns of rows, which are not all known before the last of them."""

    def __init__(self) -> None:
        self._groups: dict[int, dict[str, Any]] = {}

    def add(self, estimate: Estimate) -> CellGroups:
        """Take note of an estimate's columns, and return its cells."""
        groups = _cells(estimate)
        for place, cells in enumerate(groups):
            self._groups.setdefault(place, {}).update(cells)
        return groups

    @property
    def names(self) -> list[str]:
        return [name for cells in self._groups.values() for name in cells]

    def row(self, groups: CellGroups) -> list[Any]:
        """Return a value for each column, with None where these cells have none."""
        return [groups[place].get(name) for place, cells in self._groups.items() for name in cells]


def to_dataframe(results: Estimate | Iterable[Estimate | Decoded]) -> Any:
    """Put estimates into one pandas table, with the columns of `qdot estimate --csv`. This needs the extra `pandas`.

    Args:
        results: The list that `estimate` or `decode` gave, any other collection of their results, or one estimate.

    Returns:
        The `DataFrame` has a row for each estimate, in order. A column whose name ends in `_per_s` is in 1/s, or for
        Ω in rad/s. A cell that does not apply to its row, such as a rate that was not found, is NaN.

    Examples:
        >>> import qdot_lightning as qdot
        >>> made = qdot.simulate(2, duration_us=500, system="telegraph", parameters={"gamma_in": 1, "gamma_out": 3})
        >>> table = qdot.to_dataframe(qdot.estimate(made.traces, dt_s=1e-8))
        >>> (table["gamma_out_per_s"] / 1e6).round().tolist()
        [3.0, 3.0]
    """
    pandas = import_extra("pandas", "pandas", "to_dataframe")
    is_many = isinstance(results, Iterable) and not isinstance(results, str | Mapping)
    columns, rows = Columns(), []
    for each in results if is_many else [results]:  # type: ignore[union-attr]
        estimate = each.estimate if isinstance(each, Decoded) else each
        if not isinstance(estimate, Estimate):
            raise QdotError(
                f"to_dataframe takes the estimates that qdot.estimate gives; got a {type(each).__name__}"
            )
        rows.append(columns.add(estimate))
    if not rows:  # The table still has the columns that every estimate has.
        columns.add(Estimate("", "", 0, 0.0, {}))
    values = [[math.nan if cell is None else cell for cell in columns.row(groups)] for groups in rows]
    return pandas.DataFrame(values, columns=columns.names)


def _cells(estimate: Estimate) -> CellGroups:
    swept = {f"swept_{key}": value for key, value in (estimate.swept or {}).items()}
    for number, each in enumerate(estimate.also_swept or (), start=2):
        swept |= {f"swept_{number}_{key}": value for key, value in each.items()}
    fitted = {"log_likelihood": estimate.log_likelihood, "converged": estimate.converged}
    return [
        {key: getattr(estimate, key) for key in ("source", "index", "method", "system", "n_samples", "dt_s")},
        _with_intervals(estimate.parameters),
        {"warnings": " | ".join(estimate.warnings), "notes": " | ".join(estimate.notes)},
        {"codes": " ".join(each.code for each in estimate.findings)},
        swept,
        {f"level_{number}": signal for number, signal in enumerate(estimate.levels or ())},
        _with_intervals({f"levels_{i}_to_{j}": rate for i, j, rate in level_rates(estimate)}),
        fitted if estimate.method == "fit" else {},
        {"n_traces": len(estimate.traces), **(estimate.readout or {})} if estimate.traces else {},
        {"level_unit": estimate.level_unit} if estimate.level_unit else {},
    ]


def _with_intervals(parameters: Mapping[str, Parameter]) -> dict[str, float]:
    """Return cells for each parameter's value and for the ends of its interval. Their names say if they are in 1/s."""
    return {
        f"{name}{suffix}{'_per_s' if parameter.unit is None else ''}": getattr(parameter, field)
        for name, parameter in parameters.items()
        for suffix, field in (("", "value"), ("_low", "low"), ("_high", "high"))
    }
