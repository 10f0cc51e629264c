"""The levels of one window are counted in two passes, both with the quick model.

Levels are first added for as long as each gains anything, since six levels may show only when all six are there. That
also gives levels to edges, to drift and to the shape of the noise, and so those that are not real are then taken away.
"""

from collections.abc import Iterator

import numpy as np

from qdot_lightning.fit.levels.gaussian import persistence_of_noise
from qdot_lightning.fit.levels.quick_hmm import QuickFit, QuickHmm, fit_quick_hmm
from qdot_lightning.fit.levels.window import Window
from qdot_lightning.fit.model.compare import PRICES
from qdot_lightning.fit.model.model import FAINT

_FIRST_ROUNDS, _ROUNDS = 3, 20  # All starts get so many rounds, and then the best one gets so many more.
_SLICES = 64  # The histogram of the values has so many edges.
_OPENING_BLOCKS = 128  # The opening of a window is its first eighth, and has at least so many blocks.
_FIRST_MOVE = 0.2  # A start from the histogram draws its level anew with this probability in each block.
_OFF_LEVEL_SIGMAS = 2.5  # A block so many σ from its level may lie at a rare one,
_RESTING_SIGMAS = 3  # if the block before it does too and lies within so many σ of it.
_RARE_LEAVING = 0.3  # A rare level starts with this probability of being left in each block.
_FEWEST_VISITS = 3  # A level with fewer visits than this may be a jump of the baseline.
_FIRST_VISITS = 24  # So many visits at the start decide which level is the first to be kept.
_IN_SUCCESSION = 0.8  # Two levels follow each other if their visits are so nearly in order.
_FEWEST_BLOCKS = 8  # It takes so many blocks to judge two levels.
_LASTING = 0.15  # The level of one block must have at least this correlation with that of the next.
_PLACES = np.array([0, 0.35, 0.5, 0.65, 1])  # A valley is looked for at these shares of the step,
_REACH = 0.15  # by counting the values that lie within this share of the step from each.
_VALLEY = 0.55  # A valley is deep below this share of the peaks beside it. Aliased hum does not make one.
_BLURRED_BLOCKS = 1.5  # Two jumps in quick succession leave about so many blocks between the levels.
_PASSING = 0.5  # A level is an edge if where it is left for depends so strongly on where it was entered from.
_MIXED = 0.15  # It is a burst of jumps between its neighbours if it has this share of their variance.


def two_levels(values: np.ndarray) -> QuickFit | None:
    """Fit two levels, or return None if the values are all alike."""
    opening = values[: max(len(values) // 8, _OPENING_BLOCKS)]  # Drift has had little time to blur it.
    return _best_of(values, [*_from_histogram(values, 2), *list(_from_histogram(opening, 2))[:1]])


def grown(values: np.ndarray, fit: QuickFit, most: int, only_rare: bool = False) -> QuickFit:
    """Add levels to `fit` while each pays its price, up to `most` of them."""
    while fit.n_levels < most and (more := with_one_more(values, fit, only_rare)):
        price = PRICES["proposed level"](fit.n_levels, len(values))
        if more.log_likelihood - fit.log_likelihood < price:
            break
        fit = more
    return fit


def with_one_more(values: np.ndarray, fit: QuickFit, only_rare: bool = False) -> QuickFit | None:
    """Fit one level more: a rare one beside the present ones, or else all of them anew from the histogram."""
    n_levels, steadied = fit.n_levels + 1, values - fit.baseline
    starts = _with_rare_level(steadied, fit)
    if not only_rare:
        # The baseline may have followed the missing level, so the histogram is taken with it and without.
        starts += [*_from_histogram(steadied, n_levels), *list(_from_histogram(values, n_levels))[:1]]
    return _best_of(values, starts)


def pruned(window: Window, fit: QuickFit) -> QuickFit:
    """Take away the levels that are not real, one by one, until two are left at the least."""
    while fit.n_levels > 2 and (fewer := _without_a_false_level(window, fit)):
        fit = fit_quick_hmm(window.values, fewer, _ROUNDS // 2)
    return fit


def recurring_levels(fit: QuickFit) -> np.ndarray:
    """Return the levels that take turns with each other, beginning with the one that is visited most at the start.

    Any others are the same levels after a jump of the baseline or a change of the gain.
    """
    visits, kept = fit.level[fit.arrivals], list[int]()
    # Long visits count far more, since two jumps in quick succession pass for a brief one to any level.
    weights = (np.diff(fit.arrivals, append=len(fit.level)) - 1.0) ** 2

    def take_turns(one: int, other: int) -> bool:
        own, others = weights * (visits == one), weights * (visits == other)
        n_turns = int(np.count_nonzero(np.diff(visits[(visits == one) | (visits == other)])))
        has_few_visits = any(each.sum() <= _FEWEST_VISITS * each.max() for each in (own, others))
        if n_turns < _FEWEST_VISITS or has_few_visits:
            return n_turns >= _FEWEST_VISITS  # So few visits may well come in succession by chance.
        later = np.cumsum(own) @ others / (own.sum() * others.sum())
        return bool(abs(2 * later - 1) < _IN_SUCCESSION)

    for level in np.argsort(-np.bincount(visits[:_FIRST_VISITS], minlength=fit.n_levels)):
        if all(take_turns(level, other) for other in kept):
            kept.append(level)
    return np.sort(kept)


def are_two_levels(window: Window, fit: QuickFit, lower: int, price: str = "distinct levels") -> bool:
    """Return whether the level `lower` and the next are two, and not one level in noise of some shape and spectrum.

    Flat-topped or skewed noise has the histogram of two levels that overlap. So either the order of their blocks must
    speak for the levels, or the histogram must have a deep valley between them.
    """
    model, pair = fit.model, slice(lower, lower + 2)
    is_in = (fit.level == lower) | (fit.level == lower + 1)
    is_in[1:] &= is_in[:-1]  # This leaves out the edges from any other level.
    values = (window.values - fit.baseline)[is_in]
    if len(values) < _FEWEST_BLOCKS or np.ptp(model.signals[pair]) < window.least_step:
        return False
    moves = model.moves[pair, pair] / model.moves[pair, pair].sum(axis=1, keepdims=True)
    start = model._replace(signals=model.signals[pair], moves=moves, tracking=0.0)
    own = fit_quick_hmm(values, start, _FIRST_ROUNDS)
    (low, high), rests = own.model.signals, np.flatnonzero(np.diff(own.level) == 0) + 1
    contrast, leaving = (high - low) / np.sqrt(own.model.variance), 1 - np.diag(own.model.moves)
    is_fleeting = len(rests) < _FEWEST_BLOCKS or 1 - leaving.sum() < _LASTING
    is_faint = contrast < FAINT * max(np.sqrt(leaving.max()), 1 / 2)
    if is_fleeting or is_faint:
        return False
    if _has_a_deep_valley((values - low) / (high - low)):
        return True
    gain = own.persistence - persistence_of_noise(values)
    if contrast > FAINT:
        # The level of each block is then known, and the noise about it may be correlated too.
        gain += persistence_of_noise((values - own.model.signals[own.level])[rests])
    return bool(gain > PRICES[price](len(values) - len(rests)))


def _has_a_deep_valley(values: np.ndarray) -> bool:
    """Return whether the histogram dips, beyond chance, between two levels that lie at 0 and 1.

    The histogram of one level bulges above the line between any two of its points, on a logarithmic scale.
    """
    counts = np.sum(np.abs(values - _PLACES[:, None]) < _REACH, axis=1) + 1.0
    deep = _VALLEY * counts[0] ** (1 - _PLACES) * counts[-1] ** _PLACES
    return bool(np.any(counts < deep - np.sqrt(deep) / 2))


def _best_of(values: np.ndarray, starts: list[QuickHmm]) -> QuickFit | None:
    """Give a few rounds to each start whose steps differ from the others' by σ/4, and finish the fit of the best."""
    distinct: list[QuickHmm] = []
    for start in starts:
        if not any(np.ptp(start.signals - other.signals) ** 2 < start.variance / 16 for other in distinct):
            distinct.append(start)
    if len(distinct) > 1:
        tried = (fit_quick_hmm(values, start, _FIRST_ROUNDS) for start in distinct)
        distinct = [max(tried, key=lambda fit: fit.log_likelihood).model]
    return fit_quick_hmm(values, distinct[0], _ROUNDS) if distinct else None


def _from_histogram(values: np.ndarray, n_levels: int) -> Iterator[QuickHmm]:
    """Yield the levels that leave the least variance, and then levels that are evenly spaced."""
    ranked = np.sort(values)
    edges = np.linspace(ranked[2], ranked[-3], _SLICES)
    # This is dynamic programming over thin slices of the range: cost[i, j] is that of one level for slices i to j.
    ends = np.r_[0, np.searchsorted(ranked, edges[1:-1]), len(ranked)]
    mean, counts = ranked.mean(), ends - ends[:, None]
    totals = np.append(0, np.cumsum(np.clip(ranked, edges[0], edges[-1]) - mean))[ends]
    cost = np.where(counts > 0, -((totals - totals[:, None]) ** 2) / np.maximum(counts, 1), np.inf)
    least, choices, cuts = cost[0], [], [len(ends) - 1]
    for _ in range(n_levels - 1):
        choices.append((least[:, None] + cost).argmin(axis=0))
        least = (least[:, None] + cost).min(axis=0)
    for choice in reversed(choices):
        cuts.append(choice[cuts[-1]])
    evenly = np.linspace(0, len(ends) - 1, n_levels + 1).round().astype(int)
    for chosen, blur in (([0, *cuts[::-1]], 0.9), (evenly, 0.2)):
        if (sizes := np.diff(ends[chosen])).min() > 0:
            signals = mean + np.diff(totals[chosen]) / sizes
            variance = (1.5 * np.median(np.abs(ranked - np.repeat(signals, sizes)))) ** 2
            moves = (1 - _FIRST_MOVE) * np.eye(n_levels) + _FIRST_MOVE / n_levels
            yield QuickHmm(signals, variance, moves, blur)


def _with_rare_level(steadied: np.ndarray, fit: QuickFit) -> list[QuickHmm]:
    """Return the model with a further level where the signal most often rests away from all the others, if it does."""
    model, sigma = fit.model, np.sqrt(fit.model.variance)
    is_off = np.abs(steadied - model.signals[fit.level]) > _OFF_LEVEL_SIGMAS * sigma
    is_still = np.abs(np.diff(steadied)) < _RESTING_SIGMAS * sigma
    resting = np.sort(steadied[1:][is_off[1:] & is_off[:-1] & is_still])
    if len(resting) < _FEWEST_VISITS:
        return []
    neighbours = np.searchsorted(resting, resting + sigma) - np.searchsorted(resting, resting - sigma)
    signals, n_levels = np.append(model.signals, resting[neighbours.argmax()]), len(model.signals)
    moves = np.pad(model.moves, (0, 1), constant_values=neighbours.max() / len(steadied) / 4)
    moves[-1] = np.append(np.full(n_levels, _RARE_LEAVING / n_levels), 1 - _RARE_LEAVING)
    order = np.argsort(signals)
    return [model._replace(signals=signals[order], moves=moves[order][:, order])]


def _without_a_false_level(window: Window, fit: QuickFit) -> QuickHmm | None:
    """Drop a level that is only passed through, or else merge the closest two that are one, if there are any."""
    model, visits = fit.model, fit.level[fit.arrivals]
    signals, levels = model.signals.copy(), np.arange(len(model.signals))
    sizes = np.bincount(fit.level, minlength=len(levels))
    false = [level for level in levels.tolist() if _is_passage(window, fit, visits, level)]
    if false:
        dropped = min(false, key=lambda level: sizes[level])
    else:
        closest_first = np.argsort(np.diff(signals))
        lower = next((each for each in closest_first if not are_two_levels(window, fit, each)), None)
        if lower is None:
            return None
        pair = levels[lower : lower + 2]
        signals[pair], dropped = np.average(signals[pair], weights=sizes[pair]), pair[sizes[pair].argmin()]
    kept = np.delete(levels, dropped)
    moves = model.moves[kept][:, kept] + np.outer(model.moves[kept, dropped], model.moves[dropped, kept])
    return model._replace(signals=signals[kept], moves=moves / moves.sum(axis=1, keepdims=True))


def _is_passage(window: Window, fit: QuickFit, visits: np.ndarray, level: int) -> bool:
    """Return whether the signal only passes through a level: on an edge, in a brief visit or in a burst of jumps."""
    signals, is_between = fit.model.signals, 0 < level < fit.n_levels - 1
    # An outer level in single samples may be this brief. In means of samples, finer blocks would show it better.
    briefest = 1 + _BLURRED_BLOCKS * fit.model.blur * (is_between or len(window.scatter) > 0)
    if np.sum(fit.level == level) < briefest * np.sum(visits == level) + _FEWEST_VISITS:
        return True
    if not is_between:
        return False
    # A real level forgets where it was entered from, whereas an edge always goes on in the same direction.
    places = np.flatnonzero(visits[1:-1] == level) + 1
    from_below, upwards = visits[places - 1] < level, visits[places + 1] > level
    if 0 < from_below.sum() < len(places):
        passing = upwards[from_below].mean() - upwards[~from_below].mean()
        if passing > _PASSING:
            return True
    n = len(window.scatter)
    rests = np.flatnonzero(fit.level[: n - 1] == fit.level[1:n]) + 1 if n else np.empty(0, dtype=int)
    by_level = [window.scatter[rests[fit.level[rests] == each]] for each in (level - 1, level, level + 1)]
    if not all(map(len, by_level)):
        return False
    below, own, above = map(np.median, by_level)
    return bool(own - max(below, above) > _MIXED * np.diff(signals[level - 1 : level + 2]).prod())
