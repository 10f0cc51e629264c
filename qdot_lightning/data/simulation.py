"""These functions simulate traces for the user, in memory or into a Zarr data set."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from qdot_lightning import checks
from qdot_lightning.errors import QdotError
from qdot_lightning.physics.experiments import simulate_under
from qdot_lightning.physics.presets import DetectorLike, SystemLike, load_detector, load_system
from qdot_lightning.physics.priors import Prior
from qdot_lightning.physics.simulator import Simulation, Simulator


def simulate(
    n_traces: int = 1,
    *,
    duration_us: float | None = 50,
    parameters: Mapping[str, float] | None = None,
    system: SystemLike = "driven",
    detector: DetectorLike = "markovian",
    dt_us: float = 0.01,
    seed: int = 0,
    conditions: Mapping[str, Any] | None = None,
) -> Simulation:
    """Simulate traces with their true parameters. They are those that `qdot simulate` stores for the same seed.

    Args:
        n_traces: This many traces are simulated.
        duration_us: Each trace lasts this many µs, rounded to whole samples. With None, each is one sequence of the
            system's stages, and is padded with NaN to the longest.
        parameters: These values are in MHz by name, such as `{"omega": 5.2}`.
            The other parameters are drawn from the system's prior.
        system: Give a built-in system's name, a YAML file, the keys of such a file, or a `System`.
        detector: Give a preset's name, a YAML file, or keys that change the Markovian detector.
        dt_us: The samples are this many µs apart.
        seed: Each trace follows from this seed, its own number and its length.
        conditions: This maps a system's conditions to their values, at each of which `n_traces` traces are made. Then
            `parameters` must give every unknown and every parameter that has no law.

    Returns:
        The result holds the `traces` in nA, of shape (n_traces, samples), and their `parameters` in MHz.

    Examples:
        >>> import qdot_lightning as qdot
        >>> made = qdot.simulate(3, duration_us=20, parameters={"omega": 5.2})
        >>> made.traces.shape, made.parameter_names, made.parameters[:, 0].tolist()
        ((3, 2000), ('omega', 'gamma_up', 'gamma_down'), [5.2, 5.2, 5.2])
    """
    system = load_system(system)
    dt_us, seed = checks.number("dt_us", dt_us, above=0), checks.whole("seed", seed, at_least=0)
    if conditions is not None or duration_us is None or system.needed_conditions:
        sensor, repeats = load_detector(detector, dt_us), checks.whole("n_traces", n_traces)
        simulator = Simulator(system, Prior({}), sensor, dt_us, seed)
        return simulate_under(simulator, repeats, parameters, conditions, duration_us)
    prior = Prior.of(system, parameters, "parameters")
    simulator = Simulator(system, prior, load_detector(detector, dt_us), dt_us, seed)
    n_samples = simulator.n_samples(duration_us, "duration_us")
    return simulator.simulate(range(checks.whole("n_traces", n_traces)), n_samples, threads=None)


def write_dataset(config: dict[str, Any]) -> Path:
    """Write the data set that a config of `qdot simulate` describes, and return its path."""
    from qdot_lightning.io.store import write_store

    checks.known_keys(
        "", config, ["system", "prior", "detector", "data", "seed", "n_traces", "out", "overwrite"]
    )
    checks.known_keys("data", config["data"], ["duration_us", "dt_us"])
    if not isinstance(config["out"], str) or not config["out"]:
        raise QdotError(f"out must be a path such as traces.zarr, got {config['out']!r}")
    simulator = Simulator.from_config(config)
    n_samples = simulator.n_samples(config["data"]["duration_us"])

    def draw(start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        made = simulator.simulate(range(start, stop), n_samples)
        return made.traces, made.parameters

    draw(0, 1)  # A config that cannot be simulated must fail before anything is written or shown
    write_store(
        config["out"],
        draw,
        n_traces=checks.whole("n_traces", config["n_traces"]),
        n_samples=n_samples,
        dt_us=simulator.dt_us,
        parameter_names=simulator.system.parameters,
        config={key: value for key, value in config.items() if key not in ("out", "overwrite")},
        overwrite=checks.flag("overwrite", config["overwrite"]),
    )
    return Path(config["out"])
