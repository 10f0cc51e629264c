"""All methods have one interface: a batch of traces goes in, and an outcome for each trace comes out."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from qdot_lightning.errors import QdotError
from qdot_lightning.findings import Finding
from qdot_lightning.fit import Fit, fit_trace, fit_with_conditions, pooled_task
from qdot_lightning.fit.records.measurements import Listed
from qdot_lightning.fit.records.pipeline import fit_record, sampled
from qdot_lightning.fit.task import FitTask
from qdot_lightning.physics.detector import Detector
from qdot_lightning.physics.detector.clicks import ClickCounter
from qdot_lightning.physics.systems import System
from qdot_lightning.results import Estimate


@dataclass(frozen=True)
class Batch:
    """A `Batch` holds traces of one length, with the shape (n, samples).

    If a trace's time steps are uneven, `times` has its sample times in units of `dt_s`. The first `decoded` traces are
    to be decoded, so they need a fit whatever the method. The work on a long trace may use `threads` threads.
    `pulsed` holds the warning, if any, that the traces are pulsed shots.
    """

    traces: np.ndarray
    dt_s: float
    times: Sequence[np.ndarray | None]
    decoded: int = 0
    threads: int = 1
    pulsed: tuple[Finding, ...] = ()

    def __len__(self) -> int:
        return len(self.traces)


@dataclass(frozen=True)
class PooledTraces:
    """These traces, of any lengths, are to be estimated together. `times` and `threads` are as in a `Batch`.

    Each of the `conditions` has a value for each trace. A plot is to show any law over `n_bins` bins.
    """

    traces: Sequence[np.ndarray]
    dt_s: float
    times: Sequence[np.ndarray | None]
    threads: int = 1
    conditions: Mapping[str, np.ndarray] = field(default_factory=dict)
    n_bins: int | None = None

    def task(self, system: System, occupied: str) -> FitTask:
        return pooled_task(self.traces, self.dt_s, system, occupied, None, self.times)

    def fit(self, system: System, occupied: str, detector: Detector | None = None) -> Fit:
        """Fit a system that has conditions, stages, clicks or back-action."""
        if not system.shows_levels:
            traces = sampled(system, self.traces, self.dt_s, self.times, occupied, self.conditions, detector)
            return fit_record(traces, occupied)
        return fit_with_conditions(self.task(system, occupied), self.conditions, self.n_bins, self.threads)


def fit_row(
    batch: Batch,
    row: int,
    system: System | None,
    occupied: str,
    levels: int | None = None,
    detector: Detector | None = None,
) -> Fit:
    """Fit one trace of a batch. If `system` is None, the fit chooses one. `detector` is as for `sampled`."""
    if system and (system.is_experiment or not system.shows_levels):
        return PooledTraces([batch.traces[row]], batch.dt_s, [batch.times[row]], batch.threads).fit(
            system, occupied, detector
        )
    return fit_trace(
        batch.traces[row],
        batch.dt_s,
        times=batch.times[row],
        system=system or "auto",
        occupied=occupied,
        levels=levels,
    )


class Outcome(NamedTuple):
    """An `Outcome` holds the estimate for one trace, and the fit of that trace if one was made."""

    estimate: Estimate
    fit: Fit | None = None


class Method(ABC):
    """A `Method` estimates the parameters of a batch of traces, of about `batch_samples` samples in all.

    An outcome may depend on its batch, but never on the thread or process that makes it, or on earlier batches. If
    `system` is None, the fit chooses one. A method that `holds_the_gil` is sent to other processes, so it must pickle.
    `counter` is the drawn detector of clicks, if the user has described one.
    """

    name: str
    system: System | None
    occupied: str
    counter: ClickCounter | None = None
    batch_samples = 2**19
    holds_the_gil = False

    @abstractmethod
    def __call__(self, batch: Batch) -> list[Outcome]:
        """Return an outcome for each trace of a batch that has passed `require_usable`."""

    def pooled(self, pool: PooledTraces) -> Outcome:
        """Return one outcome for all the traces."""
        raise NotImplementedError

    def listed(self, events: Listed, needs_fit: bool) -> Outcome:
        """Return the outcome for a record of events, with a fit if it `needs_fit`."""
        raise NotImplementedError

    def require_usable(self, n_samples: int, dt_s: float) -> None:  # noqa: B027
        """Raise a QdotError if the method cannot take traces of this length or time step."""

    @contextmanager
    def running(self) -> Iterator[None]:
        """Set up what the method needs for as long as batches are worked on."""
        yield

    def blank(self, batch: Batch) -> Estimate:
        """Return an estimate for a trace of the batch, with no parameters or findings yet."""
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
        """Run the method, turn a refusal into outcomes, and give a fit to just the traces to be decoded."""
        try:
            self.require_usable(batch.traces.shape[1], batch.dt_s)
            outcomes = self(batch)
        except QdotError as error:
            outcomes = [self.refusal(batch, error)] * len(batch)
        for row, (estimate, fit) in enumerate(outcomes):
            if row < batch.decoded and fit is None:
                with suppress(QdotError):
                    fit = fit_row(batch, row, self.system, self.occupied)
            if row < batch.decoded and fit and fit.solution:
                # The decoder is cached, so making it here shares that work too among the jobs.
                _ = fit.solution.decoder
            outcomes[row] = Outcome(estimate, fit if row < batch.decoded else None)
        return outcomes
