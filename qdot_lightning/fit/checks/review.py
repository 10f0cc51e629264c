"""This stage gathers all warnings and notes, in the order in which the user reads them."""

from collections.abc import Iterator

import numpy as np

from qdot_lightning.findings import NUMBERS, Finding, level_names, more_levels_than_two
from qdot_lightning.fit.checks import undetermined
from qdot_lightning.fit.checks.misfit import misfits
from qdot_lightning.fit.dynamics.choice import Choice
from qdot_lightning.fit.dynamics.starts import is_mirrored
from qdot_lightning.fit.levels.find import FoundLevels
from qdot_lightning.fit.model.detector_parts import PARTS
from qdot_lightning.fit.model.model import Model
from qdot_lightning.fit.model.rate_matrices import STATE_LETTERS, state_counts
from qdot_lightning.fit.task import FitTask
from qdot_lightning.fit.uncertainty.intervals import Intervals
from qdot_lightning.physics.levels import widest_gap
from qdot_lightning.physics.systems import System


def review(task: FitTask, levels: FoundLevels, choice: Choice, intervals: Intervals) -> list[Finding]:
    solution, model = choice.solution, choice.solution.model
    findings = [how_fitted(model, solution.cycles), *levels.findings, *levels.sample_findings]
    if choice.searched:
        findings += undetermined.contradiction(choice.blocks, choice.searched, levels.trial.model.system)
    findings += [*choice.findings, *misfits(solution, task.step_s, list(intervals.overall))]
    if choice.outside_prior:
        findings.append(undetermined.outside_prior(model.system, intervals.parameters))
    if intervals.overall:
        findings += [*_structure(model), *undetermined.few_long_dwells(intervals.overall)]
    else:
        findings += undetermined.undetermined(choice, intervals.parameters, task.step_s * model.block_samples)
    findings += _conventions(model, task.system or model.system)
    if task.traces.step != 1:
        text = (
            f"the steps are uneven, so each sample is placed at its own time, to within {task.step_s:.2g} s"
        )
        findings.append(Finding.of("uneven_steps", text))
    return findings


def how_fitted(model: Model, cycles: float) -> Finding:
    """Say how the trace was fitted."""
    words = [part.word for name, part in PARTS.items() if name in model.parts]
    parts = " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
    blocks = f", fitted in blocks of {model.block_samples} samples" if model.block_samples > 1 else ""
    allowing = f", allowing for {parts}" if parts else ""
    return Finding.of("treatment", f"about {cycles:.0f} cycles{blocks}{allowing}")


def what_is_fixed(system: System) -> Iterator[Finding]:
    if system.fixed:
        yield Finding.of("fixed", f"fixed by the system's prior: {', '.join(system.fixed)}")


def _structure(model: Model) -> Iterator[Finding]:
    """Say which further levels and hidden states the fit found by itself."""
    n_levels = model.system.n_levels
    if n_levels > 2:
        yield more_levels_than_two("trace", n_levels, widest_gap(model.level_offsets))
    for name, count in zip(level_names(n_levels), state_counts(model.system), strict=True):
        if count > 1:
            yield Finding.of(
                "hidden_states",
                f"the {name} dwells are not exponential, but those of {NUMBERS[count]} hidden states: a, through "
                f"which the level is entered and left, and {' and '.join(STATE_LETTERS[1:count])}, where the dot is "
                "held up; the rate of leaving the level is one over its mean dwell",
            )


def _conventions(model: Model, as_written: System) -> Iterator[Finding]:
    """Say what was fixed or chosen rather than measured. The states are listed in the order of `as_written`."""
    system = model.system
    yield from what_is_fixed(as_written)
    for name in system.hamiltonian:
        if name not in system.fixed and is_mirrored(system, name):
            yield Finding.of("sign_unseen", f"the sensor cannot see the sign of {name}")
    if model.has_free_start:
        odds = np.append(1.0, model.values["start_odds"])
        start = dict(zip(system.states, odds / odds.sum(), strict=True))
        text = f"the trace most likely began in {max(start, key=start.__getitem__)}"
        if model.pooled:
            shares = (f"{start[state]:.1%} in {state}" for state in as_written.states)
            text = f"the traces begin {', '.join(shares)}"
        yield Finding.of("start", text)
