"""The levels are proposed by the quick model, on every time scale. Only the best proposals get the full detector."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qdot_lightning.findings import MIN_DWELL_BLOCKS
from qdot_lightning.fit.levels import count
from qdot_lightning.fit.levels.quick_hmm import QuickFit, QuickHmm, fit_quick_hmm
from qdot_lightning.fit.levels.window import MIN_BLOCKS, Window
from qdot_lightning.fit.model.compare import PRICES
from qdot_lightning.fit.samples.blocks import Signal
from qdot_lightning.fit.samples.raw import RawSamples
from qdot_lightning.physics.systems import MAX_LEVELS

_WINDOW_BLOCKS = 2**12  # On each time scale, the search looks at the first so many blocks,
_WIDE_BLOCKS = 2**16  # and on the best one at so many, for levels that are rare or come late.
_COARSER = 4  # The blocks of each time scale are so many times as long as those of the one before.
_MOST_TRIED = 3  # Of the proposals of one kind, at most so many get the full detector.
_SPARE_LEVELS = 2  # So many levels too many may be added before the false ones are taken away.
_ROUNDS = 6  # A proposal is fitted to another window in at most so many rounds.
_EDGE = 6  # A change of the signal is an edge if it is so many times the median change.
_ALTERNATING = 3 / 4  # Edges are jumps if this share of them undo the one before.
_DRIFTS = 1 / 16  # A baseline drifts if its variance is over this share of that of the noise.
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

    window: Window
    fit: QuickFit
    levels: np.ndarray

    @property
    def block_samples(self) -> int:
        return self.window.block_samples

    @property
    def advantage(self) -> float:
        return self.fit.log_likelihood - self.window.as_noise

    @property
    def is_clear(self) -> bool:
        return self.advantage > PRICES["levels"]() or len(self.levels) > 2

    @property
    def rank(self) -> tuple[int, float]:
        """Return a key by which more levels come first, and then a greater advantage for each sample."""
        return len(self.levels), self.advantage / len(self.window.values) / self.block_samples


def guesses(signal: Signal, n_levels: int | None, only_clear: bool = False) -> Iterator[Guess]:
    """Yield guesses with so many levels, or with as many as there are and then with fewer. The best come first."""
    pairs = found = _two_level_fits(signal)
    if n_levels is None:
        yield from map(_guess, _beyond_two(signal, pairs))
    elif n_levels > 2:
        found = [each for pair in pairs if (each := _with_exactly(n_levels, pair))]
    yield from map(_guess, _clearest(found)[:_MOST_TRIED])
    if found is pairs and not only_clear:
        # Rare, short dwells are spikes on every scale that is long enough to hold a few of them.
        yield from map(_guess, _clearest(_two_level_fits(signal, despike=False))[:1])
        if not signal.hum:  # Otherwise the edges may be what is left of a square wave.
            yield from filter(None, map(_from_edges, pairs))
        # A slow response can hide real jumps from the quick model.
        yield from map(_guess, [each for each in pairs if not each.is_clear][:_MOST_TRIED])


def step_within(values: np.ndarray) -> float:
    """Return the greatest step by which these blocks keep jumping between two real levels, or 0 if they do not."""
    signal, step = Signal.of(RawSamples(values)), 0.0
    for each in _two_level_fits(signal) if signal.unit else []:
        fit, n_visits = each.fit, np.count_nonzero(np.diff(each.fit.level)) / 2
        # Briefer dwells are visits to another level that the decoding has missed.
        dwells_last = np.bincount(fit.level, minlength=2).min() > MIN_DWELL_BLOCKS * n_visits
        if each.is_clear and dwells_last and len(count.recurring_levels(fit)) == 2:
            is_real = count.are_two_levels(each.window, fit, 0, "jumps within a level")
            step = max(step, np.ptp(fit.model.signals) * signal.unit * is_real)
    return step


def _clearest(found: list[_Proposal]) -> list[_Proposal]:
    return sorted((each for each in found if each.is_clear), key=lambda each: each.rank, reverse=True)


def _beyond_two(signal: Signal, pairs: list[_Proposal]) -> Iterator[_Proposal]:
    """Yield the best proposal for each number of levels above two, from the greatest number down."""
    counted = {pair.block_samples: _counted(pair.window, pair.fit) for pair in pairs}
    fewest = np.inf
    for each in _clearest(list(counted.values())):
        finer = counted.get(each.block_samples // _COARSER)
        if len(each.levels) >= fewest or (finer and not _holds_up(signal, each, finer)):
            continue
        if fewest == np.inf:
            wider = _widened(signal, each, each.block_samples)
            if len(wider.levels) < len(each.levels) <= wider.fit.n_levels:
                continue  # The rest of the trace shows that one level only took the place of another.
            if finer:  # Brief levels need finer blocks.
                in_finer = _widened(signal, each, finer.block_samples)
                wider = in_finer if len(in_finer.levels) > len(wider.levels) else wider
            if len(wider.levels) > max(len(each.levels), 2):
                yield wider
        if (fewest := len(each.levels)) <= 2:
            return
        yield each


def _two_level_fits(signal: Signal, despike: bool = True) -> list[_Proposal]:
    """Fit two levels to the window of blocks of 1, 4, 16 and more samples."""
    found, size = [], 1
    while len(signal) // size >= MIN_BLOCKS and signal.raw.allowed_block(size) == size:
        window = Window.of(signal, size, _WINDOW_BLOCKS, despike)
        if window and (fit := count.two_levels(window.values)) and np.ptp(fit.model.signals):
            found.append(_Proposal(window, fit, np.arange(2)))
        size *= _COARSER
    return found


def _counted(window: Window, fit: QuickFit, only_rare: bool = False) -> _Proposal:
    """Add levels to `fit`, and take the false ones away again."""
    most = min((fit.n_levels if only_rare else MAX_LEVELS) + _SPARE_LEVELS, len(window.values) // MIN_BLOCKS)
    fit = count.pruned(window, count.grown(window.values, fit, most, only_rare))
    # Counts have no baseline or gain that could account for levels which come one after the other.
    levels = count.recurring_levels(fit) if window.signal.raw.kind.analogue else np.arange(fit.n_levels)
    return _Proposal(window, fit, levels[:MAX_LEVELS])


def _with_exactly(n_levels: int, pair: _Proposal) -> _Proposal | None:
    fit: QuickFit | None = pair.fit
    while fit and fit.n_levels < n_levels:
        fit = count.with_one_more(pair.window.values, fit)
    return _Proposal(pair.window, fit, np.arange(n_levels)) if fit else None


def _refitted(proposal: _Proposal, window: Window) -> QuickFit:
    """Fit a proposal's levels to another window, whose blocks may be finer."""
    model, ratio = proposal.fit.model, window.block_samples / proposal.block_samples
    moves = np.eye(len(model.moves)) * (1 - ratio) + model.moves * ratio
    return fit_quick_hmm(window.values, model._replace(variance=model.variance / ratio, moves=moves), _ROUNDS)


def _holds_up(signal: Signal, coarse: _Proposal, finer: _Proposal) -> bool:
    """Return whether further levels still gain in `finer` blocks, in which a drifting baseline is easier to track."""
    if len(coarse.levels) <= 2 or coarse.fit.n_levels <= finer.fit.n_levels:
        return True
    window = Window.of(signal, finer.block_samples, _COARSER * _WINDOW_BLOCKS)
    assert window is not None
    more, fewer = (_refitted(each, window).log_likelihood for each in (coarse, finer))
    return more - fewer > PRICES["proposed level"](len(coarse.levels), len(window.values))


def _widened(signal: Signal, best: _Proposal, size: int) -> _Proposal:
    """Add levels that are rare or come late, in a wide window of blocks of this `size`."""
    window = Window.of(signal, size, _WIDE_BLOCKS)
    if window is None or len(window.values) <= len(best.window.values):
        return best
    return _counted(window, _refitted(best, window), only_rare=True)


def _from_edges(proposal: _Proposal) -> Guess | None:
    """Guess two levels from sudden rises and falls that take turns, on a baseline that is too restless to track."""
    values = proposal.window.values
    changes = values[2:] - values[:-2]  # A jump within a block takes two of them to show in full.
    sizes, usual = np.abs(changes), np.median(np.abs(changes))
    is_edge = (sizes[1:-1] > np.maximum(sizes[:-2], _EDGE * usual)) & (sizes[1:-1] >= sizes[2:])
    edges = np.flatnonzero(is_edge) + 1
    rises = changes[edges] > 0
    if len(edges) < MIN_BLOCKS / 2 or np.mean(np.diff(rises)) < _ALTERNATING:
        return None
    up, down = (1 / np.diff(edges)[rises[1:] == is_rise].mean() for is_rise in (True, False))
    signals = values[0] + np.median(sizes[edges]) * (np.arange(2) - (not rises[0]))
    moves = np.array([[1 - up, up], [down, 1 - down]])
    return Guess(proposal.block_samples, QuickHmm(signals, usual**2 / 2, moves), usual**2)


def _guess(proposal: _Proposal) -> Guess:
    fit, levels, size = proposal.fit, proposal.levels, proposal.block_samples
    model, arrivals = fit.model, fit.arrivals
    enough = max(arrivals[fit.level[arrivals] == level][:_VISITS].max(initial=0) for level in levels)
    drifts = np.var(fit.baseline) > _DRIFTS * model.variance
    kept = model._replace(signals=model.signals[levels], moves=model.moves[levels][:, levels])
    return Guess(size, kept, model.drift_variance * drifts, proposal.advantage, int(enough) * size)
