"""An experiment's model is one vector of coordinates: the unknowns, the start, each stage's sensor and the detector."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from qdot_lightning.fit.experiment.design import Blocked, Chunk, Design
from qdot_lightning.fit.model.coordinates import Scale, Scales, arranged
from qdot_lightning.fit.model.detector_parts import Values
from qdot_lightning.fit.model.likelihood import LANES, has_detours, state_space_of
from qdot_lightning.fit.model.model import Model
from qdot_lightning.fit.model.objective import Objective
from qdot_lightning.likelihood.branches import Chain, chain_of
from qdot_lightning.likelihood.recursion import Recursion
from qdot_lightning.likelihood.state_space import StateSpace
from qdot_lightning.physics.stages import stage_entries
from qdot_lightning.physics.systems import System
from qdot_lightning.physics.threads import thread_map

FASTEST = 50.0  # A law may give any rate, but beyond so many jumps a block all look alike.
_SLOWEST = 1e-30  # A jump is never quite impossible, so that the likelihood keeps a slope.
# Even a jump that the system forbids has this rate a block. A trace that shows one can then still be decoded.
_FORBIDDEN = 1e-13
_ROWS = 48  # So many models go through the recursion at a time.

# These parameters stand between the unknowns and the detector's. Each is a vector.
_SCALES = {
    # These factors multiply the system's parameters, so that a bin of the traces can depart from the law.
    "factors": Scale(0.0, 1e9, 0.01),
    # Each state has this weight at the start of a trace. Beside them, a steady start has the weight 1.
    "start_weights": Scale(0.0, 1e3, 0.01),
    # In each stage, the sensor has this shift, this factor on its step, and this factor on its white variance.
    "shifts": Scale(-1e3, 1e3, None),
    "gains": Scale(0.02, 50.0),
    "noises": Scale(1e-2, 1e2),
    # The logarithm of the step has this slope and this curvature along the groups' positions.
    "gain_trend": Scale(-3.0, 3.0, None),
}


@dataclass(frozen=True)
class Unknowns:
    """Each of these `names` is its `unit` times a number on its scale. Rates are in 1/s, whatever the blocks."""

    names: tuple[str, ...]
    units: np.ndarray
    scales: tuple[Scale, ...]


@dataclass(frozen=True, eq=False)
class ExperimentModel:
    """An `ExperimentModel` gives the recursion a set of matrices for each stage of each group.

    Attributes:
        system: The dot, with its laws and stages.
        design: The conditions and the stages.
        unknowns: What the system leaves to the fit.
        own: The coordinates that come before those of the detector.
        detector: The detector in the clearest stage, with a rate matrix of typical rates standing in for the dot.
        clearest: The number of that stage.
        unseen: The stages in which the survey found no jumps.
        occupations: The rough share of each level in each set, (groups, stages, levels).
        group_factors: Further factors on the system's parameters in each group, (groups, parameters), which stay put.
        extras: Which of "factors", "start_weights" and "gain_trend" a fit moves.
        threads: How many threads share the work.
    """

    system: System
    design: Design
    unknowns: Unknowns
    own: np.ndarray
    detector: Model
    clearest: int
    unseen: tuple[int, ...]
    occupations: np.ndarray
    group_factors: np.ndarray
    extras: frozenset[str]
    threads: int = 1

    @cached_property
    def _arrangement(self) -> tuple[dict[str, slice], Scales]:
        lengths = {
            "factors": len(self.system.parameters),
            "start_weights": len(self.system.states),
            "gain_trend": 2,
        }
        others = {name: [scale] * lengths.get(name, self.design.n_stages) for name, scale in _SCALES.items()}
        return arranged({"unknowns": self.unknowns.scales, **others})

    @property
    def scales(self) -> Scales:
        """Return the scales of the coordinates in `own`."""
        return self._arrangement[1]

    @property
    def coordinates(self) -> np.ndarray:
        return np.concatenate([self.own, self.detector.coordinates])

    def indices(self, *names: str) -> np.ndarray:
        return np.concatenate([np.arange(len(self.own))[self._arrangement[0][name]] for name in names])

    @property
    def free(self) -> np.ndarray:
        moves = self.scales.low < self.scales.high
        for name in {"factors", "start_weights", "gain_trend"} - self.extras:
            moves[self.indices(name)] = False
        moves[self.indices("shifts", "gains", "noises").reshape(3, -1)[:, self.clearest]] = False
        if self.has_free_start:  # Only the ratios of the weights count.
            moves[self.indices("start_weights")[0]] = False
        return np.concatenate([np.flatnonzero(moves), self.free_in_detector])

    @property
    def free_in_detector(self) -> np.ndarray:
        """Return the indices, among all the coordinates, of those of the detector that a fit moves."""
        return len(self.own) + self.detector.free

    @property
    def has_free_start(self) -> bool:
        return self.system.start == "free"

    @property
    def block_s(self) -> float:
        return self.design.step_s * self.detector.block_samples

    def decode(self, rows: np.ndarray) -> Values:
        """Return the parameters in `own` by name, for `rows` of coordinates. Unknowns have their declared units."""
        vectors = self.scales.decode(rows[..., : len(self.own)])
        values = {name: vectors[..., where] for name, where in self._arrangement[0].items()}
        return values | {"unknowns": values["unknowns"] * self.unknowns.units}

    @cached_property
    def values(self) -> Values:
        return self.decode(self.own)

    def at(self, coordinates: np.ndarray) -> "ExperimentModel":
        own, detector = np.split(coordinates, [len(self.own)])
        return replace(self, own=own, detector=self.detector.at(detector))

    def with_values(self, values: Mapping[str, Any]) -> "ExperimentModel":
        """Return the model with these `values` of all parameters in `own`. A single number serves a whole vector."""
        vector = np.empty(len(self.scales.low))
        for name, where in self._arrangement[0].items():
            vector[where] = values[name] / (self.unknowns.units if name == "unknowns" else 1)
        return replace(self, own=self.scales.encode(vector))

    def theta_per_s(self, values: Values, groups: np.ndarray) -> np.ndarray:
        """Return the system's parameters in each of the `groups`, (rows, groups, parameters)."""
        given = {name: values["unknowns"][:, [place]] for place, name in enumerate(self.unknowns.names)}
        given |= {name: column[None, groups] for name, column in self.design.conditions.items()}
        by_law = self.system.formulas.theta_per_s(given)
        return by_law * values["factors"][:, None] * self.group_factors[groups]

    def generators(self, values: Values, groups: np.ndarray) -> np.ndarray:
        """Return G in 1/block, (rows · groups, stages, D, D)."""
        theta = bounded(self.system, self.theta_per_s(values, groups) * self.block_s)
        equation = self.system.equation
        anywhere = np.outer(equation.trace, equation.trace) - equation.trace.sum() * np.diag(equation.trace)
        return equation.stage_generators(theta.reshape(-1, theta.shape[2])) + _FORBIDDEN * anywhere

    def entries(self, values: Values, groups: np.ndarray, generators: np.ndarray) -> np.ndarray:
        """Return x at the beginning of each stage, (rows · groups, stages, D)."""
        equation, n_rows = self.system.equation, len(values["factors"])
        durations = np.tile(self.design.durations_s[groups] / self.block_s, (n_rows, 1))
        start = np.repeat(values["start_weights"] @ equation.populations, len(groups), axis=0)
        if not self.has_free_start:
            start = start + stage_entries(equation, generators, durations)[:, 0]
        return stage_entries(equation, generators, durations, start / (start @ equation.trace)[:, None])

    def sensors(self, rows: np.ndarray, groups: np.ndarray) -> Values:
        """Return the detector's parameters in each stage of each of the `groups`, each as (rows · sets, its length)."""
        values, shape = self.decode(rows), (len(rows), len(groups), self.design.n_stages)
        detector = self.detector.decode(rows[:, len(self.own) :])
        sets = {name: each[:, None, None] for name, each in detector.items()}
        position = self.design.group_positions[groups]
        trend = np.exp(values["gain_trend"] @ [position, position**2 - 1 / 3])[:, :, None, None]
        steady_offsets = sets["level_offsets"] * values["gains"][:, None, :, None]
        # The survey took the step for steady, so the offset that it found suits a piece's mean signal at any gain.
        pivot = np.sum(steady_offsets * self.occupations[groups, :, 1:], axis=3, keepdims=True)
        sets["baseline"] = sets["baseline"] + values["shifts"][:, None, :, None] + (1 - trend) * pivot
        sets["level_offsets"] = steady_offsets * trend
        sets["white_variance"] = sets["white_variance"] * values["noises"][:, None, :, None]
        count = int(np.prod(shape))
        return {
            name: np.broadcast_to(each, (*shape, each.shape[3])).reshape(count, each.shape[3])
            for name, each in sets.items()
        }

    def chain_and_state_space(self, rows: np.ndarray, groups: np.ndarray) -> tuple[Chain, StateSpace]:
        """Return the dot and the detector, with the sets of these `groups`, in the form that the recursion takes."""
        n_stages, values = self.design.n_stages, self.decode(rows)
        n_sets, generators = len(groups) * n_stages, self.generators(values, groups)
        entries = self.entries(values, groups, generators)
        # Unless the step has a trend, all groups have the same sensors.
        sensor_groups = groups if "gain_trend" in self.extras else groups[:1]
        sensors, n_sensors = self.sensors(rows, sensor_groups), len(sensor_groups) * n_stages
        blips = np.repeat(sensors["blip_probability"][::n_sensors, 0], n_sets)
        flat = generators.reshape(-1, *generators.shape[2:])
        starts = entries.reshape(len(flat), -1)
        dot = chain_of(self.system.equation, flat, blips, starts, has_detours(self.detector))
        origin = np.repeat(sensors["baseline"][::n_sensors], n_sensors, axis=0)
        form = state_space_of(self.detector, sensors, dot.branches, origin).in_sets_of(n_sensors)
        if n_sensors not in (1, n_sets):
            by_stage = form.mean, form.covariance, form.start_mean
            mean, covariance, start_mean = (np.concatenate([each] * len(groups), axis=1) for each in by_stage)
            form = form._replace(mean=mean, covariance=covariance, start_mean=start_mean)
        return dot.in_sets_of(n_sets), form


def bounded(system: System, theta: np.ndarray) -> np.ndarray:
    """Bring parameters in 1/block within the range that the likelihood can take. NaN counts as the fastest."""
    least = np.where(np.arange(theta.shape[-1]) < len(system.hamiltonian), -FASTEST, _SLOWEST)
    return np.clip(np.nan_to_num(theta, nan=FASTEST), least, FASTEST)


def objective_for(data: Blocked, model: ExperimentModel) -> Objective:
    """Return the log-likelihood of all chosen traces as a function of the coordinates of `model`."""
    bounds = np.hstack([model.scales.bounds, model.detector.scales.bounds])
    function = partial(_log_likelihoods, data, model)
    return Objective(function, len(data), bounds, model.free, len(model.unknowns.names))


def total_log_likelihood(data: Blocked, model: ExperimentModel) -> float:
    return total_log_likelihoods(data, model, model.coordinates[None])[0]


def total_log_likelihoods(data: Blocked, model: ExperimentModel, rows: np.ndarray) -> np.ndarray:
    """Return the log-likelihood of each row of coordinates. One that cannot be computed counts as impossible."""
    return np.nan_to_num(_log_likelihoods(data, model, rows, 1)[0], nan=-np.inf)


def _suits_narrow(n_models: int) -> bool:
    """Return whether so many models would leave the last wide vector of the recursion at least half empty."""
    return -(-n_models // LANES) % 2 == 1


def _log_likelihoods(data: Blocked, model: ExperimentModel, rows: np.ndarray, segments: int) -> np.ndarray:
    share = segments / len(data)

    def of_chunk(chunk: Chunk) -> np.ndarray:
        batches = (rows[first : first + _ROWS] for first in range(0, len(rows), _ROWS))
        recursions = (
            Recursion(*model.chain_and_state_space(each, chunk.groups), narrow=_suits_narrow(len(each)))
            for each in batches
        )
        own_segments = max(1, round(share * len(chunk.blocks)))
        return np.hstack([each.advance(chunk.blocks, own_segments) for each in recursions])

    parts = np.concatenate(thread_map(of_chunk, data.chunks, model.threads))
    return parts.sum(axis=0, keepdims=True) if segments == 1 else parts
