"""The intervals of a record's fit come from the profile likelihood, or from the information where that will do."""

from collections.abc import Callable

import numpy as np

from qdot_lightning.fit.model.coordinates import nudged
from qdot_lightning.fit.model.objective import Objective
from qdot_lightning.fit.model.optimise import Maximum
from qdot_lightning.fit.uncertainty.profile import profile_ends, spanning
from qdot_lightning.results import Z_95, Parameter

_PARABOLIC = 0.04  # With no larger error in any coordinate, the log-likelihood is as good as a parabola.
_MANY_SCORES = 1000  # From fewer scores than this, the information itself is too rough.
_SLOPE_STEP = 1e-5  # The slopes of a function are measured over this step of the coordinates.
# A faint peak's width and height follow the noise, so the likelihood ratio exceeds χ² by Bartlett's factor. In
# simulations, that is 1 plus this number over the peak's log-likelihood.
_BARTLETT = 6.0


def coordinate_ends(
    objective: Objective, maxima: list[Maximum], indices: np.ndarray, over_noise: float = np.inf
) -> np.ndarray:
    """Return rows of the least and the greatest coordinates that fit nearly as well as the first of the `maxima`.

    Only those at the `indices` get intervals. `over_noise` is the log-likelihood by which a peak in a spectrum beats
    white noise.
    """
    ends, limit = np.tile(maxima[0].coordinates, (2, 1)), Z_95**2 * (1 + _BARTLETT / over_noise)
    for maximum in maxima:
        if (left := limit - 2 * (maxima[0].log_likelihood - maximum.log_likelihood)) <= 0:
            continue
        z, errors = np.sqrt(left), maximum.errors[np.searchsorted(maximum.free, indices)]
        is_parabola = len(maximum.scores) > _MANY_SCORES and errors.max() < 1
        for index, error in zip(indices, errors, strict=True):
            if is_parabola and error < _PARABOLIC:
                reach = z * error * (np.arange(ends.shape[1]) == index)
                ends = spanning(ends, maximum.coordinates - reach, maximum.coordinates + reach)
            else:
                ends = spanning(ends, profile_ends(objective, maximum, index, z))
    return ends.clip(*objective.bounds)


def propagated(
    best: Maximum, function: Callable[[np.ndarray], np.ndarray], unit: str | None = None
) -> Parameter:
    """Return a `function` of rows of coordinates at the maximum, with the interval that the covariance gives it."""
    rows = nudged(best.coordinates, best.free, _SLOPE_STEP)
    values = np.broadcast_to(function(rows), len(rows))
    slopes, value = (values[1:] - values[0]) / _SLOPE_STEP, float(values[0])
    reach = Z_95 * float(np.sqrt(slopes @ best.covariance @ slopes))
    if unit is None and value > 0:  # A rate is nearer to Gaussian in its logarithm.
        factor = float(np.exp(min(reach / value, 50)))
        return Parameter(value, value / factor, value * factor)
    return Parameter(value, value - reach, value + reach, unit=unit)
