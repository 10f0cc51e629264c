"""These functions find out which parts of the detector a trace needs, and where their fit should start."""

from collections.abc import Callable

import numpy as np

from qdot_lightning.fit.model.compare import PRICES
from qdot_lightning.fit.model.detector_parts import MEMORY_PARTS, PARTS, TraceScales
from qdot_lightning.fit.model.likelihood import filtered
from qdot_lightning.fit.model.model import Model
from qdot_lightning.fit.samples.blocks import DITHER
from qdot_lightning.likelihood.observed import Observed

NOISE_MISFIT = 0.1  # With a leftover correlation above this, the model of the noise has failed.
NOISE_FITS = NOISE_MISFIT / 2  # Below this, it is good enough to build on.
_FEWEST_BLOCKS = 32  # In fewer blocks, chance gives any correlation.
_LAGS = 4  # The leftover correlation is measured up to this lag.


def with_parts_started(model: Model, drift_variance: float, parts: frozenset[str] | None = None) -> Model:
    """Switch on these `parts`, or all that are possible, at their starting values. `drift_variance` is a guess."""
    trace = _trace_scales(model, drift_variance=drift_variance)
    values = {name: each.start(trace) for part in PARTS.values() for name, each in part.parameters.items()}
    values["white_variance"] = max(trace.white_variance, DITHER**2)
    return model.with_parts(model.possible_parts if parts is None else parts, **values)


def hinted_parts(
    model: Model, n_blocks: int, gains_of: Callable[[Model, np.ndarray], np.ndarray]
) -> frozenset[str]:
    """Return the parts of which a little improves on `model`, which has been fitted to so many blocks without them.

    One pass tries them all: `gains_of` returns what rows of coordinates of another model gain in log-likelihood.
    """
    if not model.possible_parts:
        return frozenset()
    # The parts keep the values that they had when switched off.
    full = model.with_parts(model.possible_parts)
    trace = _trace_scales(model, n_blocks=n_blocks)
    trials = [
        (name, each) for name, part in PARTS.items() if name in full.parts for each in part.trials(trace)
    ]
    rows = np.array([full.changed(**values).coordinates for _, values in trials])
    gains = gains_of(full, rows)
    price = PRICES["detector part"](model.system.n_levels, min(n_blocks, 2**13))
    hinted = frozenset(name for (name, _), gain in zip(trials, gains, strict=True) if gain > price)
    return hinted | MEMORY_PARTS if hinted & MEMORY_PARTS else hinted


def _trace_scales(model: Model, n_blocks: int = 0, drift_variance: float = 0.0) -> TraceScales:
    return TraceScales(
        white_variance=model.detector["white_variance"],
        shortest_dwell=min(model.mean_dwells),
        cycle=model.cycle,
        block_samples=model.block_samples,
        mean_trace_samples=model.mean_trace_samples or 1,
        n_blocks=n_blocks,
        drift_variance=drift_variance,
    )


def leftover_correlation(blocks: Observed, model: Model, innovations: np.ndarray | None = None) -> float:
    """Return the strongest autocorrelation of the innovations, less three times what chance gives.

    An innovation is a block less the filter's prediction of it. A right model of the noise leaves them uncorrelated.
    They are computed unless they are given.
    """
    if not model.kind.analogue or blocks.sides.any() or blocks.present.sum() < _FEWEST_BLOCKS:
        return 0.0  # The innovations of counts and of clipped samples are too lopsided for this test.
    innovations = filtered(blocks, model).innovations if innovations is None else innovations
    errors = innovations[: len(blocks)][blocks.present].astype(float)
    limit = max(3 * np.median(np.abs(errors)), 1e-9)  # Jumps and spikes would swamp the noise.
    errors = np.clip(errors, -limit, limit)
    sums = np.array([errors[lag:] @ errors[: len(errors) - lag] for lag in range(_LAGS + 1)])
    return float(np.abs(sums[1:]).max() / sums[0] - 3 / np.sqrt(len(errors)))
