"""The level behind the signal, and the dwell times in it."""

from dataclasses import dataclass

import numpy as np

from qdot_lightning.fit.model.likelihood import filtered
from qdot_lightning.fit.model.model import Model
from qdot_lightning.likelihood.branches import Branches
from qdot_lightning.likelihood.observed import Observed
from qdot_lightning.spans import away_from

_BASELINE_CYCLES = 8  # in each median of the baseline, so that both levels have a say
_REST = 5  # blocks, whose median no spike or edge can move
_FEWEST_RESTS = 20  # from which their scatter can be judged
_STRAY_SIGMAS = 5  # from every level, which noise never reaches
_STRAY_SHARE, _FEWEST_STRAYS = 0.01, 3  # of the rests; fewer would not move the rates
APART = 0.3  # steps from every level; anything nearer may be a baseline that wanders
SIGMA_PER_MEDIAN = 1.48  # a Gaussian's standard deviation over the median of its absolute value


@dataclass(frozen=True)
class Decoding:
    """The blocks at the start of a trace (all of them, unless it is very long), decoded."""

    blocks: Observed
    level: np.ndarray  # the likeliest at the end of each block
    # Each level's dwells, in blocks, on one path drawn from the posterior. Unlike those of the likeliest path,
    # they include the dwells too short to see, so they follow the model's own distribution.
    dwells: list[np.ndarray]
    cut_dwells: list[np.ndarray]  # the same for those that the end of a trace cuts short
    baseline: np.ndarray  # level 0 under each block
    settled: np.ndarray  # whether a block is whole, and far enough from every jump to show a level
    residual: np.ndarray  # each block less its level; 0 if it is missing
    innovations: np.ndarray  # each block less the filter's prediction

    @property
    def jumps(self) -> np.ndarray:
        """The blocks in which the likeliest level changes."""
        return _jumps(self.level, self.blocks)

    def stray(self, model: Model) -> float:
        """The share of the trace that rests at no level, or 0 if it is no cause for concern."""
        usable = self.residual[self.settled]
        if model.counting or len(usable) < _FEWEST_RESTS * _REST:
            return 0.0
        offsets = np.abs(np.median(usable[: len(usable) // _REST * _REST].reshape(-1, _REST), axis=1))
        reach = max(_STRAY_SIGMAS * SIGMA_PER_MEDIAN * np.median(offsets), APART * model.step)
        share = float(np.mean(offsets > reach))
        return share if share > max(_STRAY_SHARE, _FEWEST_STRAYS / len(offsets)) else 0.0


def _jumps(level: np.ndarray, blocks: Observed) -> np.ndarray:
    jumps = np.flatnonzero(np.diff(level)) + 1
    return jumps[~blocks.starts[jumps]] if len(blocks.starts) else jumps


def decode(blocks: Observed, model: Model) -> Decoding:
    passed, rng = filtered(blocks, model), np.random.default_rng(0)
    branches = passed.chain.branches
    ends = (branches.target[:, None] == np.arange(model.system.n_levels)).astype(np.float32)
    level = (passed.probabilities() @ ends).argmax(axis=1).astype(np.int8)

    after = 1 + round(4 * model.values["response"])
    settled = away_from(_jumps(level, blocks), 1, after, len(blocks)) & blocks.exact
    flattened, baseline = blocks.values - model.heights[level], np.full(len(blocks), model.values["empty"])
    if not model.counting and settled.sum() > 1:
        baseline = _running_median(flattened, settled, int(min(_BASELINE_CYCLES * model.cycle, len(blocks))))
    dwells = _dwells(passed.draw(rng), np.union1d(np.flatnonzero(blocks.starts), 0), branches, model, rng)
    residual = np.nan_to_num(flattened - baseline)
    return Decoding(blocks, level, *dwells, baseline, settled, residual, passed.innovations.copy())


def _running_median(values: np.ndarray, usable: np.ndarray, width: int) -> np.ndarray:
    places = np.flatnonzero(usable)
    count = max(1, len(values) // width)
    groups = (
        places[: len(places) // count * count].reshape(count, -1) if len(places) >= count else places[None]
    )
    return np.interp(np.arange(len(values)), groups.mean(axis=1), np.median(values[groups], axis=1))


def _dwells(
    drawn: np.ndarray, starts: np.ndarray, branches: Branches, model: Model, rng: np.random.Generator
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    rates = model.traffic[1]
    brief = (rates * rates.T / 2)[branches.source, branches.other]  # the chance of a visit, as against a blip
    real = branches.moves + brief / (brief + model.values["blip_probability"] + 1e-300) * branches.visits
    places = np.flatnonzero(~branches.stays[drawn])
    places = places[rng.random(len(places)) < real[drawn[places]]]
    # A move is one jump, to the other level. A visit or a detour is that and one more.
    kinds = drawn[places]
    jumped = np.column_stack([np.ones(len(kinds), dtype=bool), (branches.other != branches.target)[kinds]])
    levels = np.column_stack([branches.other[kinds], branches.target[kinds]])[jumped]
    times = np.sort(np.repeat(places, jumped.sum(axis=1)) + rng.random(len(levels)))
    times, levels = np.append(starts, times), np.append(branches.source[drawn[starts]], levels)
    order = np.argsort(times, kind="stable")
    lengths, levels, is_jump = np.diff(times[order], append=len(drawn)), levels[order], order >= len(starts)
    ends_in_jump = np.append(is_jump[1:], False)
    whole, cut = (
        [lengths[is_jump & ending & (levels == level)] for level in range(len(rates))]
        for ending in (ends_in_jump, ~ends_in_jump)
    )
    return whole, cut
