"""This method estimates with a trained network."""

from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import torch

from qdot_lightning.errors import QdotError
from qdot_lightning.estimators.base import Batch, Method, Outcome
from qdot_lightning.estimators.checks.cross_check import CrossCheck
from qdot_lightning.estimators.checks.simulated import SimulatedCheck, StoredCheck
from qdot_lightning.estimators.checks.spectra import SpectrumCheck
from qdot_lightning.estimators.methods import missing_samples
from qdot_lightning.estimators.methods.matching import renamed_prior, under_names_of
from qdot_lightning.estimators.methods.posterior import Summary, central, gap_for_overall_rates, unlearnt
from qdot_lightning.findings import Finding
from qdot_lightning.fit.records.pipeline import require_counts
from qdot_lightning.physics.presets import STEP_TOLERANCE, SystemLike, load_system
from qdot_lightning.physics.structure import same_dynamics
from qdot_lightning.physics.systems import System
from qdot_lightning.training.checkpoint import MAX_FINE_WINDOWS, Checkpoint
from qdot_lightning.units import format_si
from qdot_lightning.wording import option

# More probability than this in the first or last class earns a warning, since a true value within the range seldom puts
# so much there.
_EDGE_PROBABILITY = 0.5
_GPU_BATCH_SAMPLES = 2**22
_KEPT_BYTES = 2**25 - 2**16  # This size is just under glibc's greatest threshold for mapping memory.
_LEFT_OUT = 0.01  # Leaving out more than this share of a trace at its end earns a note.


class TorchMethod(Method):
    """A `TorchMethod` has what all networks share: the device, the threads, and the mending of gaps in a trace."""

    name = "network"
    system: System

    def __init__(self, checkpoint: Checkpoint, system: SystemLike, occupied: str) -> None:
        trained = checkpoint.settings.system
        if trained is None:
            raise QdotError(
                f"{checkpoint.path.name} was trained on a simulator of your own, which has no levels or rates "
                "to report; in Python, use load_checkpoint(...).probabilities(traces)"
            )
        given = trained if system in ("auto", trained.name) else load_system(system)
        if not same_dynamics(given, trained):
            raise QdotError(
                f"{checkpoint.path.name} was trained for the {trained.name} system, and {given.name} is "
                f"another; drop {option('system')}, or train with that system"
            )
        # Both systems have the user's names and the trained prior. `_ordered` has the order of the network's outputs.
        self._trained, self._ordered = trained, under_names_of(given, trained)
        self.system, self.occupied = replace(given, prior=self._ordered.prior), occupied
        if torch.cuda.is_available():
            checkpoint, self.batch_samples = checkpoint.on("cuda"), _GPU_BATCH_SAMPLES
        self._checkpoint = checkpoint

    @contextmanager
    def running(self) -> Iterator[None]:
        """Keep torch to one thread a batch, and a GPU to full precision.

        Torch's own threads would split its sums according to their number, which changes the last digits.
        """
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
        for rows, mended, lost in missing_samples.groups(batch.traces):
            if lost.share > missing_samples.MOST_MISSING or mended.shape[1] < self.shortest(batch.dt_s):
                text = (
                    f"{100 * lost.share:.2g}% of the samples are missing, too many for the network; "
                    f"use {option('method', 'fit')}"
                )
                outcomes[rows[0]] = Outcome(
                    self.blank(batch).with_findings([Finding.of("many_missing", text)])
                )
            else:
                outcomes.update(zip(rows, self._answers(batch, rows, mended, lost), strict=True))
        return [outcomes[row] for row in range(len(batch))]

    @abstractmethod
    def shortest(self, dt_s: float) -> int:
        """Return the fewest samples that the network takes at this time step."""

    @abstractmethod
    def _answers(
        self, batch: Batch, rows: list[int], traces: np.ndarray, lost: missing_samples.Lost
    ) -> Iterator[Outcome]:
        """Yield the outcomes for some `rows` of the batch, whose `traces` have been mended."""


class NetworkMethod(TorchMethod):
    """A `NetworkMethod` runs a network that was trained on one system, prior, time step and detector."""

    def __init__(self, checkpoint: Checkpoint, system: SystemLike, occupied: str) -> None:
        super().__init__(checkpoint, system, occupied)
        settings = checkpoint.settings
        self._prior, simulator = renamed_prior(settings.prior, self._ordered), settings.simulator
        trained_low = simulator is None or simulator.detector.occupied_is_low
        # A user's part may turn the signal any way up, so its network takes traces as that sensor gives them.
        is_as_given = settings.has_own_code or checkpoint.network.absolute or self.system.has_clicks
        self._sign = 1 if is_as_given or trained_low == (occupied == "low") else -1
        check = SimulatedCheck if self.system.shows_levels else SpectrumCheck
        self._check = (
            check(replace(simulator, system=self._ordered, prior=self._prior))
            if simulator
            else StoredCheck(checkpoint.fingerprints, settings.n_samples, not settings.has_own_code)
        )
        signals = simulator.detector.middle().sensor.signals(self.system.n_levels)[0] if simulator else None
        gap = gap_for_overall_rates(self._trained, signals)
        self._summary = Summary(self._ordered, self._prior, self.system.parameters, gap)
        self._cross_check = CrossCheck(
            self._ordered,
            self._prior,
            occupied,
            "those the network was trained on",
            simulator.detector if simulator else None,
        )

    def _averaging(self, dt_s: float) -> tuple[int, float]:
        """Return how many samples make one bin of the network, and the factor left over in the time scale."""
        trained_s = self._checkpoint.settings.dt_us * 1e-6
        block_samples = max(1, round(trained_s / dt_s))
        stretch = block_samples * dt_s / trained_s
        if abs(stretch - 1) > STEP_TOLERANCE:
            raise QdotError(
                f"the time step is {format_si(dt_s, 's')} and {self._checkpoint.path.name} needs "
                f"{format_si(trained_s, 's')} or a whole fraction of it; "
                f"use {option('method', 'fit')}, {option('checkpoint', 'universal')} or qdot adapt"
            )
        return block_samples, stretch

    def require_usable(self, n_samples: int, dt_s: float) -> None:
        count, _ = self._checkpoint.windows(n_samples // self._averaging(dt_s)[0])
        if count > 1 and self.system.stages:
            raise QdotError(
                f"the trace is longer than those that {self._checkpoint.path.name} was trained on, and its later parts "
                f"would not begin with the first stage; cut it by {option('between_s')}, or use the fit"
            )

    def shortest(self, dt_s: float) -> int:
        return self._checkpoint.lengths[0] * self._averaging(dt_s)[0]

    def _answers(
        self, batch: Batch, rows: list[int], traces: np.ndarray, lost: missing_samples.Lost
    ) -> Iterator[Outcome]:
        blank, prior, (block_samples, stretch) = self.blank(batch), self._prior, self._averaging(batch.dt_s)
        if self.system.has_clicks and not self._checkpoint.settings.has_own_code:
            require_counts(self.system, traces)
        if block_samples > 1:
            whole = traces[:, : traces.shape[1] - traces.shape[1] % block_samples]
            traces = whole.reshape(len(traces), -1, block_samples).mean(axis=2, dtype=float)
            traces *= block_samples if self.system.has_clicks else 1  # Counts add up.
        marginals = self._checkpoint.probabilities(traces, self._sign, batch.threads)
        misfits = self._check(traces, central(prior, marginals), self._sign)
        estimates = self._summary(blank, marginals, 1e6 / stretch)
        shared = [*lost.findings(exact=False), *self._treatment(traces.shape[1], block_samples)]
        for i, constant in enumerate(traces.min(axis=1) == traces.max(axis=1)):
            if constant:
                text = "no two levels are resolved: the trace is constant"
                yield Outcome(blank.with_findings([Finding.of("no_levels", text)]))
                continue
            findings = [*estimates[i].findings, *shared, *self._posterior_findings([p[i] for p in marginals])]
            yield self._cross_check(estimates[i], findings, lost.overrule(misfits[i]), batch, rows[i])

    def _treatment(self, n_bins: int, block_samples: int) -> Iterator[Finding]:
        """Yield the notes on how the network treats a trace of `n_bins` bins."""
        count, length = self._checkpoint.windows(n_bins)
        if self._prior.is_grid:
            text = (
                "the network chooses among its grid's candidates; "
                f"for rates off the grid use {option('method', 'fit')}"
            )
            yield Finding.of("grid_answer", text)
        elif count > MAX_FINE_WINDOWS:
            text = (
                f"the intervals are those of {MAX_FINE_WINDOWS} trained lengths, though all {count} are used"
            )
            yield Finding.of("interval_floor", text)
        if block_samples > 1:
            yield Finding.of(
                "averaged", f"blocks of {block_samples} samples were averaged to the network's time step"
            )
        if (left := n_bins - count * length) > _LEFT_OUT * n_bins:
            text = f"the last {left} of {n_bins} bins were left out: the network takes {length} at a time"
            yield Finding.of("end_left_out", text)

    def _posterior_findings(self, probabilities: list[np.ndarray]) -> Iterator[Finding]:
        """Report a posterior that presses against an end of its range, or that is as flat as its prior."""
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
