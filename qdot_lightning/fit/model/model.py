"""A model is a dot and a detector as one vector of coordinates. Time is counted in blocks, and a step is near 1."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike

from qdot_lightning.fit.model.coordinates import Scale, Scales, arranged
from qdot_lightning.fit.model.detector_parts import PARTS, ModelParameter, Values
from qdot_lightning.fit.model.rate_matrices import SLOWEST, exit_rates, rate_matrix, resolvable_scale
from qdot_lightning.fit.samples.kinds import GAUSSIAN, SampleKind
from qdot_lightning.physics.systems import System

FAINT = 3.0  # Levels with a smaller `separation` than this are barely resolved,
MIN_SEPARATION = 2.0  # and with a smaller one than this no single jump can be made out.
UNEVEN_NOISE = 1.6  # A level with so many times the variance of another may hide jumps or a further level.

# These parameters follow the system's own, "theta". Each is a vector, whose length `_arrangement` gives.
_VECTORS = {
    # For each level from 1 on, this is its signal less that of level 0.
    "level_offsets": ModelParameter(Scale(-30.0, 30.0, None), gain_power=1),
    # For each level from 1 on, this is its white variance over that of level 0.
    "variance_ratios": ModelParameter(Scale(1e-2, 1e2)),
    # If the start is free, these are the odds of starting in each further state rather than in the first.
    "start_odds": ModelParameter(Scale(1e-3, 1e3)),
    # For counted samples, each level's brightness sets its signal and its noise: see `SampleKind`.
    "brightness": ModelParameter(Scale(1e-7, 1e7)),
}
_SCALARS = {
    # This is the signal of level 0 at the start of the trace.
    "baseline": ModelParameter(Scale(-1e3, 1e3, None), gain_power=1),
    # This is the variance of the white noise, as a geometric mean over the levels.
    "white_variance": ModelParameter(Scale(1e-4, 1e3), gain_power=2, block_power=-1),
    **{name: parameter for part in PARTS.values() for name, parameter in part.parameters.items()},
}
_PARAMETERS = _VECTORS | _SCALARS
_SET_BY_BRIGHTNESS = ("baseline", "level_offsets", "white_variance", "variance_ratios")


@lru_cache(maxsize=64)
def _arrangement(
    system: System, theta_scales: tuple[Scale, ...] | None, free_start: bool, analogue: bool
) -> tuple[dict[str, slice], Scales]:
    """Return where each parameter lies among the coordinates, and the scales of all the coordinates."""
    lengths = {
        "level_offsets": system.n_levels - 1,
        "variance_ratios": system.n_levels - 1,
        "start_odds": len(system.states) - 1 if free_start else 0,
        "brightness": 0 if analogue else system.n_levels,
    }
    theta = theta_scales or [resolvable_scale(system, name) for name in system.parameters]
    others = {name: [parameter.scale] * lengths.get(name, 1) for name, parameter in _PARAMETERS.items()}
    return arranged({"theta": theta, **others})


@cache
def _switched_off(parts: frozenset[str]) -> dict[str, float]:
    """Return the parameters of all parts other than these, with the values that they have while switched off."""
    idle = (part for name, part in PARTS.items() if name not in parts)
    return {name: parameter.off for part in idle for name, parameter in part.parameters.items()}


@dataclass(frozen=True)
class Model:
    """A model's coordinates hold the system's parameters, θ, and then those of the detector.

    Attributes:
        system: The dot.
        coordinates: Those of all parameters, also of the parts that are switched off.
        parts: The names of the detector's parts that are switched on.
        block_samples: The length of a block.
        instant: Whether a block shows the level at its end, and not the mean over it.
        theta_scales: If given, they replace the resolvable ranges of θ. One with no width fixes its parameter.
        kind: The kind of the samples.
        mean_trace_samples: The mean length of pooled traces, or None for a single trace.
        held: The names of parameters that no fit moves.
    """

    system: System
    coordinates: np.ndarray
    parts: frozenset[str]
    block_samples: int = 1
    instant: bool = False
    theta_scales: tuple[Scale, ...] | None = None
    kind: SampleKind = GAUSSIAN
    mean_trace_samples: float | None = None
    held: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        system: System,
        values: Mapping[str, ArrayLike],
        parts: frozenset[str] = frozenset(),
        block_samples: int = 1,
        kind: SampleKind = GAUSSIAN,
        mean_trace_samples: float | None = None,
    ) -> "Model":
        """Make a model from the `values` of its parameters, by name. The ratios and the odds are 1 unless given."""
        empty = cls(
            system, np.empty(0), parts, block_samples, kind=kind, mean_trace_samples=mean_trace_samples
        )
        return empty._encoded(values)

    def _encoded(self, values: Mapping[str, ArrayLike]) -> "Model":
        given: dict[str, ArrayLike] = {"variance_ratios": 1.0, "start_odds": 1.0, "brightness": 1.0, **values}
        given |= _switched_off(self.parts)
        vector = np.empty(len(self.scales.low))
        for name, where in self._slices.items():
            vector[where] = given[name]
        return self.at(self.scales.encode(vector))

    # The properties from here on say how the coordinates are arranged.

    @cached_property
    def _arrangement(self) -> tuple[dict[str, slice], Scales]:
        return _arrangement(self.system, self.theta_scales, self.has_free_start, self.kind.analogue)

    @property
    def _slices(self) -> dict[str, slice]:
        return self._arrangement[0]

    @property
    def scales(self) -> Scales:
        return self._arrangement[1]

    @property
    def pooled(self) -> bool:
        return self.mean_trace_samples is not None

    @property
    def has_free_start(self) -> bool:
        """Return whether the start is fitted. Pooled traces may each begin with a reset, so theirs is never steady."""
        return self.system.start == "free" or (self.system.start == "steady" and self.pooled)

    @property
    def possible_parts(self) -> frozenset[str]:
        if not self.kind.analogue:
            return frozenset()
        return frozenset(name for name, part in PARTS.items() if self.pooled or not part.only_if_pooled)

    @property
    def free(self) -> np.ndarray:
        """Return the indices of the coordinates that a fit moves. Those of θ come first."""
        moves = self.scales.low < self.scales.high
        implied = () if self.kind.analogue else _SET_BY_BRIGHTNESS
        for name in (*_switched_off(self.parts), *self.held, *implied):
            moves[self._slices[name]] = False
        return np.flatnonzero(moves)

    def indices(self, *names: str) -> np.ndarray:
        """Return the indices of the coordinates of these parameters."""
        return np.concatenate([np.arange(len(self.coordinates))[self._slices[name]] for name in names])

    def decode(self, rows: np.ndarray) -> Values:
        """Return each parameter by name, with the shape (..., its length), for `rows` of coordinates."""
        vectors = self.scales.decode(rows)
        values = {name: vectors[..., where] for name, where in self._slices.items()}
        return values | self.kind.implied(values["brightness"], self.block_samples)

    # The properties from here on give the values at the model's own coordinates, and what follows from them.

    @cached_property
    def values(self) -> Values:
        return self.decode(self.coordinates)

    @cached_property
    def detector(self) -> dict[str, float]:
        """Return the parameters that all levels share, as plain numbers."""
        return {name: self.values[name].item() for name in _SCALARS}

    @property
    def theta(self) -> np.ndarray:
        """Return the system's parameters, in 1/block."""
        return self.values["theta"]

    @property
    def level_offsets(self) -> np.ndarray:
        """Return each level's signal less that of level 0."""
        return np.append(0.0, self.values["level_offsets"])

    @property
    def variances(self) -> np.ndarray:
        """Return the variance of each level's white noise."""
        ratios = np.append(1.0, self.values["variance_ratios"])
        return self.detector["white_variance"] * ratios / np.exp(np.log(ratios).mean())

    @property
    def step(self) -> float:
        """Return the least distance between two levels."""
        return float(np.diff(np.sort(self.level_offsets)).min())

    @cached_property
    def _occupations_and_rates(self) -> tuple[np.ndarray, np.ndarray]:
        return self.occupations_and_rates(self.coordinates[None])

    @property
    def occupations(self) -> np.ndarray:
        """Return the share of the time that the dot spends at each level."""
        return self._occupations_and_rates[0][0]

    @property
    def level_rates(self) -> np.ndarray:
        """Return the rates from level i to level j, in 1/block."""
        return self._occupations_and_rates[1][0]

    def occupations_and_rates(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return `occupations` and `level_rates` for `rows` of coordinates: in the long run, or in a pooled trace."""
        values, equation = self.decode(rows), self.system.equation
        generator = equation.generator(values["theta"])
        if self.mean_trace_samples is None:
            return equation.occupations_and_rates(generator, equation.long_run(generator))
        start = self.free_start(values) if self.has_free_start else equation.start(generator)
        mean = equation.mean_over(generator, start, self.mean_trace_samples / self.block_samples)
        return equation.occupations_and_rates(generator, mean)

    def free_start(self, values: Values) -> np.ndarray:
        """Return the state vector of the master equation at a free start, for these `values` of the parameters."""
        odds = np.insert(values["start_odds"], 0, 1.0, axis=-1)
        return odds / odds.sum(axis=-1, keepdims=True) @ self.system.equation.populations

    @property
    def mean_dwells(self) -> np.ndarray:
        """Return the mean dwell time at each level, in blocks."""
        return 1 / np.maximum(self.level_rates.sum(axis=1), SLOWEST)

    @property
    def cycle(self) -> float:
        """Return the blocks that it takes to visit each level once. With two levels, an electron comes and goes."""
        return float(self.mean_dwells.sum())

    @property
    def separation(self) -> float:
        """Return the least step between neighbouring levels, over the noise in the mean of their shorter dwell."""
        detector, order = self.detector, np.argsort(self.level_offsets)
        dwell = np.minimum(self.mean_dwells[order[1:]], self.mean_dwells[order[:-1]])
        dwell = np.maximum(dwell, self.instant)  # An instant shows the whole step, however brief the dwell.
        correlated = detector["correlated_variance"] / (1 + dwell / (2 * detector["correlation_time"]))
        variance = detector["white_variance"] / dwell + correlated + detector["drift_variance"] * dwell / 3
        return float(np.min(np.diff(self.level_offsets[order]) / np.sqrt(variance)))

    @property
    def is_too_faint_to_decode(self) -> bool:
        """Return whether no single jump can be made out, so that the likeliest level is often the wrong one."""
        return self.separation < MIN_SEPARATION

    @property
    def has_slow_noise(self) -> bool:
        return bool(self.parts & {"correlated_noise", "drift"})

    @property
    def resolution(self) -> float:
        """Return the shortest time, in blocks, that the blocks and the response let through."""
        return max(self.detector["response_delay"], 1.0)

    @property
    def exit_rates(self) -> np.ndarray:
        """Return the rate at which each state is left for another level, in 1/block."""
        return exit_rates(self.system, self.system.equation.generator(self.theta)[0])

    @property
    def frequency(self) -> float:
        """Return the fastest oscillation within a level, in rad/block."""
        energies = self.theta * (np.arange(len(self.theta)) < len(self.system.hamiltonian))
        return float(np.linalg.norm(self.system.equation.generator(energies)[0], 2))

    def survival(self, level: int, times: np.ndarray) -> np.ndarray:
        """Return the probability that a dwell at this level outlasts each of `times`."""
        return self.system.equation.survival(self.theta, level, times)

    # The methods from here on return other models.

    def at(self, coordinates: np.ndarray) -> "Model":
        return replace(self, coordinates=coordinates)

    def changed(self, **values: ArrayLike) -> "Model":
        return self._encoded(self.values | values)

    def with_parts(self, parts: frozenset[str], **values: ArrayLike) -> "Model":
        """Return the model with just these `parts` switched on, and with any changed `values`."""
        return replace(self, parts=parts)._encoded(self.values | values)

    def allowing_drift(self, steady_blocks: int) -> "Model":
        """Add a drift that is just too slow to have shown in the first `steady_blocks`, since it may show later."""
        if "drift" in self.parts or "drift" not in self.possible_parts:
            return self
        variance = self.detector["white_variance"] / steady_blocks**2
        return self.with_parts(self.parts | {"drift"}, drift_variance=variance)

    def with_system(
        self, system: System, theta: ArrayLike, scales: tuple[Scale, ...] | None = None
    ) -> "Model":
        """Return another dot behind the same detector."""
        other = replace(self, system=system, theta_scales=scales)
        return other._encoded({**self.values, "theta": theta, "start_odds": 1.0})

    def with_levels_reversed(self) -> "Model":
        """Return a rate matrix's model of the same signal, with the levels numbered from the other end."""
        joins, rates = self.system.equation.joins[::-1, ::-1], self.level_rates[::-1, ::-1]
        offsets, variances = self.level_offsets[::-1], np.append(1.0, self.values["variance_ratios"])[::-1]
        return self.with_system(rate_matrix(joins), rates[joins]).changed(
            baseline=self.detector["baseline"] + offsets[0],
            level_offsets=offsets[1:] - offsets[0],
            variance_ratios=variances[1:] / variances[0],
            brightness=self.values["brightness"][::-1],
        )

    def in_units(self, shift: float, gain: float) -> "Model":
        """Return the model of the signal `shift` + `gain` · this one's signal."""
        scaled = {name: self.values[name] * gain**each.gain_power for name, each in _PARAMETERS.items()}
        return self.changed(**scaled | {"baseline": shift + scaled["baseline"]})

    def in_blocks_of(self, block_samples: int) -> "Model":
        """Return the model of the same signal in blocks of another length."""
        factor = block_samples / self.block_samples
        scaled = {"theta": self.theta * factor}
        for name, parameter in _PARAMETERS.items():
            value, power = self.values[name], parameter.block_power
            scaled[name] = value * factor**power if power >= 0 else value / factor**-power
        scales = self.theta_scales and tuple(scale.times(factor) for scale in self.theta_scales)
        return replace(self, block_samples=block_samples, instant=False, theta_scales=scales)._encoded(scaled)
