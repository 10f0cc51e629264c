"""This method estimates by the maximum-likelihood fit, which needs no training and no grid."""

import numpy as np

from qdot_lightning.errors import QdotError
from qdot_lightning.estimators.base import Batch, Method, Outcome, PooledTraces, fit_row
from qdot_lightning.findings import Finding
from qdot_lightning.fit import Fit, checked_levels, fit_in_bins, fit_pooled
from qdot_lightning.fit.model.rate_matrices import all_joined, rate_matrix
from qdot_lightning.fit.records.measurements import Listed
from qdot_lightning.fit.records.pipeline import fit_record
from qdot_lightning.fit.samples.joined import JoinedTraces
from qdot_lightning.physics.presets import DetectorLike, SystemLike, load_detector, load_system
from qdot_lightning.progress import THREADS, setting


class FitMethod(Method):
    name = "fit"
    batch_samples = 2**14
    holds_the_gil = True

    def __init__(
        self,
        system: SystemLike,
        occupied: str,
        levels: int | None = None,
        detector: DetectorLike | None = None,
    ) -> None:
        self.system = None if system == "auto" else load_system(system)
        self.occupied, self._levels = occupied, checked_levels(levels, self.system)
        self._detector = None if detector is None else load_detector(detector)
        if self._detector and self.system:
            self._detector.require_suits(self.system)
            self.counter = self._detector.middle_counter()

    def _outcome(self, fit: Fit) -> Outcome:
        estimate = fit.estimate
        if self._detector and (left_out := self._detector.left_out(self.system, timed=bool(estimate.events))):
            text = f"of the detector, the fit leaves out {'; '.join(left_out)}"
            estimate = estimate.with_findings([Finding.of("inexact_detector", text), *estimate.findings])
        return Outcome(estimate, fit)

    def listed(self, events: Listed, needs_fit: bool) -> Outcome:
        return self._outcome(fit_record(events, self.occupied))

    def __call__(self, batch: Batch) -> list[Outcome]:
        if batch.pulsed and not (self.system or self._levels):  # The search would only invent states.
            traces = (JoinedTraces.of([samples], [None], pooled=False) for samples in batch.traces)
            empty = self.blank(batch).with_findings(batch.pulsed)
            return [Outcome(empty, Fit(empty, each)) for each in traces]
        outcomes = []
        for row in range(len(batch)):
            try:
                fit = fit_row(batch, row, self.system, self.occupied, self._levels, self._detector)
                outcomes.append(self._outcome(fit))
            except QdotError as error:
                outcomes.append(self.refusal(batch, error))
        return outcomes

    def pooled(self, pool: PooledTraces) -> Outcome:
        if self.system and (self.system.is_experiment or not self.system.shows_levels):
            fit = pool.fit(self.system, self.occupied, self._detector)
        else:
            system = self.system or "auto"
            with setting(THREADS, pool.threads):
                fit = fit_pooled(
                    pool.traces,
                    pool.dt_s,
                    times=pool.times,
                    system=system,
                    occupied=self.occupied,
                    levels=self._levels,
                )
        return self._outcome(fit)

    def in_bins(self, pool: PooledTraces, bins: np.ndarray, position: np.ndarray) -> list[Fit]:
        """Fit each of the `bins` of the traces behind one detector. With no system, each level has one state."""
        system = self.system or rate_matrix(all_joined(self._levels or 2))
        return fit_in_bins(pool.task(system, self.occupied), bins, position, pool.threads)
