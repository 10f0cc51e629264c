"""The backward pass gives each trace of an experiment its levels and its start, and a spin readout its fidelity."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qdot_lightning.fit.experiment.design import Blocked, Chunk, ranges
from qdot_lightning.fit.experiment.model import ExperimentModel
from qdot_lightning.fit.experiment.offsets import follow_offsets, slide_of
from qdot_lightning.fit.model.decode_samples import time_at_each_level
from qdot_lightning.fit.output import readout
from qdot_lightning.likelihood.observed import Observed
from qdot_lightning.likelihood.smoothing import Filtered

_OFFSET_BLOCKS = 2**12  # A trace's offset is that of its first so many blocks. Later changes count as drift.
_OUTLIER = 3.0  # A block counts as at most so many steps from its level.


class DecodedChunk(NamedTuple):
    """For each block of a chunk, these are its `shares` of time at each level, and the `signals` of those levels.

    `gains` is each block's step over that of the clearest stage.
    """

    shares: np.ndarray
    signals: np.ndarray
    gains: np.ndarray
    innovations: np.ndarray


def decode_chunk(chunk: Chunk, model: ExperimentModel) -> DecodedChunk:
    rows = model.coordinates[None]
    dot, form = model.chain_and_state_space(rows, chunk.groups)
    forward, sensors = Filtered.of(chunk.blocks, dot, form), model.sensors(rows, chunk.groups)
    offsets, innovations = sensors["level_offsets"], forward.innovations.copy()
    gains = offsets[:, -1] / model.detector.level_offsets[-1]
    # This gives all sets the step of the first.
    forward.innovations[:] *= (gains[0] / gains)[chunk.blocks.sets]
    shares = time_at_each_level(forward, form, model.detector.changed(level_offsets=offsets[0]))
    signals = (sensors["baseline"] + np.insert(offsets, 0, 0.0, axis=1)).astype(np.float32)
    return DecodedChunk(shares, signals[chunk.blocks.sets], gains[chunk.blocks.sets], innovations)


def with_offsets_refined(data: Blocked, model: ExperimentModel, stages: tuple[int, ...]) -> Blocked:
    """Follow the offsets in these `stages` once more, from the decoded levels.

    The survey's step is a little off, and a piece's offset there makes up for that according to the level it rests at.
    """
    design = data.design
    signal = data.signal
    first = replace(data, longest=max(_OFFSET_BLOCKS, data.sequence_blocks))
    sums = np.zeros((2, len(design.group) * design.n_stages))
    for chunk in first.chunks:
        decoded, exact = decode_chunk(chunk, model), chunk.blocks.exact
        expected = np.sum(decoded.shares * decoded.signals, axis=1)
        residual = np.clip(chunk.blocks.values - expected, -_OUTLIER, _OUTLIER)
        trace = chunk.traces[np.cumsum(chunk.blocks.starts) - 1]
        piece = trace * design.n_stages + chunk.blocks.sets % design.n_stages
        sums += [np.bincount(piece[exact], each, sums.shape[1]) for each in (residual[exact], None)]
    assert signal.gain_correction
    slides = np.zeros((len(design.group), design.n_stages))
    (totals, counts) = sums.reshape(2, -1, design.n_stages)
    slides[design.spans.trace, design.spans.stage] = -signal.gain_correction.offsets / signal.unit
    for stage in np.intersect1d(np.flatnonzero(counts.any(axis=0)), stages):
        traces = np.flatnonzero(counts[:, stage])
        own = slides[traces, stage] + totals[traces, stage] / counts[traces, stage]
        trend = follow_offsets(own[:, None], np.zeros((len(own), 1)), [design.position[traces], traces]).trend
        slides[:, stage] = slide_of(trend, traces, len(slides))
    return Blocked.of(design, design.without_slides(signal, slides), data.block_samples)


def start_probabilities(data: Blocked, model: ExperimentModel) -> np.ndarray:
    """Return the probability that each trace began in each state. It is 0 for a trace that is not chosen."""
    starts = np.zeros((len(data.design.group), len(model.system.states)))
    for chunk in data.chunks:
        starts[chunk.traces] = _origins(chunk.blocks, chunk.groups, model)[1]
    return starts


def _origins(blocks: Observed, groups: np.ndarray, model: ExperimentModel) -> tuple[np.ndarray, np.ndarray]:
    """Return the probabilities of the states wherever the recursion starts, before and after seeing the samples."""
    dot, form = model.chain_and_state_space(model.coordinates[None], groups)
    before = dot.start.reshape(-1, len(dot.trace))[blocks.sets[blocks.starts]]
    after = Filtered.of(blocks, dot, form).origins()
    weights = np.maximum(np.array([before, after]) @ model.system.equation.populations.T, 0)
    weights /= weights.sum(axis=2, keepdims=True) + 1e-300
    return weights[0], weights[1]


class SpinReadout(NamedTuple):
    """One stage reads whether the dot is in the `state`. Each of its turns is a shot, of one of these `traces`.

    The model expects that state with the probability `expected`, and with the shot's own samples it has `inferred`.
    """

    state: int
    traces: np.ndarray
    expected: np.ndarray
    inferred: np.ndarray
    fidelities: dict[str, float]


def spin_readout(data: Blocked, model: ExperimentModel) -> SpinReadout | None:
    """Judge the last stage that reads a spin, from the samples of that stage alone. Return None if none does."""
    design, system = data.design, model.system
    if design.n_stages == 1 and system.start == "steady":
        return None
    generators = model.generators(model.decode(model.coordinates[None]), np.arange(design.n_groups))
    typical = np.median(generators, axis=0)
    for stage in np.unique(design.spans.stage)[::-1].tolist():
        if (state := readout.spin_up_of(system, typical[stage])) is not None:
            return _read_during(stage, state, data, model)
    return None


def _read_during(stage: int, state: int, data: Blocked, model: ExperimentModel) -> SpinReadout | None:
    """Read the `state` in each turn of the `stage`, or return None if no chosen trace reaches that stage."""
    design, system, found = data.design, model.system, []
    for chunk in data.chunks:
        blocks, is_read = chunk.blocks, chunk.blocks.sets % design.n_stages == stage
        begins = is_read & (blocks.starts | ~np.roll(is_read, 1))
        if begins.any():
            expected, inferred = _origins(replace(blocks, starts=begins)[is_read], chunk.groups, model)
            trace = chunk.traces[np.cumsum(blocks.starts)[begins] - 1]
            found.append((trace, expected, inferred))
    if not found:
        return None
    traces, expected, inferred = (np.concatenate(each) for each in zip(*found, strict=True))
    order = np.argsort(traces, kind="stable")
    traces, expected, inferred = traces[order], expected[order], inferred[order]

    turns = design.spans.chosen(design.spans.stage == stage)
    counts = np.bincount(traces, minlength=len(design.group))
    first_turns = np.searchsorted(turns.trace, np.arange(len(counts)))
    turns = turns.chosen(ranges(first_turns, counts).clip(max=len(turns.trace) - 1))
    shots = [range(begin, end) for begin, end in zip(turns.begin.tolist(), turns.end.tolist(), strict=True)]
    # A readout must not lean on what a shot's conditions say of the spin, so all get the mean expectation instead.
    weights = inferred / (expected + 1e-300) * expected.mean(axis=0)
    evidence = weights[:, state] / (weights.sum(axis=1) + 1e-300)
    sign = readout.blip_sign(model.detector, system, state)
    fidelities = readout.fidelities(shots, data.signal, sign, inferred[:, state], evidence)
    return SpinReadout(state, traces, expected[:, state], inferred[:, state], fidelities)
