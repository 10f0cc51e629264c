"""A piece with no jump does not show its level. Its neighbours do, since the sensor's offset slides slowly.

Offsets are in steps here.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qdot_lightning.fit.model.decode import SIGMA_PER_MEDIAN

_MOST_EVIDENCE = 15.0  # A piece's own log-likelihood counts up to this, since a spike may have misled it.
_BY_CHANCE = 3.0  # This much of it is ignored, or the noise in many pieces with no jump would add up.
_DECISIVE = 5.0  # With this much, it is taken to know its own offset.
_PREFERENCE = 3.0  # A preference is worth this log-likelihood, in all the pieces together.
_LEAST_SCATTER = 0.05  # The offsets of neighbours may always differ by this much.
_FEWEST = 4  # With fewer pieces than this, each keeps its own offset.
# A piece that lies further from the trend than so many standard deviations, and than this distance, keeps its own too.
_FAR_SIGMAS, _FAR = 4.0, 0.3


class Offsets(NamedTuple):
    """For each piece, `choice` names its candidate, and `trend` is the offset that its neighbours predict for it.

    The chosen offsets have the variance `scatter` about that trend. Unless `is_smooth`, the neighbours say
    nothing, and the trend is each piece's own offset, or lies between its candidates.
    """

    choice: np.ndarray
    trend: np.ndarray
    scatter: float
    is_smooth: bool = True


def follow_offsets(
    candidates: np.ndarray,
    evidence: np.ndarray,
    positions: list[np.ndarray],
    evidence_at: Callable[[np.ndarray], np.ndarray] | None = None,
    preference: np.ndarray | float = 0.0,
) -> Offsets:
    """Choose among each piece's `candidates`, (pieces, candidates), which have the log-likelihoods `evidence`.

    The offsets may be smooth along any of the `positions`, such as the gate voltage or the order in time.
    `evidence_at` gives each piece's log-likelihood at any offsets. A piece leaves the trend only if that rules it out.
    Where nothing else decides, the `preference` for each candidate does, which runs from 0 to 1.
    """
    costs = np.clip(evidence.max(axis=1, keepdims=True) - evidence - _BY_CHANCE, 0, _MOST_EVIDENCE)
    costs = costs + _PREFERENCE / len(costs) * (1 - preference)
    tried = []
    for position in (each for each in positions if np.ptp(each) or len(each) == 1):
        order = np.argsort(position, kind="stable")
        x = (position[order] - position.min()) / (np.ptp(position) or 1)
        tried.append((*_smoothest(candidates[order], costs[order], x), order, x))
    _, chosen, order, x = min(tried, key=lambda each: each[0])
    own = candidates[order, chosen]
    trend = _left_out_trend(x, own) if len(own) >= _FEWEST else own
    sigma = SIGMA_PER_MEDIAN * np.median(np.abs(own - trend))
    back = np.argsort(order)
    if sigma > _FAR:
        weights = np.exp(-costs) / np.exp(-costs).sum(axis=1, keepdims=True)
        means = np.sum(weights * candidates, axis=1)
        scatter = float(np.sum(weights * (candidates - means[:, None]) ** 2) / len(x))
        return Offsets(chosen[back], means, scatter, is_smooth=False)
    is_far = np.abs(own - trend) > max(_FAR_SIGMAS * sigma, _FAR)
    if evidence_at and is_far.any():
        is_misled = is_far & (evidence[order, chosen] - evidence_at(trend[back])[order] < _MOST_EVIDENCE)
        own = np.where(is_misled, trend, own)
    trend = np.where(is_far, own, trend)
    return Offsets(chosen[back], trend[back], float(np.mean((own - trend) ** 2)))


def slide_of(trend: np.ndarray, traces: np.ndarray, n_traces: int) -> np.ndarray:
    """Extend the `trend` of some `traces` to all. One that has no sample in the stage gets its neighbours' offset."""
    return np.interp(np.arange(n_traces), traces, trend)


def _smoothest(candidates: np.ndarray, costs: np.ndarray, x: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the least cost of a path through the candidates, and that path, by Viterbi's algorithm.

    The differences between neighbours have Student's distribution, since a charge jump may shift the offset at once.
    """
    best = candidates[np.arange(len(x)), costs.argmin(axis=1)]
    is_sure = ((costs > _DECISIVE) | (np.abs(candidates - best[:, None]) < 1 / 2)).all(axis=1)
    rises, runs = np.diff(best[is_sure]), np.diff(x[is_sure])
    slope = np.median(rises[runs > 0] / runs[runs > 0]) if np.sum(runs > 0) >= 2 else 0.0
    sigma = SIGMA_PER_MEDIAN * np.median(np.abs(rises - slope * runs)) if len(rises) >= 2 else 0
    scatter = max(sigma, _LEAST_SCATTER)
    level = candidates - slope * x[:, None]
    moves = 2 * np.log1p(((level[1:, :, None] - level[:-1, None]) / scatter) ** 2 / 3) + np.log(scatter)
    totals, came_from = costs[0], np.zeros(candidates.shape, dtype=int)
    for n, move in enumerate(moves, start=1):
        ways = move + totals
        came_from[n], totals = ways.argmin(axis=1), ways.min(axis=1) + costs[n]
    path = np.full(len(x), totals.argmin())
    for n in range(len(x) - 1, 0, -1):
        path[n - 1] = came_from[n, path[n]]
    return float(totals.min()), path


def _left_out_trend(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Predict each y from a straight line through its neighbours, as many of them as predict best.

    Each is left out of its own line. Otherwise a piece whose level is in doubt would seem to confirm it.
    """
    n = len(x)
    terms = np.array([np.ones(n), x, x * x, y, x * y])
    totals = np.pad(np.cumsum(terms, axis=1), ((0, 0), (1, 0)))
    trends = [np.full(n, np.median(y))]
    for width in np.unique(np.minimum(2 ** np.arange(1, n.bit_length() + 1) + 1, n))[::-1]:
        first = np.clip(np.arange(n) - width // 2, 0, n - width)
        of_neighbours = totals[:, first + width] - totals[:, first] - terms
        _, mean_x, mean_xx, mean_y, mean_xy = of_neighbours / (width - 1)
        slope = (mean_xy - mean_x * mean_y) / (np.maximum(mean_xx - mean_x**2, 0) + 1e-10)
        trends.append(mean_y + slope * (x - mean_x))
    return min(trends, key=lambda trend: np.abs(y - trend).sum())
