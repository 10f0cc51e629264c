"""These functions turn the best maximum of a record's likelihood into the numbers of an `Estimate`."""

from dataclasses import replace
from functools import partial

import numpy as np

from qdot_lightning.findings import Finding
from qdot_lightning.fit.model.optimise import Maximum
from qdot_lightning.fit.records.intervals import propagated
from qdot_lightning.fit.records.measurements import Clicks, JumpList, WeakTraces
from qdot_lightning.fit.records.model import RecordModel
from qdot_lightning.results import Estimate, Parameter


def parameters_of(
    model: RecordModel, best: Maximum, ends: np.ndarray
) -> tuple[dict[str, Parameter], list[Finding]]:
    """Return all that is fitted, fixed or derived, and a note for each derived quantity that cannot be given."""
    laws, notes = model.system.formulas, []
    columns = model.decode(np.vstack([best.coordinates, ends])).T.tolist()
    found: dict[str, list] = dict(zip(model.names, columns, strict=False))
    found |= {name: [float(value)] * 3 for name, value in model.fixed.items()}

    def unit(name: str) -> str | None:
        return None if laws.units[name] and laws.is_rate(name) else laws.units[name]

    def derived(name: str, rows: np.ndarray) -> np.ndarray:
        return laws.value(name, model.given(rows, model.measurement))

    parameters = {name: replace(Parameter(*found[name]), unit=unit(name)) for name in laws.fitted}
    if isinstance(model.measurement, Clicks) and len(model.names) in best.free:
        parameters.setdefault("dark_counts", Parameter(*np.multiply(columns[-1], 1e6).tolist()))
    for name in laws.derived:
        if laws.inputs([name]) <= model.given(best.coordinates[None], model.measurement).keys():
            parameters[name] = propagated(best, partial(derived, name), unit(name))
        else:
            text = f"{name} is left out, since a condition of it has no single value"
            notes.append(Finding.of("not_derived", text))
    return parameters, notes


def with_results(
    blank: Estimate, model: RecordModel, best: Maximum, parameters: dict[str, Parameter]
) -> Estimate:
    """Fill in the `parameters`, their correlations, and the levels or the rates if the record has any."""
    measurement, names = model.measurement, model.names
    rows = (best.covariance / np.outer(best.errors, best.errors))[: len(names), : len(names)].tolist()
    by_name = (dict(zip(names, row, strict=True)) for row in rows)
    estimate = replace(
        blank,
        parameters=parameters,
        log_likelihood=best.log_likelihood,
        converged=bool(best.converged),
        correlations=dict(zip(names, by_name, strict=True)),
    )
    if isinstance(measurement, WeakTraces):
        units, positions = measurement.sensor(model.own(best.coordinates[None])[0])
        signals = measurement.origin + measurement.unit * units.current(positions)
        in_own_unit = best.log_likelihood - len(measurement.present) * float(np.log(abs(measurement.unit)))
        return replace(estimate, levels=signals.tolist(), log_likelihood=in_own_unit)
    if isinstance(measurement, JumpList) and not model.system.is_experiment:
        return replace(estimate, rates=_level_rates(model, best, parameters))
    return estimate


def _level_rates(
    model: RecordModel, best: Maximum, parameters: dict[str, Parameter]
) -> list[list[Parameter | None]]:
    """Return the rate from each level to each other. One that is a parameter has that parameter's interval."""
    equation = model.system.equation

    def rate(i: int, j: int) -> Parameter:
        def function(rows: np.ndarray) -> np.ndarray:
            generator = equation.generator(model.theta(rows, model.measurement) * 1e6)
            return equation.occupations_and_rates(generator, equation.long_run(generator))[1][:, i, j]

        found = propagated(best, function)
        same = (each for each in parameters.values() if abs(each.value / found.value - 1) < 1e-9)
        return next(same, found) if found.value else found

    levels = range(equation.n_levels)
    return [[None if i == j else rate(i, j) for j in levels] for i in levels]
