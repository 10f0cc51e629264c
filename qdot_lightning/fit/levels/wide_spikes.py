"""Excursions are runs of samples far outside the bulk of the trace. They are either wide spikes or rare dwells."""

from dataclasses import dataclass, replace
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
_TALLER = 1.5  # Excursions are the main signal if they are so many times as tall as the step between them.


class LevelFit(NamedTuple):
    """This is a trial fit of the levels, with what to tell the user about how it came about."""

    trial: TrialFit
    findings: list[Finding]


@dataclass(frozen=True)
class _Excursions:
    """These are the excursions of one signal.

    Attributes:
        without: The signal with the excursions and their flanks skipped.
        lengths: The number of samples in each.
        amplitudes: The mean distance of each from `middle`, in the unit of the samples.
        middle: The middle of the bulk, in the same unit.
        scatter: The interquartile range of their samples' distances, over the median.
    """

    without: Signal
    lengths: np.ndarray
    amplitudes: np.ndarray
    middle: float
    scatter: float

    @property
    def may_be_dwells(self) -> bool:
        """Dwells lie on one side and last a random time, whereas the amplifier sets the width of a spike."""
        one_sided = abs(np.sign(self.amplitudes).mean()) > _ONE_SIDED
        return bool(one_sided and self.lengths.std() > _ALIKE * self.lengths.mean())


def levels_under_spikes(signal: Signal, joins: np.ndarray | None) -> LevelFit | None:
    """Fit the levels of `joins`, or all. Rare excursions are a level, unless the rest has levels of its own."""
    n_levels = None if joins is None else len(joins)
    excursions = _find_excursions(signal) if signal.raw.kind.analogue else None
    inner = excursions and fit_levels(
        excursions.without, guesses(excursions.without, n_levels, only_clear=True), joins
    )
    if not (excursions and inner and _lies_between(inner, excursions)):
        trial = fit_levels(signal, guesses(signal, n_levels), joins)
        return LevelFit(trial, []) if trial else None

    what = f"{len(excursions.lengths)} excursions of about {excursions.lengths.mean():.0f} samples"
    treatment, n_inner = f"{what}, far outside the levels, are taken for spikes", inner.model.system.n_levels
    if not excursions.may_be_dwells:
        return LevelFit(inner, [Finding.of("wide_spikes", treatment)])
    outer = (
        fit_levels(signal, guesses(signal, n_levels, only_clear=True), joins)
        if excursions.scatter < _ALIKE
        else None
    )
    if outer and outer.model.system.n_levels > n_inner:
        return LevelFit(outer, [])
    if outer and outer.step_in_file_units > _TALLER * inner.step_in_file_units:
        inner, treatment = (
            outer,
            f"the rates are roughly those of its {what}, and it also makes smaller jumps",
        )
    text = f"the trace may have {further_level(n_inner)}: {treatment}; look at the plot"
    return LevelFit(inner, [Finding.of("further_level", text)])


def _lies_between(inner: TrialFit, excursions: _Excursions) -> bool:
    """Return whether the levels between the excursions are a signal of their own, and not what is left of those."""
    model, signal = inner.model, inner.signal
    extent = model.level_offsets[-1] * signal.unit
    centre = signal.origin + signal.unit * model.detector["baseline"] + extent / 2
    distance = np.median(np.abs(excursions.middle + excursions.amplitudes - centre))
    lies_apart = distance > abs(extent) / 2 + inner.step_in_file_units
    has_cycles = len(signal) / inner.block_samples / model.cycle >= FEW_CYCLES
    return bool(lies_apart and has_cycles and np.sort(model.occupations)[-2] > OUTLIER_SHARE)


def _find_excursions(signal: Signal) -> _Excursions | None:
    """Return None unless there are several. Outliers of one sample are left to the likelihood, which models them."""
    bulk = signal.in_bulk_units()
    if bulk is None:
        return None
    indices = signal.scattered(2**15)[:-1]
    indices = indices[np.abs(bulk.at(indices)) > _FAR]
    outliers = bulk.at(indices)[np.abs(bulk.at(indices + 1)) > _FAR]
    if len(outliers) < _FEWEST:
        return None
    chunks = [_in_chunk(bulk, start, min(start + CHUNK, len(bulk))) for start in range(0, len(bulk), CHUNK)]
    spans, lengths, amplitudes = map(np.concatenate, zip(*chunks, strict=True))
    if len(lengths) < _FEWEST:
        return None
    low, median, high = np.quantile(np.abs(outliers), (0.25, 0.5, 0.75))
    scatter = float((high - low) / median)
    return _Excursions(replace(signal, skipped=spans), lengths, amplitudes * bulk.unit, bulk.origin, scatter)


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
