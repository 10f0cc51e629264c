"""This method estimates with the universal network, which needs no settings and no fit.

The network counts best where the shorter dwell lasts some 4 to 100 samples. So it is shown the trace at every fourfold
averaging, and the view in which it is surest gives the answer. It has also learnt what a dot with more levels, hidden
states or a drive looks like. That, and whether the views and the parts of the trace agree, is the check.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.special import bdtr

from qdot_lightning.data.universal import Kind
from qdot_lightning.errors import QdotError
from qdot_lightning.estimators.base import Batch, Outcome
from qdot_lightning.estimators.methods import missing_samples
from qdot_lightning.estimators.methods.network import TorchMethod
from qdot_lightning.findings import FEW_CYCLES, MIN_DWELL_BLOCKS, Finding
from qdot_lightning.fit import EVENED, evened
from qdot_lightning.networks.universal import UniversalCNN
from qdot_lightning.physics.structure import in_standard_order
from qdot_lightning.results import Z_95, Estimate, Parameter
from qdot_lightning.wording import option

_COARSER = 4  # So many samples of one view make a sample of the next.
# A view uses at most so many windows. They hold so many cycles that only the bias is left.
_MOST_WINDOWS = 128
# This is the network's bias in a log rate on the clearest traces, as benchmarks/universal.py measures it.
_BIAS = 0.015
# A view shows jumps only if the probability of none is under this, which simulated coloured noise rarely achieves.
_NOISE = 0.1
# A greater probability that the dot is no plain telegraph earns a warning. Simulated telegraphs seldom reach it.
_LIKELY = 0.5
_FAINT = 0.2  # If the count itself has a greater error in a log rate, the view is faint.
# From this error on, a view is not used, since one such answer in six is to simulated noise with no dot in it.
_UNCOUNTABLE = 0.3
# Two views, or the parts of a trace, disagree if they are more than so many standard deviations apart.
_APART = 4.5
_MATTERS = 0.2  # A smaller difference in a log rate is not worth a warning, however certain it is.
_BRIEF = (1 / 8, 1 / 4)  # Dwells under these shares of the mean dwell are counted as brief.
_LACKING = 0.5  # Brief dwells are missing if less than this share of the expected number is seen.
_BY_CHANCE = 1e-4  # The probability that so few are seen by chance must also be under this.

# Each kind of dot that is no plain telegraph has the code and the text of a warning.
_IF_ODD = {
    Kind.MORE_LEVELS: ("further_level", "the network sees a further level or a second dot"),
    Kind.BUNCHED: ("dwell_shape", "the jumps come in bunches, so the rates are averages over hidden states"),
    Kind.REGULAR: ("may_be_driven", "brief dwells are missing, as under a drive; the rates assume none"),
}
_ODD = list(_IF_ODD)


@dataclass(frozen=True)
class View:
    """A `View` holds what the network makes of one trace, averaged in blocks of `block_samples` samples.

    `blocks` is the number of blocks that it saw. `log_rates` has the logarithms of the two rates, per sample of the
    trace. `count_variances` has their variances about the rates of the true jumps, with the network's bias. `kinds` has
    the probability of each `Kind`, and `shares_of_jumps` has each window's share of the jumps. `occupied` says for each
    frame whether the dot is more likely occupied than not.
    """

    block_samples: int
    blocks: int
    log_rates: np.ndarray
    count_variances: np.ndarray
    kinds: np.ndarray
    shares_of_jumps: np.ndarray
    occupied: np.ndarray

    @property
    def cycles(self) -> float:
        return float(self.blocks * self.block_samples / np.exp(-self.log_rates).sum())

    @property
    def shows_jumps(self) -> bool:
        return bool(self.kinds[Kind.NOTHING] < _NOISE and self.count_variances.max() < _UNCOUNTABLE**2)

    @property
    def is_faint(self) -> bool:
        return bool(self.count_variances.max() > _FAINT**2)

    @property
    def variances(self) -> np.ndarray:
        """Return the whole variances of the log rates. Even the true jumps would leave 1/cycles."""
        return self.count_variances + 1 / self.cycles

    @property
    def lacks_brief_dwells(self) -> bool:
        """Return whether brief dwells are missing at one level, as under a drive.

        A slow detector hides them at both levels alike, so each level is the other's control.
        """
        lengths = np.diff(np.flatnonzero(np.diff(self.occupied)))
        if len(lengths) < 2 * FEW_CYCLES:
            return False
        levels = lengths[::2], lengths[1::2]
        limits = np.floor(np.outer([each.mean() for each in levels], _BRIEF)).ravel() + 0.5
        seen = np.array([(each[:, None] < limits).sum(axis=0) for each in levels])
        expected = np.array([-len(each) * np.expm1(-limits / each.mean()) for each in levels])
        lacking = seen / expected < _LACKING * np.minimum(seen / expected, 1)[::-1]
        return bool(
            (lacking & (bdtr(seen, seen.sum(axis=0), expected / expected.sum(axis=0)) < _BY_CHANCE)).any()
        )


class UniversalMethod(TorchMethod):
    def require_usable(self, n_samples: int, dt_s: float) -> None:
        if n_samples < self.shortest(dt_s):
            raise QdotError(
                f"the trace has {n_samples} samples and {self._checkpoint.path.name} needs {self.shortest(dt_s)}; "
                f"use {option('method', 'fit')}, with {option('pool', True)} for many short traces"
            )

    def shortest(self, dt_s: float) -> int:
        return self._checkpoint.lengths[0]

    def __call__(self, batch: Batch) -> list[Outcome]:
        rows = enumerate(map(evened, batch.traces, batch.times))
        uneven = {row: samples for row, samples in rows if samples is not None}
        traces = batch.traces.copy() if uneven else batch.traces
        for row, samples in uneven.items():
            traces[row] = samples
        outcomes = super().__call__(replace(batch, traces=traces))
        for row in uneven:
            estimate = outcomes[row].estimate
            outcomes[row] = Outcome(
                estimate.with_findings([*estimate.findings, Finding.of("uneven_steps", EVENED)])
            )
        return outcomes

    def _answers(
        self, batch: Batch, rows: list[int], traces: np.ndarray, lost: missing_samples.Lost
    ) -> Iterator[Outcome]:
        for views in self.views(traces, batch.threads):
            estimate = self._renamed(_estimate(self.blank(batch), views))
            yield Outcome(estimate.with_findings([*estimate.findings, *lost.findings(exact=False)]))

    def _renamed(self, estimate: Estimate) -> Estimate:
        """Return the estimate with its two rates under the names of the user's system, and in its order."""
        by_role = dict(
            zip(in_standard_order(self.system).parameters, estimate.parameters.values(), strict=False)
        )
        return replace(
            estimate, parameters={name: by_role[name] for name in self.system.parameters if by_role}
        )

    def views(self, traces: np.ndarray, threads: int = 1) -> list[tuple[View, ...]]:
        """Return the views of each of the finite `traces`, from the finest to the coarsest."""
        views, block_samples = [], 1
        while traces.shape[1] >= self._checkpoint.lengths[0]:
            views.append(self._view(traces, block_samples, threads))
            whole = traces[:, : traces.shape[1] - traces.shape[1] % _COARSER]
            traces = sum(
                (whole[:, k::_COARSER] for k in range(1, _COARSER)), whole[:, ::_COARSER].astype(float)
            )
            block_samples *= _COARSER
        return list(zip(*views, strict=True))

    def _view(self, traces: np.ndarray, block_samples: int, threads: int) -> list[View]:
        network, (count, length) = self._checkpoint.network, self._checkpoint.windows(traces.shape[1])
        assert isinstance(network, UniversalCNN)
        windows = traces[:, : count * length].reshape(len(traces), count, length)
        if count > _MOST_WINDOWS:
            windows, count = windows[:, np.linspace(0, count - 1, _MOST_WINDOWS).astype(int)], _MOST_WINDOWS

        def read(z: torch.Tensor) -> torch.Tensor:
            counts = network.read(z)
            return torch.cat([counts.occupied, counts.totals], dim=1)

        sign = 1 if self.occupied == "low" else -1
        rows = self._checkpoint.apply(read, windows.reshape(-1, length), sign, threads)
        logits, totals = rows.unflatten(0, (-1, count)).tensor_split([length // network.frame], dim=2)
        with torch.inference_mode():
            verdict = network.judge(totals.mean(dim=1).to(self._checkpoint.device), length)
        log_rates, count_variances, kinds = (each.cpu().double() for each in verdict)
        # Part of the variance is about the detector, which all windows share.
        count_variances = count_variances.numpy() * (1 + 3 / count) / 4 + _BIAS**2
        jumps = totals[..., 0].double().numpy()
        columns = (
            log_rates.numpy() - np.log(block_samples),
            count_variances,
            kinds.softmax(dim=1).numpy(),
            jumps / jumps.sum(axis=1)[:, None],
            (logits > 0).flatten(1).numpy(),
        )
        return [View(block_samples, count * length, *row) for row in zip(*columns, strict=True)]


def _estimate(blank: Estimate, views: tuple[View, ...]) -> Estimate:
    """Fill in the estimate from the view in which the network is surest of its count."""
    seeing = [view for view in views if view.shows_jumps]
    if not seeing:
        text = (
            "the network finds no jumps that it can count, at any averaging; "
            f"check {option('channel')}, or try {option('method', 'fit')}"
        )
        return blank.with_findings([Finding.of("no_levels", text)])
    # The view is not chosen by the whole variance, which would favour a view that takes noise for jumps.
    best = min(seeing, key=lambda view: view.count_variances.sum())
    rates, factors = np.exp(best.log_rates) / blank.dt_s, np.exp(Z_95 * np.sqrt(best.variances))
    into, out = (
        Parameter(*row) for row in np.column_stack([rates, rates / factors, rates * factors]).tolist()
    )
    estimate = replace(
        blank, parameters={"gamma_in": into, "gamma_out": out}, rates=[[None, into], [out, None]]
    )
    blocks = f", in blocks of {best.block_samples} samples" if best.block_samples > 1 else ""
    text = f"the network counted about {best.cycles:.0f} cycles{blocks}"
    findings = [*_about_the_dot(best, seeing), *_about_the_count(best), Finding.of("treatment", text)]
    if (best.count_variances > 1 / best.cycles).all() and not best.is_faint:
        findings.append(
            Finding.of(
                "interval_floor", "the intervals are set by the network's own error, not by the length"
            )
        )
    return estimate.with_findings(findings)


def _about_the_dot(best: View, seeing: list[View]) -> Iterator[Finding]:
    # A view that is far too fine for the detector counts its noise, but knows that it is unsure.
    """Warn if the dot is no plain telegraph, or if the views or the parts of the trace disagree."""
    trusted = [view for view in seeing if view is best or not view.is_faint]
    kinds = max((view.kinds for view in trusted), key=lambda kinds: kinds[_ODD].sum())
    if kinds[_ODD].sum() > _LIKELY:
        yield _odd_warning(max(_ODD, key=lambda each: kinds[each]))
    elif any(view.lacks_brief_dwells for view in trusted):
        yield _odd_warning(Kind.REGULAR)
    for other in trusted:
        gap = np.abs(other.log_rates - best.log_rates)
        if (gap > np.maximum(_MATTERS, _APART * np.sqrt(other.count_variances + best.count_variances))).any():
            text = (
                f"in blocks of {other.block_samples} and of {best.block_samples} samples the rates differ "
                f"{np.exp(gap.max()):.1f}-fold, so something switches on a second time scale; "
                f"use {option('method', 'fit')}"
            )
            yield Finding.of("scales_disagree", text)
            break
    parts = [part.mean() for part in np.array_split(best.shares_of_jumps, min(len(best.shares_of_jumps), 6))]
    chance = np.sqrt(len(parts) / best.cycles + best.count_variances.mean())
    if np.ptp(parts) / np.mean(parts) > max(_MATTERS, _APART * chance):
        yield Finding.of(
            "rates_drift",
            "the jumps are much more frequent in one part of the trace; estimate shorter pieces",
        )


def _odd_warning(kind: Kind) -> Finding:
    code, text = _IF_ODD[kind]
    return Finding.of(code, f"{text}; use {option('method', 'fit')}")


def _about_the_count(best: View) -> Iterator[Finding]:
    """Warn if the jumps are too few, too fast or too faint to count well."""
    if best.cycles < FEW_CYCLES:
        yield Finding.of(
            "few_events", f"the trace holds only about {best.cycles:.0f} cycles; record for longer"
        )
    if (brief := np.exp(-best.log_rates.max())) < MIN_DWELL_BLOCKS:
        yield Finding.of(
            "bandwidth",
            f"a mean dwell lasts only {brief:.1f} samples, so many jumps go unseen; measure faster",
        )
    elif best.is_faint:
        yield Finding.of(
            "faint",
            "the jumps barely stand out of the noise; "
            f"read the intervals, or compare with {option('method', 'fit')}",
        )
