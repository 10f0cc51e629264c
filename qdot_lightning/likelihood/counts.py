"""This module gives the probabilities of samples that are counts, such as photons in a bin or readouts that gave 1."""

from typing import NamedTuple

import numpy as np

from qdot_lightning.likelihood.branches import Branches

# The share f of a sample at the other level is cut into so many pieces, and is taken as uniform within each.
_PIECES = 4
# Two means whose relative difference is smaller than this are set this far apart, since the difference is a divisor.
_ALIKE = 1e-6


class Counter(NamedTuple):
    """A `Counter` is a detector in which each trial gives a Poisson number, or gives 0 or 1 if it is `binary`.

    `means`, (n, levels), holds the mean of one trial for each candidate and level. If `instant` is set, a sample shows
    the level at its end, and not the mean over its duration.
    """

    binary: bool
    means: np.ndarray
    instant: bool = False

    def masses(self, totals: np.ndarray, trials: np.ndarray, branches: Branches) -> np.ndarray:
        """Return the probability of each of the `totals` in its number of `trials`, as (n, totals, branches).

        On a branch with a jump, the mean lies between those of two levels, so the probability is averaged over it.
        """
        k, n = totals[:, None], np.maximum(trials, 1)[:, None]
        at_level = self._mass(k, n, self.means[:, None])
        if self.instant:
            return at_level[..., branches.target]
        masses, mixed = at_level[..., branches.source], ~branches.stays
        source_mean, other_mean = (
            self.means[:, None, ends[mixed], None] for ends in (branches.source, branches.other)
        )
        difference, least = other_mean - source_mean, _ALIKE * source_mean
        difference = np.where(np.abs(difference) > least, difference, -least)
        edges = np.linspace(0, 1, _PIECES + 1)
        integrals = self._integral(k[..., None], n[..., None], source_mean + difference * edges)
        pieces = np.diff(integrals) * _PIECES / difference
        shares = np.where(branches.visits[mixed, None], -np.diff((1 - edges) ** 2), 1 / _PIECES)
        masses[..., mixed] = np.maximum((pieces * shares).sum(axis=-1), 0)
        return masses

    def _mass(self, k: np.ndarray, n: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """Return the binomial or Poisson probability of the total k in n trials, each of which has this `mean`."""
        from scipy.special import gammaln

        if self.binary:
            ways = gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)
            return np.exp(ways + k * np.log(mean) + (n - k) * np.log1p(-mean))
        return np.exp(k * np.log(n * mean) - n * mean - gammaln(k + 1))

    def _integral(self, k: np.ndarray, n: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """Return the integral of `_mass` over the mean, from 0 to `mean`."""
        from scipy.special import betainc, gammainc

        return betainc(k + 1, n - k + 1, mean) / (n + 1) if self.binary else gammainc(k + 1, n * mean) / n
