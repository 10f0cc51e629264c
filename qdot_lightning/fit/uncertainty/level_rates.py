"""The rates between levels, which any system has whatever its own parameters are."""

import numpy as np

from qdot_lightning.fit.model.model import Model
from qdot_lightning.fit.model.optimise import Optimum
from qdot_lightning.fit.uncertainty.intervals import filter_error
from qdot_lightning.physics.levels import across_gap, widest_gap
from qdot_lightning.results import Z_95

_DIFFERENCE = 1e-4  # in a coordinate, for the slope of a rate
_DOMINANT = 0.9  # share of a rate's variance that one parameter must cause, for its interval to carry over
_WIDEST = 20.0  # in the logarithm


def level_rates(optimum: Optimum, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From level i to level j, (K, K, 3), and in and out across the widest gap, (2, 3), each a block.

    The last axis has the value and the ends of its 95% interval. `ends` are those of the system's parameters.
    """
    model, free, covariance = optimum.model, optimum.free, optimum.covariance
    rows = np.tile(model.coordinates, (len(free) + 1, 1))
    rows[np.arange(len(free)) + 1, free] += _DIFFERENCE
    values = _all_rates(model, rows)
    slopes = np.log((values[1:] + 1e-300) / (values[0] + 1e-300)) / _DIFFERENCE
    errors = np.sqrt(np.einsum("ir,ij,jr->r", slopes, covariance, slopes))
    reach = np.minimum(Z_95 * np.hypot(errors, filter_error(model)), _WIDEST)
    ratios = np.exp(np.column_stack([-reach, reach]))
    # A rate that is in proportion to one parameter gets its interval, which need not be even in the logarithm.
    own = (
        np.log((np.abs(model.decode(rows[1:])["rates"]) + 1e-300) / (np.abs(model.rates) + 1e-300))
        / _DIFFERENCE
    )
    for place, index in enumerate(free[free < len(model.rates)]):
        spread = np.abs(slopes[place]) * np.sqrt(covariance[place, place])
        in_proportion = np.isclose(slopes[place], own[place, index], rtol=0.05, atol=0)
        if model.rates[index] > 0:
            alone = (spread > np.sqrt(_DOMINANT) * errors) & (spread * np.sqrt(_DOMINANT) < errors)
            ratios[in_proportion & alone] = ends[index] / model.rates[index]
    table = values[0, :, None] * np.column_stack([np.ones(len(ratios)), ratios])
    n_levels = model.system.n_levels
    return table[:-2].reshape(n_levels, n_levels, 3), table[-2:]


def _all_rates(model: Model, rows: np.ndarray) -> np.ndarray:
    shares, rates = model.traffic_at(rows)
    return np.hstack([rates.reshape(len(rows), -1), across_gap(shares, rates, widest_gap(model.heights))])
