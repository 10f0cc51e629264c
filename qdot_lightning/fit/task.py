"""The stages of the fit share one task, and one exception with which any of them can end it without rates."""

from dataclasses import dataclass

import numpy as np

from qdot_lightning.findings import Finding
from qdot_lightning.fit.model.rate_matrices import all_joined, rate_matrix
from qdot_lightning.fit.samples.joined import JoinedTraces
from qdot_lightning.physics.systems import System
from qdot_lightning.results import Estimate


@dataclass(frozen=True)
class FitTask:
    """A task holds the traces and what the user says about them.

    Attributes:
        traces: The samples.
        dt_s: Their mean time step.
        system: The system as its author wrote it, or None if the fit is to choose one.
        occupied: Whether electrons make the signal "low" or "high".
        n_levels: The number of levels, if the user gave it.
    """

    traces: JoinedTraces
    dt_s: float
    system: System | None
    occupied: str
    n_levels: int | None

    @property
    def step_s(self) -> float:
        """Return the time step of the joined row, which is finer than `dt_s` if the steps are uneven."""
        return self.dt_s * self.traces.step

    @property
    def joins(self) -> np.ndarray | None:
        """Return between which levels the search must allow jumps, or None if it is to count the levels itself."""
        if self.system:
            return rate_matrix(self.system.equation.joins).equation.joins
        return all_joined(self.n_levels) if self.n_levels else None

    def empty_estimate(self) -> Estimate:
        system = self.system or rate_matrix(all_joined(self.n_levels or 2))
        return Estimate(
            "fit", system.name, self.traces.n_samples, self.dt_s, {}, _system=system, _occupied=self.occupied
        )


class NoRates(Exception):
    """The trace gives no rates. The first of the `findings` says why."""

    def __init__(self, findings: list[Finding]) -> None:
        super().__init__(findings[0].text)
        self.findings = findings
