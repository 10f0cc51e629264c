"""The simulator joins a system, a prior and a detector, and makes labelled traces on demand."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from qdot_lightning import checks
from qdot_lightning.errors import QdotError
from qdot_lightning.physics.back_action import sensed_currents
from qdot_lightning.physics.detector import Detector
from qdot_lightning.physics.jumps import Paths, sample_paths
from qdot_lightning.physics.presets import system_from_config
from qdot_lightning.physics.priors import Prior
from qdot_lightning.physics.randomness import Purpose, Streams
from qdot_lightning.physics.sequences import sample_sequences
from qdot_lightning.physics.systems import MAX_LEVELS, System
from qdot_lightning.physics.threads import thread_map
from qdot_lightning.units import format_si

# A longer trace than this is refused, since its duration is probably in the wrong unit.
MAX_SAMPLES = 10**9
# A thread simulates about so many samples at a time, which is enough to hide the cost of the Python around the kernels.
_PART_SAMPLES = 2**21


@dataclass(frozen=True)
class Simulation:
    """A `Simulation` holds simulated traces with their true parameters and paths.

    Attributes:
        traces: This is the current in nA, or the clicks in each bin, as float32 with the shape (traces, samples).
        parameters: These are the true values in MHz, with the shape (traces, parameters).
        parameter_names: These name the columns of `parameters`.
        dt_us: This is the time step in µs.
        clicks_us: If the system has detected jumps, this lists the times of each trace's clicks in µs.
    """

    traces: np.ndarray
    parameters: np.ndarray
    parameter_names: tuple[str, ...]
    dt_us: float
    _parts: list[Paths]
    clicks_us: list[np.ndarray] | None = None
    # Under back-action, these are the sensor's own current with the warm-up, and the conditioned mean level.
    _sensed: np.ndarray | None = None
    _conditioned: np.ndarray | None = None

    @cached_property
    def paths(self) -> Paths:
        """Return the true jump times. They are joined only on demand, since threads cannot share that work.

        For clicks, the level is the parity of the number of detected jumps.
        """
        if self._sensed is not None:
            raise QdotError("a dot whose levels are coupled is in both at once, and so has no jump times")
        if not self._parts:
            raise QdotError("a simulator of your own gives only traces, so their jump times are not known")
        return Paths.stack(self._parts)

    @property
    def occupancy(self) -> np.ndarray:
        """Return the mean level in each sample, shaped like `traces`. With two levels, it is the share occupied.

        Under back-action, it is the expected level at the end of the sample, given the sensor's record so far.
        """
        if self._conditioned is not None:
            return self._conditioned
        if self.clicks_us is not None:
            return np.zeros_like(self.traces)
        return self.paths.binned(self.dt_us, np.arange(MAX_LEVELS), np.empty_like(self.traces))


@dataclass(frozen=True)
class Sampling:
    """A `Sampling` holds what any simulator needs beside its physics: the prior, the time step in µs and the seed."""

    prior: Prior
    dt_us: float
    seed: int

    @classmethod
    def from_config(cls, config: Mapping[str, Any], owner: System | Sequence[str]) -> "Sampling":
        """Read a config. The parameters are those of a system, or are given by name."""
        if isinstance(owner, System):
            owner.require_no_laws()
            _ = owner.durations_us  # This refuses a stage whose length is a condition.
        return cls(
            Prior.from_config(config["prior"], owner),
            checks.number("data.dt_us", config["data"]["dt_us"], above=0),
            checks.whole("seed", config["seed"], at_least=0),
        )

    def n_samples(self, duration_us: Any, key: str = "data.duration_us") -> int:
        """Return the number of samples that is nearest to a duration. Errors refer to the duration as `key`."""
        bins = checks.number(key, duration_us, above=0) / self.dt_us
        if bins < 1 - 1e-9:
            raise QdotError(f"{key}={duration_us} is under one bin of {self.dt_us:g} µs; lengthen it")
        if bins > MAX_SAMPLES:
            dt_s = self.dt_us * 1e-6
            raise QdotError(
                f"a duration of {format_si(bins * dt_s, 's')} is over {MAX_SAMPLES:.0e} bins of "
                f"{format_si(dt_s, 's')} ({key}={duration_us}); check its unit"
            )
        return round(bins)


@dataclass(frozen=True)
class Simulator:
    """A `Simulator` makes trace number i of a split as a pure function of the seed, the split, i and the length."""

    system: System
    prior: Prior
    detector: Detector
    dt_us: float = 0.01
    seed: int = 0

    def __post_init__(self) -> None:
        self.detector.require_suits(self.system)

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> "Simulator":
        system = system_from_config(config["system"])
        sampling = Sampling.from_config(config, system)
        detector = Detector.from_config(config["detector"])
        return cls(system, sampling.prior, detector, sampling.dt_us, sampling.seed)

    @property
    def sampling(self) -> Sampling:
        return Sampling(self.prior, self.dt_us, self.seed)

    def simulate(
        self,
        indices: range | np.ndarray,
        n_samples: int,
        *,
        split: str = "export",
        parameters: np.ndarray | None = None,
        threads: int | None = 1,
        durations_us: np.ndarray | None = None,
    ) -> Simulation:
        """Simulate the traces numbered `indices`.

        Their parameters are drawn from the prior, unless they are given in MHz as (parameters,) or (traces,
        parameters). `durations_us` likewise gives those of the stages, if the system leaves them to conditions.
        """
        numbers = np.asarray(indices, dtype=np.int64)
        system, names = self.system, self.system.parameters
        shape = (len(numbers), len(names) + len(system.efficiencies))
        if parameters is None:
            uniform = Streams(self.seed, split, numbers).uniform(Purpose.PARAMETERS, shape[1])
            theta = self.prior.sample(uniform)
        else:
            theta = np.broadcast_to(np.asarray(parameters, dtype=float), shape).copy()
        equation = system.counting if system.has_clicks else system.equation
        warm_up = self.detector.warm_up_samples(self.dt_us)
        # The response needs `warm_up` samples before the trace. A dot in its steady state jumps during them, and one
        # with a given start waits in that start until the first sample.
        lead = warm_up if equation.is_steady and not system.stages else 0
        stages_us = system.durations_us if durations_us is None else durations_us
        stages_us = np.broadcast_to(stages_us, (len(numbers), stages_us.shape[-1]))
        traces = np.zeros((len(numbers), n_samples), dtype=np.float32)
        made = Simulation(traces, theta[:, : len(names)], names, self.dt_us, [])
        size = max(1, _PART_SAMPLES // (n_samples + warm_up))
        parts = [slice(row, row + size) for row in range(0, len(numbers), size)]
        clicks_us = [np.empty(0)] * len(numbers)

        def with_back_action(rows: slice) -> tuple[np.ndarray, np.ndarray]:
            streams = Streams(self.seed, split, numbers[rows])
            drawn, lengths = self.detector.drawn(streams), (n_samples + warm_up, warm_up - lead)
            sensed = sensed_currents(
                system, theta[rows], stages_us[rows], drawn.sensor, streams, self.dt_us, *lengths
            )
            drawn.amplify(sensed[0], streams, self.dt_us, traces[rows])
            return sensed

        def with_jumps(rows: slice) -> Paths:
            streams = Streams(self.seed, split, numbers[rows])
            if system.stages:
                paths = sample_sequences(
                    equation, theta[rows], stages_us[rows], streams, n_samples, self.dt_us
                )
            else:
                paths = sample_paths(equation, theta[rows], streams, n_samples + lead, self.dt_us)
            if system.has_clicks:
                clicks_us[rows] = self._count(paths, streams, traces[rows])
                return paths
            early = replace(paths, times_us=paths.times_us + (warm_up - lead) * self.dt_us)
            self.detector.record(early, equation.n_levels, streams, self.dt_us, traces[rows])
            return paths.since(lead * self.dt_us)

        if system.acts_back:
            made_parts = thread_map(with_back_action, parts, threads)
            sensed, levels = map(np.concatenate, zip(*made_parts, strict=True))
            return replace(made, _sensed=sensed, _conditioned=levels[:, warm_up:])
        paths = thread_map(with_jumps, parts, threads)
        return replace(made, _parts=paths, clicks_us=clicks_us if system.has_clicks else None)

    def _count(self, paths: Paths, streams: Streams, out: np.ndarray) -> list[np.ndarray]:
        """Add the clicks to their bins in `out`, (traces, samples), and return their times."""
        counter, n_samples, clicks_us = self.detector.drawn(streams).counter, out.shape[1], []
        for row, times_us in enumerate(paths.times_us):
            times_us = times_us[np.isfinite(times_us)]
            if counter:
                times_us = counter.register(times_us, streams, row, n_samples * self.dt_us)
            np.add.at(out[row], (times_us / self.dt_us).astype(int).clip(max=n_samples - 1), np.float32(1))
            clicks_us.append(times_us)
        return clicks_us
