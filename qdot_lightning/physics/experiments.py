"""This module takes the values that a user gives for a system's conditions and unknowns, and simulates under them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from qdot_lightning import checks
from qdot_lightning.errors import QdotError
from qdot_lightning.physics.simulator import Simulation, Simulator
from qdot_lightning.physics.stages import durations_s
from qdot_lightning.physics.systems import System
from qdot_lightning.physics.unit_algebra import in_unit
from qdot_lightning.wording import option


def checked_conditions(given: Any, system: System | None) -> dict[str, list[Any]]:
    """Return a list of values for each of the `given` conditions, whose names must be those of any `system`."""
    key = option("conditions")
    if given is not None and not isinstance(given, Mapping):
        raise QdotError(f'{key} must map names to values, as in {{"gate": [0.1, 0.2]}}; got {given!r:.80}')
    listed = {name: checks.as_list(values) for name, values in (given or {}).items()}
    for name in listed:
        if system and name not in system.conditions:
            known = system.conditions
            remedy = checks.suggestion(name, known, "its conditions") if known else "it has none"
            raise QdotError(f"the system {system.name} has no condition {name!r:.80}; {remedy}")
    return listed


def condition_columns(system: System, given: Any) -> dict[str, np.ndarray]:
    """Return the `given` conditions in their declared units, as arrays of one length. Refuse a missing one."""
    listed = checked_conditions(given, system)
    if missing := [name for name in system.needed_conditions if name not in listed]:
        example = option("conditions", f"{missing[0]}=A,B,...")
        raise QdotError(f"the system {system.name} needs the values of {', '.join(missing)}; give {example}")
    values = {
        name: in_unit(f"the condition {name}", own, system.conditions[name]) for name, own in listed.items()
    }
    if len(lengths := {len(own) for own in values.values()} - {1}) > 1 or 0 in lengths:
        raise QdotError("each condition must have one value, or as many as the others")
    return {name: np.broadcast_to(own, max(lengths, default=1)) for name, own in values.items()}


def single_values(system: System, given: Any, key: str) -> dict[str, float]:
    """Return one value for each quantity that a fit would find, in 1/s or in its declared unit.

    A value that is not `given` must be fixed by the prior.
    """
    laws = system.formulas
    values = {name: [value] for name, value in system.fixed.items()} | system.checked_values(key, given)
    if missing := [name for name in laws.fitted if len(values.get(name, ())) != 1]:
        raise QdotError(
            f"{option(key)} needs one value for each of {', '.join(missing)}; a bare rate is in MHz"
        )
    return {name: values[name][0] * (1e6 if laws.is_rate(name) else 1) for name in laws.fitted}


def unchecked_theta_mhz(system: System, given: Mapping[str, Any]) -> np.ndarray:
    """Return what `theta_mhz` does, even where a law gives a negative rate or NaN."""
    theta = system.formulas.theta_per_s(given) / 1e6
    seen = [theta[..., system.parameters.index(name)] * given[share] for name, share in system.efficiencies]
    return np.concatenate([theta, np.stack(seen, axis=-1)], axis=-1) if seen else theta


def theta_mhz(system: System, given: Mapping[str, Any]) -> np.ndarray:
    """Return the system's parameters along a last axis, for arrays of its conditions and of all that is fitted.

    They end in the further entries that `System.counting` takes.
    """
    theta = unchecked_theta_mhz(system, given)
    if not (np.isfinite(theta).all() and (theta[..., len(system.hamiltonian) :] >= 0).all()):
        raise QdotError(
            f"at these values, a law of {system.name} gives a rate that is negative or not finite"
        )
    return theta


def simulate_under(
    simulator: Simulator, repeats: int, parameters: Any, conditions: Any, duration_us: float | None
) -> Simulation:
    """Simulate `repeats` traces at each of the `conditions`, one after the other.

    Without `duration_us`, each trace is one sequence of the stages, and is padded with NaN to the longest.
    """
    system = simulator.system
    columns = {name: np.repeat(own, repeats) for name, own in condition_columns(system, conditions).items()}
    count = max(map(len, columns.values()), default=repeats)
    theta = theta_mhz(system, single_values(system, parameters, "parameters") | columns)
    durations_us = durations_s(system.stages, system.conditions, columns, count) * 1e6
    if duration_us is None and not system.stages:
        raise QdotError(
            f"the system {system.name} has no stages to set the length of a trace; give duration_us"
        )
    totals_us = durations_us.sum(axis=1).tolist() if duration_us is None else [duration_us] * count
    lengths = np.array([simulator.sampling.n_samples(each, "duration_us") for each in totals_us])
    made = simulator.simulate(
        range(count), int(lengths.max()), parameters=theta, threads=None, durations_us=durations_us
    )
    made.traces[np.arange(made.traces.shape[1]) >= lengths[:, None]] = np.nan
    if made.clicks_us is None:
        return made
    ends_us = lengths * simulator.dt_us
    return replace(made, clicks_us=[own[own < end] for own, end in zip(made.clicks_us, ends_us, strict=True)])
