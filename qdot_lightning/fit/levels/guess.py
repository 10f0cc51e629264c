"""Where to start: a quick search for the levels at every time scale.

Correlated noise looks like jumps on short scales and drift looks like jumps on long ones. But both are
Gaussian, so each scale is judged by how far levels in white noise beat the best Gaussian process there.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from qdot_lightning.fit.levels.quick_hmm import Plain, improved
from qdot_lightning.fit.samples.blocks import Signal, as_plain, running_mean

MIN_BLOCKS = 32  # in which two levels can be told from noise
_WINDOW = 4096  # blocks looked at on each scale
_TREND = 128  # blocks in the running mean that stands in for a drifting baseline
_SIGNIFICANT = 10.0  # an advantage that noise does not reach on any scale
_PRICE = 5.0  # in log-likelihood, of the rates between one more level and each of the others
_FLEETING = 0.7  # chance of leaving a level in the next block
_SPLIT = 2.0  # a level cut in two gives halves of less clarity
_SPIKE = 4  # median differences from its neighbours, about 4σ
_BLOCKS_A_LAG = 8  # at least, so that a long window has several independent values
_MERGED = 1e-3  # steps between two levels that have become one


@dataclass(frozen=True, eq=False)
class Guess:
    """Levels as seen in blocks of `average` samples. Rates and variances are for one such block."""

    average: int
    low: float
    step: float  # the mean one, which is the unit of all that follows
    heights: np.ndarray  # ascending from 0
    noise: float
    drift: float
    rates: np.ndarray  # from level i to level j
    advantage: float  # in log-likelihood over a Gaussian process, in the window
    coverage: float  # the window's share of the trace
    length: int = 0  # samples that a fit must take in to see every level

    @property
    def clarity(self) -> float:
        """The least step over the noise."""
        return float(np.diff(self.heights).min() / np.sqrt(self.noise))


def guesses(signal: Signal, n_levels: int) -> Iterator[Guess]:
    """The most promising first. Those that show nothing follow, since a slow response can hide real jumps."""
    found = list(_every_scale(signal, n_levels, despike=True))
    yield from _clearest(found)[:3]
    # Rare, short dwells are spikes on every scale that is long enough to hold a few of them.
    yield from _clearest(list(_every_scale(signal, n_levels, despike=False)))[:1]
    yield from [guess for guess in found if not _is_clear(guess)][:4]


def clear_guesses(signal: Signal, n_levels: int) -> list[Guess]:
    """Only those in which the levels show at once."""
    return _clearest(list(_every_scale(signal, n_levels, despike=True)))[:3]


def guesses_beyond_two(signal: Signal, most: int) -> list[Guess]:
    """Those whose last level earns its place on their own scale: the most levels first, and two of each at most."""
    found: dict[int, list[Guess]] = {}
    for average, blocks, coverage in _scales(signal, despike=True):
        best = -np.inf
        for n_levels in range(2, min(most, len(blocks) // MIN_BLOCKS) + 1):
            guess = _best_guess(blocks, n_levels, average, coverage, blurred=True)
            if guess and guess.advantage > best + _SIGNIFICANT + _PRICE * (n_levels - 2):
                found.setdefault(n_levels, []).append(guess)
                best = guess.advantage
            elif n_levels > 2:
                break
    return [
        guess
        for n in sorted(found.keys() - {2}, reverse=True)
        for guess in _clearest([g for g in found[n] if _lasts(g)])[:2]
    ]


def _lasts(guess: Guess) -> bool:
    """Whether each level is held for longer than an edge between two others takes."""
    return bool((guess.rates.sum(axis=1) - np.diag(guess.rates)).max() < _FLEETING)


def _is_clear(guess: Guess) -> bool:
    """Beyond two levels, some may earn the advantage while the window never reaches another."""
    apart = len(guess.heights) == 2 or guess.clarity > _SPLIT
    return apart and guess.advantage > _SIGNIFICANT


def _clearest(found: list[Guess]) -> list[Guess]:
    return sorted(filter(_is_clear, found), key=lambda guess: -guess.advantage / guess.coverage)


def gaussian_log_likelihood(values: np.ndarray) -> float:
    """Under the best linear prediction from the past, less one for each coefficient chosen.

    The past enters as sums over windows that lengthen geometrically, so 1/f noise and drift are followed too.
    """
    n = len(values)
    widths = [
        width for width in (1, 2, 3, 4, 5, 6, 8, 12, 16, 32, 64, 256, 1024) if width <= n // _BLOCKS_A_LAG
    ]
    centred = values - values.mean(dtype=float)
    total = np.concatenate([np.zeros(widths[-1] + 1), np.cumsum(centred)])
    past = [total[-n - 1 : -1] - total[-n - 1 - width : -1 - width] for width in widths]
    rows = np.array([*past, centred])[:, min(8, n // _BLOCKS_A_LAG) :]
    moments = rows @ rows.T / rows.shape[1]
    factor = np.linalg.cholesky(moments + np.diag(1e-10 * np.diag(moments) + 1e-30))
    variances = np.cumsum(factor[-1, ::-1] ** 2)[::-1]  # left after each number of windows, from none
    return float(np.max(-n / 2 * np.log(2 * np.pi * np.e * variances) - np.arange(len(variances))))


def _scales(signal: Signal, despike: bool) -> Iterator[tuple[int, np.ndarray, float]]:
    """Each block length, with the first blocks and the share of the trace that they cover."""
    average = 1
    while len(signal) // average >= MIN_BLOCKS and signal.readings.suited(average) == average:
        window = signal.blocks(average, _WINDOW)
        if len(blocks := as_plain(window)) >= MIN_BLOCKS:
            yield average, _without_spikes(blocks) if despike else blocks, len(window) * average / len(signal)
        average *= 4


def _every_scale(signal: Signal, n_levels: int, despike: bool) -> Iterator[Guess]:
    for average, blocks, coverage in _scales(signal, despike):
        if guess := _best_guess(blocks, n_levels, average, coverage, blurred=n_levels > 2):
            yield guess


def _best_guess(
    blocks: np.ndarray, n_levels: int, average: int, coverage: float, blurred: bool
) -> Guess | None:
    trends = [np.zeros_like(blocks)] + ([running_mean(blocks, _TREND)] if len(blocks) > 2 * _TREND else [])
    options = [_levels(blocks, trend, n_levels, average, coverage, blurred) for trend in trends]
    return max(filter(None, options), key=lambda guess: guess.advantage, default=None)


def _without_spikes(blocks: np.ndarray) -> np.ndarray:
    padded = np.pad(blocks, 1, mode="reflect")
    median = np.clip(blocks, np.minimum(padded[:-2], padded[2:]), np.maximum(padded[:-2], padded[2:]))
    return np.where(np.abs(blocks - median) > _SPIKE * np.median(np.abs(np.diff(blocks))), median, blocks)


def _levels(
    blocks: np.ndarray, trend: np.ndarray, n_levels: int, average: int, coverage: float, blurred: bool
) -> Guess | None:
    values = blocks - trend
    fits = []
    for cuts in _partitions(values, n_levels):
        level = np.searchsorted(cuts, values)
        if (counts := np.bincount(level, minlength=n_levels)).all():
            means = np.bincount(level, values) / counts
            unit = np.ptp(means) / (n_levels - 1)
            signals, scaled = (means - means[0]) / unit, (values - means[0]) / unit
            moves = np.full((n_levels, n_levels), 0.05 / (n_levels - 1))
            start = Plain(signals, np.var(scaled - signals[level]), moves)
            height, plain = improved(scaled, start, blurred)
            if np.isfinite(height) and np.diff(plain.signals).min() > _MERGED:
                found = Plain(means[0] + plain.signals * unit, plain.variance * unit**2, plain.moves)
                fits.append((height - gaussian_log_likelihood(scaled), found))
    if not fits:
        return None
    advantage, (signals, variance, moves) = max(fits, key=lambda fit: fit[0])
    step = np.ptp(signals) / (n_levels - 1)
    drift = np.mean((trend[_TREND:] - trend[:-_TREND]) ** 2) / _TREND if trend.any() else 0.0
    low, heights = trend[0] + signals[0], (signals - signals[0]) / step
    return Guess(average, low, step, heights, variance / step**2, drift / step**2, moves, advantage, coverage)


def _partitions(values: np.ndarray, n_levels: int) -> Iterator[np.ndarray]:
    """Thresholds between the levels: evenly spaced, and for uneven levels those that leave the least variance."""
    ranked = np.sort(values)
    yield np.linspace(ranked[2], ranked[-3], n_levels + 1)[1:-1]
    if n_levels > 2:
        # By dynamic programming over thin slices: cost[i, j] is that of one level for slices i to j.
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
