"""A user's own simulator and detector parts are imported, called and checked here.

A config only names that code, and reading a config imports nothing. `OwnSimulator` does, so whoever builds one from a
file must first ask `require_allowed`.
"""

import threading
from collections.abc import Callable, Mapping
from contextlib import chdir
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from qdot_lightning import checks, targets
from qdot_lightning.errors import QdotError
from qdot_lightning.physics.detector.chain import Detector, read_own_parts
from qdot_lightning.physics.presets import load_system, system_from_config
from qdot_lightning.physics.priors import Prior
from qdot_lightning.physics.randomness import Purpose, Streams
from qdot_lightning.physics.simulator import Sampling, Simulation, Simulator
from qdot_lightning.physics.systems import System

# A user's code need not be safe for threads, so only one thread calls it at a time.
_ONE_AT_A_TIME = threading.RLock()
# Two calls with the same arguments may differ by this share, as they do if threads add up a sum in another order.
_REPEATABLE = 1e-5


def entries(config: Mapping[str, Any]) -> list[Any]:
    """List the config's entries for a user's simulator and detector parts, which is all the code that makes traces."""
    parts = read_own_parts((config.get("detector") or {}).get("parts"))
    return [entry for entry in (config.get("simulator"), *parts.values()) if entry is not None]


class OwnCode:
    """An `OwnCode` holds the simulator or the part that the config has under `key`, and names it in every error.

    `given` is an entry with a `_target_`, or from Python the callable itself.
    """

    def __init__(self, key: str, given: Any) -> None:
        self._given, self._folder = targets.entry(key, given, or_callable=True), Path.cwd()
        self.key, self.name = key, targets.name_of(given)
        self._function: Callable[..., Any] | None = None

    def __str__(self) -> str:
        return f"{self.key} ({self.name})"

    def __getstate__(self) -> dict[str, Any]:
        """Leave the built object behind. It may not pickle, and a worker can build its own."""
        return vars(self) | {"_function": None}

    @property
    def function(self) -> Callable[..., Any]:
        if self._function is None:
            # A worker may start in the run's directory, where the user's file is not.
            with chdir(self._folder):
                self._function = targets.build_callable(self.key, self._given)
        return self._function

    def samples(self, n_samples: int, *arguments: Any) -> np.ndarray:
        """Call the code with `arguments`, and return its result if that is `n_samples` finite numbers."""
        with _ONE_AT_A_TIME:
            function = self.function
            try:
                result = np.array(function(*arguments))
            except Exception as error:  # A user's code may raise anything.
                raise QdotError(f"{self} failed ({targets.describe_error(error)})") from error
        if result.dtype.kind not in "biuf":
            raise QdotError(f"{self} must return real numbers, got {result.tolist()!r:.60}")
        if result.shape != (n_samples,):
            raise QdotError(
                f"{self} must return {n_samples} samples in one row, got the shape {result.shape}"
            )
        if not (np.abs(result) <= np.finfo(np.float32).max).all():
            raise QdotError(f"{self} returned NaN, or a sample beyond float32; every sample must be finite")
        return result.astype(float)

    def prior(self, changes: Mapping[str, Any] | None, key: str) -> Prior:
        """Return the grid that a simulator declares, with the values in `changes` replaced. Errors call those `key`."""
        values = getattr(self.function, "prior", None)
        if not isinstance(values, Mapping) or not values:
            raise QdotError(
                f"{self} needs an attribute prior that names its parameters, as {{'gamma': [1, 6]}}"
            )
        declared = Prior.of_values(values, f"{self.name}.prior")
        checks.known_keys(key, changes or {}, declared.names)
        return Prior.of_values({**declared.values, **(changes or {})}, key)


class OwnSimulator:
    """An `OwnSimulator` makes traces by our simulator or by a user's, and passes them through the user's `parts`.

    Each piece of code gets a generator of its own for each trace, so a trace is still a pure function of the seed, the
    split, its index and its length.
    """

    def __init__(self, first: Simulator | OwnCode, parts: Mapping[str, Any], sampling: Sampling) -> None:
        self.first, self.sampling = first, sampling
        self.system = first.system if isinstance(first, Simulator) else None
        self._parts = [OwnCode(f"detector.parts.{name}", part) for name, part in parts.items()]
        self._repeatable: set[str] = set()

    def simulate(
        self, indices: range | np.ndarray, n_samples: int, *, split: str = "export", threads: int | None = 1
    ) -> Simulation:
        """Simulate the traces numbered `indices`, with parameters from the prior."""
        prior, dt_us = self.sampling.prior, self.sampling.dt_us
        streams = Streams(self.sampling.seed, split, np.asarray(indices, dtype=np.int64))
        if isinstance(self.first, Simulator):
            made = self.first.simulate(indices, n_samples, split=split, threads=threads)
        else:
            theta = prior.sample(streams.uniform(Purpose.PARAMETERS, len(prior.names)))
            made = Simulation(np.empty((len(theta), 0)), theta, prior.names, dt_us, [])
        traces = np.empty((len(indices), n_samples), dtype=np.float32)
        for row, samples in enumerate(made.traces):
            if isinstance(self.first, OwnCode):
                parameters = dict(zip(prior.names, made.parameters[row].tolist(), strict=True))
                samples = self._call(self.first, n_samples, parameters, n_samples, streams, row)
            for part in self._parts:
                samples = self._call(part, n_samples, np.asarray(samples, float), dt_us, streams, row)
            traces[row] = samples
        return replace(made, traces=traces)

    def _call(
        self, code: OwnCode, n_samples: int, first: Any, second: float, streams: Streams, row: int
    ) -> np.ndarray:
        """Call `code` for one trace. The first call is made twice, to find code that does not repeat itself."""

        def call() -> np.ndarray:
            return code.samples(n_samples, first.copy(), second, streams.generator(row, code.key))

        result = call()
        if code.key not in self._repeatable:
            if np.abs(call() - result).max() > _REPEATABLE * np.abs(result).max():
                raise QdotError(
                    f"{code} gives other samples for the same arguments, so no run could be repeated or "
                    "resumed; draw all its random numbers from rng, and keep no state between calls"
                )
            self._repeatable.add(code.key)
        return result


def require_replaceable(system: System, detector: Detector) -> None:
    """Refuse a system or a detector that was chosen beside a user's simulator, since it would have no effect."""
    if system != load_system("driven"):
        raise QdotError(f"a simulator takes the place of the system; drop the system {system.name}")
    if detector.parts != Detector.from_config({}).parts:
        raise QdotError("a simulator takes the place of the detector, but for detector.parts; drop the rest")


def system_of(config: Mapping[str, Any]) -> System | list[str]:
    """Return the config's system or, if the traces are from a user's simulator, the names of its parameters."""
    if set(config["system"]) == {"parameters"}:
        return list(config["system"]["parameters"])
    if config.get("simulator") is not None:
        raise QdotError("a simulator takes the place of the system; give +simulator._target_ to compose")
    return system_from_config(config["system"])


def simulator_of(config: Mapping[str, Any]) -> Simulator | OwnSimulator:
    """Return what makes the traces of a config. The code that the config names is imported on the first use."""
    if config.get("simulator") is None:
        return with_own_parts(Simulator.from_config(config))
    sampling = Sampling.from_config(config, system_of(config))
    checks.known_keys("detector", config["detector"], ("name", "parts"))
    parts = read_own_parts(config["detector"].get("parts"))
    return OwnSimulator(OwnCode("simulator", config["simulator"]), parts, sampling)


def with_own_parts(simulator: Simulator) -> Simulator | OwnSimulator:
    """Return a simulator that also runs the user's parts of the detector, if it has any."""
    parts = simulator.detector.own_parts
    return OwnSimulator(simulator, parts, simulator.sampling) if parts else simulator
