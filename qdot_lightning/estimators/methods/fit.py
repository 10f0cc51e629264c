"""This method estimates by the maximum-likelihood fit, which needs no training and no grid."""

import numpy as np

from qdot_lightning.errors import QdotError
from qdot_lightning.estimators.base import Batch, Method, Outcome, PooledTraces, fit_row
from qdot_lightning.fit import Fit, checked_levels, fit_in_bins, fit_pooled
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

    def pooled(self, pool: PooledTraces) -> Outcome:
        if self.system and self.system.is_experiment:
            fit = pool.fit(self.system, self.occupied)
        else:
            system = self.system or "auto"
            fit = fit_pooled(
                pool.traces,
                pool.dt_s,
                times=pool.times,
                system=system,
                occupied=self.occupied,
                levels=self._levels,
            )
        return Outcome(fit.estimate, fit)

    def in_bins(self, pool: PooledTraces, bins: np.ndarray, position: np.ndarray) -> list[Fit]:
        """Fit each of the `bins` of the traces behind one detector. With no system, each level has one state."""
        system = self.system or rate_matrix(all_joined(self._levels or 2))
        return fit_in_bins(pool.task(system, self.occupied), bins, position, pool.threads)
