"""A model's likelihood comes from the recursion, which takes the dot as a chain and the detector as a state space."""

from functools import partial

import numpy as np

from qdot_lightning.fit.model.detector_parts import PARTS, DetectorPart, Values
from qdot_lightning.fit.model.model import Model
from qdot_lightning.fit.model.objective import Objective, Summand
from qdot_lightning.likelihood.branches import Branches, Chain, chain
from qdot_lightning.likelihood.observed import Observed
from qdot_lightning.likelihood.recursion import Recursion
from qdot_lightning.likelihood.smoothing import Filtered
from qdot_lightning.likelihood.state_space import StateSpace, state_space
from qdot_lightning.likelihood.white import SharedRecursion
from qdot_lightning.physics.detector import Detector
from qdot_lightning.physics.detector.noises import Amplifier, Drift, Noise
from qdot_lightning.physics.detector.sensor import Sensor

_MAX_CELLS = (
    16  # A block is cut into at most so many cells for its response, since more would change nothing.
)
_FOR_EVER = 1e12  # With a correlation time of so many blocks, a drift is a random walk.
_HEAD_START = 100  # At the start, the baseline is as uncertain as after so many blocks of drift.
_RELOCK = 0.01  # The variance of the baseline gains this share of each spike's square: see `StateSpace`.
_MOST_WITH_DETOURS = 4  # With more levels than this, two jumps within one sample have too many ways to go.
_ROWS = 64  # So many models go through the recursion at a time.
_WORTH_SHARING = 24  # From so many models on, it pays to compute their common densities once.
_MOST_SHARED = 2**18  # Densities are shared for at most so many blocks, since all are then held at once.


def objective_of(blocks: Observed, model: Model) -> Objective:
    """Return the log-likelihood of `blocks` as a function of the coordinates of `model`."""
    summand = Summand(partial(_log_likelihoods, blocks, model), len(blocks))
    return Objective((summand,), model.scales.bounds, model.free, len(model.system.parameters))


def log_likelihoods(blocks: Observed, model: Model, rows: np.ndarray) -> np.ndarray:
    """Return the log-likelihood of each row of coordinates. One that cannot be computed counts as impossible."""
    return np.nan_to_num(_log_likelihoods(blocks, model, rows, 1)[0], nan=-np.inf)


def log_likelihood(blocks: Observed, model: Model) -> float:
    return float(_log_likelihoods(blocks, model, model.coordinates[None], 1)[0, 0])


def filtered(blocks: Observed, model: Model) -> Filtered:
    """Run the recursion forwards for one model, and keep its history for a backward pass."""
    return Filtered.of(blocks, *chain_and_state_space(model, model.coordinates[None]))


def _log_likelihoods(blocks: Observed, model: Model, rows: np.ndarray, segments: int) -> np.ndarray:
    if segments == 1 and _share_their_densities(blocks, model, rows):
        densities = filtered(blocks, model.at(rows[0])).densities.astype(float)
        return SharedRecursion(_chain(model, model.decode(rows)), np.float64).advance_by(densities)
    groups = (rows[first : first + _ROWS] for first in range(0, len(rows), _ROWS))
    return np.hstack(
        [Recursion(*chain_and_state_space(model, each)).advance(blocks, segments) for each in groups]
    )


def _share_their_densities(blocks: Observed, model: Model, rows: np.ndarray) -> bool:
    """Return whether the models are many, and differ only in the dot, behind a detector with no hidden values."""
    if len(rows) < _WORTH_SHARING or model.parts or len(blocks.starts) or len(blocks) > _MOST_SHARED:
        return False
    detectors = rows[:, len(model.system.parameters) :]
    return bool((detectors == detectors[0]).all())


def chain_and_state_space(model: Model, rows: np.ndarray) -> tuple[Chain, StateSpace]:
    """Return the dot and the detector, for `rows` of coordinates, in the form that the recursion takes."""
    values = model.decode(rows)
    dot = _chain(model, values)
    return dot, state_space_of(model, values, dot.branches)


def state_space_of(
    model: Model, values: Values, branches: Branches, origin: np.ndarray | None = None
) -> StateSpace:
    """Return the model's detector for these `values` of its parameters. `origin` is as in `state_space`."""
    parts, cells = (
        [part for name, part in PARTS.items() if name in model.parts],
        min(model.block_samples, _MAX_CELLS),
    )
    detector = _detector(values, parts, cells)
    unsettled = values["response_delay"][:, 0] * np.abs(values["theta"]).min(axis=1)
    form = state_space(
        detector, branches, 1.0, cells=cells, instant=model.instant, unsettled=unsettled, origin=origin
    )
    if any(part.moves_baseline for part in parts):
        start_variance = _HEAD_START * values["drift_variance"] + values["offset_variance"]
        form.start_covariance[:, -1, -1], form.relock[-1] = start_variance[:, 0], _RELOCK
    counter = model.kind.counter(detector.sensor.signals(model.system.n_levels), model.instant)
    return form._replace(counter=counter)


def has_detours(model: Model) -> bool:
    """Return whether to allow for two jumps in a block. Blocks of several samples are too short for many of those."""
    single_means = model.block_samples == 1 and model.kind.analogue and not model.instant
    return single_means and model.system.n_levels <= _MOST_WITH_DETOURS


def _chain(model: Model, values: Values) -> Chain:
    equation, start = model.system.equation, model.free_start(values) if model.has_free_start else None
    return chain(equation, values["theta"], values["blip_probability"][:, 0], start, has_detours(model))


def _detector(values: Values, parts: list[DetectorPart], cells: int) -> Detector:
    """Build the simulator's detector, with a block for its microsecond and the baseline as its last hidden value."""
    level_0, ratio = np.zeros_like(values["baseline"]), values["sensor_noise_ratio"]
    log_ratios = np.concatenate([level_0, np.log(values["variance_ratios"])], axis=1)
    variances = values["white_variance"] * np.exp(log_ratios - log_ratios.mean(axis=1, keepdims=True))
    after_response = variances / (1 + ratio)
    signals = values["baseline"] + np.concatenate([level_0, values["level_offsets"]], axis=1)
    sensor = Sensor(levels_na=signals, sensor_noise_na=np.sqrt(after_response * ratio))
    response = next((part.response(values, cells) for part in parts if part.response), None)
    noises: list[Noise] = [
        Amplifier(np.sqrt(after_response)),
        *(part.noise(values) for part in parts if part.noise),
    ]
    if any(part.moves_baseline for part in parts):
        noises.append(Drift(np.sqrt(values["drift_variance"][:, 0] * _FOR_EVER / 2), np.array([_FOR_EVER])))
    return Detector("fitted", sensor, response, tuple(noises))
