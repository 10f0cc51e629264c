"""The likelihood of models given a trace: each as a chain and a detector, for the recursion."""

import numpy as np

from qdot_lightning.fit.model.model import Model
from qdot_lightning.likelihood.branches import Chain, chain
from qdot_lightning.likelihood.counts import Counter
from qdot_lightning.likelihood.observed import Observed
from qdot_lightning.likelihood.recursion import Recursion
from qdot_lightning.likelihood.smoothing import Filtered
from qdot_lightning.likelihood.state_space import StateSpace, state_space
from qdot_lightning.likelihood.white import SharedRecursion
from qdot_lightning.physics.detector import Detector
from qdot_lightning.physics.detector.noises import Amplifier, Drift, Noise, Spikes
from qdot_lightning.physics.detector.responses import OnePole
from qdot_lightning.physics.detector.sensor import Sensor

_MAX_CELLS = 16  # into which a block is cut for its response; more would change nothing
_FOR_EVER = 1e12  # blocks: with this correlation time, a drift is a random walk
_HEAD_START = 100  # blocks that the baseline may have drifted from where most of the trace puts it
_RELOCK = 0.01  # of a spike's square, which the baseline's variance gains: see `StateSpace`
_MOST_WITH_DETOURS = 4  # levels
_ROWS = 64  # models at a time
_WORTH_SHARING = 24  # models, from which one pass for their common densities pays
_MOST_SHARED = 2**18  # blocks, whose densities are then all held at once


def log_likelihoods(blocks: Observed, model: Model, coordinates: np.ndarray, segments: int = 1) -> np.ndarray:
    """The log-likelihood of each row of `coordinates`, in consecutive parts of the trace."""
    if segments == 1 and _share_their_densities(blocks, model, coordinates):
        densities = filtered(blocks, model.at(coordinates[0])).densities.astype(float)
        return SharedRecursion(_chain(model, model.decode(coordinates)), np.float64).advance_by(densities)
    groups = (coordinates[first : first + _ROWS] for first in range(0, len(coordinates), _ROWS))
    return np.hstack([Recursion(*prepared(model, rows)).advance(blocks, segments) for rows in groups])


def _share_their_densities(blocks: Observed, model: Model, rows: np.ndarray) -> bool:
    """Whether they are many, and differ only in the dot, behind a detector with no hidden values."""
    if len(rows) < _WORTH_SHARING or model.extras or len(blocks.starts) or len(blocks) > _MOST_SHARED:
        return False
    detectors = rows[:, len(model.system.parameters) :]
    return bool((detectors == detectors[0]).all())


def log_likelihood(blocks: Observed, model: Model) -> float:
    return float(log_likelihoods(blocks, model, model.coordinates[None])[0, 0])


def filtered(blocks: Observed, model: Model) -> Filtered:
    return Filtered.of(blocks, *prepared(model, model.coordinates[None]))


def prepared(model: Model, rows: np.ndarray) -> tuple[Chain, StateSpace]:
    v = model.decode(rows)
    dot = _chain(model, v)
    # A run of spikes may turn out to be a step of the baseline, so spikes need one even with no drift.
    drifts, cells = bool(model.extras & {"drift", "offsets", "spikes"}), min(model.average, _MAX_CELLS)
    unsettled = v["response"][:, 0] * np.abs(v["rates"]).min(axis=1)
    detector = _detector(v, model.extras, drifts, cells)
    form = state_space(detector, dot.branches, 1.0, cells=cells, instant=model.instant, unsettled=unsettled)
    if drifts:
        form.start_covariance[:, -1, -1] = _HEAD_START * v["drift"][:, 0] + v["offsets"][:, 0]
        form.relock[-1] = _RELOCK
    if model.counting:
        means = detector.sensor.signals(model.system.n_levels)
        form = form._replace(counter=Counter(model.counting == "binary", means, model.instant))
    return dot, form


def _chain(model: Model, v: dict[str, np.ndarray]) -> Chain:
    equation, start = model.system.equation, model.start(v) if model.has_free_start else None
    # Blocks of several samples are short enough for detours to be rare, and many levels have too many.
    single = model.average == 1 and not (model.instant or model.counting)
    detours = single and equation.n_levels <= _MOST_WITH_DETOURS
    return chain(equation, v["rates"], v["blip_probability"][:, 0], start, detours)


def _detector(v: dict[str, np.ndarray], extras: frozenset[str], drifts: bool, cells: int) -> Detector:
    """With a block for a µs, and the baseline last."""
    level_0 = np.zeros_like(v["empty"])
    contrast = np.concatenate([level_0, np.log(v["contrast"])], axis=1)
    after = v["noise"] * np.exp(contrast - contrast.mean(axis=1, keepdims=True)) / (1 + v["sensor_odds"])
    signals = v["empty"] + np.concatenate([level_0, v["step"]], axis=1)
    sensor = Sensor(levels_na=signals, sensor_noise_na=np.sqrt(after * v["sensor_odds"]))
    response = OnePole.with_delay(v["response"][:, 0], 1 / cells) if "response" in extras else None
    noises: list[Noise] = [Amplifier(np.sqrt(after))]
    if "spikes" in extras:
        noises.append(Spikes(v["spike_width"][:, 0], v["spike_probability"][:, 0]))
    if "wander" in extras:
        noises.append(Drift(np.sqrt(v["wander"][:, 0]), v["wander_time"][:, 0]))
    if drifts:
        noises.append(Drift(np.sqrt(v["drift"][:, 0] * _FOR_EVER / 2), np.array([_FOR_EVER])))
    return Detector("fitted", sensor, response, tuple(noises))
