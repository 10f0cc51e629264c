"""The levels are proposed by the quick model, on every time scale. Only the best proposals get the full detector."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qdot_lightning.findings import MIN_DWELL_BLOCKS
from qdot_lightning.fit.levels import count
from qdot_lightning.fit.levels.count import Window
from qdot_lightning.fit.levels.gaussian import gaussian_log_likelihood
from qdot_lightning.fit.levels.quick_hmm import QuickFit, QuickHmm, fit_quick_hmm
from qdot_lightning.fit.model.compare import PRICES
from qdot_lightning.fit.samples.blocks import OUTLIER_SHARE, Signal, as_gaussian
from qdot_lightning.fit.samples.raw import CHUNK, RawSamples
from qdot_lightning.physics.systems import MAX_LEVELS

MIN_BLOCKS = 32  # It takes so many blocks to tell two levels from noise.
NEIGHBOURING_CODES = 1.5  # A step of fewer codes of the digitiser than this is a step of just one.
_WINDOW_BLOCKS = 2**12  # On each time scale, the search looks at the first so many blocks,
_WIDE_BLOCKS = 2**16  # and on the best one at so many, for levels that are rare or come late.
_COARSER = 4  # The blocks of each time scale are so many times as long as those of the one before.
_SPARE_LEVELS = 2  # So many levels too many may be added before the false ones are taken away.
_SPIKE = 4  # A block is a spike if it lies so many median differences, about 4σ, beyond both its neighbours.
_VISITS = 30  # A trial fit covers so many visits to each level, if the window has them.


class Guess(NamedTuple):
    """A guess is the quick `model` of blocks of `block_samples`, on a baseline that gains `drift_variance` in each.

    It has this `advantage` in log-likelihood over a Gaussian process. A fit must cover `min_samples` to see each level.
    """

    block_samples: int
    model: QuickHmm
    drift_variance: float
    advantage: float = 0.0
    min_samples: int = 0


class _Proposal(NamedTuple):
    """A proposal is a quick fit to a window, of which only the `levels` that recur are kept."""

    block_samples: int
    window: Window
    fit: QuickFit
    levels: np.ndarray
    advantage: float

    @property
    def is_clear(self) -> bool:
        return self.advantage > PRICES["levels"]() or len(self.levels) > 2

    @property
    def rank(self) -> tuple[int, float]:
        """More levels come first, and then a greater advantage for each sample."""
        return len(self.levels), self.advantage / len(self.window.values) / self.block_samples


def guesses(signal: Signal, n_levels: int | None, only_clear: bool = False) -> Iterator[Guess]:
    """Yield guesses with so many levels, or with as many as there are and then with fewer. The best come first."""
    pairs = found = _two_level_fits(signal)
    if n_levels is None:
        yield from map(_guess, _beyond_two(signal, pairs))
    elif n_levels > 2:
        found = [each for pair in pairs if (each := _with_exactly(n_levels, pair))]
    yield from map(_guess, _clearest(found)[:3])
    if found is pairs and not only_clear:
        # Rare, short dwells are spikes on every scale that is long enough to hold a few of them.
        yield from map(_guess, _clearest(_two_level_fits(signal, despike=False))[:1])
        if not signal.hum:  # Otherwise the edges may be what is left of a square wave.
            yield from filter(None, map(_from_edges, pairs))
        # A slow response can hide real jumps from the quick model.
        yield from map(_guess, [each for each in pairs if not each.is_clear][:3])


def step_within(values: np.ndarray) -> float:
    """Return the greatest step by which these blocks keep jumping between two real levels, or 0 if they do not."""
    signal, step = Signal.of(RawSamples(values)), 0.0
    for each in _two_level_fits(signal) if signal.unit else []:
        fit, n_visits = each.fit, np.count_nonzero(np.diff(each.fit.level)) / 2
        # Briefer dwells are visits to another level that the decoding has missed.
        last = np.bincount(fit.level, minlength=2).min() > MIN_DWELL_BLOCKS * n_visits
        if each.is_clear and last and len(count.recurring_levels(fit)) == 2:
            is_real = count.are_two_levels(each.window, fit, 0, "jumps within a level")
            step = max(step, np.ptp(fit.model.signals) * signal.unit * is_real)
    return step


def _clearest(found: list[_Proposal]) -> list[_Proposal]:
    return sorted((each for each in found if each.is_clear), key=lambda each: each.rank, reverse=True)


def _beyond_two(signal: Signal, pairs: list[_Proposal]) -> Iterator[_Proposal]:
    """Yield the best proposal for each number of levels above two, from the greatest number down."""
    counted = {
        pair.block_samples: _counted(signal, pair.block_samples, pair.window, pair.fit) for pair in pairs
    }
    fewest = np.inf
    for each in _clearest(list(counted.values())):
        finer = counted.get(each.block_samples // _COARSER)
        if len(each.levels) >= fewest or (finer and not _holds_up(signal, each, finer)):
            continue
        if fewest == np.inf:
            wider = _widened(signal, each, each.block_samples)
            if len(wider.levels) < len(each.levels) <= len(wider.fit.model.signals):
                continue  # The rest of the trace shows that one level only took the place of another.
            if finer:  # Brief levels need finer blocks.
                wider = max(
                    wider, _widened(signal, each, finer.block_samples), key=lambda one: len(one.levels)
                )
            if len(wider.levels) > max(len(each.levels), 2):
                yield wider
        if (fewest := len(each.levels)) <= 2:
            return
        yield each


def _two_level_fits(signal: Signal, despike: bool = True) -> list[_Proposal]:
    """Fit two levels to the window of blocks of 1, 4, 16 and more samples."""
    found, size = [], 1
    while len(signal) // size >= MIN_BLOCKS and signal.raw.allowed_block(size) == size:
        window = _window(signal, size, _WINDOW_BLOCKS, despike)
        if window and (fit := count.two_levels(window.values)) and np.ptp(fit.model.signals):
            advantage = fit.log_likelihood - gaussian_log_likelihood(window.values)
            found.append(_Proposal(size, window, fit, np.arange(2), advantage))
        size *= _COARSER
    return found


def _window(signal: Signal, size: int, n_blocks: int, despike: bool = True) -> Window | None:
    observed = signal.blocks(size, n_blocks)
    values, code = as_gaussian(observed), signal.raw.digitiser_step / signal.unit
    if len(values) < MIN_BLOCKS or not np.ptp(values):
        return None
    # A little noise keeps the values from piling up, on the codes of a digitiser or in a trace that has no noise.
    low, high = np.quantile(values, (OUTLIER_SHARE, 1 - OUTLIER_SHARE))
    width = max(code / size, 0.03 * (high - low or np.ptp(values)))
    values += np.random.default_rng(0).uniform(-width / 2, width / 2, len(values))
    scatter = np.empty(0)
    if 1 < size <= CHUNK // MIN_BLOCKS:
        n = min(len(observed), CHUNK // size)
        scatter = signal.means(1, 0, n * size).reshape(n, size).var(axis=1)[observed.present[:n]]
    least_step = NEIGHBOURING_CODES * code if signal.raw.kind.analogue and size == 1 else 0.0
    return Window(_without_spikes(values) if despike else values, scatter, least_step)


def _without_spikes(blocks: np.ndarray) -> np.ndarray:
    padded = np.pad(blocks, 1, mode="reflect")
    median = np.clip(blocks, np.minimum(padded[:-2], padded[2:]), np.maximum(padded[:-2], padded[2:]))
    return np.where(np.abs(blocks - median) > _SPIKE * np.median(np.abs(np.diff(blocks))), median, blocks)


def _counted(signal: Signal, size: int, window: Window, fit: QuickFit, only_rare: bool = False) -> _Proposal:
    most = (len(fit.model.signals) if only_rare else MAX_LEVELS) + _SPARE_LEVELS
    fit = count.pruned(
        window, count.grown(window.values, fit, min(most, len(window.values) // MIN_BLOCKS), only_rare)
    )
    advantage = fit.log_likelihood - gaussian_log_likelihood(window.values)
    # Counts have no baseline or gain that could account for levels which come one after the other.
    levels = count.recurring_levels(fit) if signal.raw.kind.analogue else np.arange(len(fit.model.signals))
    return _Proposal(size, window, fit, levels[:MAX_LEVELS], advantage)


def _with_exactly(n_levels: int, pair: _Proposal) -> _Proposal | None:
    fit: QuickFit | None = pair.fit
    while fit and len(fit.model.signals) < n_levels:
        fit = count.with_one_more(pair.window.values, fit)
    if fit is None:
        return None
    advantage = pair.advantage + fit.log_likelihood - pair.fit.log_likelihood
    return pair._replace(fit=fit, levels=np.arange(n_levels), advantage=advantage)


def _refitted(proposal: _Proposal, size: int, window: Window) -> QuickFit:
    """Fit a proposal's levels to another window, whose blocks of this `size` may be finer."""
    model, ratio = proposal.fit.model, size / proposal.block_samples
    moves = np.eye(len(model.moves)) * (1 - ratio) + model.moves * ratio
    return fit_quick_hmm(window.values, model._replace(variance=model.variance / ratio, moves=moves), 6)


def _holds_up(signal: Signal, coarse: _Proposal, finer: _Proposal) -> bool:
    """Return whether further levels still gain in `finer` blocks, in which a drifting baseline is easier to track."""
    if len(coarse.levels) <= 2 or len(coarse.fit.model.signals) <= len(finer.fit.model.signals):
        return True
    window = _window(signal, finer.block_samples, _COARSER * _WINDOW_BLOCKS)
    assert window is not None
    more, fewer = (_refitted(each, finer.block_samples, window).log_likelihood for each in (coarse, finer))
    return more - fewer > PRICES["proposed level"](len(coarse.levels), len(window.values))


def _widened(signal: Signal, best: _Proposal, size: int) -> _Proposal:
    """Add levels that are rare or come late, in a wide window of blocks of this `size`."""
    window = _window(signal, size, _WIDE_BLOCKS)
    if window is None or len(window.values) <= len(best.window.values):
        return best
    return _counted(signal, size, window, _refitted(best, size, window), only_rare=True)


def _from_edges(proposal: _Proposal) -> Guess | None:
    """Guess two levels from sudden rises and falls that take turns, on a baseline that is too restless to track."""
    values = proposal.window.values
    changes = values[2:] - values[:-2]  # A jump within a block takes two of them to show in full.
    sizes, usual = np.abs(changes), np.median(np.abs(changes))
    edges = (
        np.flatnonzero(
            (sizes[1:-1] > np.maximum(sizes[:-2], 1.5 * _SPIKE * usual)) & (sizes[1:-1] >= sizes[2:])
        )
        + 1
    )
    rises = changes[edges] > 0
    if len(edges) < MIN_BLOCKS / 2 or np.mean(np.diff(rises)) < 3 / 4:
        return None
    up, down = (1 / np.diff(edges)[rises[1:] == is_rise].mean() for is_rise in (True, False))
    signals = values[0] + np.median(sizes[edges]) * (np.arange(2) - (not rises[0]))
    moves = np.array([[1 - up, up], [down, 1 - down]])
    return Guess(proposal.block_samples, QuickHmm(signals, usual**2 / 2, moves), usual**2)


def _guess(proposal: _Proposal) -> Guess:
    (size, _, fit, levels, advantage), model = proposal, proposal.fit.model
    arrivals = np.flatnonzero(np.diff(fit.level, prepend=-1))
    enough = max(arrivals[fit.level[arrivals] == level][:_VISITS].max(initial=0) for level in levels)
    drifts = np.var(fit.baseline) > model.variance / 16
    kept = model._replace(signals=model.signals[levels], moves=model.moves[levels][:, levels])
    return Guess(size, kept, model.drift_variance * drifts, advantage, int(enough) * size)
