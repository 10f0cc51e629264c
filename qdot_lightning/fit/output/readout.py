"""Each pooled trace tells in which state it began. If the dot then comes to rest, that is the readout of a spin."""

from collections.abc import Mapping
from itertools import pairwise

import numpy as np

from qdot_lightning.fit.model.likelihood import filtered
from qdot_lightning.fit.model.model import Model
from qdot_lightning.fit.model.rate_matrices import state_counts
from qdot_lightning.fit.samples.blocks import Signal
from qdot_lightning.fit.samples.joined import JoinedTraces
from qdot_lightning.likelihood.observed import Observed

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


def state_to_read(model: Model) -> int | None:
    """Return the number of the state that plays spin up, or None if the shots are no readout.

    In a readout the dot may begin in several states, and comes to rest. Spin up is the state that gives itself away by
    leaving its level the fastest. A state that shares its level comes first, since nothing else would tell it apart.
    """
    system, exit_rates = model.system, model.exit_rates
    start = system.start if isinstance(system.start, Mapping) else dict.fromkeys(system.states, 1.0)
    possible = [number for number, state in enumerate(system.states) if start.get(state, 0) > 0]
    if system.equation.recurs or len(possible) < 2:
        return None
    shares_level = [state_counts(system)[level] > 1 for level in system.states.values()]
    leaving = [number for number in possible if exit_rates[number] > 0]
    return max(leaving or possible, key=lambda number: (shares_level[number], exit_rates[number]))


def fidelities(
    traces: JoinedTraces, signal: Signal, model: Model, state: int, up: np.ndarray
) -> dict[str, float]:
    """Return the fidelity of the fit's own readout of `state`, and that of the best threshold.

    A fidelity is the mean of the chances of reading up and down rightly. The true spins are unknown, so both are judged
    by `up`, the fit's probability of that state for each shot. The threshold is on the peak of a running mean, with
    the width and the window that suit it best.
    """
    length = int(np.median([len(own) for own in traces.indices]))
    shots = traces.indices[: max(1, _MOST_SAMPLES // length)]
    indices = np.array([np.asarray(own)[np.minimum(np.arange(length), len(own) - 1)] for own in shots])
    level = list(model.system.states.values())[state]
    towards_blip = np.sign(model.level_offsets.mean() - model.level_offsets[level])
    totals = np.cumsum(np.pad(towards_blip * signal.at(indices), ((0, 0), (1, 0))), axis=1)
    best = 0.5
    for width in np.unique(np.geomspace(1, length, 2 * length.bit_length()).astype(int)):
        peaks = np.maximum.accumulate(totals[:, width:] - totals[:, :-width], axis=1)
        for last in np.unique(((peaks.shape[1] - 1) * _WINDOWS).astype(int)):
            best = max(best, _best_fidelity(peaks[:, last], up[: len(shots)]))
    return {"fidelity": _best_fidelity(up, up), "threshold_fidelity": best}


def _best_fidelity(statistic: np.ndarray, up: np.ndarray) -> float:
    """Return the fidelity of calling a shot up if its `statistic` lies above the best threshold."""
    order = np.argsort(statistic)
    ups_below, downs_below = (np.cumsum(share[order]) / (share.sum() + 1e-300) for share in (up, 1 - up))
    can_cut_here = np.diff(statistic[order], append=np.inf) > 0
    return float(np.max((1 - ups_below + downs_below)[can_cut_here]) / 2)
