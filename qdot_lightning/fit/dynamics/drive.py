"""The driven fit: the global maximum in Ω, and the evidence that there is a drive at all."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qdot_lightning.fit.dynamics.rabi_peaks import rabi_peaks, resolving
from qdot_lightning.fit.model.detector_parts import MISFIT, leftover_correlation
from qdot_lightning.fit.model.likelihood import log_likelihoods
from qdot_lightning.fit.model.model import Model
from qdot_lightning.fit.model.optimise import Optimum, maximise
from qdot_lightning.fit.model.trial import Pilot
from qdot_lightning.physics.presets import load_system

_DAMPINGS = np.geomspace(8.0, 0.25, 20)  # γ↑/Ω; faster drives come from the spectrum of the dwell times
_MAX_DAMPING = 3.0  # beyond which a drive only removes the shortest dwells
_WORTH_POLISHING = 5.0  # log-likelihood below the best start


@dataclass(frozen=True)
class Drive:
    """The driven model's maxima, best first, beside the telegraph fit to the same blocks."""

    telegraph: Pilot
    maxima: list[Optimum]
    starts: np.ndarray  # the coordinates that were scanned
    heights: np.ndarray  # and their log-likelihoods

    @property
    def log_bayes_factor(self) -> float:
        """Drive against none. The prior on Ω pays for having searched all of them."""
        return log_weight(self.maxima[0]) - self.telegraph.optimum.log_likelihood

    @cached_property
    def best(self) -> Pilot:
        return replace(self.telegraph, optimum=self.maxima[0])

    @cached_property
    def oscillates(self) -> bool:
        """Whether the drive shows as more than a lack of short dwells, which a slow detector causes too."""
        best, model = self.best, self.best.model
        omega, gamma_up, _ = model.rates
        visible = gamma_up < _MAX_DAMPING * omega and omega * model.resolution < 2
        return visible and leftover_correlation(best.blocks, model, best.decoding.innovations) < MISFIT


def log_prior(coordinates: np.ndarray) -> np.ndarray:
    """The density in log Ω: flat for γ↑/Ω from 1 to 3, as its square root below and its inverse above."""
    damping, flat = coordinates[..., 1] - coordinates[..., 0], np.log(_MAX_DAMPING)
    return np.minimum(np.minimum(damping / 2, flat - damping), 0) - np.log(flat + 3)


def log_weight(peak: Optimum) -> float:
    """The log of a peak's posterior mass: its height, its width in log Ω and the prior density there.

    Among the many narrow peaks at high Ω, one is often a little higher than the true peak by chance. The
    width is capped, or the broad ridge of overdamped drives would win on every short trace.
    """
    width = min(np.sqrt(2 * np.pi * peak.covariance[0, 0]), 0.1)
    return float(peak.log_likelihood + log_prior(peak.model.coordinates) + np.log(width))


def fit_drive(telegraph: Pilot, least_gain: float = -np.inf) -> Drive | None:
    """None if no start gains `least_gain` over the telegraph model."""
    omegas, clear = rabi_peaks(telegraph, level=1)
    telegraph = resolving(telegraph, omegas[0]) if clear else telegraph
    rows, driven = _starts(telegraph.model, omegas * telegraph.average)
    heights = np.nan_to_num(log_likelihoods(telegraph.blocks, driven, rows)[0], nan=-np.inf)
    if heights.max() < telegraph.optimum.log_likelihood + least_gain:
        return None
    padded = np.pad(heights, 1, constant_values=-np.inf)
    # The peaks narrow as 1/Ω, and so does the weight that each can hold.
    promise = heights - np.log(np.maximum(np.exp(rows[:, 0] - rows[:, 1]), 1))
    summits = (
        (heights >= padded[:-2]) & (heights >= padded[2:]) & (promise >= promise.max() - _WORTH_POLISHING)
    )
    chosen = sorted(np.flatnonzero(summits), key=lambda row: -promise[row])[:4]
    maxima = [maximise(telegraph.blocks, driven.at(rows[row])) for row in chosen]
    return Drive(telegraph, sorted(maxima, key=lambda optimum: -log_weight(optimum)), rows, heights)


def _starts(telegraph: Model, omegas: np.ndarray) -> tuple[np.ndarray, Model]:
    """Coordinates of driven models with the telegraph's mean dwells, from the most damped to the least."""
    dwell = telegraph.mean_dwells[1]
    driven = telegraph.of_system(load_system("driven"), (1.0, 1.0, telegraph.rates[0]))

    def phase(dampings: np.ndarray) -> np.ndarray:  # Ω × the mean dwell, which depends on γ↑/Ω alone
        ones = np.ones_like(dampings)
        return driven.system.equation.mean_dwells(np.column_stack([ones, dampings, ones]))[:, 1]

    weak = np.geomspace(1.0, 1e-5, 30)
    peaks = np.exp(np.interp(np.log(omegas[omegas < np.pi] * dwell), np.log(phase(weak)), np.log(weak)))
    dampings = np.sort(np.concatenate([_DAMPINGS, peaks]))[::-1]
    omega = phase(dampings) / dwell
    rows = np.tile(driven.coordinates, (len(dampings), 1))
    rows[:, :2] = np.log(np.column_stack([omega, dampings * omega]))
    return np.clip(rows, *driven.axes.bounds), driven
