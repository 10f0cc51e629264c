"""The posterior of Ω and γ↑ on a short trace, where it has many peaks and an overdamped ridge."""

import numpy as np

from qdot_lightning.fit.dynamics.drive import Drive, log_prior
from qdot_lightning.fit.model.likelihood import log_likelihoods
from qdot_lightning.results import Z_95

_DRAWS = 512  # about a dozen of which fall in each tail
_STRIDE = 0.5  # in log Ω
_WIDER = 1.5  # than a peak, so that its tails are drawn


def credible_ends(drive: Drive) -> np.ndarray:
    """For log Ω and log γ↑, (2, 2): the central 95%, and all near the best maximum that fits about as well.

    By importance sampling around the maxima and every start of the scan.
    """
    blocks, best = drive.telegraph.blocks, drive.maxima[0]
    centres, factors, counts = _proposal(drive)
    # A lattice leaves less to chance in the tails than independent draws would.
    index = np.arange(counts.sum())
    within = np.concatenate([(np.arange(count) + 0.5) / count for count in counts if count])
    normal = np.sqrt(-2 * np.log(within)) * np.exp(1j * np.pi * (3 - np.sqrt(5)) * index)
    source = np.repeat(np.arange(len(counts)), counts)
    draws = centres[source] + np.einsum("nij,nj->ni", factors[source], np.c_[normal.real, normal.imag])
    low, high = best.model.axes.bounds[:, :2]
    draws = draws[((low < draws) & (draws < high)).all(axis=1)]
    centres, factors, counts = (each[counts > 0] for each in (centres, factors, counts))
    misses = np.linalg.inv(factors) @ (draws.T - centres[..., None])
    density = counts / np.linalg.det(factors) @ np.exp(-(misses**2).sum(axis=1) / 2)

    # The detector, and γ↓, are those of the nearest maximum.
    tops = np.array([peak.model.coordinates for peak in drive.maxima])
    nearest = np.abs(draws[:, None] - tops[:, :2]).sum(axis=2).argmin(axis=1)
    rows, heights = np.hstack([draws, tops[nearest, 2:]]), np.empty(len(draws))
    for own in (nearest == peak for peak in np.unique(nearest)):
        heights[own] = np.nan_to_num(log_likelihoods(blocks, best.model, rows[own])[0], nan=-np.inf)
    weights = np.exp(heights + log_prior(draws) - heights.max()) / density
    central = np.array([_central(column, weights) for column in draws.T]).T
    as_good = draws[(nearest == 0) & (heights > best.log_likelihood - Z_95**2 / 2)]
    reach = np.vstack([central, as_good, tops[:1, :2]]) - tops[0, :2]
    # Widened by as much as freeing the other coordinates widens the peak.
    widening = np.sqrt(np.diag(best.covariance)[:2] / np.diag(np.linalg.inv(best.information[:2, :2])))
    return (tops[0, :2] + widening * [reach.min(axis=0), reach.max(axis=0)]).T


def _central(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    order = np.argsort(values)
    below = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    return np.interp((0.025, 0.975), below, values[order])


def _proposal(drive: Drive) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Gaussians, as centres and Cholesky factors, and how many draws each gets."""
    error = np.sqrt(drive.telegraph.model.cycle / len(drive.telegraph.blocks))
    damping = np.exp(drive.starts[:, 1] - drive.starts[:, 0])
    widths = _WIDER * error * np.column_stack([np.minimum(damping / 2, 0.7), np.ones_like(damping)])
    spreads = np.array([_WIDER**2 * peak.covariance[:2, :2] for peak in drive.maxima])
    # On the ridge, the curvature at one point says nothing of the width.
    spreads /= np.maximum(np.trace(spreads, axis1=1, axis2=2), 1)[:, None, None]
    # Fast drives have countless low peaks that the scan passes over. On average they fit as no drive does.
    gamma_up = drive.starts[-1, 1]
    fast = np.array([(omega, gamma_up) for omega in np.arange(gamma_up + 1, np.log(np.pi), _STRIDE)]).reshape(
        -1, 2
    )
    widths = np.vstack([widths, np.tile((_STRIDE / 2, _WIDER * error), (len(fast), 1))])
    centres = np.vstack([drive.starts[:, :2], fast, [peak.model.coordinates[:2] for peak in drive.maxima]])
    factors = np.concatenate([widths[:, :, None] * np.eye(2), np.linalg.cholesky(spreads)])
    undriven = np.full(len(fast), drive.telegraph.optimum.log_likelihood)
    heights = np.r_[drive.heights, undriven, [peak.log_likelihood for peak in drive.maxima]]
    masses = heights + log_prior(centres) + np.log(np.linalg.det(factors))
    # The root of the mass, since the ends of an interval lie in the minor peaks.
    shares = np.exp((masses - masses.max()) / 2)
    return centres, factors, np.rint(_DRAWS * shares / shares.sum()).astype(int)
