"""Do a trace's dwells follow the distribution w(t; θ) of its answer θ?

Each test is a sum over the dwells of a function of their level and length, whose distribution under θ is known from
simulated dwells. The master equation gives the functions that tell most:

    rival    log w′ − log w, for the w′ that suits each level best among many: the dwells of any level, for
             parameters far around the prior, and plain exponentials. That finds another drive, none, or swapped levels
    leans    I⁻¹ ∂ log w / ∂θ, with I the Fisher information. That finds a parameter which is slightly off
"""

from typing import NamedTuple

import numpy as np

from qdot_lightning.estimators.checks.trigger import BINS
from qdot_lightning.physics.master_equation import MasterEquation, exponential
from qdot_lightning.physics.priors import Prior

_RIVALS, _EXPONENTIALS = 512, 64  # shapes of dwells that are tried
_AROUND = 2.0  # the factor by which the rivals' parameters pass the prior's, either way
_BY_CHANCE = 1.25  # the factor by which a variance among the groups may be too large
_RIDGE = 0.01  # of the information, added so that it can be inverted
_FLOOR = 0.15  # share of exponential dwells mixed into each w, for those that the trigger spoils
_OWN = 0.9  # share of a parameter's information that the ridge must leave
_NO_SKEW = 1e-6  # which stands in for none, since the cube root divides by it


class Expected(NamedTuple):
    """For one θ, arrays that end in (levels, BINS)."""

    ideal: np.ndarray  # the probabilities by the master equation, with the floor
    simulated: np.ndarray  # those that the trigger found
    leans: np.ndarray
    scatter: np.ndarray  # each group of simulated windows less `simulated`, scaled to one dwell


class DwellTests:
    """For bins of `width_us`. `names` has the parameters that are free."""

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
        """From the counts of dwells in equal `groups` of windows that were simulated at `theta`, in MHz."""
        counts = groups.sum(axis=0)
        nearby = self._probabilities(np.vstack([theta, theta + self._steps]))
        ideal, scores, totals = nearby[0], np.log(nearby[1:] / nearby[0]), counts.sum(axis=1, keepdims=True)
        flat = scores.reshape(len(scores), ideal.size)
        information = flat * (totals * ideal).ravel() @ flat.T
        inverse = np.linalg.inv(information + np.diag(_RIDGE * np.diag(information) + 1e-12))
        # Rates that leave one level by different ways change its dwells alike, so neither has a lean of its own.
        distinct = np.diag(inverse @ information) > _OWN
        leans = (inverse * distinct[:, None] @ flat).reshape(scores.shape)
        simulated = (counts + ideal) / (totals + 1)
        scatter = (groups - groups.sum(axis=2, keepdims=True) * simulated) / np.sqrt(totals.sum() + 1)
        return Expected(ideal, simulated, leans, scatter.astype(np.float32))

    def __call__(self, counts: np.ndarray, expected: Expected) -> np.ndarray:
        """The rival's and then the leans' excess in standard deviations, (n, tests), for n traces' `counts`.

        Each array of `expected` has a row for each trace.
        """
        totals = counts.sum(axis=2, keepdims=True)
        excess = counts - totals * expected.simulated
        unspoilt = (excess + totals * expected.ideal).astype(np.float32)  # as a perfect trigger would count
        rivals = self._rivals[np.vecdot(unspoilt[:, :, None], self._rivals).argmax(axis=2)]
        ratios = rivals - np.log(expected.ideal)
        tables = np.concatenate([ratios[:, None], expected.leans], axis=1)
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
        """That a dwell ends in each bin, (n, levels, BINS)."""
        equation = self._equation
        generator = equation.generator(theta)
        long_run, survivals = equation.long_run(generator), []
        leaps = exponential(equation.within_levels(generator) * self._width_us)
        for level, own in enumerate(equation.slices):
            trace, leap = equation.trace[own], leaps[:, own, own]
            states = generator[:, own] @ (long_run * (equation.level != level))[..., None]
            if not (trace @ states > 0).all():  # only the start lies there
                states = np.tile(trace[:, None], (len(generator), 1, 1))
            while states.shape[2] < BINS:
                states, leap = np.concatenate([states, leap @ states], axis=2), leap @ leap
            survivals.append(trace @ states / (trace @ states[..., :1]))
        survival = np.stack(survivals, axis=1)
        exact = np.maximum(-np.diff(survival, append=0), 0)
        return (1 - _FLOOR) * exact + _FLOOR * _exponential(survival.sum(axis=2) - 0.5)


def _exponential(means: np.ndarray) -> np.ndarray:
    """The probability of each bin for these mean lengths in bins. None is zero."""
    return 1e-9 - np.diff(np.exp(np.maximum(-np.arange(BINS) / means[..., None], -30)), append=0)


def _primes(count: int) -> list[int]:
    return [n for n in range(2, 8 * count + 4) if all(n % k for k in range(2, n))][:count]
