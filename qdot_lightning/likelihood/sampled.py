"""This module finds the posterior under a prior that has too many candidates to list.

The method is adaptive importance sampling (Cornuet et al., 2012). It works in coordinates g in which the prior is a
standard normal, and the normal's distribution function maps g to a share of each parameter's range. The first round
draws from the prior. Each later round draws from a widened Gaussian that is fitted to all draws so far, and every draw
is weighed against the mixture of all rounds.
"""

from collections.abc import Callable

import numpy as np
from scipy import ndimage, special

from qdot_lightning.physics.priors import Prior

# Each round draws so many candidates.
DRAWS = 1024
_MAX_ROUNDS = 12
# Sampling stops at so many effective draws, where a posterior mean is good to a twentieth of its standard deviation.
_ENOUGH_DRAWS = 500
# Fitting a Gaussian needs so many effective draws. While there are fewer, the weights are tempered.
_DRAWS_TO_FIT = 40
# A proposal has so many times the variance of the weighted draws.
_WIDENING = 1.5
# A marginal is smoothed over this share of its standard deviation, which hides the scatter of the draws and widens it
# by 1%.
_BANDWIDTH = 0.15


def sampled_marginals(
    prior: Prior, log_likelihood: Callable[[np.ndarray], np.ndarray], rng: np.random.Generator
) -> list[np.ndarray]:
    """Return each parameter's posterior over its classes.

    `log_likelihood` maps candidates in MHz, (DRAWS, parameters), to their log-likelihoods, (DRAWS,).
    """
    free = np.array(prior.shape) > 1
    size = int(free.sum())
    proposals, points, log_likelihoods = [(np.zeros(size), np.eye(size))], np.empty((0, size)), np.empty(0)

    def values(g: np.ndarray) -> np.ndarray:
        shares = np.zeros((len(g), len(free)))
        shares[:, free] = special.ndtr(g).clip(1e-9, 1 - 1e-9)
        return prior.sample(shares)

    for _ in range(_MAX_ROUNDS):
        mean, factor = proposals[-1]
        fresh = mean + rng.standard_normal((DRAWS, size)) @ factor.T
        points = np.vstack([points, fresh])
        log_likelihoods = np.r_[log_likelihoods, log_likelihood(values(fresh))]
        densities = np.array([_log_density(points, *each) for each in proposals])
        log_weights = log_likelihoods + densities[0] - special.logsumexp(densities, axis=0)
        if _effective(weights := special.softmax(log_weights)) >= _ENOUGH_DRAWS:
            break
        proposals.append(_fitted(points, log_weights))
    marginals = []
    for classes, count in zip(prior.classes(values(points)).T, prior.shape, strict=True):
        p = np.bincount(classes, weights, count)
        spread = np.sqrt(max(0, p @ np.arange(count) ** 2 - (p @ np.arange(count)) ** 2))
        if not prior.is_grid and spread > 1:
            p = ndimage.gaussian_filter1d(p, _BANDWIDTH * spread, mode="reflect")
        # The weight of one more draw is spread over the classes, so that none is ruled out.
        marginals.append((p + 1 / (count * len(points))) / (1 + 1 / len(points)))
    return marginals


def _effective(weights: np.ndarray) -> float:
    """Return the effective number of draws, 1/Σw², for weights that add up to 1."""
    return float(1 / (weights @ weights))


def _log_density(points: np.ndarray, mean: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """Return the log-density at `points`, up to a constant, of the Gaussian with this mean and Cholesky `factor`."""
    whitened = (points - mean) @ np.linalg.inv(factor).T
    return -(whitened**2).sum(axis=1) / 2 - np.log(np.diag(factor)).sum()


def _fitted(points: np.ndarray, log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fit the next proposal to the weighted points, and return its mean and the Cholesky factor of its covariance."""
    while _effective(weights := special.softmax(log_weights)) < _DRAWS_TO_FIT:
        log_weights = 0.8 * log_weights
    mean = weights @ points
    covariance = (points - mean).T * weights @ (points - mean)
    return mean, np.linalg.cholesky(_WIDENING * covariance + 1e-12 * np.eye(len(mean)))
