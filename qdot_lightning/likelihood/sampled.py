"""The posterior under a prior that is too large to list, by adaptive importance sampling (Cornuet et al., 2012).

The prior is a standard normal in coordinates g, which map to shares of each range by the normal's distribution
function. The first round draws from it. Each later one draws from a widened Gaussian fitted to all that is known,
and every draw is weighed against the mixture of all rounds.
"""

from collections.abc import Callable

import numpy as np
from scipy import ndimage, special

from qdot_lightning.physics.priors import Prior

DRAWS = 1024  # in a round
_MOST_ROUNDS = 12
_ENOUGH = 500  # effective draws, at which a posterior mean is good to a twentieth of its deviation
_TO_FIT = 40  # effective draws for a Gaussian; while there are fewer, the weights are tempered
_WIDER = 1.5  # in variance
_BANDWIDTH = 0.15  # of a marginal's deviation: hides the scatter of the draws, and widens it by 1%


def sampled_marginals(
    prior: Prior, log_likelihood: Callable[[np.ndarray], np.ndarray], rng: np.random.Generator
) -> list[np.ndarray]:
    """Each parameter's posterior over its classes. `log_likelihood` maps (DRAWS, parameters), in MHz, to (DRAWS,)."""
    free = np.array(prior.shape) > 1
    size = int(free.sum())
    proposals, points, heights = [(np.zeros(size), np.eye(size))], np.empty((0, size)), np.empty(0)

    def values(g: np.ndarray) -> np.ndarray:
        shares = np.zeros((len(g), len(free)))
        shares[:, free] = special.ndtr(g).clip(1e-9, 1 - 1e-9)
        return prior.sample(shares)

    for _ in range(_MOST_ROUNDS):
        mean, factor = proposals[-1]
        fresh = mean + rng.standard_normal((DRAWS, size)) @ factor.T
        points, heights = np.vstack([points, fresh]), np.r_[heights, log_likelihood(values(fresh))]
        densities = np.array([_log_density(points, *each) for each in proposals])
        log_weights = heights + densities[0] - special.logsumexp(densities, axis=0)
        if _effective(weights := special.softmax(log_weights)) >= _ENOUGH:
            break
        proposals.append(_fitted(points, log_weights))
    marginals = []
    for classes, count in zip(prior.classes(values(points)).T, prior.shape, strict=True):
        p = np.bincount(classes, weights, count)
        spread = np.sqrt(max(0, p @ np.arange(count) ** 2 - (p @ np.arange(count)) ** 2))
        if not prior.is_grid and spread > 1:
            p = ndimage.gaussian_filter1d(p, _BANDWIDTH * spread, mode="reflect")
        marginals.append((p + 1 / (count * len(points))) / (1 + 1 / len(points)))  # no class is ruled out
    return marginals


def _effective(weights: np.ndarray) -> float:
    return float(1 / (weights @ weights))


def _log_density(points: np.ndarray, mean: np.ndarray, factor: np.ndarray) -> np.ndarray:
    whitened = (points - mean) @ np.linalg.inv(factor).T
    return -(whitened**2).sum(axis=1) / 2 - np.log(np.diag(factor)).sum()


def _fitted(points: np.ndarray, log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A mean, and the Cholesky factor of a covariance."""
    while _effective(weights := special.softmax(log_weights)) < _TO_FIT:
        log_weights = 0.8 * log_weights
    mean = weights @ points
    covariance = (points - mean).T * weights @ (points - mean)
    return mean, np.linalg.cholesky(_WIDER * covariance + 1e-12 * np.eye(len(mean)))
