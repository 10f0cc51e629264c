"""The fit of the driven dot finds the global maximum in Ω, and the evidence that there is a drive at all.

Its first two coordinates are log Ω and log γ↑. The *damping* is γ↑/Ω.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qdot_lightning.fit.dynamics.rabi_peaks import rabi_peaks, resolving
from qdot_lightning.fit.model.likelihood import log_likelihoods
from qdot_lightning.fit.model.maximum import ModelMaximum, fit_model
from qdot_lightning.fit.model.model import Model
from qdot_lightning.fit.model.needed_parts import NOISE_MISFIT, leftover_correlation
from qdot_lightning.fit.model.trial import TrialFit
from qdot_lightning.physics.presets import load_system

# These dampings are scanned. Faster drives come from the dwells' spectrum.
_DAMPINGS = np.geomspace(8.0, 0.25, 20)
_MOST_DAMPING = 3.0  # With more damping than this, a drive only removes the shortest dwells.
_WORTH_FITTING = 5.0  # A peak of the scan is fitted if it lies within this much log-likelihood of the best,
_MOST_FITTED = 4  # and if it is among the best so many.
# A peak counts as at most this wide in log Ω, or the overdamped ridge would win on any short trace.
_WIDEST_PEAK = 0.1
RESOLVED_PHASE = 2  # A drive is resolved if it turns by less than this, in rad, within the time resolution.


@dataclass(frozen=True)
class Drive:
    """These are the maxima of the driven model, the best first, beside the telegraph's fit to the same blocks.

    `starts` holds the coordinates that were scanned, and `start_log_likelihoods` what they gave.
    """

    telegraph: TrialFit
    maxima: list[ModelMaximum]
    starts: np.ndarray
    start_log_likelihoods: np.ndarray

    @property
    def log_bayes_factor(self) -> float:
        """Return the evidence for a drive against none. The prior on Ω pays for having searched all its values."""
        return log_posterior_mass(self.maxima[0]) - self.telegraph.log_likelihood

    @cached_property
    def best(self) -> TrialFit:
        return replace(self.telegraph, maximum=self.maxima[0])

    @cached_property
    def oscillates(self) -> bool:
        """Return whether the drive shows as more than a lack of short dwells, which a slow detector causes too."""
        best, model = self.best, self.best.model
        omega, gamma_up, _ = model.theta
        if not (gamma_up < _MOST_DAMPING * omega and omega * model.resolution < RESOLVED_PHASE):
            return False
        return leftover_correlation(best.blocks, model, best.decoding.innovations) < NOISE_MISFIT


def log_prior(coordinates: np.ndarray) -> np.ndarray:
    """Return the log of the prior density in log Ω.

    It is flat for dampings from 1 to 3, and goes as the square root of the damping below that and as its inverse above.
    """
    log_damping, flat_width = coordinates[..., 1] - coordinates[..., 0], np.log(_MOST_DAMPING)
    return np.minimum(np.minimum(log_damping / 2, flat_width - log_damping), 0) - np.log(flat_width + 3)


def log_posterior_mass(peak: ModelMaximum) -> float:
    """Return the log of a peak's likelihood, times its width in log Ω, times the prior density there.

    Peaks are ranked by this, since among the many narrow ones at high Ω one often tops the true peak by chance.
    """
    width = min(np.sqrt(2 * np.pi * peak.covariance[0, 0]), _WIDEST_PEAK)
    return float(peak.log_likelihood + log_prior(peak.coordinates) + np.log(width))


def fit_drive(telegraph: TrialFit, least_gain: float = -np.inf) -> Drive | None:
    """Scan Ω and fit the best peaks. Return None if no start gains `least_gain` over the telegraph."""
    omegas, is_clear = rabi_peaks(telegraph, level=1)
    telegraph = resolving(telegraph, omegas[0]) if is_clear else telegraph
    starts, driven = _starts(telegraph.model, omegas * telegraph.block_samples)
    scan = log_likelihoods(telegraph.blocks, driven, starts)
    if scan.max() < telegraph.log_likelihood + least_gain:
        return None
    padded = np.pad(scan, 1, constant_values=-np.inf)
    # The peaks narrow as 1/Ω, and so does the posterior mass that each can hold.
    promise = scan - np.log(np.maximum(np.exp(starts[:, 0] - starts[:, 1]), 1))
    is_peak = (scan >= padded[:-2]) & (scan >= padded[2:]) & (promise >= promise.max() - _WORTH_FITTING)
    chosen = sorted(np.flatnonzero(is_peak), key=lambda row: -promise[row])[:_MOST_FITTED]
    maxima = [fit_model(telegraph.blocks, driven.at(starts[row])) for row in chosen]
    return Drive(telegraph, sorted(maxima, key=lambda peak: -log_posterior_mass(peak)), starts, scan)


def _starts(telegraph: Model, omegas: np.ndarray) -> tuple[np.ndarray, Model]:
    """Return rows of coordinates with the telegraph's mean dwells, from the most damped on, and a model for them."""
    dwell = telegraph.mean_dwells[1]
    driven = telegraph.with_system(load_system("driven"), (1.0, 1.0, telegraph.theta[0]))

    def phase_of_a_dwell(dampings: np.ndarray) -> np.ndarray:
        """Return Ω times the mean occupied dwell, which depends on the damping alone."""
        ones = np.ones_like(dampings)
        return driven.system.equation.mean_dwells(np.column_stack([ones, dampings, ones]))[:, 1]

    weak = np.geomspace(1.0, 1e-5, 30)
    log_phases = np.log(omegas[omegas < np.pi] * dwell)
    at_peaks = np.exp(np.interp(log_phases, np.log(phase_of_a_dwell(weak)), np.log(weak)))
    dampings = np.sort(np.concatenate([_DAMPINGS, at_peaks]))[::-1]
    omega = phase_of_a_dwell(dampings) / dwell
    rows = np.tile(driven.coordinates, (len(dampings), 1))
    rows[:, :2] = np.log(np.column_stack([omega, dampings * omega]))
    return np.clip(rows, *driven.scales.bounds), driven
