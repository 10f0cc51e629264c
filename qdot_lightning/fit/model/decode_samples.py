"""The probability of each level at every sample, in bounded memory."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from qdot_lightning.fit.model.decode import Decoding, decode
from qdot_lightning.fit.model.detector_parts import MISFIT, leftover_correlation, with_extras
from qdot_lightning.fit.model.likelihood import prepared
from qdot_lightning.fit.model.model import Model
from qdot_lightning.fit.model.optimise import maximise
from qdot_lightning.fit.samples.blocks import Signal
from qdot_lightning.fit.samples.raw import CHUNK
from qdot_lightning.likelihood.recursion import Recursion
from qdot_lightning.likelihood.smoothing import Filtered
from qdot_lightning.likelihood.state_space import StateSpace

_PIECE, _AHEAD = 2**15, 2**12  # blocks that are smoothed at a time, and those after them that are heeded
_FINEST = 64  # the fit's blocks over the decoder's
_TRIAL_BLOCKS = 2**15  # on which a block length is tried
_MORE_JUMPS = 1.3  # that finer blocks may show before they are taken for noise
_STRAY_JUMPS = 4  # and so many more, for a trace with few


def finest_model(signal: Signal, model: Model, decoding: Decoding) -> Model:
    """The model in the shortest blocks in which it still describes the noise: single samples, if that is white."""
    average = signal.readings.suited(model.average / _FINEST)
    while 2 * average <= model.average:
        finer, blocks = model.in_blocks_of(average), signal.blocks(average, _TRIAL_BLOCKS)
        if model.extras - {"drift"}:
            finer = with_extras(finer, 4 * finer.values["drift"])
        dot = np.concatenate(
            [finer.indices(name) for name in ("rates", "step", "empty", "odds", "brightness")]
        )
        finer = maximise(blocks, finer, hold=dot, tolerance=0.5).model if not model.counting else finer
        seen = np.sum(decoding.jumps * model.average < len(blocks) * average)
        if (
            leftover_correlation(blocks, finer) < MISFIT / 2
            and len(decode(blocks, finer).jumps) <= _MORE_JUMPS * seen + _STRAY_JUMPS
        ):
            return finer
        average *= 4
    return model


def level_probabilities(signal: Signal, model: Model, places: range | np.ndarray) -> Iterator[np.ndarray]:
    """Consecutive pieces, (samples, levels), for the readings of one trace at these `places` of the signal."""
    average, done = model.average, 0
    first, stop = places[0] // average, min(places[-1] // average + 1, len(signal) // average)
    for begin, shares in _block_probabilities(signal, model, first, stop):
        end, centres = begin + len(shares), (begin + np.arange(len(shares))) * average + (average - 1) / 2
        last = len(places) if end == stop else _count_before(places, end * average)
        for start in range(done, last, CHUNK):
            part = places[start : min(start + CHUNK, last)]
            at = np.arange(part.start, part.stop) if isinstance(part, range) else part
            yield np.column_stack([np.interp(at, centres, level) for level in shares.T]).astype(np.float32)
        done = last


def _count_before(places: range | np.ndarray, place: int) -> int:
    return place - places.start if isinstance(places, range) else int(np.searchsorted(places, place))


def _block_probabilities(
    signal: Signal, model: Model, first: int, stop: int
) -> Iterator[tuple[int, np.ndarray]]:
    dot, form = prepared(model, model.coordinates[None])
    running, begins = Recursion(dot, form), range(first, stop, _PIECE)

    def forward() -> Iterator[Filtered | None]:
        for begin in begins:
            yield Filtered.of(
                signal.blocks(model.average, min(_PIECE, stop - begin), begin), dot, form, running
            )
        yield None

    for begin, (passed, following) in zip(begins, pairwise(forward()), strict=True):
        assert passed is not None
        length = len(passed.history)
        if following:
            passed = passed._replace(history=np.concatenate([passed.history, following.history[:_AHEAD]]))
        yield begin, _by_level(passed, form, model)[:length]


def _by_level(passed: Filtered, form: StateSpace, model: Model) -> np.ndarray:
    """A block with a jump in it is shared between its two levels, by how far its value has moved."""
    branches, levels = passed.chain.branches, np.eye(len(passed.chain.edges) - 1, dtype=np.float32)
    chances = passed.probabilities()
    if model.instant:
        return chances @ levels[branches.target]
    # A response lets only a share of a jump show in its own block.
    move = np.argmax(branches.moves & ~branches.detours)
    own = model.heights[branches.source]
    shown = (
        2
        * (form.mean[0, move, 0] - form.mean[0, branches.stays, 0][branches.source[move]])
        / (model.heights[branches.target] - own)[move]
    )

    def share(toward: np.ndarray) -> np.ndarray:
        way = shown * (model.heights[toward] - own)
        return np.clip(passed.innovations[:, None] / np.where(way, way, np.inf), 0, 1) * chances

    onward = share(branches.target)
    aside = share(branches.other) * (onward == 0)
    ends = zip((chances - onward - aside, onward, aside), branches.levels, strict=True)
    return sum((shares @ levels[level] for shares, level in ends), np.zeros(len(levels)))
