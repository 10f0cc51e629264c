"""The survey finds the sensor's step, noise and offsets in each stage, and counts the jumps roughly. It uses no law."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from qdot_lightning.findings import NUMBERS, Finding
from qdot_lightning.fit.experiment.design import Design
from qdot_lightning.fit.experiment.offsets import follow_offsets, slide_of
from qdot_lightning.fit.experiment.pieces import PieceFit, Pieces, fit_pieces
from qdot_lightning.fit.levels.gaussian import gaussian_log_likelihood
from qdot_lightning.fit.samples.blocks import Signal
from qdot_lightning.fit.task import NoRates
from qdot_lightning.physics.systems import System

_MOST_BLOCKS = 2**24  # The finest blocks are so long that the whole row has at most so many.
_FEWEST_BLOCKS = 12  # The coarsest leave at least so many in a turn of the stage.
_TRIED_PIECES = 384  # Jumps are looked for in so many pieces,
_TRIED_BLOCKS = 2**11  # in the first so many blocks of each,
_FITTED_BLOCKS = 2**14  # and the step is fitted to so many blocks of the busiest of those.
_LONGEST = 2**12  # Each piece's offset and counts come from its first so many blocks.
_PRICE_OF_A_PIECE = 2.0  # A piece's own offset and rates gain about this much log-likelihood by chance.
_SIGNIFICANT = 20.0  # The levels of a stage count if they beat a Gaussian process by this much.
_EXTENTS = (0.1, 0.9), (0.0, 1.0)  # The outermost levels are first put at each of these pairs of quantiles.


@dataclass(frozen=True)
class Survey:
    """The survey's results are in the units of its `signal`, in which the step of the clearest stage is 1.

    Attributes:
        signal: The samples, less the slide of the offset from trace to trace.
        clearest: The number of the stage that shows the levels best.
        unseen: The stages in which no jumps were found.
        advantage: By this log-likelihood, the clearest stage's levels in white noise beat a Gaussian process.
        smooth: The stages in which the offset changes smoothly from trace to trace.
        level_offsets: Each level's signal less that of level 0, in that stage.
        baselines: The signal of level 0 in each stage.
        gains: Each stage's step.
        variances: The variance of one sample's noise in each stage, if it were white.
        scales: The length of the blocks in which each stage showed its levels best.
        offset_variance: How much the offsets still scatter from trace to trace, beyond what the noise explains.
        jumps: The number of jumps from level i to level j, (groups, stages, i, j).
        samples: The number of samples at level i in which those were counted, (groups, stages, i).
    """

    signal: Signal
    clearest: int
    unseen: tuple[int, ...]
    advantage: float
    smooth: tuple[int, ...]
    level_offsets: np.ndarray
    baselines: np.ndarray
    gains: np.ndarray
    variances: np.ndarray
    scales: np.ndarray
    offset_variance: float
    jumps: np.ndarray
    samples: np.ndarray


class _Levels(NamedTuple):
    """These levels, in blocks of `block_samples`, beat a Gaussian process by the log-likelihood `advantage`."""

    advantage: float
    block_samples: int
    signals: np.ndarray
    variance: float


def survey(design: Design, signal: Signal, system: System) -> Survey:
    """Survey all the traces, or raise `NoRates` if no levels can be fitted to any stage."""
    rows, k, stages = _rows(signal), system.n_levels, range(design.n_stages)
    found = [_best_levels(design, stage, rows, k, signal.falls) for stage in stages]
    clearest = int(np.argmax([each.advantage for each in found]))
    if not np.isfinite(found[clearest].advantage):
        raise NoRates([no_levels(k)])
    step = float(np.abs(np.diff(found[clearest].signals)).min())
    unseen = tuple(stage for stage in stages if found[stage].advantage <= _SIGNIFICANT and stage != clearest)
    levels = [found[clearest if stage in unseen else stage] for stage in stages]

    baselines, variances, scales = np.zeros((3, design.n_stages))
    slides, scatters = np.zeros((len(design.group), design.n_stages)), []
    smooth: list[int] = []
    counts = np.zeros((design.n_groups, design.n_stages, k, k))
    for stage, own in enumerate(levels):
        scales[stage] = size = min(own.block_samples, max(_block_lengths(design, stage, rows)))
        variances[stage] = own.variance * own.block_samples
        pieces = Pieces.of(design, stage, rows[size], size, _LONGEST)
        if not len(pieces.traces):
            continue
        if stage in unseen:  # Then its own scatter is all noise.
            variances[stage] = size * np.median(pieces.means(pieces.centred() ** 2)) or variances[stage]
        fits = _at_each_level(pieces, own.signals, variances[stage] / size)
        candidates = np.column_stack([each.offsets for each in fits]) / step
        evidence = np.column_stack([each.log_likelihoods for each in fits])
        at_trend = partial(_log_likelihoods_at, pieces, own.signals, variances[stage] / size, step)
        positions = [design.position[pieces.traces], pieces.traces]
        offsets = follow_offsets(candidates, evidence, positions, at_trend, _settles_at(system, stage))
        smooth += [stage] * offsets.is_smooth
        baselines[stage] = np.median(offsets.trend)
        slides[:, stage] = slide_of(offsets.trend - baselines[stage], pieces.traces, len(slides))
        scatters.append(offsets.scatter - 2 * variances[stage] / step**2 / size * np.mean(1 / pieces.lengths))
        chosen = np.array([each.counts for each in fits])[offsets.choice, np.arange(len(candidates))]
        np.add.at(counts[:, stage], design.group[pieces.traces], chosen)

    return Survey(
        signal=design.without_slides(signal.in_steps(baselines[clearest] * step, step), slides),
        clearest=clearest,
        unseen=unseen,
        advantage=found[clearest].advantage,
        smooth=tuple(smooth),
        level_offsets=found[clearest].signals / step,
        baselines=baselines - baselines[clearest],
        gains=np.array([each.signals[-1] / found[clearest].signals[-1] for each in levels]),
        variances=variances / step**2,
        scales=scales.astype(int),
        offset_variance=max(float(np.median(scatters or [0])), 0.0),
        jumps=counts * (1 - np.eye(k)),
        samples=counts.sum(axis=3) * scales[:, None],
    )


def no_levels(count: int) -> Finding:
    return Finding.of(
        "no_levels",
        f"no {NUMBERS[count]} levels are resolved: noise alone explains the traces as well, so the jumps are "
        "too faint, too fast or among other levels; look at the plot, and check the channel",
    )


def _rows(signal: Signal) -> dict[int, np.ndarray]:
    """Return the means of the whole row in blocks of each allowed power of two."""
    size = signal.raw.allowed_block(2 * len(signal) / _MOST_BLOCKS)
    rows = {size: signal.blocks(size).values}
    while signal.raw.allowed_block(2 * size) > size:
        one, other = rows[size][::2], rows[size][1::2]
        size *= 2
        rows[size] = np.where(np.isnan(one + other), np.fmin(one, other), (one + other) / 2)
    return rows


def _block_lengths(design: Design, stage: int, rows: dict[int, np.ndarray]) -> list[int]:
    return [size for size in rows if size * _FEWEST_BLOCKS <= design.stage_samples[stage]] or [min(rows)]


def _best_levels(design: Design, stage: int, rows: dict[int, np.ndarray], k: int, falls: bool) -> _Levels:
    """Fit `k` levels to the busiest pieces of a stage, on each time scale, and return the most convincing."""
    best, ladder = _Levels(-np.inf, 1, np.zeros(k), 0.0), np.linspace(0, -1 if falls else 1, k)
    for size in _block_lengths(design, stage, rows):
        pieces = _busiest(Pieces.of(design, stage, rows[size], size, _TRIED_BLOCKS, _TRIED_PIECES))
        if pieces is None:
            continue
        rival = gaussian_log_likelihood(pieces.centred()) + _PRICE_OF_A_PIECE * len(pieces.traces)
        for extent in _EXTENTS:
            ends = pieces.quantiles(np.array(extent))
            if not (span := 0.8 * float(np.median(np.diff(ends)))) > 0:
                continue
            offsets = ends.mean(axis=1) - span * ladder[-1] / 2
            fit = fit_pieces(pieces, offsets, span * ladder, (span / (k - 1) / 4) ** 2, rounds=10)
            advantage = fit.log_likelihoods.sum() - rival
            if advantage > best.advantage and (np.diff(fit.signals) * ladder[-1] > 0).all():
                best = _Levels(float(advantage), size, fit.signals, fit.variance)
    return best


def _busiest(pieces: Pieces) -> Pieces | None:
    """Return a sample of the pieces whose variance lies furthest above the noise, or None if they are too short."""
    if len(pieces.values) < 4 * _FEWEST_BLOCKS:
        return None
    excess = pieces.means(pieces.centred() ** 2) - 1.1 * np.median(np.abs(np.diff(pieces.values))) ** 2
    high = np.quantile(excess, 0.95, method="lower")
    busy = np.flatnonzero(excess >= min(high / 3, high))
    count = int(np.clip(_FITTED_BLOCKS / pieces.lengths[busy].mean(), 1, len(busy)))
    chosen = pieces.chosen(busy[np.linspace(0, len(busy) - 1, count).astype(int)])
    return chosen if len(chosen.values) >= 4 * _FEWEST_BLOCKS else pieces


def _at_each_level(pieces: Pieces, signals: np.ndarray, variance: float) -> list[PieceFit]:
    """Fit each piece's offset and rates once for each level, from a start that puts its median there."""
    medians = pieces.quantiles(np.array([0.5]))[:, 0]
    return [
        fit_pieces(pieces, medians - level, signals, variance, rounds=4, hold_levels=True)
        for level in signals
    ]


def _log_likelihoods_at(
    pieces: Pieces, signals: np.ndarray, variance: float, step: float, offsets: np.ndarray
) -> np.ndarray:
    """Return each piece's log-likelihood with its offset held, which is given in units of `step`."""
    fit = fit_pieces(pieces, offsets * step, signals, variance, rounds=4, hold_levels=True, hold_offsets=True)
    return fit.log_likelihoods


def _settles_at(system: System, stage: int) -> np.ndarray:
    """Return the share of a long stage that the dot would spend at each level if all its parameters were alike."""
    equation = system.equation
    generator = equation.stage_generators(np.ones(len(system.parameters)))[:, stage]
    evenly = equation.trace / len(system.states)
    return equation.level_traces @ equation.mean_over(generator, evenly, 100.0)[0]
