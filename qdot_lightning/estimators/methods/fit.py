"""This method estimates by the maximum-likelihood fit, which needs no training and no grid."""

from collections.abc import Sequence

import numpy as np

from qdot_lightning.errors import QdotError
from qdot_lightning.estimators.base import Batch, Method, Outcome, fit_row
from qdot_lightning.fit import Fit, checked_levels, fit_pooled
from qdot_lightning.physics.presets import SystemLike, load_system


class FitMethod(Method):
    name = "fit"
    batch_samples = 2**14
    holds_the_gil = True

    def __init__(self, system: SystemLike, occupied: str, levels: int | None = None) -> None:
        self.system = None if system == "auto" else load_system(system)
        self.occupied, self._levels = occupied, checked_levels(levels, self.system)

    def __call__(self, batch: Batch) -> list[Outcome]:
        outcomes = []
        for row in range(len(batch)):
            try:
                fit = fit_row(batch, row, self.system, self.occupied, self._levels)
                outcomes.append(Outcome(fit.estimate, fit))
            except QdotError as error:
                outcomes.append(self.refusal(batch, error))
        return outcomes

    def pooled(self, traces: Sequence[np.ndarray], dt_s: float, times: Sequence[np.ndarray | None]) -> Fit:
        """Fit all the traces together, as records of one dot."""
        system = self.system or "auto"
        return fit_pooled(
            traces, dt_s, times=times, system=system, occupied=self.occupied, levels=self._levels
        )
