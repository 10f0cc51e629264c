"""This stage fits the user's system, or the one that the evidence supports, unless rates would mean nothing."""

import numpy as np

from qdot_lightning.findings import FEW_CYCLES, Finding
from qdot_lightning.fit.dynamics.automatic import best_supported_system
from qdot_lightning.fit.dynamics.choice import Choice
from qdot_lightning.fit.dynamics.given_system import fit_given_system
from qdot_lightning.fit.levels.find import FoundLevels
from qdot_lightning.fit.model.trial import Solution, TrialFit
from qdot_lightning.fit.task import FitTask, NoRates
from qdot_lightning.physics.systems import System

_FEWEST_CYCLES = 1.5  # Rates need three jumps, which end one whole dwell at each level.
_BLIP = 0.25  # A dwell shorter than this share of the mean may be noise on a periodic signal.
_REGULAR = 0.3  # Dwells are periodic if they scatter by less than this share of their mean. Tunnelling gives about 1.
_REGULAR_IF_FEW = 0.05  # With few cycles, they must scatter by less than this.


def choose_dynamics(task: FitTask, levels: FoundLevels) -> Choice:
    """Choose the system and fit it to the whole trace, or raise `NoRates`."""
    trial, system = levels.trial, task.system
    if system and (reason := _too_many_jumps(trial, system)):
        raise NoRates([reason, *levels.sample_findings])
    choice = fit_given_system(trial, system, task.step_s) if system else best_supported_system(trial)
    if reason := _too_few_jumps(choice.solution) or _periodic(choice.solution):
        raise NoRates([reason, *levels.sample_findings])
    return choice


def _too_many_jumps(trial: TrialFit, system: System) -> Finding | None:
    n_traces = max(1, trial.blocks.starts.sum())
    if system.equation.recurs or len(trial.decoding.jumps) <= 2 * len(system.states) * n_traces:
        return None
    text = f"the trace is unlike the model: the system {system.name} cannot make so many jumps"
    return Finding.of("too_many_jumps", text)


def _too_few_jumps(solution: Solution) -> Finding | None:
    if solution.cycles >= _FEWEST_CYCLES:
        return None
    text = "too few events: the signal changes level at most twice, which gives no rates; record for longer"
    return Finding.of("few_events", text)


def _periodic(solution: Solution) -> Finding | None:
    by_level = [own[own > _BLIP * np.mean(own)] if len(own) else own for own in solution.decoding.dwells]
    if min(map(len, by_level)) < 2 or solution.model.pooled:
        return None
    scatter = max(np.std(dwells) / np.mean(dwells) for dwells in by_level)
    if scatter < (_REGULAR if solution.cycles >= FEW_CYCLES else _REGULAR_IF_FEW):
        text = "the signal is periodic, not random tunnelling; check the channel, and for pick-up"
        return Finding.of("periodic", text)
    return None
