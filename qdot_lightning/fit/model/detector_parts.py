"""The parts of the detector beyond white noise: which a trace needs, and where their fit starts."""

from collections.abc import Iterator

import numpy as np

from qdot_lightning.fit.model.likelihood import filtered, log_likelihoods
from qdot_lightning.fit.model.model import Model
from qdot_lightning.fit.model.optimise import Optimum
from qdot_lightning.fit.samples.blocks import DITHER, autocovariance
from qdot_lightning.likelihood.observed import Observed

MISFIT = 0.1  # the leftover correlation at which the noise model has failed
_FEWEST_BLOCKS = 32  # in fewer, chance gives any correlation
_HINT = 2.0  # log-likelihood that an extra gains unfitted


def with_extras(model: Model, drift: float, extras: frozenset[str] | None = None) -> Model:
    """These extras, or all, switched on a little: from zero, the slope in a logarithm would be too small to climb."""
    noise, dwell = model.values["noise"], min(model.mean_dwells)
    start = {
        "response": 0.4,
        "sensor_odds": 0.5,
        "wander": min(noise / 10, 0.01),
        "wander_time": dwell,
        "drift": max(drift / 4, 1e-4 / model.cycle),
        "offsets": 1e-3,
        "spike_probability": 1e-3,
        "blip_probability": 3e-4,
        "spike_width": max(1.0, 4 * np.sqrt(noise)),
    }
    extras = model.possible_extras if extras is None else extras
    return model.keeping(extras, **start, noise=max(noise, DITHER**2))


def hinted_extras(blocks: Observed, white: Optimum) -> frozenset[str]:
    """Those of which a little improves on a fit in white noise. One pass tries them all."""
    model = white.model
    if not model.possible_extras:
        return frozenset()
    full = model.keeping(model.possible_extras)  # which are as they were, and so next to off
    trials = [(extra, figures) for extra, figures in _a_little(model, len(blocks)) if extra in full.extras]
    rows = np.array([full.changed(**figures).coordinates for _, figures in trials])
    gains = log_likelihoods(blocks, full, rows)[0] - white.log_likelihood
    hinted = {extra for (extra, _), gain in zip(trials, gains, strict=True) if gain > _HINT}
    # Each of these two may stand in for the other until both are fitted.
    return frozenset(hinted | ({"response", "wander"} if hinted & {"response", "wander"} else set()))


def _a_little(model: Model, n_blocks: int) -> Iterator[tuple[str, dict[str, float]]]:
    noise = model.values["noise"]
    for delay, odds in ((0.05, 0.0), (0.2, 0.0), (0.03, 100.0)):
        yield "response", {"response": delay, "sensor_odds": odds}
    for share, time in ((0.15, 1.0), (0.04, 6.0), (0.015, 40.0)):
        yield "wander", {"wander": share * noise, "wander_time": time, "noise": (1 - share) * noise}
    for blocks in (n_blocks / 8, n_blocks / 60):  # in which the drift equals the error of their mean
        yield "drift", {"drift": noise / blocks**2}
    yield "offsets", {"offsets": noise * model.average / (model.span or 1) / 4}
    for chance, width in ((3 / n_blocks, 10 * np.sqrt(noise)), (3e-3, 3 * np.sqrt(noise))):
        yield "spikes", {"spike_probability": chance, "spike_width": width}
    yield "spikes", {"blip_probability": 0.1 / model.cycle}


def leftover_correlation(blocks: Observed, model: Model, innovations: np.ndarray | None = None) -> float:
    """The strongest correlation, beyond chance, among the filter's errors of prediction, which may be given."""
    if model.counting or blocks.sides.any() or blocks.present.sum() < _FEWEST_BLOCKS:
        return 0.0  # the errors of counts and of clipped samples are too lopsided for this test
    innovations = filtered(blocks, model).innovations if innovations is None else innovations
    errors = innovations[: len(blocks)][blocks.present].astype(float)
    reach = max(3 * np.median(np.abs(errors)), 1e-9)  # jumps and spikes would swamp the noise
    covariance = autocovariance(np.clip(errors, -reach, reach), 4)
    return float(np.abs(covariance[1:]).max() / covariance[0] - 3 / np.sqrt(len(errors)))
