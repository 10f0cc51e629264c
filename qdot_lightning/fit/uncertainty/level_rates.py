"""Any system has rates between its levels, whatever its own parameters are. Their intervals follow from those."""

import numpy as np

from qdot_lightning.fit.model.coordinates import nudged
from qdot_lightning.fit.model.maximum import ModelMaximum
from qdot_lightning.fit.model.model import Model
from qdot_lightning.fit.uncertainty.theta import relative_bias
from qdot_lightning.physics.levels import across_gap, widest_gap
from qdot_lightning.results import Z_95

_DIFFERENCE = 1e-4  # The slope of a rate is measured over this step in a coordinate.
_DOMINANT = 0.9  # A parameter's interval carries over to a rate if it causes this share of its variance.
_WIDEST = 20.0  # An interval reaches at most this far in the logarithm.


def level_rates(maximum: ModelMaximum, theta_ends: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the rates from level i to level j, (K, K, 3), and those in and out across the widest gap, (2, 3).

    The last index gives the value and the two ends of its 95% interval, all in 1/block. The third result has the
    gradients of the logarithms of the last two rates in the free coordinates.
    """
    model, covariance = maximum.model, maximum.covariance
    rows = nudged(maximum.coordinates, maximum.free, _DIFFERENCE)
    rates = _all_rates(model, rows)
    log_slopes = np.log((rates[1:] + 1e-300) / (rates[0] + 1e-300)) / _DIFFERENCE
    errors = np.sqrt(np.einsum("ir,ij,jr->r", log_slopes, covariance, log_slopes))
    half_width = np.minimum(Z_95 * np.hypot(errors, relative_bias(model)), _WIDEST)
    ratios = np.exp(np.column_stack([-half_width, half_width]))

    # A rate that is in proportion to one parameter gets its interval, which need not be even in the logarithm.
    moved_theta = np.abs(model.decode(rows[1:])["theta"])
    theta_log_slopes = np.log((moved_theta + 1e-300) / (np.abs(model.theta) + 1e-300)) / _DIFFERENCE
    for place, index in enumerate(maximum.reported):
        if model.theta[index] > 0:
            in_proportion = np.isclose(log_slopes[place], theta_log_slopes[place, index], rtol=0.05, atol=0)
            own_error = np.abs(log_slopes[place]) * maximum.errors[place]
            dominates = (own_error > np.sqrt(_DOMINANT) * errors) & (own_error * np.sqrt(_DOMINANT) < errors)
            ratios[in_proportion & dominates] = theta_ends[index] / model.theta[index]
    table = rates[0, :, None] * np.column_stack([np.ones(len(ratios)), ratios])
    n_levels = model.system.n_levels
    return table[:-2].reshape(n_levels, n_levels, 3), table[-2:], log_slopes.T[-2:]


def _all_rates(model: Model, rows: np.ndarray) -> np.ndarray:
    occupations, rates = model.occupations_and_rates(rows)
    overall = across_gap(occupations, rates, widest_gap(model.level_offsets))
    return np.hstack([rates.reshape(len(rows), -1), overall])
