"""Decoding finds the level behind each block, and from that the dwell times and what is left of the signal."""

from dataclasses import dataclass

import numpy as np

from qdot_lightning.fit.model.likelihood import filtered
from qdot_lightning.fit.model.model import Model
from qdot_lightning.likelihood.branches import Branches
from qdot_lightning.likelihood.observed import Observed
from qdot_lightning.spans import away_from

SIGMA_PER_MEDIAN = 1.48  # A Gaussian's standard deviation is so many times the median of its absolute value.
_OFF_LEVEL_STEPS = 0.3  # A signal within so many steps of a level may be that level on a moving baseline.
_BASELINE_CYCLES = 8  # Each median of the baseline spans so many cycles, so that it holds both levels.
_SETTLING_DELAYS = 4  # After so many of its delays, a response lies within 2% of its end.

_REST_BLOCKS = 5  # A *rest* is a run of so many settled blocks, whose median no spike or edge can move.
_FEWEST_RESTS = 20  # It takes so many rests to judge their scatter.
_OFF_LEVEL_SIGMAS = 5  # Noise never takes a rest so many standard deviations from its level.
# A smaller share or number of rests off the levels moves no rate.
_OFF_LEVEL_SHARE, _OFF_LEVEL_RESTS = 0.01, 3

_FEWEST_DWELLS = 5  # It takes so many dwells to judge their distribution.
_MOSTLY_WHOLE = 20  # With fewer whole dwells than this for each that is cut short, they are no fair sample.
_KOLMOGOROV = 1.8  # By chance, √n times the Kolmogorov distance of n dwells exceeds this 3 times in 1000.
_DISTANCE_MATTERS = 0.04  # A smaller distance leaves the rates as they are, however certain it becomes.


@dataclass(frozen=True)
class Decoding:
    """A decoding covers the blocks at the start of a trace, which are all of them unless it is very long.

    Attributes:
        blocks: The blocks that were decoded.
        level: The likeliest level at the end of each block.
        dwells: Each level's dwell times, in blocks, on one path drawn from the posterior. Unlike those of the likeliest
            path, they include the dwells too short to see, so they follow the model's own distribution.
        cut_dwells: Each level's dwells on that path that the end of a trace cuts short.
        first_dwells: Each level's dwells on that path that run from the start of a trace to its first jump.
        baseline: The signal of level 0 under each block.
        settled: Whether each block is neither missing nor clipped, and far enough from every jump to show a level.
        residual: Each block less its level, or 0 if it is missing.
        innovations: Each block less the filter's prediction of it.
    """

    blocks: Observed
    level: np.ndarray
    dwells: list[np.ndarray]
    cut_dwells: list[np.ndarray]
    first_dwells: list[np.ndarray]
    baseline: np.ndarray
    settled: np.ndarray
    residual: np.ndarray
    innovations: np.ndarray

    @property
    def jumps(self) -> np.ndarray:
        """Return the indices of the blocks in which the likeliest level changes."""
        return _jumps(self.level, self.blocks)

    def share_off_levels(self, model: Model) -> float:
        """Return the share of the trace that rests at no level, or 0 if it is no cause for concern."""
        usable = self.residual[self.settled]
        if not model.kind.analogue or len(usable) < _FEWEST_RESTS * _REST_BLOCKS:
            return 0.0
        rests = usable[: len(usable) // _REST_BLOCKS * _REST_BLOCKS].reshape(-1, _REST_BLOCKS)
        distances = np.abs(np.median(rests, axis=1))
        beyond_noise = _OFF_LEVEL_SIGMAS * SIGMA_PER_MEDIAN * np.median(distances)
        share = float(np.mean(distances > max(beyond_noise, _OFF_LEVEL_STEPS * model.step)))
        return share if share > max(_OFF_LEVEL_SHARE, _OFF_LEVEL_RESTS / len(distances)) else 0.0

    def dwell_misfit(self, model: Model, level: int) -> float:
        """Return the Kolmogorov distance of a level's dwells from the model, or 0 if it is no cause for concern."""
        shortest = 1 + 2 * model.detector["response_delay"]
        dwells = np.sort(self.dwells[level])
        dwells = dwells[dwells > shortest]
        if len(dwells) < _FEWEST_DWELLS or len(dwells) < _MOSTLY_WHOLE * (len(self.cut_dwells[level]) - 1):
            return 0.0
        expected = 1 - model.survival(level, dwells) / model.survival(level, np.array([shortest]))
        distance = np.abs(expected - (np.arange(len(dwells)) + 0.5) / len(dwells)).max() + 0.5 / len(dwells)
        # A slow response blurs the times of the jumps, and with them any structure in the dwells.
        blur = model.detector["response_delay"] / model.mean_dwells[level] / 2
        allowed = max(_KOLMOGOROV / np.sqrt(len(dwells)), _DISTANCE_MATTERS) + blur
        return float(distance) if distance > allowed else 0.0


def decode(blocks: Observed, model: Model) -> Decoding:
    """Run the recursion forwards and backwards through the blocks, and read the levels and the dwells off it."""
    forward, rng = filtered(blocks, model), np.random.default_rng(0)
    branches = forward.chain.branches
    ends_at_level = (branches.target[:, None] == np.arange(model.system.n_levels)).astype(np.float32)
    chances = forward.probabilities() @ ends_at_level
    level = chances.argmax(axis=1).astype(np.int8)

    settled = settled_blocks(blocks, _jumps(level, blocks), model)
    flattened = blocks.values - model.level_offsets[level]
    baseline = np.full(len(blocks), model.detector["baseline"])
    if model.kind.analogue and model.is_too_faint_to_decode:
        width = int(min(_BASELINE_CYCLES**3 * model.cycle, len(blocks)))
        baseline = _running_median(blocks.values - chances @ model.level_offsets, blocks.present, width)
    elif model.kind.analogue and settled.sum() > 1:
        baseline = _running_median(flattened, settled, int(min(_BASELINE_CYCLES * model.cycle, len(blocks))))
    dwells = _dwells(forward.draw(rng), np.union1d(np.flatnonzero(blocks.starts), 0), branches, model, rng)
    residual = np.nan_to_num(flattened - baseline)
    return Decoding(blocks, level, *dwells, baseline, settled, residual, forward.innovations.copy())


def settled_blocks(blocks: Observed, changes: np.ndarray, model: Model) -> np.ndarray:
    """Return whether each block is exact, and so far from all `changes` of the signal that the response has settled."""
    settling = 1 + round(_SETTLING_DELAYS * model.detector["response_delay"])
    return away_from(changes, 1, settling, len(blocks)) & blocks.exact


def _jumps(level: np.ndarray, blocks: Observed) -> np.ndarray:
    jumps = np.flatnonzero(np.diff(level)) + 1
    return jumps[~blocks.starts[jumps]] if len(blocks.starts) else jumps


def _running_median(values: np.ndarray, usable: np.ndarray, width: int) -> np.ndarray:
    """Take the median of the `usable` values in groups about `width` apart, and interpolate between the groups."""
    indices, count = np.flatnonzero(usable), max(1, len(values) // width)
    n_grouped = len(indices) // count * count
    groups = indices[:n_grouped].reshape(count, -1) if n_grouped else indices[None]
    return np.interp(np.arange(len(values)), groups.mean(axis=1), np.median(values[groups], axis=1))


def _dwells(
    path: np.ndarray, starts: np.ndarray, branches: Branches, model: Model, rng: np.random.Generator
) -> tuple[list[np.ndarray], list[np.ndarray], list[np.ndarray]]:
    """Return each level's whole, cut and first dwells, on a `path` that names the branch taken in each block.

    Traces begin at the blocks `starts`. Each jump gets a random time within its block.
    """
    # A brief visit to another level looks like a blip of the detector, so it is real only with its share of the two.
    rates = model.level_rates
    visit_probability = (rates * rates.T / 2)[branches.source, branches.other]
    real_share = visit_probability / (visit_probability + model.detector["blip_probability"] + 1e-300)
    is_real = branches.moves + real_share * branches.visits
    eventful = np.flatnonzero(~branches.stays[path])
    eventful = eventful[rng.random(len(eventful)) < is_real[path[eventful]]]

    # A move is one jump, to the other level. A visit or a detour is that jump and one more.
    taken = path[eventful]
    jumped = np.column_stack([np.ones(len(taken), dtype=bool), (branches.other != branches.target)[taken]])
    levels = np.column_stack([branches.other[taken], branches.target[taken]])[jumped]
    times = np.sort(np.repeat(eventful, jumped.sum(axis=1)) + rng.random(len(levels)))

    times, levels = np.append(starts, times), np.append(branches.source[path[starts]], levels)
    order = np.argsort(times, kind="stable")
    lengths, levels = np.diff(times[order], append=len(path)), levels[order]
    begins_with_jump = order >= len(starts)
    ends_with_jump = np.append(begins_with_jump[1:], False)
    kinds = (
        begins_with_jump & ends_with_jump,
        begins_with_jump & ~ends_with_jump,
        ~begins_with_jump & ends_with_jump,
    )
    whole, cut, first = ([lengths[kind & (levels == level)] for level in range(len(rates))] for kind in kinds)
    return whole, cut, first
