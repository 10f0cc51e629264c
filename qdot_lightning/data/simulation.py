"""These functions simulate traces for the user, in memory or into a Zarr data set."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from qdot_lightning import checks, targets
from qdot_lightning.data import own_code
from qdot_lightning.errors import QdotError
from qdot_lightning.physics.experiments import simulate_under
from qdot_lightning.physics.presets import DetectorLike, SystemLike, load_detector, load_system
from qdot_lightning.physics.priors import Prior
from qdot_lightning.physics.simulator import Sampling, Simulation, Simulator


def simulate(
    n_traces: int = 1,
    *,
    duration_us: float | None = 50,
    parameters: Mapping[str, float | str] | None = None,
    system: SystemLike = "driven",
    detector: DetectorLike = "markovian",
    dt_us: float = 0.01,
    seed: int = 0,
    conditions: Mapping[str, Any] | None = None,
    simulator: Callable[..., Any] | None = None,
    allow: targets.Allow = None,
) -> Simulation:
    """Simulate traces with their true parameters. They are those that `qdot simulate` stores for the same seed.

    Args:
        n_traces: This many traces are simulated.
        duration_us: Each trace lasts this many µs, rounded to whole samples. With None, each is one sequence of the
            system's stages, and is padded with NaN to the longest.
        parameters: These values are in MHz by name, such as `{"omega": 5.2}`, or have a unit, as "2 kHz" has.
            Each other parameter is one of the values that the prior lists, and never lies between them.
        system: Give a built-in system's name, a YAML file, the keys of such a file, or a `System`.
        detector: Give a preset's name, a YAML file, or keys that change the Markovian detector. The key `parts` maps
            names to parts of your own, each called as `part(samples, dt_us, rng)`.
        dt_us: The samples are this many µs apart.
        seed: Each trace follows from this seed, its own number and its length.
        conditions: This maps a system's conditions to their values, at each of which `n_traces` traces are made. Then
            `parameters` must give every unknown and every parameter that has no law.
        simulator: This replaces the system and the detector, but for the detector's `parts`. It is called as
            `simulator(parameters, n_samples, rng)`, and its attribute `prior` gives the values of each parameter.
        allow: A detector's file may import these classes.

    Returns:
        The result holds the `traces` in nA, of shape (n_traces, samples), and their `parameters` in MHz. If
        the system has detected jumps, the traces are the counts in each bin, and `clicks_us` has their times.

    Examples:
        >>> import qdot_lightning as qdot
        >>> made = qdot.simulate(3, duration_us=20, parameters={"omega": 5.2})
        >>> made.traces.shape, made.parameter_names, made.parameters[:, 0].tolist()
        ((3, 2000), ('omega', 'gamma_up', 'gamma_down'), [5.2, 5.2, 5.2])
    """
    dt_us, seed = checks.number("dt_us", dt_us, above=0), checks.whole("seed", seed, at_least=0)
    n_traces = checks.whole("n_traces", n_traces)
    dot, sensor = load_system(system), load_detector(detector, dt_us)
    if not isinstance(detector, Mapping):
        targets.require_allowed(Path(detector), sensor.own_parts, allow)
    needs_given_values = conditions is not None or dot.needed_conditions or dot.efficiencies
    if needs_given_values or duration_us is None:
        if simulator is not None or sensor.own_parts:
            raise QdotError("your own simulator or part takes no conditions, and needs duration_us")
        built_in = Simulator(dot, Prior({}), sensor, dt_us, seed)
        return simulate_under(built_in, n_traces, parameters, conditions, duration_us)
    if simulator is None:
        prior = Prior.of(dot, parameters, "parameters")
        maker = own_code.with_own_parts(Simulator(dot, prior, sensor, dt_us, seed))
    else:
        own_code.require_replaceable(dot, sensor)
        code = own_code.OwnCode("simulator", simulator)
        prior = code.prior(parameters, "parameters")
        maker = own_code.OwnSimulator(code, sensor.own_parts, Sampling(prior, dt_us, seed))
    n_samples = maker.sampling.n_samples(duration_us, "duration_us")
    return maker.simulate(range(n_traces), n_samples, threads=None)


def write_dataset(config: dict[str, Any]) -> Path:
    """Write the data set that a config of `qdot simulate` describes, and return its path."""
    from qdot_lightning.io.store import write_store

    sections = ["system", "prior", "detector", "simulator", "data"]
    checks.known_keys("", config, [*sections, "seed", "n_traces", "out", "overwrite"])
    checks.known_keys("data", config["data"], ["duration_us", "dt_us"])
    if not isinstance(config["out"], str) or not config["out"]:
        raise QdotError(f"out must be a path such as traces.zarr, got {config['out']!r}")
    simulator = own_code.simulator_of(config)
    n_samples = simulator.sampling.n_samples(config["data"]["duration_us"])

    def draw(start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        made = simulator.simulate(range(start, stop), n_samples)
        return made.traces, made.parameters

    draw(0, 1)  # A config that cannot be simulated must fail before anything is written or shown.
    write_store(
        config["out"],
        draw,
        n_traces=checks.whole("n_traces", config["n_traces"]),
        n_samples=n_samples,
        dt_us=simulator.sampling.dt_us,
        parameter_names=simulator.sampling.prior.names,
        config={key: value for key, value in config.items() if key not in ("out", "overwrite")},
        overwrite=checks.flag("overwrite", config["overwrite"]),
    )
    return Path(config["out"])
