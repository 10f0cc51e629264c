"""This stage gives every parameter and every rate its value and its 95% interval, in 1/s."""

from typing import NamedTuple

import numpy as np

from qdot_lightning.fit.dynamics.choice import Choice
from qdot_lightning.fit.model.optimise import Maximum
from qdot_lightning.fit.task import FitTask
from qdot_lightning.fit.uncertainty.level_rates import level_rates
from qdot_lightning.fit.uncertainty.theta import theta_intervals
from qdot_lightning.results import Parameter


class Intervals(NamedTuple):
    """These are the results of a fit.

    Attributes:
        parameters: Those of the system, by name and in the order in which its author wrote them.
        between_levels: The rates from level i to level j, with None for i = j.
        overall: If the fit itself found further levels or hidden states, `gamma_in` and `gamma_out` count all the jumps
            across the widest gap between the levels. Otherwise this is empty.
        correlations: Those between the errors of any two of the `parameters` and the `overall` rates.
    """

    parameters: dict[str, Parameter]
    between_levels: list[list[Parameter | None]]
    overall: dict[str, Parameter]
    correlations: dict[str, dict[str, float]]


def correlations(names: list[str], gradients: np.ndarray, maximum: Maximum) -> dict[str, dict[str, float]]:
    """Return the correlation of each pair of quantities, from their `gradients` in the maximum's free coordinates.

    One that was not fitted has no gradient, and is left out.
    """
    is_fitted = gradients.any(axis=1)
    scaled = gradients[is_fitted] / np.abs(gradients[is_fitted]).max(axis=1, keepdims=True)
    covariance = scaled @ maximum.covariance @ scaled.T
    errors, fitted = np.sqrt(np.diag(covariance)), np.array(names)[is_fitted].tolist()
    rows = np.round((covariance + covariance.T) / 2 / np.outer(errors, errors), 4).tolist()
    return {name: dict(zip(fitted, row, strict=True)) for name, row in zip(fitted, rows, strict=True)}


def find_intervals(task: FitTask, choice: Choice) -> Intervals:
    model, system = choice.solution.model, choice.solution.model.system
    block_s, ends = task.step_s * model.block_samples, theta_intervals(choice)

    def per_second(rows: np.ndarray) -> list[Parameter]:
        return [Parameter(*row) for row in (rows / block_s).tolist()]

    parameters = dict(zip(system.parameters, per_second(np.c_[model.theta, ends]), strict=True))
    # A fixed value comes back to the last digit.
    parameters |= {name: Parameter(mhz * 1e6, mhz * 1e6, mhz * 1e6) for name, mhz in system.fixed.items()}
    maximum = choice.solution.maximum
    between, across, across_gradients = level_rates(maximum, ends)
    found_more = choice.is_scheme and len(system.states) > 2
    names, gradients = list(system.parameters), (maximum.free == np.arange(len(ends))[:, None]).astype(float)
    if found_more:
        names, gradients = [*names, "gamma_in", "gamma_out"], np.vstack([gradients, across_gradients])
    in_order = {name: parameters[name] for name in (task.system or system).parameters}
    rates = [
        [None if i == j else rate for j, rate in enumerate(per_second(row))] for i, row in enumerate(between)
    ]
    overall = dict(zip(("gamma_in", "gamma_out"), per_second(across), strict=True)) if found_more else {}
    return Intervals(in_order, rates, overall, correlations(names, gradients, maximum))
