"""Each pooled trace tells in which state it began. If two states look alike at first, that reads a spin."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from qdot_lightning.findings import Finding
from qdot_lightning.fit.model.likelihood import filtered
from qdot_lightning.fit.model.model import Model
from qdot_lightning.fit.model.rate_matrices import exit_rates, state_counts
from qdot_lightning.fit.samples.blocks import Signal
from qdot_lightning.likelihood.observed import Observed
from qdot_lightning.physics.systems import System

_PIECE = 2**16  # About so many blocks are filtered at a time, or the one trace that is longer.
_MOST_SAMPLES = 2**23  # Thresholds are tried on the shots in the first so many samples.
_WINDOWS = 2 ** -np.arange(0, 4, 0.5)  # A threshold looks for a blip within one of these shares of a shot.


def start_probabilities(blocks: Observed, model: Model) -> np.ndarray:
    """Return the probability that each trace began in each state, with the shape (traces, states)."""
    starts = np.flatnonzero(blocks.starts)
    edges = [*starts[np.unique(starts // _PIECE, return_index=True)[1]], len(blocks)]
    origins = np.concatenate([filtered(blocks[begin:end], model).origins() for begin, end in pairwise(edges)])
    weights = np.maximum(origins @ model.system.equation.populations.T, 0)
    return weights / weights.sum(axis=1, keepdims=True)


def listed_starts(system: System, starts: np.ndarray) -> list[dict[str, Any]]:
    """Return the `traces` of an estimate, from the probability that each began in each of the system's states."""
    rows = enumerate(starts.tolist())
    return [{"index": n, "start": dict(zip(system.states, row, strict=True))} for n, row in rows]


def is_contradicted(findings: list[Finding]) -> bool:
    """Return whether the data contradict the model. A fidelity rests wholly on the model, so none is given then."""
    return any(each.code in ("system_contradicted", "law_contradicted", "pulsed") for each in findings)


def state_to_read(model: Model) -> int | None:
    """Return the number of the state that plays spin up, or None if the shots are no readout.

    In a readout the dot may begin in several states. Spin up is the state that gives itself away by leaving its level
    the fastest. A state that shares its level comes first, since nothing else would tell it apart. If the dot never
    comes to rest, only such a state counts, and the start must not be the steady one.
    """
    system, exits = model.system, model.exit_rates
    start = system.start if isinstance(system.start, Mapping) else dict.fromkeys(system.states, 1.0)
    possible = [number for number, state in enumerate(system.states) if start.get(state, 0) > 0]
    if len(possible) < 2:
        return None
    if system.equation.recurs:
        state = spin_up_of(system, system.equation.generator(model.theta)[0])
        return state if state in possible and system.start != "steady" else None
    shares_level = [state_counts(system)[level] > 1 for level in system.states.values()]
    leaving = [number for number in possible if exits[number] > 0]
    return max(leaving or possible, key=lambda number: (shares_level[number], exits[number]))


def spin_up_of(system: System, generator: np.ndarray) -> int | None:
    """Return the state that leaves its level the fastest, and faster than another of that level, if any does.

    If a drive mixes the states under this `generator`, there is no spin to read.
    """
    equation, levels = system.equation, np.array(list(system.states.values()))
    is_coherence = ~equation.populations.any(axis=0)
    if generator[is_coherence][:, ~is_coherence].any():
        return None
    exits = exit_rates(system, generator)
    slowest_beside = np.array([exits[levels == level].min() for level in levels])
    stands_out = exits > slowest_beside * (1 + 1e-6) + 1e-11
    return int(np.argmax(exits * stands_out)) if stands_out.any() else None


def blip_sign(detector: Model, system: System, state: int) -> float:
    """Return the direction in which the signal moves when the dot leaves `state`."""
    level = list(system.states.values())[state]
    return float(np.sign(detector.level_offsets.mean() - detector.level_offsets[level]))


def fidelities(
    shots: Sequence[range | np.ndarray], signal: Signal, sign: float, up: np.ndarray, evidence: np.ndarray
) -> dict[str, float]:
    """Return the fidelity of reading each shot by its `evidence`, and that of the best threshold.

    A fidelity is the mean of the chances of reading up and down rightly. The true spins are unknown, so both are judged
    by `up`, the fit's probability of spin up for each shot. The threshold is on the peak of a running mean of `sign`
    times the signal, with the width and the window that suit it best.
    """
    length = int(np.median([len(own) for own in shots]))
    shots = shots[: max(1, _MOST_SAMPLES // length)]
    indices = np.array([np.asarray(own)[np.minimum(np.arange(length), len(own) - 1)] for own in shots])
    totals = np.cumsum(np.pad(sign * signal.at(indices), ((0, 0), (1, 0))), axis=1)
    best = 0.5
    for width in np.unique(np.geomspace(1, length, 2 * length.bit_length()).astype(int)):
        peaks = np.maximum.accumulate(totals[:, width:] - totals[:, :-width], axis=1)
        for last in np.unique(((peaks.shape[1] - 1) * _WINDOWS).astype(int)):
            best = max(best, _best_fidelity(peaks[:, last], up[: len(shots)]))
    return {"fidelity": _best_fidelity(evidence, up), "threshold_fidelity": best}


def _best_fidelity(statistic: np.ndarray, up: np.ndarray) -> float:
    """Return the fidelity of calling a shot up if its `statistic` lies above the best threshold."""
    order = np.argsort(statistic)
    ups_below, downs_below = (np.cumsum(share[order]) / (share.sum() + 1e-300) for share in (up, 1 - up))
    can_cut_here = np.diff(statistic[order], append=np.inf) > 0
    return float(np.max((1 - ups_below + downs_below)[can_cut_here]) / 2)
