"""What pooled traces say one by one: the state that each began in, and so the spin that was read."""

from itertools import pairwise

import numpy as np

from qdot_lightning.findings import Finding
from qdot_lightning.fit.model.likelihood import filtered
from qdot_lightning.fit.model.model import Model
from qdot_lightning.fit.model.optimise import Optimum, maximise
from qdot_lightning.fit.samples.blocks import Signal
from qdot_lightning.fit.samples.joined import Layout
from qdot_lightning.likelihood.observed import Observed
from qdot_lightning.physics.presets import load_system

_PIECE = 2**16  # blocks at a time, or the one trace that is longer
_MOST_SAMPLES = 2**23  # on which thresholds are tried
_WINDOWS = 2 ** -np.arange(0, 4, 0.5)  # shares of a shot in which a threshold looks for a blip


def start_probabilities(blocks: Observed, model: Model) -> np.ndarray:
    """(traces, states)."""
    starts = np.flatnonzero(blocks.starts)
    edges = [*starts[np.unique(starts // _PIECE, return_index=True)[1]], len(blocks)]
    origins = np.concatenate([filtered(blocks[begin:end], model).origins() for begin, end in pairwise(edges)])
    chances = np.maximum(origins @ model.system.equation.populations.T, 0)
    return chances / chances.sum(axis=1, keepdims=True)


def reads_a_spin(model: Model) -> bool:
    states = model.system.states
    return model.span is not None and not model.system.equation.recurs and {"up", "down"} <= states.keys()


def hides_relaxation(model: Model) -> bool:
    """A spin that relaxes before it tunnels leaves the same shot as one that began down."""
    both_free = not {"gamma_out", "relaxation"} & model.system.fixed.keys()
    return model.span is not None and both_free and model.system.has_dynamics_of(load_system("spin_readout"))


def without_relaxation(blocks: Observed, model: Model) -> tuple[Optimum, np.ndarray, Finding]:
    """The maximum with the least relaxation, the ends of the coordinates on the ridge from there, and a warning.

    The shots show only the sum of the two rates of leaving spin up, and the share of them that have a blip. This
    end of the ridge credits the readout with no errors that they do not show. At the other, no spin began down.
    """
    out, relaxation = map(model.system.parameters.index, ("gamma_out", "relaxation"))
    rates, shares = model.rates.copy(), model.start(model.figures) @ model.system.equation.populations.T
    down, up = map(list(model.system.states).index, ("down", "up"))
    total = rates[out] + rates[relaxation]
    relaxed = shares[up] * rates[relaxation] / total
    rates[out], rates[relaxation], shares[up], shares[down] = (
        total,
        0.0,
        shares[up] - relaxed,
        shares[down] + relaxed,
    )
    best = maximise(blocks, model.changed(rates=rates, odds=shares[1:] / shares[0]), hold=relaxation)

    rates, shares = best.model.rates.copy(), np.append(1, best.model.figures["odds"])
    least = shares[up] / (shares[up] + shares[down])
    rates[out], rates[relaxation] = rates[out] * least, rates[out] * (1 - least)
    ends = np.sort([best.model.coordinates, best.model.changed(rates=rates).coordinates], axis=0)
    text = (
        "the data cannot determine relaxation, since a spin that relaxes looks like one that began down; gamma_out, "
        "the starts and the fidelities assume the least; if you know it, fix it in the prior of a system file"
    )
    return best, ends[:, : len(rates)].T, Finding.of("relaxation_unseen", text)


def fidelities(layout: Layout, signal: Signal, model: Model, up: np.ndarray) -> dict[str, float]:
    """The mean of the chances of reading up and down rightly: by `up`, and by the best threshold.

    The threshold is on the peak of a running mean, with the width and the window that suit it best. Both are
    judged by the fit's probabilities, since the true spins are unknown.
    """
    length = int(np.median([len(own) for own in layout.places]))
    chosen = layout.places[: max(1, _MOST_SAMPLES // length)]
    places = np.array([np.asarray(own)[np.minimum(np.arange(length), len(own) - 1)] for own in chosen])
    toward_blip = np.sign(model.heights.mean() - model.heights[model.system.states["up"]])
    totals = np.cumsum(np.pad(toward_blip * signal.at(places), ((0, 0), (1, 0))), axis=1)
    best = 0.5
    for width in np.unique(np.geomspace(1, length, 2 * length.bit_length()).astype(int)):
        peaks = np.maximum.accumulate(totals[:, width:] - totals[:, :-width], axis=1)
        for last in np.unique(((peaks.shape[1] - 1) * _WINDOWS).astype(int)):
            best = max(best, _best_fidelity(peaks[:, last], up[: len(chosen)]))
    return {"fidelity": _best_fidelity(up, up), "threshold_fidelity": best}


def _best_fidelity(score: np.ndarray, up: np.ndarray) -> float:
    order = np.argsort(score)
    missed, passed = (np.cumsum(share[order]) / (share.sum() + 1e-300) for share in (up, 1 - up))
    between = np.diff(score[order], append=np.inf) > 0
    return float(np.max((1 - missed + passed)[between]) / 2)
