"""A model's likelihood comes from the recursion, which takes the dot as a chain and the detector as a state space."""

from functools import lru_cache, partial

import numpy as np

from qdot_lightning.fit.model.detector_parts import PARTS, DetectorPart, Values
from qdot_lightning.fit.model.model import Model
from qdot_lightning.fit.model.objective import Objective
from qdot_lightning.fit.model.rate_matrices import has_hidden_states
from qdot_lightning.likelihood.branches import Branches, Chain, chain
from qdot_lightning.likelihood.observed import Observed
from qdot_lightning.likelihood.recursion import Recursion
from qdot_lightning.likelihood.smoothing import Filtered
from qdot_lightning.likelihood.state_space import StateSpace, state_space
from qdot_lightning.likelihood.white import SharedRecursion
from qdot_lightning.physics.detector import Detector
from qdot_lightning.physics.detector.noises import Amplifier, Drift, Noise
from qdot_lightning.physics.detector.sensor import Sensor
from qdot_lightning.progress import THREADS

_MAX_CELLS = 16  # A block is cut into at most so many cells for its response, since more change nothing.
_FOR_EVER = 1e12  # With a correlation time of so many blocks, a drift is a random walk.
_HEAD_START = 100  # At the start, the baseline is as uncertain as after so many blocks of drift.
_RELOCK = 0.01  # The variance of the baseline gains this share of each spike's square: see `StateSpace`.
_MOST_WITH_DETOURS = 4  # With more levels than this, two jumps within one sample have too many ways to go.
_ROWS = 64  # So many models go through the recursion at a time.
LANES = 8  # So many models advance in one narrow vector, and cost no more than one.
_WORTH_THREADS = 2**12  # From so many blocks on, threads share those models.
_NUDGE = 1e-5  # Over so small a change of its coordinates, a log-likelihood is a straight line.
_FEW_RATES = 4  # A backward pass pays for more rates than this,
_PIECE = 2**14  # and takes about so many blocks at a time.
# That pass blurs the ends of a segment, which widens the errors by some percent unless it has so many blocks. Only with
# so many levels is that worth the time saved.
_LONG_SEGMENT, _MANY_LEVELS = 8, 5
_WORTH_SHARING = 24  # From so many models on, it pays to compute their common densities once.
_MOST_SHARED = 2**18  # Densities are shared for at most so many blocks, since all are then held at once.


def objective_of(blocks: Observed, model: Model) -> Objective:
    """Return the log-likelihood of `blocks` as a function of the coordinates of `model`."""
    function = partial(_log_likelihoods, blocks, model)
    return Objective(function, len(blocks), model.scales.bounds, model.free, len(model.system.parameters))


def log_likelihoods(blocks: Observed, model: Model, rows: np.ndarray) -> np.ndarray:
    """Return the log-likelihood of each row of coordinates. One that cannot be computed counts as impossible."""
    return np.nan_to_num(_log_likelihoods(blocks, model, rows, 1)[0], nan=-np.inf)


def changes_of_dot(blocks: Observed, model: Model, rows: np.ndarray) -> np.ndarray:
    """Return what each row gains over `model`, from which it differs only in a rate between well resolved levels.

    Such a rate hardly changes what is believed of the detector's hidden values, so all rows share their densities.
    """
    rows = np.vstack([model.coordinates, rows])
    if len(blocks.starts):
        gains = log_likelihoods(blocks, model, rows)
        return gains[1:] - gains[0]
    dot, form = chain_and_state_space(model, rows[:1])
    own = Recursion(dot, form, narrow=True)
    shared = SharedRecursion(_chain(model, model.decode(rows)), np.float64)
    firsts = range(0, len(blocks), _PIECE)
    pieces = (Filtered.of(blocks[first : first + _PIECE], dot, form, own) for first in firsts)
    gains = np.sum([shared.advance_by(piece.densities.astype(float))[0] for piece in pieces], axis=0)
    return gains[1:] - gains[0]


def log_likelihood(blocks: Observed, model: Model) -> float:
    return float(_log_likelihoods(blocks, model, model.coordinates[None], 1)[0, 0])


def filtered(blocks: Observed, model: Model) -> Filtered:
    """Run the recursion forwards for one model, and keep its history for a backward pass."""
    dot, form = chain_and_state_space(model, model.coordinates[None])
    return Filtered.of(blocks, dot, form, Recursion(dot, form, narrow=True))


def _log_likelihoods(blocks: Observed, model: Model, rows: np.ndarray, segments: int) -> np.ndarray:
    """Return the log-likelihoods, (segments, rows), by the quickest of three ways that suits these rows."""
    detectors = rows[:, len(model.system.parameters) :]
    same_detector = (detectors == detectors[0]).all(axis=1)
    if segments == 1 and same_detector.all() and _may_share_densities(blocks, model, len(rows)):
        densities = filtered(blocks, model.at(rows[0])).densities.astype(float)
        return SharedRecursion(_chain(model, model.decode(rows)), np.float64).advance_by(densities)
    is_nudged = same_detector & (np.abs(rows - rows[0]).max(axis=1) < _NUDGE)
    if _backward_pass_pays(blocks, model, is_nudged, segments):
        return _with_nudged_rates(blocks, model, rows, is_nudged, segments)
    groups = (rows[first : first + _ROWS] for first in range(0, len(rows), _ROWS))
    recursions = (Recursion(*_fewest_branches(model, each), narrow=True) for each in groups)
    return np.hstack([each.advance(blocks, segments, _threads_for(blocks)) for each in recursions])


def _threads_for(blocks: Observed) -> int:
    return THREADS.get() if len(blocks) >= _WORTH_THREADS else 1


def _may_share_densities(blocks: Observed, model: Model, n_models: int) -> bool:
    """Return whether models that differ only in the dot are many, behind a detector with no hidden values."""
    if n_models < _WORTH_SHARING or model.parts:
        return False
    return len(blocks) <= _MOST_SHARED and not len(blocks.starts)


def _backward_pass_pays(blocks: Observed, model: Model, is_nudged: np.ndarray, segments: int) -> bool:
    """Return whether `_with_nudged_rates` suits the model, and is quicker than a lane for each nudged row."""
    n_rows, n_nudged = len(is_nudged), int(is_nudged.sum())
    if n_nudged <= _FEW_RATES or has_hidden_states(model.system):
        return False
    saves_a_vector = (n_rows - 1) // LANES > (n_rows - n_nudged) // LANES
    has_long_segments = len(blocks) >= _LONG_SEGMENT * segments
    return saves_a_vector and (has_long_segments or model.system.n_levels >= _MANY_LEVELS)


def _with_nudged_rates(
    blocks: Observed, model: Model, rows: np.ndarray, is_nudged: np.ndarray, segments: int
) -> np.ndarray:
    """Return the log-likelihoods in segments, if many rows differ from the first only by a nudge of the rates.

    Such a row needs no lane of its own. By Fisher's identity, it gains the change in the logarithm of each branch's
    probability, times how often that branch was taken. So one backward pass serves all the rates.
    """
    own, length = np.append(0, np.flatnonzero(~is_nudged)), -(-len(blocks) // segments)
    dot, form = _fewest_branches(model, rows)
    first, parts, taken = dot._replace(transfers=dot.transfers[:1]), [], []
    recursion = Recursion(dot, form, narrow=True).subset(own)
    for begin in range(0, len(blocks), piece := length * -(-_PIECE // length)):
        some = blocks[begin : begin + piece]
        history = np.empty((len(some), len(dot.trace) + len(dot.branches.source) + 1), dtype=np.float32)
        parts.append(recursion.advance(some, threads=_threads_for(some), history=history, length=length))
        by_block = Filtered(first, 0.0, history, some.starts, some.sets).probabilities()
        taken.append(np.add.reduceat(by_block, np.arange(0, len(some), length), dtype=float))
    logarithms = np.log(dot.transfers[:, :, 0, 0] + 1e-300)
    gains = np.vstack(parts)[:, :1] + np.vstack(taken) @ (logarithms - logarithms[0]).T
    gains[:, own] = np.vstack(parts)
    return gains


def _fewest_branches(model: Model, rows: np.ndarray) -> tuple[Chain, StateSpace]:
    """Return what `chain_and_state_space` does, but count a visit as a stay where no sample can tell them apart."""
    if not model.instant or "spikes" in model.parts:
        return chain_and_state_space(model, rows)
    values = model.decode(rows)
    dot = _chain(model, values)
    seen, branches = ~dot.branches.visits, _without_visits(dot.branches)
    transfers = np.einsum("ab,nbij->naij", dot.branches.same_ends[seen], dot.transfers)
    return dot._replace(branches=branches, transfers=transfers), state_space_of(model, values, branches)


@lru_cache(maxsize=16)
def _without_visits(branches: Branches) -> Branches:
    return Branches(*(levels[~branches.visits] for levels in branches.levels))


def chain_and_state_space(model: Model, rows: np.ndarray) -> tuple[Chain, StateSpace]:
    """Return the dot and the detector, for `rows` of coordinates, in the form that the recursion takes."""
    values = model.decode(rows)
    dot = _chain(model, values)
    return dot, state_space_of(model, values, dot.branches)


def state_space_of(
    model: Model, values: Values, branches: Branches, origin: np.ndarray | None = None
) -> StateSpace:
    """Return the model's detector for these `values` of its parameters. `origin` is as in `state_space`."""
    parts = [part for name, part in PARTS.items() if name in model.parts]
    cells = min(model.block_samples, _MAX_CELLS)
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
    noises: list[Noise] = [Amplifier(np.sqrt(after_response))]
    noises += [part.noise(values) for part in parts if part.noise]
    if any(part.moves_baseline for part in parts):
        noises.append(Drift(np.sqrt(values["drift_variance"][:, 0] * _FOR_EVER / 2), np.array([_FOR_EVER])))
    return Detector("fitted", sensor, response, tuple(noises))
