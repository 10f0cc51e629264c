"""The initial guesses for the levels come from a quick search on every time scale.

Correlated noise looks like jumps on short scales, and drift looks like jumps on long ones. But both are Gaussian, so
each scale is judged by how far levels in white noise beat the best Gaussian process there.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qdot_lightning.fit.levels.quick_hmm import QuickHmm, fit_quick_hmm
from qdot_lightning.fit.samples.blocks import Signal, as_gaussian

MIN_BLOCKS = 32  # It takes so many blocks to tell two levels from noise.
_WINDOW_BLOCKS = 4096  # On each time scale, the search looks at the first so many blocks.
_TREND_BLOCKS = 128  # A running mean of so many blocks stands in for a drifting baseline.
_SIGNIFICANT = 10.0  # Noise does not reach this advantage over a Gaussian process on any scale.
_LEVEL_PRICE = (
    5.0  # One more level must gain this much more for its rates to and from each level beyond the second.
)
_FLEETING = (
    0.7  # A level that is left with this probability in each block is only the edge between two others.
)
_SPLIT = 2.0  # The halves of one level that is cut in two are fewer than so many standard deviations apart.
_SPIKE = 4  # A block is a spike if it lies so many median differences, about 4σ, beyond both its neighbours.
_MERGED = 1e-3  # Two levels that are fewer steps apart than this have become one.
# A Gaussian process sees sums over so many blocks.
_PAST_WINDOWS = (1, 2, 3, 4, 5, 6, 8, 12, 16, 32, 64, 256, 1024)
_BLOCKS_PER_LAG = 8  # Such a sum is used only if the data are so many times as long.


@dataclass(frozen=True, eq=False)
class Guess:
    """A guess describes the levels as they are seen in blocks of `block_samples`.

    Attributes:
        block_samples: The length of a block. Rates and variances are for one such block.
        low: The signal of the lowest level.
        step: The mean distance between neighbouring levels. It is the unit of the offsets and the variances.
        level_offsets: Each level's distance from the lowest, ascending.
        white_variance: The variance of the noise.
        drift_variance: What the variance of the baseline gains in a block.
        rates: The rates from level i to level j.
        advantage: The log-likelihood that it gains over a Gaussian process, in the window that was searched.
        coverage: That window's share of the trace.
        min_samples: How many samples a fit must cover in order to see every level.
    """

    block_samples: int
    low: float
    step: float
    level_offsets: np.ndarray
    white_variance: float
    drift_variance: float
    rates: np.ndarray
    advantage: float = np.inf
    coverage: float = 1.0
    min_samples: int = 0

    @property
    def n_levels(self) -> int:
        return len(self.level_offsets)

    @property
    def step_over_noise(self) -> float:
        """Return the least distance between two levels, in standard deviations of a block's noise."""
        return float(np.diff(self.level_offsets).min() / np.sqrt(self.white_variance))


class _Window(NamedTuple):
    """A window holds the first blocks on one time scale, which cover this share of the trace."""

    blocks: np.ndarray
    block_samples: int
    coverage: float


def guesses(signal: Signal, n_levels: int) -> Iterator[Guess]:
    """Yield the most promising guesses first. Unclear ones follow, since a slow response can hide real jumps."""
    found = _on_every_scale(signal, n_levels, despike=True)
    yield from _clearest(found)[:3]
    # Rare, short dwells are spikes on every scale that is long enough to hold a few of them.
    yield from _clearest(_on_every_scale(signal, n_levels, despike=False))[:1]
    yield from [guess for guess in found if not _is_clear(guess)][:4]


def clear_guesses(signal: Signal, n_levels: int) -> list[Guess]:
    """Return only the guesses in which the levels show at once."""
    return _clearest(_on_every_scale(signal, n_levels, despike=True))[:3]


def guesses_beyond_two(signal: Signal, most_levels: int) -> list[Guess]:
    """Return the guesses with more than two levels whose last level earns its place on their own time scale.

    Those with the most levels come first, and there are at most two for each number of levels.
    """
    found: dict[int, list[Guess]] = {}
    for window in _windows(signal, despike=True):
        best = -np.inf
        for n_levels in range(2, min(most_levels, len(window.blocks) // MIN_BLOCKS) + 1):
            guess = _best_guess(window, n_levels, blurred=True)
            if guess and guess.advantage > best + _SIGNIFICANT + _LEVEL_PRICE * (n_levels - 2):
                found.setdefault(n_levels, []).append(guess)
                best = guess.advantage
            elif n_levels > 2:
                break
    counts = sorted(found.keys() - {2}, reverse=True)
    return [guess for count in counts for guess in _clearest(list(filter(_levels_last, found[count])))[:2]]


def gaussian_log_likelihood(values: np.ndarray) -> float:
    """Return the log-likelihood under the best linear prediction from the past, less 1 for each coefficient.

    The past enters as sums over windows that lengthen geometrically, so 1/f noise and drift are followed too.
    """
    n = len(values)
    widths = [width for width in _PAST_WINDOWS if width <= n // _BLOCKS_PER_LAG]
    centred = values - values.mean(dtype=float)
    total = np.concatenate([np.zeros(widths[-1] + 1), np.cumsum(centred)])
    past = [total[-n - 1 : -1] - total[-n - 1 - width : -1 - width] for width in widths]
    rows = np.array([*past, centred])[:, min(8, n // _BLOCKS_PER_LAG) :]
    moments = rows @ rows.T / rows.shape[1]
    factor = np.linalg.cholesky(moments + np.diag(1e-10 * np.diag(moments) + 1e-30))
    # The last row of the Cholesky factor gives the variance that is left after using none of the sums, one, and so on.
    variances = np.cumsum(factor[-1, ::-1] ** 2)[::-1]
    return float(np.max(-n / 2 * np.log(2 * np.pi * np.e * variances) - np.arange(len(variances))))


def _levels_last(guess: Guess) -> bool:
    """Return whether each level is held for longer than the edge between two others takes."""
    return bool((guess.rates.sum(axis=1) - np.diag(guess.rates)).max() < _FLEETING)


def _is_clear(guess: Guess) -> bool:
    # With more than two levels, some may earn the advantage while the window never reaches another.
    all_apart = guess.n_levels == 2 or guess.step_over_noise > _SPLIT
    return all_apart and guess.advantage > _SIGNIFICANT


def _clearest(found: list[Guess]) -> list[Guess]:
    """Sort the clear guesses by the advantage that they would have over the whole trace, the greatest first."""
    return sorted(filter(_is_clear, found), key=lambda guess: -guess.advantage / guess.coverage)


def _windows(signal: Signal, despike: bool) -> Iterator[_Window]:
    """Yield the window for blocks of 1, 4, 16 and more samples."""
    size = 1
    while len(signal) // size >= MIN_BLOCKS and signal.raw.allowed_block(size) == size:
        observed = signal.blocks(size, _WINDOW_BLOCKS)
        if len(blocks := as_gaussian(observed)) >= MIN_BLOCKS:
            yield _Window(
                _without_spikes(blocks) if despike else blocks, size, len(observed) * size / len(signal)
            )
        size *= 4


def _on_every_scale(signal: Signal, n_levels: int, despike: bool) -> list[Guess]:
    found = (_best_guess(window, n_levels, blurred=n_levels > 2) for window in _windows(signal, despike))
    return list(filter(None, found))


def _best_guess(window: _Window, n_levels: int, blurred: bool) -> Guess | None:
    """Guess once on a steady baseline and once on a drifting one, and return the better."""
    trends = [np.zeros_like(window.blocks)]
    if len(window.blocks) > 2 * _TREND_BLOCKS:
        trends.append(_running_mean(window.blocks, _TREND_BLOCKS))
    found = (_guess_on(trend, window, n_levels, blurred) for trend in trends)
    return max(filter(None, found), key=lambda guess: guess.advantage, default=None)


def _running_mean(values: np.ndarray, width: int) -> np.ndarray:
    """Return the mean of the `width` values around each, or of as many as the ends leave."""
    total = np.concatenate([[0.0], np.cumsum(values, dtype=float)])
    first = np.arange(len(values)) - width // 2
    low, high = np.maximum(first, 0), np.minimum(first + width, len(values))
    return (total[high] - total[low]) / (high - low)


def _without_spikes(blocks: np.ndarray) -> np.ndarray:
    padded = np.pad(blocks, 1, mode="reflect")
    median = np.clip(blocks, np.minimum(padded[:-2], padded[2:]), np.maximum(padded[:-2], padded[2:]))
    return np.where(np.abs(blocks - median) > _SPIKE * np.median(np.abs(np.diff(blocks))), median, blocks)


def _guess_on(trend: np.ndarray, window: _Window, n_levels: int, blurred: bool) -> Guess | None:
    values = window.blocks - trend
    fits = filter(None, (_fit_from(cuts, values, blurred) for cuts in _thresholds(values, n_levels)))
    if not (best := max(fits, key=lambda fit: fit[0], default=None)):
        return None
    advantage, (signals, variance, moves) = best
    step = np.ptp(signals) / (n_levels - 1)
    changes = trend[_TREND_BLOCKS:] - trend[:-_TREND_BLOCKS]
    drift_variance = np.mean(changes**2) / _TREND_BLOCKS if trend.any() else 0.0
    return Guess(
        block_samples=window.block_samples,
        low=trend[0] + signals[0],
        step=step,
        level_offsets=(signals - signals[0]) / step,
        white_variance=variance / step**2,
        drift_variance=drift_variance / step**2,
        rates=moves,
        advantage=advantage,
        coverage=window.coverage,
    )


def _fit_from(thresholds: np.ndarray, values: np.ndarray, blurred: bool) -> tuple[float, QuickHmm] | None:
    """Fit the quick model from the levels between `thresholds`. Return its advantage and it, unless a level is lost."""
    n_levels, level = len(thresholds) + 1, np.searchsorted(thresholds, values)
    if not (counts := np.bincount(level, minlength=n_levels)).all():
        return None
    means = np.bincount(level, values) / counts
    unit = np.ptp(means) / (n_levels - 1)
    signals, scaled = (means - means[0]) / unit, (values - means[0]) / unit
    moves = np.full((n_levels, n_levels), 0.05 / (n_levels - 1))
    log_likelihood, found = fit_quick_hmm(
        scaled, QuickHmm(signals, np.var(scaled - signals[level]), moves), blurred
    )
    if not (np.isfinite(log_likelihood) and np.diff(found.signals).min() > _MERGED):
        return None
    unscaled = QuickHmm(means[0] + found.signals * unit, found.variance * unit**2, found.moves)
    return log_likelihood - gaussian_log_likelihood(scaled), unscaled


def _thresholds(values: np.ndarray, n_levels: int) -> Iterator[np.ndarray]:
    """Yield evenly spaced thresholds between the levels, and for uneven levels those that leave the least variance."""
    ranked = np.sort(values)
    yield np.linspace(ranked[2], ranked[-3], n_levels + 1)[1:-1]
    if n_levels > 2:
        # This is dynamic programming over thin slices of the range: cost[i, j] is that of one level for slices i to j.
        edges = np.linspace(ranked[2], ranked[-3], 24 * n_levels)
        ends = np.r_[0, np.searchsorted(ranked, edges[1:-1]), len(ranked)]
        totals = np.append(0, np.cumsum(ranked - ranked.mean()))[ends]
        counts = ends - ends[:, None]
        cost = np.where(counts > 0, -((totals - totals[:, None]) ** 2) / np.maximum(counts, 1), np.inf)
        least, choices = cost[0], []
        for _ in range(n_levels - 1):
            choices.append((least[:, None] + cost).argmin(axis=0))
            least = (least[:, None] + cost).min(axis=0)
        cuts = [len(ends) - 1]
        for choice in reversed(choices):
            cuts.append(choice[cuts[-1]])
        yield edges[cuts[:0:-1]]
