"""The probability of each level at every single sample is worked out piece by piece, in bounded memory."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from qdot_lightning.fit.model.decode import Decoding, decode
from qdot_lightning.fit.model.likelihood import chain_and_state_space
from qdot_lightning.fit.model.maximum import fit_model
from qdot_lightning.fit.model.model import Model
from qdot_lightning.fit.model.needed_parts import NOISE_FITS, leftover_correlation, with_parts_started
from qdot_lightning.fit.model.optimise import ROUGH
from qdot_lightning.fit.samples.blocks import Signal
from qdot_lightning.fit.samples.raw import CHUNK
from qdot_lightning.likelihood.recursion import Recursion
from qdot_lightning.likelihood.smoothing import Filtered
from qdot_lightning.likelihood.state_space import StateSpace

_PIECE = 2**15  # So many blocks are smoothed at a time,
_AHEAD = 2**12  # and the backward pass starts so many blocks after them.
_FINEST = 64  # The decoder's blocks are at most so many times shorter than the fit's.
_TRIAL_BLOCKS = 2**15  # A block length is tried on so many blocks.
_MORE_JUMPS = 1.3  # Finer blocks may show so many times the fit's jumps before those are taken for noise,
_EXTRA_JUMPS = 4  # and so many on top of that, for a trace with few.


def finest_model(signal: Signal, model: Model, decoding: Decoding) -> Model:
    """Return the model in the shortest blocks whose noise it still describes. In white noise, those are samples."""
    block_samples = signal.raw.allowed_block(model.block_samples / _FINEST)
    while 2 * block_samples <= model.block_samples:
        finer, blocks = model.in_blocks_of(block_samples), signal.blocks(block_samples, _TRIAL_BLOCKS)
        if model.parts - {"drift"}:
            finer = with_parts_started(finer, 4 * finer.detector["drift_variance"])
        if model.kind.analogue:
            dot = finer.indices("theta", "level_offsets", "baseline", "start_odds")
            finer = fit_model(blocks, finer, ROUGH, hold=dot).model
        jumps_seen = np.sum(decoding.jumps * model.block_samples < len(blocks) * block_samples)
        fits_noise = leftover_correlation(blocks, finer) < NOISE_FITS
        if fits_noise and len(decode(blocks, finer).jumps) <= _MORE_JUMPS * jumps_seen + _EXTRA_JUMPS:
            return finer
        block_samples *= 4
    return model


def level_probabilities(signal: Signal, model: Model, indices: range | np.ndarray) -> Iterator[np.ndarray]:
    """Yield consecutive pieces, (samples, levels), for the one trace whose samples lie at `indices` of the signal."""
    size, done = model.block_samples, 0
    first, stop = indices[0] // size, min(indices[-1] // size + 1, len(signal) // size)
    for begin, by_block in _block_probabilities(signal, model, first, stop):
        end = begin + len(by_block)
        last = len(indices) if end == stop else _count_before(indices, end * size)
        yield from at_samples(by_block, begin, size, indices[done:last])
        done = last


def at_samples(
    by_block: np.ndarray, first: int, size: int, indices: range | np.ndarray
) -> Iterator[np.ndarray]:
    """Interpolate `by_block`, (blocks from `first` on, levels), to the samples at `indices`, piece by piece."""
    centres = (first + np.arange(len(by_block))) * size + (size - 1) / 2
    for start in range(0, len(indices), CHUNK):
        part = indices[start : start + CHUNK]
        at = np.arange(part.start, part.stop) if isinstance(part, range) else part
        yield np.column_stack([np.interp(at, centres, level) for level in by_block.T]).astype(np.float32)


def _count_before(indices: range | np.ndarray, index: int) -> int:
    return index - indices.start if isinstance(indices, range) else int(np.searchsorted(indices, index))


def _block_probabilities(
    signal: Signal, model: Model, first: int, stop: int
) -> Iterator[tuple[int, np.ndarray]]:
    """Yield the first block of each piece, and the probability of each level in each of its blocks."""
    dot, form = chain_and_state_space(model, model.coordinates[None])
    recursion, begins = Recursion(dot, form, narrow=True), range(first, stop, _PIECE)

    def forward_passes() -> Iterator[Filtered | None]:
        for begin in begins:
            blocks = signal.blocks(model.block_samples, min(_PIECE, stop - begin), begin)
            yield Filtered.of(blocks, dot, form, recursion)
        yield None

    for begin, (forward, following) in zip(begins, pairwise(forward_passes()), strict=True):
        assert forward is not None
        length = len(forward.history)
        if following:
            forward = forward._replace(history=np.concatenate([forward.history, following.history[:_AHEAD]]))
        yield begin, time_at_each_level(forward, form, model)[:length]


def time_at_each_level(forward: Filtered, form: StateSpace, model: Model) -> np.ndarray:
    """Return the expected share of each block that the dot spends at each level, as (blocks, levels).

    The backward pass gives the probability of each branch, that is, of each way in which the level can go within a
    block. A branch with a jump does not say when the jump came, but the block's value does: the further it has moved
    from the old level towards the new one, the more of the block lay at the new one.
    """
    branches, one_hot = forward.chain.branches, np.eye(len(forward.chain.edges) - 1, dtype=np.float32)
    by_branch = forward.probabilities()
    if model.instant:
        return by_branch @ one_hot[branches.target]
    at_source = model.level_offsets[branches.source]
    response_share = _response_within_a_block(forward, form, model)

    def time_at(levels: np.ndarray) -> np.ndarray:
        """Return each branch's probability times the share of the block that it spends at its entry of `levels`."""
        full_move = response_share * (model.level_offsets[levels] - at_source)
        shares = forward.innovations[:, None] / np.where(full_move, full_move, np.inf)
        return np.clip(shares, 0, 1) * by_branch

    at_target = time_at(branches.target)
    # A brief visit, or a detour whose value points away from its target, spends its time at the other level instead.
    at_other = time_at(branches.other) * (at_target == 0)
    times = zip((by_branch - at_target - at_other, at_target, at_other), branches.levels, strict=True)
    return sum((time @ one_hot[level] for time, level in times), np.zeros(len(one_hot)))


def _response_within_a_block(forward: Filtered, form: StateSpace, model: Model) -> float:
    """Return the share of a jump that shows in its own block if it comes at the very start. With no response it is 1.

    That is taken to be twice what a jump shows on average, and any branch with a single jump gives the average.
    """
    branches = forward.chain.branches
    means = form.mean[0, : len(branches.source), 0]
    move = np.argmax(branches.moves & ~branches.detours)
    source, target = branches.source[move], branches.target[move]
    mean_change = means[move] - means[branches.stays][source]
    return 2 * mean_change / (model.level_offsets[target] - model.level_offsets[source])
