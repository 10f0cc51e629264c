"""This method estimates by the maximum-likelihood fit, which needs no training and no grid."""

from collections.abc import Mapping, Sequence

import numpy as np

from qdot_lightning.errors import QdotError
from qdot_lightning.estimators.base import Batch, Method, Outcome, fit_row
from qdot_lightning.fit import Fit, checked_levels, fit_in_bins, fit_pooled, fit_with_conditions, pooled_task
from qdot_lightning.fit.model.rate_matrices import all_joined, rate_matrix
from qdot_lightning.fit.samples.joined import JoinedTraces
from qdot_lightning.physics.presets import SystemLike, load_system


class FitMethod(Method):
    name = "fit"
    batch_samples = 2**14
    holds_the_gil = True

    def __init__(self, system: SystemLike, occupied: str, levels: int | None = None) -> None:
        self.system = None if system == "auto" else load_system(system)
        self.occupied, self._levels = occupied, checked_levels(levels, self.system)

    def __call__(self, batch: Batch) -> list[Outcome]:
        if batch.pulsed and not (self.system or self._levels):  # The search would only invent states.
            traces = (JoinedTraces.of([samples], [None], pooled=False) for samples in batch.traces)
            empty = self.blank(batch).with_findings(batch.pulsed)
            return [Outcome(empty, Fit(empty, each)) for each in traces]
        outcomes = []
        for row in range(len(batch)):
            try:
                fit = fit_row(batch, row, self.system, self.occupied, self._levels)
                outcomes.append(Outcome(fit.estimate, fit))
            except QdotError as error:
                outcomes.append(self.refusal(batch, error))
        return outcomes

    def pooled(
        self,
        traces: Sequence[np.ndarray],
        dt_s: float,
        times: Sequence[np.ndarray | None],
        conditions: Mapping[str, np.ndarray],
        n_bins: int | None,
        threads: int,
    ) -> Outcome:
        if self.system and self.system.is_experiment:
            task = pooled_task(traces, dt_s, self.system, self.occupied, self._levels, times)
            fit = fit_with_conditions(task, conditions, n_bins, threads)
        else:
            fit = fit_pooled(
                traces,
                dt_s,
                times=times,
                system=self.system or "auto",
                occupied=self.occupied,
                levels=self._levels,
            )
        return Outcome(fit.estimate, fit)

    def in_bins(
        self,
        traces: Sequence[np.ndarray],
        dt_s: float,
        times: Sequence[np.ndarray | None],
        bins: np.ndarray,
        position: np.ndarray,
        threads: int,
    ) -> list[Fit]:
        """Fit each of the `bins` of the traces behind one detector. With no system, each level has one state."""
        system = self.system or rate_matrix(all_joined(self._levels or 2))
        return fit_in_bins(
            pooled_task(traces, dt_s, system, self.occupied, None, times), bins, position, threads
        )
