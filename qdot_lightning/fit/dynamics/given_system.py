"""A given system is fitted in the way that its structure calls for, whatever its names and their order."""

from dataclasses import replace

import numpy as np

from qdot_lightning.findings import Finding
from qdot_lightning.fit.dynamics.automatic import STRONG, driven_at_the_other_level
from qdot_lightning.fit.dynamics.choice import Choice, driven_choice, solution_at, undriven_choice
from qdot_lightning.fit.dynamics.dead_time import fit_dead_time
from qdot_lightning.fit.dynamics.drive import fit_drive
from qdot_lightning.fit.dynamics.many_starts import find_maxima
from qdot_lightning.fit.dynamics.relaxation import hides_relaxation, without_relaxation
from qdot_lightning.fit.model.detector_parts import MEMORY_PARTS
from qdot_lightning.fit.model.trial import TrialFit
from qdot_lightning.physics.presets import load_system
from qdot_lightning.physics.structure import (
    built_in_with_graph_of,
    in_standard_order,
    is_copy_of_built_in,
    same_dynamics,
)
from qdot_lightning.physics.systems import System
from qdot_lightning.wording import option


def fit_given_system(trial: TrialFit, given: System, step_s: float) -> Choice:
    """Fit the system `given`, from the trial fit of its rate matrix."""
    system = in_standard_order(given)
    # The priors of the built-in systems are for simulating, and say nothing of a user's time scale.
    prior_mhz = {} if is_copy_of_built_in(system) else system.prior
    prior = {name: np.array(values) * step_s * 1e6 for name, values in prior_mhz.items()}
    if not prior and same_dynamics(system, load_system("telegraph")):
        return undriven_choice(trial.wide, []).with_names_of(system)
    if built_in_with_graph_of(system) is not load_system("driven"):
        return _from_many_starts(trial, system, prior)

    driven = _driven_dot(trial, system)
    if not prior and same_dynamics(system, load_system("driven")):
        return driven.with_names_of(system)
    # Its own prior, factors or start shape the fit. The free scan of Ω still says whether there is a drive at all, and
    # which other peaks the intervals must take in.
    choice = _from_many_starts(trial, system, prior)
    omega_is_free = system.parameters[0] not in system.fixed
    return replace(
        choice,
        findings=[*driven.findings, *choice.findings],
        unsettled_drive=driven.unsettled_drive if omega_is_free else None,
    )


def _driven_dot(trial: TrialFit, system: System) -> Choice:
    """Fit the built-in driven dot, and warn, in the names of `system`, if the trace shows no drive."""
    drive = fit_drive(trial)
    assert drive is not None
    evidence = drive.log_bayes_factor
    findings = [] if evidence > STRONG else driven_at_the_other_level(trial)
    may_be_dead_time = not trial.model.kind.analogue or trial.model.parts & MEMORY_PARTS
    is_dead_time = may_be_dead_time and fit_dead_time(drive.telegraph).log_bayes_factor > evidence + STRONG
    if evidence < -STRONG or not drive.oscillates or is_dead_time:
        omega, gamma_up, _ = system.parameters
        text = f"the data show no clear drive, so {omega} and {gamma_up} mean little; try {option('system', 'auto')}"
        findings.append(Finding.of("no_drive", text))
    return driven_choice(drive, evidence, findings)


def _from_many_starts(trial: TrialFit, system: System, prior: dict[str, np.ndarray]) -> Choice:
    blocks, (best, *rivals), outside_prior = find_maxima(trial, system, prior)
    ridge = without_relaxation(blocks, best.model) if hides_relaxation(best.model) else None
    return Choice(
        solution=solution_at(ridge.maximum if ridge else best, blocks, trial),
        blocks=blocks,
        findings=[ridge.finding] if ridge else [],
        rivals=[] if ridge else rivals,
        ridge_ends=ridge.ends if ridge else None,
        searched=best.model,
        outside_prior=outside_prior,
    )
