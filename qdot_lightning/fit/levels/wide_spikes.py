"""Excursions are runs of samples far outside the bulk of the trace. They are either wide spikes or rare dwells."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qdot_lightning.findings import FEW_CYCLES, Finding, further_level
from qdot_lightning.fit.levels.guess import guesses
from qdot_lightning.fit.levels.refine import fit_levels
from qdot_lightning.fit.model.trial import TrialFit
from qdot_lightning.fit.samples.blocks import OUTLIER_SHARE, Signal
from qdot_lightning.fit.samples.raw import CHUNK
from qdot_lightning.spans import runs

_FAR = 2.5  # An excursion lies so many half-widths of the bulk from its middle, which for noise is 5σ.
_FEWEST = 3  # Fewer excursions than this cannot be told from a change of the baseline.
_ONE_SIDED = 0.8  # The mean of the excursions' signs is above this when nine in ten lie on one side.
# If their lengths or amplitudes have a smaller relative scatter than this, something sets them.
_ALIKE = 1 / 3


class LevelFit(NamedTuple):
    """This is a trial fit of the levels, with what to tell the user about how it came about."""

    trial: TrialFit
    findings: list[Finding]


def levels_under_spikes(signal: Signal, joins: np.ndarray | None) -> LevelFit | None:
    """Fit the levels of `joins`, or all. Excursions count as missing if they are no level, and the rest has its own."""
    n_levels = None if joins is None else len(joins)
    if signal.raw.kind.analogue and (spikes := _wide_spikes(signal)):
        without, lengths, may_be_dwells = spikes
        inner = fit_levels(without, guesses(without, n_levels, only_clear=True), joins)
        if inner and _is_a_signal_of_its_own(inner):
            what = f"{len(lengths)} excursions of about {lengths.mean():.0f} samples"
            text = f"{what}, far outside the levels, are taken for spikes"
            if not may_be_dwells:
                return LevelFit(inner, [Finding.of("wide_spikes", text)])
            text = f"the trace may have {further_level(len(inner.model.variances))}: {text}; look at the plot"
            return LevelFit(inner, [Finding.of("further_level", text)])
    trial = fit_levels(signal, guesses(signal, n_levels), joins)
    return LevelFit(trial, []) if trial else None


def _is_a_signal_of_its_own(inner: TrialFit) -> bool:
    """Return whether the levels between the excursions are more than what is left of those."""
    has_cycles = len(inner.signal) / inner.block_samples / inner.model.cycle >= FEW_CYCLES
    return bool(has_cycles and np.sort(inner.model.occupations)[-2] > OUTLIER_SHARE)


def _wide_spikes(signal: Signal) -> tuple[Signal, np.ndarray, bool] | None:
    """Return the signal without its excursions, their lengths, and whether they are like dwells but for their heights.

    Return None if they are few, or in every way like a level. The likelihood models outliers of one sample itself.
    """
    bulk = signal.in_bulk_units()
    if bulk is None:
        return None
    indices = signal.scattered(2**15)[:-1]
    indices = indices[np.abs(bulk.at(indices)) > _FAR]
    outliers = bulk.at(indices)[np.abs(bulk.at(indices + 1)) > _FAR]
    if len(outliers) < _FEWEST:
        return None
    chunks = [_in_chunk(bulk, start, min(start + CHUNK, len(bulk))) for start in range(0, len(bulk), CHUNK)]
    spans, lengths, means = map(np.concatenate, zip(*chunks, strict=True))
    if len(lengths) < _FEWEST:
        return None
    # Dwells lie on one side and last a random time, whereas the amplifier sets the width of a spike.
    may_be_dwells = bool(abs(np.sign(means).mean()) > _ONE_SIDED and lengths.std() > _ALIKE * lengths.mean())
    low, median, high = np.quantile(np.abs(outliers), (0.25, 0.5, 0.75))
    is_level = may_be_dwells and high - low < _ALIKE * median
    return None if is_level else (replace(signal, skipped=spans), lengths, may_be_dwells)


def _in_chunk(bulk: Signal, start: int, stop: int) -> tuple[np.ndarray, ...]:
    """Return the spans of samples to skip between `start` and `stop`, and the length and the mean of each excursion."""
    values = bulk.means(1, start, stop)
    first, last = runs(np.abs(values) > _FAR).T
    first, last = first[last - first > 1], last[last - first > 1]
    lengths, total = last - first, np.r_[0, np.cumsum(values)]
    means = (total[last] - total[first]) / lengths
    # The flanks pass through the levels, and the trailing one is the longer after any amplifier.
    opened = np.bincount(np.maximum(first - 1 - lengths // 4, 0), minlength=len(values) + 1)
    closed = np.bincount(np.minimum(last + lengths, len(values)), minlength=len(values) + 1)
    return start + runs(np.cumsum(opened - closed)[:-1] > 0), lengths, means
