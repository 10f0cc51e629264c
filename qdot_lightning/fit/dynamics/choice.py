"""The result of this stage is a `Choice`: one system, fitted to the whole trace."""

from dataclasses import dataclass, field, replace

import numpy as np

from qdot_lightning.findings import Finding
from qdot_lightning.fit.dynamics.drive import Drive, log_posterior_mass
from qdot_lightning.fit.model.decode import decode
from qdot_lightning.fit.model.maximum import ModelMaximum, extend_fit, fit_model
from qdot_lightning.fit.model.model import Model
from qdot_lightning.fit.model.trial import WIDE_BLOCKS, Solution, TrialFit
from qdot_lightning.likelihood.observed import Observed
from qdot_lightning.physics.systems import System

_SETTLED = 20.0  # Beyond this log Bayes factor for a drive, one peak holds the whole posterior.


@dataclass(frozen=True)
class Choice:
    """A choice holds the solution, and all that the later stages need to know of how it was found.

    Attributes:
        solution: The best maximum. Its system is in the standard order, under the user's names.
        blocks: Those of the whole trace.
        findings: What to tell the user about the choice.
        rivals: Further maxima on the same blocks, which the intervals span if they fit nearly as well.
        is_scheme: Whether the system is a scheme with one state for each level or with gateways and traps, and was
            fitted as such. Each of its rates then counts one kind of jump.
        unsettled_drive: The scan of Ω, if no single peak holds its posterior.
        ridge_ends: The least and the greatest coordinates of θ, (θ, 2), on a ridge of equally good models.
        searched: The best model that the search from many starts found, if there was such a search.
        outside_prior: Whether the trace would not stay within the ranges of the prior.
    """

    solution: Solution
    blocks: Observed
    findings: list[Finding] = field(default_factory=list)
    rivals: list[ModelMaximum] = field(default_factory=list)
    is_scheme: bool = False
    unsettled_drive: Drive | None = None
    ridge_ends: np.ndarray | None = None
    searched: Model | None = None
    outside_prior: bool = False

    def with_names_of(self, system: System) -> "Choice":
        """Put `system` in the place of the solution's own, which has the same dynamics in the same order."""
        maximum = self.solution.maximum
        if maximum.model.system == system:
            return self
        renamed = replace(maximum, model=replace(maximum.model, system=system))
        return replace(self, solution=replace(self.solution, maximum=renamed))


def undriven_choice(trial: TrialFit, findings: list[Finding]) -> Choice:
    """Extend the trial fit of a scheme to the whole trace."""
    blocks = trial.all_blocks()
    solution = solution_at(_extended(trial, blocks, trial.maximum), blocks, trial)
    return Choice(solution, blocks, findings, is_scheme=True)


def driven_choice(drive: Drive, evidence: float, findings: list[Finding]) -> Choice:
    """Extend the peaks of a drive to the whole trace, and choose the one with the most posterior mass there."""
    telegraph, blocks = drive.telegraph, drive.telegraph.all_blocks()
    is_settled = drive.log_bayes_factor > _SETTLED
    peaks = drive.maxima[:1] if is_settled else drive.maxima
    best = max((_extended(telegraph, blocks, peak) for peak in peaks), key=log_posterior_mass)
    if not is_settled:  # The rest of the trace may settle it.
        undriven = _extended(telegraph, blocks, telegraph.maximum)
        is_settled = log_posterior_mass(best) - undriven.log_likelihood > _SETTLED
    solution = solution_at(best, blocks, drive.best if best is drive.maxima[0] else telegraph)
    note = Finding.of("drive_evidence", f"log Bayes factor for a drive: {evidence:.1f}")
    return Choice(solution, blocks, [*findings, note], unsettled_drive=None if is_settled else drive)


def solution_at(best: ModelMaximum, blocks: Observed, trial: TrialFit) -> Solution:
    """Finish the fit on all `blocks` if it has not converged, and decode it unless the trial fit's decoding will do."""
    if not best.converged:
        best = fit_model(blocks, best.model, hold=np.setdiff1d(best.model.free, best.free))
    is_same_system = best.model.system is trial.model.system
    if best is trial.maximum or (is_same_system and len(trial.blocks) >= WIDE_BLOCKS):
        return Solution(trial.signal, best, trial.decoding)
    return Solution(trial.signal, best, decode(blocks[: max(WIDE_BLOCKS, len(trial.blocks))], best.model))


def _extended(trial: TrialFit, blocks: Observed, maximum: ModelMaximum) -> ModelMaximum:
    if len(blocks) == (n_fitted := len(trial.blocks)):
        return maximum
    return extend_fit(blocks, maximum.model.allowing_drift(n_fitted), n_fitted)
