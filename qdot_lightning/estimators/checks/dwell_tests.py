"""These tests ask whether a trace's dwells follow the distribution w(t; θ) of its answer θ.

Each test is a sum over the dwells of a function of their level and length, whose distribution under θ is known from
simulated dwells. The master equation gives the functions that tell most.

- The likelihood-ratio test sums log w′ − log w, for the rival w′ that suits each level best. The rivals are plain
  exponentials, and the dwell distributions of any level for parameters far around the prior. This test finds
  another drive, no drive, or swapped levels.
- The score tests sum I⁻¹ ∂ log w / ∂θ, where I is the Fisher information. They find a parameter that is slightly off.
"""

from typing import NamedTuple

import numpy as np

from qdot_lightning.estimators.checks.trigger import BINS
from qdot_lightning.physics.master_equation import MasterEquation
from qdot_lightning.physics.priors import Prior

_RIVALS = 512  # The rivals are the dwell distributions at so many values of θ.
_EXPONENTIALS = 64  # So many plain exponentials are rivals too.
_AROUND = 2.0  # The rivals' parameters reach beyond the prior's by this factor, either way.
# A variance among the groups of simulated windows may be too large by this factor by chance.
_BY_CHANCE = 1.25
_RIDGE = 0.01  # This share of its diagonal is added to the information, so that it can be inverted.
# This share of exponential dwells is mixed into each w, to stand for those that the trigger gets wrong.
_FLOOR = 0.15
_OWN = 0.9  # A parameter has a score test only if the ridge leaves more than this share of its information.
_NO_SKEW = 1e-6  # This stands in for a skewness of zero, since the cube-root transform divides by it.


class Expected(NamedTuple):
    """An `Expected` describes the dwells at one θ, in arrays whose shapes end in (levels, BINS).

    `ideal` has the probability of each bin by the master equation, mixed with the floor, and `simulated` has the
    probabilities that the trigger found in simulated windows. `score_weights` has each free parameter's score function.
    `scatter` has the counts of each group of simulated windows less those due by `simulated`, scaled to one dwell.
    """

    ideal: np.ndarray
    simulated: np.ndarray
    score_weights: np.ndarray
    scatter: np.ndarray


class DwellTests:
    """`DwellTests` tests histograms of dwells whose bins are `width_us` wide. `names` lists the free parameters."""

    def __init__(self, equation: MasterEquation, prior: Prior, width_us: float) -> None:
        self._equation, self._width_us = equation, width_us
        free = np.array(prior.shape) > 1
        self.names = [name for name, is_free in zip(prior.names, free, strict=True) if is_free]
        self._steps = np.diag([0.01 * np.ptp(each) / len(each) for each in prior.candidates])[free]
        wider = {name: [min(v) / _AROUND, max(v) * _AROUND, *v] for name, v in prior.values.items()}
        # An additive recurrence on irrational steps covers the box evenly, as random points would not.
        shares = np.outer(np.arange(_RIVALS), np.sqrt(_primes(len(free)))) % 1
        shapes = self._probabilities(Prior(wider, bins=2).sample(shares)).reshape(-1, BINS)
        plain = _exponential(np.geomspace(0.5, 2 * BINS, _EXPONENTIALS))
        self._rivals = np.log(np.concatenate([shapes, plain])).astype(np.float32)

    def expected(self, theta: np.ndarray, groups: np.ndarray) -> Expected:
        """Return what to expect at `theta`, in MHz, from the dwell counts in equal `groups` of simulated windows."""
        counts = groups.sum(axis=0)
        nearby = self._probabilities(np.vstack([theta, theta + self._steps]))
        ideal, scores, totals = nearby[0], np.log(nearby[1:] / nearby[0]), counts.sum(axis=1, keepdims=True)
        flat = scores.reshape(len(scores), ideal.size)
        information = flat * (totals * ideal).ravel() @ flat.T
        inverse = np.linalg.inv(information + np.diag(_RIDGE * np.diag(information) + 1e-12))
        # Rates that leave one level by different ways change its dwells alike, so neither has a score test of its own.
        distinct = np.diag(inverse @ information) > _OWN
        score_weights = (inverse * distinct[:, None] @ flat).reshape(scores.shape)
        simulated = (counts + ideal) / (totals + 1)
        scatter = (groups - groups.sum(axis=2, keepdims=True) * simulated) / np.sqrt(totals.sum() + 1)
        return Expected(ideal, simulated, score_weights, scatter.astype(np.float32))

    def __call__(self, counts: np.ndarray, expected: Expected) -> np.ndarray:
        """Return each test's excess in standard deviations, (n, tests), for the dwell `counts` of n traces.

        The likelihood-ratio test comes first, and then the score tests. Each array of `expected` has a row for each
        trace.
        """
        totals = counts.sum(axis=2, keepdims=True)
        excess = counts - totals * expected.simulated
        # These are the counts that a perfect trigger would give.
        corrected = (excess + totals * expected.ideal).astype(np.float32)
        rivals = self._rivals[np.vecdot(corrected[:, :, None], self._rivals).argmax(axis=2)]
        ratios = rivals - np.log(expected.ideal)
        tables = np.concatenate([ratios[:, None], expected.score_weights], axis=1)
        tables -= np.vecdot(tables, expected.simulated[:, None])[..., None]
        weighted = tables * (totals * expected.simulated)[:, None] * tables
        variance = weighted.sum(axis=(2, 3)) + 1e-100
        # Dwells are independent unless the trigger errs in whole windows, or the detector differs between traces.
        by_group = np.vecdot(tables[:, :, None].astype(np.float32), expected.scatter[:, None]).sum(axis=3)
        seen = totals.sum(axis=1) * np.sum(by_group**2, axis=2)
        z = np.vecdot(tables, excess[:, None]).sum(axis=2) / np.sqrt(np.maximum(variance, seen / _BY_CHANCE))
        # A sum over few dwells is skewed, which Wilson and Hilferty's cube root undoes.
        skew = np.vecdot(weighted, tables).sum(axis=2) / variance**1.5
        skew = np.where(skew * z > _NO_SKEW, skew, np.copysign(_NO_SKEW, z))
        return 6 / skew * (np.cbrt(1 + skew * z / 2) - 1) + skew / 6

    def _probabilities(self, theta: np.ndarray) -> np.ndarray:
        """Return the probability that a dwell ends in each bin, with the shape (n, levels, BINS)."""
        survival = self._equation.survival_in_steps(theta, self._width_us, BINS)
        exact = np.maximum(-np.diff(survival, append=0), 0)
        return (1 - _FLOOR) * exact + _FLOOR * _exponential(survival.sum(axis=2) - 0.5)


def _exponential(means: np.ndarray) -> np.ndarray:
    """Return the probability of each bin, never zero, for exponential dwells with these mean lengths in bins."""
    return 1e-9 - np.diff(np.exp(np.maximum(-np.arange(BINS) / means[..., None], -30)), append=0)


def _primes(count: int) -> list[int]:
    return [n for n in range(2, 8 * count + 4) if all(n % k for k in range(2, n))][:count]
