"""Estimating with a trained network."""

from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

from qdot_lightning.errors import QdotError
from qdot_lightning.estimators.base import Batch, Method, Outcome
from qdot_lightning.estimators.checks.cross_check import Referee
from qdot_lightning.estimators.checks.simulated import SimulatedCheck, StoredCheck
from qdot_lightning.estimators.methods import missing_samples as gaps
from qdot_lightning.estimators.methods.posterior import Summary, central, unlearnt
from qdot_lightning.findings import Finding
from qdot_lightning.physics.presets import STEP_TOLERANCE, SystemLike, load_system
from qdot_lightning.physics.systems import System
from qdot_lightning.training.checkpoint import MAX_FINE_WINDOWS, Checkpoint
from qdot_lightning.units import format_si

_EDGE_PROBABILITY = 0.5  # in the last class, where a truth within the range seldom puts so much
_GPU_BATCH_SAMPLES = 2**22
_KEPT_BYTES = 2**25 - 2**16  # just under glibc's greatest threshold for mapping
_LEFT_OUT = 0.01  # share of a trace, from which leaving out its end gets a note


class TorchMethod(Method):
    """What all networks share: the device, the threads, and mending the gaps in a trace."""

    name = "network"
    system: System

    def __init__(self, checkpoint: Checkpoint, system: SystemLike, occupied: str) -> None:
        self.system, self.occupied = checkpoint.settings.system, occupied
        if system not in ("auto", self.system.name) and not self.system.has_dynamics_of(
            given := load_system(system)
        ):
            raise QdotError(
                f"{checkpoint.path.name} was trained for the {self.system.name} system, and {given.name} is "
                "another; drop --system, or train with that system"
            )
        if torch.cuda.is_available():
            checkpoint, self.batch_samples = checkpoint.on("cuda"), _GPU_BATCH_SAMPLES
        self._checkpoint = checkpoint

    @contextmanager
    def running(self) -> Iterator[None]:
        """One thread for each batch, since torch's own would split its sums by their number. Nor may a GPU round."""
        # glibc keeps freed blocks up to the size of the largest that it has handed back. Without this one, every
        # activation would be faulted in anew, which takes a quarter of the time.
        np.empty(_KEPT_BYTES, np.uint8)
        threads = torch.get_num_threads()
        torch.set_num_threads(1)
        try:
            with torch.backends.cudnn.flags(enabled=True, deterministic=True, allow_tf32=False):
                yield
        finally:
            torch.set_num_threads(threads)

    def __call__(self, batch: Batch) -> list[Outcome]:
        outcomes: dict[int, Outcome] = {}
        for rows, mended, lost in gaps.groups(batch.traces):
            if lost.share > gaps.MOST or mended.shape[1] < self.shortest(batch.dt_s):
                text = f"{100 * lost.share:.2g}% of the samples are missing, too many for the network; use --method fit"
                outcomes[rows[0]] = Outcome(
                    self.blank(batch).with_findings([Finding.of("many_missing", text)])
                )
            else:
                outcomes.update(zip(rows, self._answers(batch, rows, mended, lost), strict=True))
        return [outcomes[row] for row in range(len(batch))]

    @abstractmethod
    def shortest(self, dt_s: float) -> int:
        """The fewest samples that the network takes."""

    @abstractmethod
    def _answers(
        self, batch: Batch, rows: list[int], traces: np.ndarray, lost: gaps.Lost
    ) -> Iterator[Outcome]:
        """For some `rows` of the batch, whose `traces` have been mended."""


class NetworkMethod(TorchMethod):
    """For a network that was trained on one system, prior, time step and detector."""

    def __init__(self, checkpoint: Checkpoint, system: SystemLike, occupied: str) -> None:
        super().__init__(checkpoint, system, occupied)
        settings = checkpoint.settings
        self._prior, simulator = settings.prior, settings.simulator
        trained_low = simulator is None or simulator.detector.occupied_is_low
        self._sign = 1 if trained_low == (occupied == "low") else -1
        self._check = (
            SimulatedCheck(simulator)
            if simulator
            else StoredCheck(checkpoint.fingerprints, settings.n_samples)
        )
        signals = simulator.detector.middle().sensor.signals(self.system.n_levels)[0] if simulator else None
        self._summary = Summary(self.system, self._prior, signals)
        self._referee = Referee(self.system, self._prior, occupied, "those the network was trained on")

    def _averaging(self, dt_s: float) -> tuple[int, float]:
        """How many samples make one of the network's bins, and what is left over as a change of time scale."""
        trained_s = self._checkpoint.settings.dt_us * 1e-6
        average = max(1, round(trained_s / dt_s))
        stretch = average * dt_s / trained_s
        if abs(stretch - 1) > STEP_TOLERANCE:
            raise QdotError(
                f"the time step is {format_si(dt_s, 's')} and {self._checkpoint.path.name} needs "
                f"{format_si(trained_s, 's')} or a whole fraction of it; "
                "use --method fit, --checkpoint universal or qdot adapt"
            )
        return average, stretch

    def require_usable(self, n_samples: int, dt_s: float) -> None:
        self._checkpoint.windows(n_samples // self._averaging(dt_s)[0])

    def shortest(self, dt_s: float) -> int:
        return self._checkpoint.lengths[0] * self._averaging(dt_s)[0]

    def _answers(
        self, batch: Batch, rows: list[int], traces: np.ndarray, lost: gaps.Lost
    ) -> Iterator[Outcome]:
        blank, prior, (average, stretch) = self.blank(batch), self._prior, self._averaging(batch.dt_s)
        if average > 1:
            whole = traces[:, : traces.shape[1] - traces.shape[1] % average]
            traces = whole.reshape(len(traces), -1, average).mean(axis=2, dtype=float)
        marginals = self._checkpoint.probabilities(traces, self._sign, batch.threads)
        misfits = self._check(traces, central(prior, marginals), self._sign)
        estimates = self._summary(blank, marginals, 1e6 / stretch)
        shared = [*lost.findings(exact=False), *self._treatment(traces.shape[1], average)]
        for i, constant in enumerate(traces.min(axis=1) == traces.max(axis=1)):
            if constant:
                text = "no two levels are resolved: the trace is constant"
                yield Outcome(blank.with_findings([Finding.of("no_levels", text)]))
                continue
            findings = [*estimates[i].findings, *shared, *self._doubts([p[i] for p in marginals])]
            yield self._referee(estimates[i], findings, lost.spoil(misfits[i]), batch, rows[i])

    def _treatment(self, n_bins: int, average: int) -> Iterator[Finding]:
        count, length = self._checkpoint.windows(n_bins)
        if self._prior.is_grid:
            text = "the network chooses among its grid's candidates; for rates off the grid use --method fit"
            yield Finding.of("grid_answer", text)
        elif count > MAX_FINE_WINDOWS:
            text = (
                f"the intervals are those of {MAX_FINE_WINDOWS} trained lengths, though all {count} are used"
            )
            yield Finding.of("interval_floor", text)
        if average > 1:
            yield Finding.of(
                "averaged", f"blocks of {average} samples were averaged to the network's time step"
            )
        if (left := n_bins - count * length) > _LEFT_OUT * n_bins:
            text = f"the last {left} of {n_bins} bins were left out: the network takes {length} at a time"
            yield Finding.of("end_left_out", text)

    def _doubts(self, probabilities: list[np.ndarray]) -> Iterator[Finding]:
        prior = self._prior
        for name, values, p in zip(prior.names, prior.candidates, probabilities, strict=True):
            if not prior.is_grid and len(p) > 1 and max(p[0], p[-1]) > _EDGE_PROBABILITY:
                edge = self.system.format(name, values[p.argmax()] * 1e6)
                text = f"{name} presses against the end of the trained range, {edge}; train on a wider one"
                yield Finding.of("range_edge", text)
        if flat := unlearnt(prior, probabilities):
            text = (
                f"the trace, or the training, has taught the network next to nothing about {', '.join(flat)}"
            )
            yield Finding.of("unlearnt", text)
