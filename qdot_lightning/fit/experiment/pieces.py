"""A piece is all that one trace holds of one stage. Here each gets the textbook hidden Markov model, in white noise.

The pieces share the distances between their levels. Each has its own offset and its own rates, and may show no jump.
"""

from typing import NamedTuple

import numpy as np

from qdot_lightning.fit.experiment.design import BEFORE_EDGE, Design, ranges
from qdot_lightning.physics.jit import kernel

_OUTLIERS = 1e-3  # A block is an outlier with this probability, which also covers those with a jump.
_QUIETEST = 0.03  # The rms of the noise is at least this share of the step.
_BUSIEST = 0.5  # A level is left with at most this probability in each block.
_FIRST_MOVE = 0.02  # Before anything is known, it is left with this probability.


class Pieces(NamedTuple):
    """The blocks of piece n are `values[bounds[n] : bounds[n + 1]]`. `turns` marks where the stage begins anew."""

    traces: np.ndarray
    values: np.ndarray
    turns: np.ndarray
    bounds: np.ndarray

    @classmethod
    def of(
        cls,
        design: Design,
        stage: int,
        row: np.ndarray,
        block_samples: int,
        longest: int,
        most: int | None = None,
    ) -> "Pieces":
        """Gather the first `longest` blocks of the `row` in each piece of a stage, for at most `most` traces."""
        spans, margins = design.spans.chosen(design.spans.stage == stage), design.n_stages > 1
        settling = np.minimum(design.settling, (spans.end - spans.begin) // 2)
        firsts = -(-(spans.begin + settling * margins) // block_samples)
        lengths = np.maximum((spans.end - BEFORE_EDGE * margins) // block_samples - firsts, 0)
        traces = np.unique(spans.trace[lengths > 0])
        if most is not None and len(traces) > most:
            traces = traces[np.linspace(0, len(traces) - 1, most).astype(int)]
        earlier = np.cumsum(lengths) - lengths
        earlier -= earlier[np.searchsorted(spans.trace, spans.trace)]
        lengths = np.clip(longest - earlier, 0, lengths) * np.isin(spans.trace, traces)
        indices = ranges(firsts, lengths)
        values, turns = row[indices].astype(float), indices == np.repeat(firsts, lengths)
        present = np.isfinite(values)
        traces, counts = np.unique(np.repeat(spans.trace, lengths)[present], return_counts=True)
        return cls(traces, values[present], turns[present], np.append(0, np.cumsum(counts)))

    @property
    def lengths(self) -> np.ndarray:
        return np.diff(self.bounds)

    def chosen(self, which: np.ndarray) -> "Pieces":
        lengths = self.lengths[which]
        indices = ranges(self.bounds[:-1][which], lengths)
        bounds = np.append(0, np.cumsum(lengths))
        return Pieces(self.traces[which], self.values[indices], self.turns[indices], bounds)

    def means(self, values: np.ndarray) -> np.ndarray:
        """Return the mean over each piece of `values`, which has an entry for each block."""
        return np.add.reduceat(values, self.bounds[:-1]) / self.lengths

    def centred(self) -> np.ndarray:
        return self.values - np.repeat(self.means(self.values), self.lengths)

    def quantiles(self, shares: np.ndarray) -> np.ndarray:
        """Return these quantiles of each piece, (pieces, shares)."""
        ordered = self.values.copy()
        for begin, end in zip(self.bounds[:-1].tolist(), self.bounds[1:].tolist(), strict=True):
            ordered[begin:end].sort()
        return ordered[self.bounds[:-1, None] + np.rint(np.outer(self.lengths - 1, shares)).astype(int)]


class PieceFit(NamedTuple):
    """In piece n, level k lies at `offsets[n] + signals[k]`, and `signals[0]` is 0.

    `counts[n, i, j]` is the expected number of blocks that go from level i to level j.
    """

    offsets: np.ndarray
    signals: np.ndarray
    variance: float
    counts: np.ndarray
    log_likelihoods: np.ndarray


def fit_pieces(
    pieces: Pieces,
    offsets: np.ndarray,
    signals: np.ndarray,
    variance: float,
    rounds: int,
    hold_levels: bool = False,
    hold_offsets: bool = False,
) -> PieceFit:
    """Fit the model by so many `rounds` of expectation-maximisation. With `hold_levels`, the pieces share nothing."""
    n, k = len(offsets), len(signals)
    moves, stays = np.full((n, k, k), _FIRST_MOVE / (k - 1)), np.eye(k)
    for _ in range(rounds):
        moves *= 1 - stays
        moves *= np.minimum(_BUSIEST / moves.sum(axis=2, keepdims=True), 1)
        moves += stays * (1 - moves.sum(axis=2, keepdims=True))
        step = np.abs(np.diff(signals)).mean() + 1e-300
        variance = max(variance, (_QUIETEST * step) ** 2)
        log_likelihoods, counts, sums = np.zeros(n), np.zeros((n, k, k)), np.zeros((3, n, k))
        means, extent = offsets[:, None] + signals, np.ptp(signals) + 10 * np.sqrt(variance)
        _expect(*pieces[1:], means, variance, _OUTLIERS / extent, moves, log_likelihoods, counts, sums)
        weights, residuals = sums[0] + 1e-9, sums[1]
        shifts = residuals.sum(axis=1) / weights.sum(axis=1)
        if not hold_levels:
            # This is least squares for the changes of the signals, with each piece's offset eliminated.
            normal = np.diag(weights.sum(axis=0)) - weights.T @ (weights / weights.sum(axis=1, keepdims=True))
            pull = (residuals - weights * shifts[:, None]).sum(axis=0)
            changes = np.append(0, np.linalg.solve(normal[1:, 1:] + 0.1 * np.eye(k - 1), pull[1:]))
            shifts -= weights @ changes / weights.sum(axis=1)
            moved = shifts[:, None] + changes
            signals = signals + changes
            variance = float((sums[2] - 2 * moved * residuals + moved**2 * weights).sum() / weights.sum())
        offsets = offsets if hold_offsets else offsets + shifts
        moves = (counts + _FIRST_MOVE) / (counts.sum(axis=2, keepdims=True) + 1)
    return PieceFit(offsets, signals, variance, counts, log_likelihoods)


@kernel
def _expect(
    values: np.ndarray,
    turns: np.ndarray,
    bounds: np.ndarray,
    means: np.ndarray,
    variance: float,
    floor: float,
    moves: np.ndarray,
    log_likelihoods: np.ndarray,
    counts: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Run forwards and backwards through each piece, and add to its log-likelihood, its counts and its sums.

    `sums[p, n, k]` gains the p-th power of each block's distance from level k, weighted by the probability that the
    block lies at that level and is no outlier. Outliers have the density `floor`.
    """
    k, longest = means.shape[1], np.max(bounds[1:] - bounds[:-1])
    densities, known = np.empty((longest, k)), np.empty((longest, k))
    future, following = np.empty(k), np.empty(k)
    peak, steepness = (1 - _OUTLIERS) * (2 * np.pi * variance) ** -0.5, 0.5 / variance
    for n in range(len(means)):
        first, length = bounds[n], bounds[n + 1] - bounds[n]
        for t in range(length):
            total, is_fresh = 0.0, t == 0 or turns[first + t]
            for j in range(k):
                exponent = steepness * (values[first + t] - means[n, j]) ** 2
                densities[t, j] = floor + (peak * np.exp(-exponent) if exponent < 30 else 0.0)
                before = 1 / k if is_fresh else 0.0
                for i in range(0 if is_fresh else k):
                    before += known[t - 1, i] * moves[n, i, j]
                known[t, j] = before * densities[t, j]
                total += known[t, j]
            log_likelihoods[n] += np.log(total)
            for j in range(k):
                known[t, j] /= total
        future[:] = 1.0
        for t in range(length - 1, -1, -1):
            # `future` is scaled so that `known[t] * future` is the probability of each level, given the whole piece.
            for j in range(k):
                weight = known[t, j] * future[j] * (1 - floor / densities[t, j])
                distance = values[first + t] - means[n, j]
                sums[0, n, j] += weight
                sums[1, n, j] += weight * distance
                sums[2, n, j] += weight * distance**2
            if t == 0 or turns[first + t]:
                future[:] = 1.0
                continue
            total = 0.0
            for i in range(k):
                following[i] = 0.0
                for j in range(k):
                    following[i] += moves[n, i, j] * densities[t, j] * future[j]
                total += known[t - 1, i] * following[i]
            for i in range(k):
                for j in range(k):
                    counts[n, i, j] += known[t - 1, i] * moves[n, i, j] * densities[t, j] * future[j] / total
            for i in range(k):
                future[i] = following[i] / total
