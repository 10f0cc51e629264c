"""On a short trace, the posterior of Ω and γ↑ has many peaks and an overdamped ridge. Here it is sampled."""

from typing import NamedTuple

import numpy as np

from qdot_lightning.fit.dynamics.drive import Drive, log_prior
from qdot_lightning.fit.model.likelihood import log_likelihoods
from qdot_lightning.results import Z_95

_DRAWS = 512  # Of so many draws, about a dozen fall in each tail.
_FAST_STRIDE = 0.5  # Drives beyond the scan are covered by Gaussians that lie so far apart in log Ω.
_WIDER = 1.5  # Each Gaussian is so many times as wide as its peak, so that the tails are drawn too.


class _Gaussians(NamedTuple):
    """This mixture of Gaussians in (log Ω, log γ↑) has their centres, Cholesky factors and numbers of draws."""

    centres: np.ndarray
    factors: np.ndarray
    counts: np.ndarray

    def draw(self) -> np.ndarray:
        """Put the draws on a sunflower lattice, which leaves less to chance in the tails than random ones would."""
        quantiles = np.concatenate([(np.arange(count) + 0.5) / count for count in self.counts if count])
        golden_angles = 1j * np.pi * (3 - np.sqrt(5)) * np.arange(len(quantiles))
        normal = np.sqrt(-2 * np.log(quantiles)) * np.exp(golden_angles)
        source = np.repeat(np.arange(len(self.counts)), self.counts)
        offsets = np.einsum("nij,nj->ni", self.factors[source], np.c_[normal.real, normal.imag])
        return self.centres[source] + offsets

    def density(self, points: np.ndarray) -> np.ndarray:
        """Return the density of the draws at `points`, up to a factor."""
        centres, factors, counts = (each[self.counts > 0] for each in self)
        distances = np.linalg.inv(factors) @ (points.T - centres[..., None])
        return counts / np.linalg.det(factors) @ np.exp(-(distances**2).sum(axis=1) / 2)


def credible_ends(drive: Drive) -> np.ndarray:
    """Return the lower and the upper end of log Ω, and those of log γ↑, with the shape (2, 2).

    They span the central 95% of the posterior, and all that fits about as well near the best maximum. The posterior
    comes from importance sampling around the maxima and around every start of the scan.
    """
    best, proposal = drive.maxima[0], _proposal(drive)
    draws, (low, high) = proposal.draw(), best.bounds[:, :2]
    draws = draws[((low < draws) & (draws < high)).all(axis=1)]

    # The detector, and γ↓, are those of the nearest maximum.
    peaks = np.array([peak.coordinates for peak in drive.maxima])
    nearest = np.abs(draws[:, None] - peaks[:, :2]).sum(axis=2).argmin(axis=1)
    rows, fits = np.hstack([draws, peaks[nearest, 2:]]), np.empty(len(draws))
    for own in (nearest == peak for peak in np.unique(nearest)):
        fits[own] = log_likelihoods(drive.telegraph.blocks, best.model, rows[own])
    weights = np.exp(fits + log_prior(draws) - fits.max()) / proposal.density(draws)
    central = np.array([_central_95(column, weights) for column in draws.T]).T
    as_good = draws[(nearest == 0) & (fits > best.log_likelihood - Z_95**2 / 2)]
    from_best = np.vstack([central, as_good, peaks[:1, :2]]) - peaks[0, :2]
    # The ends move out by as much as freeing the other coordinates widens the peak.
    widening = np.sqrt(np.diag(best.covariance)[:2] / np.diag(np.linalg.inv(best.information[:2, :2])))
    return (peaks[0, :2] + widening * [from_best.min(axis=0), from_best.max(axis=0)]).T


def _central_95(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    order = np.argsort(values)
    below = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    return np.interp((0.025, 0.975), below, values[order])


def _proposal(drive: Drive) -> _Gaussians:
    """Put a Gaussian on each start of the scan, on the drives beyond it, and on each maximum."""
    telegraph = drive.telegraph
    rate_error = np.sqrt(telegraph.model.cycle / len(telegraph.blocks))
    damping = np.exp(drive.starts[:, 1] - drive.starts[:, 0])
    widths = _WIDER * rate_error * np.column_stack([np.minimum(damping / 2, 0.7), np.ones_like(damping)])
    # Fast drives have countless low peaks that the scan passes over. On average they fit as no drive does.
    log_gamma_up = drive.starts[-1, 1]
    fast_omegas = np.arange(log_gamma_up + 1, np.log(np.pi), _FAST_STRIDE)
    fast = np.column_stack([fast_omegas, np.full(len(fast_omegas), log_gamma_up)])
    widths = np.vstack([widths, np.tile((_FAST_STRIDE / 2, _WIDER * rate_error), (len(fast), 1))])
    # On the ridge, the curvature at one point says nothing of the width, so the covariances are capped.
    covariances = np.array([_WIDER**2 * peak.covariance[:2, :2] for peak in drive.maxima])
    covariances /= np.maximum(np.trace(covariances, axis1=1, axis2=2), 1)[:, None, None]

    centres = np.vstack([drive.starts[:, :2], fast, [peak.coordinates[:2] for peak in drive.maxima]])
    factors = np.concatenate([widths[:, :, None] * np.eye(2), np.linalg.cholesky(covariances)])
    undriven = np.full(len(fast), telegraph.log_likelihood)
    fits = np.r_[drive.start_log_likelihoods, undriven, [peak.log_likelihood for peak in drive.maxima]]
    log_masses = fits + log_prior(centres) + np.log(np.linalg.det(factors))
    # The draws are shared by the square root of the mass, since the ends of an interval lie in the minor peaks.
    shares = np.exp((log_masses - log_masses.max()) / 2)
    return _Gaussians(centres, factors, np.rint(_DRAWS * shares / shares.sum()).astype(int))
