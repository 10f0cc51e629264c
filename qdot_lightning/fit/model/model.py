"""A dot and a detector as one vector of coordinates. Time is counted in blocks, and a step is near one."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike

from qdot_lightning.findings import NUMBERS
from qdot_lightning.fit.model.coordinates import Axes, Axis
from qdot_lightning.physics.presets import load_system
from qdot_lightning.physics.systems import System

UNEVEN = 1.6  # one level's variance over another's, from which it may hide something
SLOWEST = 1e-9  # rate a block
_FASTEST_SEEN, _FASTEST_HIDDEN = 3.0, 50.0  # the rate of leaving a level, and a state that shares its level
_EACH_LEVEL = {
    "step": Axis(-30.0, 30.0, None),  # its signal less that of level 0
    "contrast": Axis(1e-2, 1e2),  # its variance over that of level 0
}
# For a detector that counts: its mean count a sample, or its odds of reading 1. The figures above follow from it.
_BRIGHTNESS = Axis(1e-7, 1e7)
_IMPLIED = ("empty", "step", "noise", "contrast")
_EACH_STATE = {"odds": Axis(1e-3, 1e3)}  # of starting there and not in the first, if the start is free
_DETECTOR = {
    "empty": Axis(-1e3, 1e3, None),  # level 0 at the start of the trace
    "noise": Axis(1e-4, 1e3),  # white variance, as a geometric mean over the levels
    "response": Axis(1e-3, 200.0, 0.1),  # mean delay of one pole
    "sensor_odds": Axis(1e-3, 1e4, 0.03),  # white variance before the response over that after it
    "wander": Axis(0.0, 1e2, 1e-5),  # variance of correlated noise
    "wander_time": Axis(0.5, 1e3),  # and its correlation time
    "drift": Axis(0.0, 1.0, 1e-9),  # variance that the baseline gains in a block
    "offsets": Axis(0.0, 1e2, 1e-4),  # variance of the baseline from one pooled trace to the next
    "spike_probability": Axis(1e-7, 0.05),
    "spike_width": Axis(0.2, 1e2),
    # Spikes that look just like a dwell shorter than a block. With these free, such dwells stop counting.
    "blip_probability": Axis(0.0, 0.1, 1e-5),
}
# The parts of a detector that a trace may not need, with the values that they have when switched off.
EXTRAS = {
    "response": {"response": 1e-3, "sensor_odds": 1e-3},
    "wander": {"wander": 0.0, "wander_time": 10.0},
    "drift": {"drift": 0.0},
    "offsets": {"offsets": 0.0},
    "spikes": {"spike_probability": 1e-7, "spike_width": 1.0, "blip_probability": 0.0},
}


def all_joined(n_levels: int) -> np.ndarray:
    return ~np.eye(n_levels, dtype=bool)


def skeleton(joins: np.ndarray) -> System:
    """The rate matrix with one state a level, and a rate for each pair of levels that `joins` (K, K) marks."""
    return _skeleton(len(joins), tuple(map(tuple, np.argwhere(joins).tolist())))


@lru_cache(maxsize=32)
def _skeleton(n_levels: int, pairs: tuple[tuple[int, int], ...]) -> System:
    if n_levels == 2:
        return load_system("telegraph")
    ways = np.eye(n_levels, dtype=bool)
    ways[tuple(np.transpose(pairs))] = True
    return System(
        name=f"{NUMBERS[n_levels]}_levels",
        states={str(level): level for level in range(n_levels)},
        jumps={f"rate_{i}_{j}": {"from": i, "to": j} for i, j in pairs},
        start="steady" if np.linalg.matrix_power(ways, n_levels).all() else "free",
    )


def counts_jumps(system: System, name: str) -> bool:
    """Whether a parameter is a rate of leaving states that each have a level to themselves."""
    terms, levels = system.jumps.get(name), list(system.states.values())
    return terms is not None and all(levels.count(system.states[term["from"]]) == 1 for term in terms)


def is_direct(system: System, name: str) -> bool:
    """Whether a parameter is the only rate from one level to another, so that the trace counts its jumps."""

    def ways(parameter: str) -> set[tuple[int, int]]:
        return {(system.states[t["from"]], system.states[t["to"]]) for t in system.jumps.get(parameter, ())}

    own = ways(name)
    if not own or any(source == target for source, target in own) or system.hamiltonian:
        return False
    return not any(own & ways(other) for other in system.jumps if other != name)


def resolvable(system: System, name: str) -> Axis:
    """The values of a parameter that blocks can tell apart."""
    if name in system.hamiltonian:
        return Axis(SLOWEST, np.pi)
    return Axis(SLOWEST, _FASTEST_SEEN if counts_jumps(system, name) else _FASTEST_HIDDEN)


@lru_cache(maxsize=64)
def _layout(
    system: System, limits: tuple[Axis, ...] | None, free_start: bool, counting: bool
) -> tuple[dict[str, slice], Axes]:
    """Where each figure lies among the coordinates, and their axes."""
    counts = dict.fromkeys(_EACH_LEVEL, system.n_levels - 1)
    counts |= {"odds": (len(system.states) - 1) * free_start, "brightness": system.n_levels * counting}
    axes = list(limits or (resolvable(system, name) for name in system.parameters))
    places = {"rates": slice(0, len(axes))}
    for name, axis in (_EACH_LEVEL | _EACH_STATE | {"brightness": _BRIGHTNESS} | _DETECTOR).items():
        places[name] = slice(len(axes), len(axes) + counts.get(name, 1))
        axes += [axis] * counts.get(name, 1)
    return places, Axes(axes)


@dataclass(frozen=True)
class Model:
    """The system's parameters, called `rates` whatever they are, and then the detector's figures.

    A block is the mean of `average` samples, unless it is `instant`: the level at its end. `limits` replace the
    system's resolvable axes, and one with no width fixes its parameter. `counting` is as in `Readings`, and `span`
    is the mean length of pooled traces in samples.
    """

    system: System
    coordinates: np.ndarray
    extras: frozenset[str]
    average: int = 1
    instant: bool = False
    limits: tuple[Axis, ...] | None = None
    counting: str | None = None
    span: float | None = None
    held: tuple[str, ...] = ()  # figures that no fit moves

    @classmethod
    def of(
        cls,
        system: System,
        figures: Mapping[str, ArrayLike],
        extras: frozenset[str] = frozenset(),
        average: int = 1,
        counting: str | None = None,
        span: float | None = None,
    ) -> "Model":
        return cls(system, np.empty(0), extras, average, counting=counting, span=span)._with(figures)

    def _with(self, figures: Mapping[str, ArrayLike]) -> "Model":
        places, axes = self._layout
        given: dict[str, ArrayLike] = {"contrast": 1.0, "odds": 1.0, "brightness": 1.0, **figures}
        for extra in EXTRAS.keys() - self.extras:
            given |= EXTRAS[extra]
        values = np.empty(len(axes.low))
        for name, place in places.items():
            values[place] = given[name]
        return self.at(axes.encode(values))

    @cached_property
    def _layout(self) -> tuple[dict[str, slice], Axes]:
        return _layout(self.system, self.limits, self.has_free_start, bool(self.counting))

    @property
    def has_free_start(self) -> bool:
        """Pooled traces may each begin with a reset, so a steady start is not taken for granted."""
        return self.system.start == "free" or (self.system.start == "steady" and self.span is not None)

    @property
    def possible_extras(self) -> frozenset[str]:
        return frozenset(() if self.counting else EXTRAS.keys() - (set() if self.span else {"offsets"}))

    @property
    def axes(self) -> Axes:
        return self._layout[1]

    @property
    def free(self) -> np.ndarray:
        """The indices of the coordinates that a fit moves; the system's come first."""
        moves = self.axes.low < self.axes.high
        idle = [name for extra in EXTRAS.keys() - self.extras for name in EXTRAS[extra]]
        for name in [*idle, *self.held, *(_IMPLIED if self.counting else ())]:
            moves[self._layout[0][name]] = False
        return np.flatnonzero(moves)

    def indices(self, figure: str) -> np.ndarray:
        return np.arange(len(self.coordinates))[self._layout[0][figure]]

    def decode(self, coordinates: np.ndarray) -> dict[str, np.ndarray]:
        """Each figure by name, (..., how many of it), for coordinates of shape (..., all)."""
        values = self.axes.decode(coordinates)
        figures = {name: values[..., place] for name, place in self._layout[0].items()}
        if self.counting:
            odds = figures["brightness"] * (self.counting == "binary")
            means = figures["brightness"] / (1 + odds)
            noise = np.mean(means / (1 + odds), axis=-1, keepdims=True) / self.average
            figures |= {"empty": means[..., :1], "step": means[..., 1:] - means[..., :1], "noise": noise}
        return figures

    @cached_property
    def figures(self) -> dict[str, np.ndarray]:
        return self.decode(self.coordinates)

    @cached_property
    def values(self) -> dict[str, float]:
        """The figures that all levels share."""
        return {name: self.figures[name].item() for name in _DETECTOR}

    @property
    def rates(self) -> np.ndarray:
        return self.figures["rates"]

    @property
    def heights(self) -> np.ndarray:
        """Each level's signal less that of level 0."""
        return np.append(0.0, self.figures["step"])

    @property
    def variances(self) -> np.ndarray:
        """Of each level's white noise."""
        contrast = np.append(1.0, self.figures["contrast"])
        return self.values["noise"] * contrast / np.exp(np.log(contrast).mean())

    @property
    def step(self) -> float:
        """The least distance between two levels."""
        return float(np.diff(np.sort(self.heights)).min())

    @cached_property
    def traffic(self) -> tuple[np.ndarray, np.ndarray]:
        """The share of time at each level, and the rates from level i to level j."""
        shares, rates = self.traffic_at(self.coordinates[None])
        return shares[0], rates[0]

    def traffic_at(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same for rows of coordinates: in the long run, or within a pooled trace."""
        figures, equation = self.decode(rows), self.system.equation
        generator = equation.generator(figures["rates"])
        if self.span is None:
            return equation.occupations_and_rates(generator, equation.long_run(generator))
        start = self.start(figures) if self.has_free_start else equation.start(generator)
        return equation.occupations_and_rates(
            generator, equation.mean_over(generator, start, self.span / self.average)
        )

    def start(self, figures: dict[str, np.ndarray]) -> np.ndarray:
        """The dot's coordinates at a free start, for rows of figures."""
        odds = np.insert(figures["odds"], 0, 1.0, axis=-1)
        return odds / odds.sum(axis=-1, keepdims=True) @ self.system.equation.populations

    @property
    def mean_dwells(self) -> np.ndarray:
        """At each level, in blocks."""
        return 1 / np.maximum(self.traffic[1].sum(axis=1), SLOWEST)

    @property
    def cycle(self) -> float:
        """The blocks that it takes to visit each level once: with two, for an electron to come and go."""
        return float(self.mean_dwells.sum())

    @property
    def resolution(self) -> float:
        """The shortest time that the blocks and the response let through."""
        return max(self.values["response"], 1.0)

    @property
    def fastest_exit(self) -> float:
        """The greatest rate at which any state is left for another level."""
        equation = self.system.equation
        generator = equation.generator(self.rates)
        return float((equation.trace @ (generator - equation.within_levels(generator))[0]).max())

    @property
    def frequency(self) -> float:
        """The fastest oscillation within a level, in rad a block."""
        equation = self.system.equation
        driven = self.rates * (np.arange(len(self.rates)) < len(self.system.hamiltonian))
        return float(np.linalg.norm(equation.generator(driven)[0], 2))

    def survival(self, level: int, times: np.ndarray) -> np.ndarray:
        """The probability that a dwell at this level outlasts each of `times`."""
        return self.system.equation.survival(self.rates, level, times)

    def at(self, coordinates: np.ndarray) -> "Model":
        return replace(self, coordinates=coordinates)

    def changed(self, **figures: ArrayLike) -> "Model":
        return self._with(self.figures | figures)

    def keeping(self, extras: frozenset[str], **figures: ArrayLike) -> "Model":
        return replace(self, extras=extras)._with(self.figures | figures)

    def allowing_drift(self, steady_blocks: int) -> "Model":
        """With a drift just too slow to have shown in the first `steady_blocks`: it may show in the rest."""
        if "drift" in self.extras or self.counting:
            return self
        return self.keeping(self.extras | {"drift"}, drift=self.values["noise"] / steady_blocks**2)

    def of_system(self, system: System, rates: ArrayLike, limits: tuple[Axis, ...] | None = None) -> "Model":
        """Another dot behind the same detector."""
        return replace(self, system=system, limits=limits)._with(
            {**self.figures, "rates": rates, "odds": 1.0}
        )

    def swapped(self) -> "Model":
        """A skeleton's model of the same signal, with the levels numbered from the other end."""
        joins, rates = self.system.equation.joins[::-1, ::-1], self.traffic[1][::-1, ::-1]
        heights, variances = self.heights[::-1], np.append(1.0, self.figures["contrast"])[::-1]
        return self.of_system(skeleton(joins), rates[joins]).changed(
            empty=self.values["empty"] + heights[0],
            step=heights[1:] - heights[0],
            contrast=variances[1:] / variances[0],
            brightness=self.figures["brightness"][::-1],
        )

    def in_units(self, shift: float, factor: float) -> "Model":
        """For the signal shift + factor · this one."""
        v = self.figures
        scaled = {name: v[name] * factor for name in ("step", "spike_width")}
        scaled |= {name: v[name] * factor**2 for name in ("noise", "wander", "drift", "offsets")}
        return self.changed(empty=shift + factor * v["empty"], **scaled)

    def in_blocks_of(self, average: int) -> "Model":
        """The same signal in blocks of another length."""
        v, factor = self.figures, average / self.average
        growing = ("rates", "drift", "spike_probability", "blip_probability")
        shrinking = ("noise", "response", "wander_time", "spike_width")
        scaled = {name: v[name] * factor for name in growing} | {name: v[name] / factor for name in shrinking}
        limits = self.limits and tuple(axis.times(factor) for axis in self.limits)
        return replace(self, average=average, instant=False, limits=limits)._with(v | scaled)
