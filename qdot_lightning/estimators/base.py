"""What the three methods have in common: a batch of traces goes in, and an outcome for each comes out."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qdot_lightning.errors import QdotError
from qdot_lightning.findings import Finding
from qdot_lightning.fit import Fit, checked_levels, fit_pooled, fit_trace
from qdot_lightning.physics.presets import SystemLike, load_system
from qdot_lightning.physics.systems import System
from qdot_lightning.results import Estimate


@dataclass(frozen=True)
class Batch:
    """Traces of one length, (n, samples), with each one's `times` in steps if those are uneven.

    The first `decoded` of them need a fit, whatever the method. A long trace may use so many `threads`.
    """

    traces: np.ndarray
    dt_s: float
    times: Sequence[np.ndarray | None]
    decoded: int = 0
    threads: int = 1

    def __len__(self) -> int:
        return len(self.traces)


class Outcome(NamedTuple):
    estimate: Estimate
    fit: Fit | None = None


class Method(ABC):
    """An outcome may depend on its batch, but never on the thread or process that makes it, or on earlier batches."""

    name: str
    system: System | None  # None lets the fit choose
    occupied: str
    batch_samples = 2**19
    holds_the_gil = False  # then it is sent to other processes, so it must pickle

    @abstractmethod
    def __call__(self, batch: Batch) -> list[Outcome]:
        """For traces that pass `require_usable`."""

    def require_usable(self, n_samples: int, dt_s: float) -> None:  # noqa: B027
        """Raises a QdotError if it cannot take traces of this length or time step."""

    @contextmanager
    def running(self) -> Iterator[None]:
        """Lasts while batches are worked on."""
        yield

    def blank(self, batch: Batch) -> Estimate:
        name = self.system.name if self.system else "telegraph"
        return Estimate(
            self.name,
            name,
            batch.traces.shape[1],
            batch.dt_s,
            {},
            _system=self.system,
            _occupied=self.occupied,
        )

    def refusal(self, batch: Batch, error: QdotError) -> Outcome:
        return Outcome(self.blank(batch).with_findings([Finding.of("refused", str(error))]))

    def answer(self, batch: Batch) -> list[Outcome]:
        """With refusals as outcomes, and with a fit for just those traces that are to be decoded."""
        try:
            self.require_usable(batch.traces.shape[1], batch.dt_s)
            outcomes = self(batch)
        except QdotError as error:
            outcomes = [self.refusal(batch, error)] * len(batch)
        for row, (estimate, fit) in enumerate(outcomes):
            if row < batch.decoded and fit is None:
                [(_, fit)] = FitMethod(self.system or "auto", self.occupied)(
                    replace(batch, traces=batch.traces[row : row + 1], times=batch.times[row : row + 1])
                )
            if row < batch.decoded and fit and fit.solution:
                _ = fit.solution.decoder  # which is cached, so that its fitting too is shared among the jobs
            outcomes[row] = Outcome(estimate, fit if row < batch.decoded else None)
        return outcomes


class FitMethod(Method):
    name, batch_samples, holds_the_gil = "fit", 2**14, True

    def __init__(self, system: SystemLike, occupied: str, levels: int | None = None) -> None:
        self.system = None if system == "auto" else load_system(system)
        self.occupied, self._levels = occupied, checked_levels(levels, self.system)

    def __call__(self, batch: Batch) -> list[Outcome]:
        outcomes = []
        for samples, times in zip(batch.traces, batch.times, strict=True):
            try:
                fit = fit_trace(samples, batch.dt_s, times=times, **self._assumed)
                outcomes.append(Outcome(fit.estimate, fit))
            except QdotError as error:
                outcomes.append(self.refusal(batch, error))
        return outcomes

    def pooled(self, traces: Sequence[np.ndarray], dt_s: float, times: Sequence[np.ndarray | None]) -> Fit:
        return fit_pooled(traces, dt_s, times=times, **self._assumed)

    @property
    def _assumed(self) -> dict:
        return {"system": self.system or "auto", "occupied": self.occupied, "levels": self._levels}
