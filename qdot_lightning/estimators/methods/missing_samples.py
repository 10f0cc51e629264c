"""The networks and the simulated check need every sample, so this module mends the gaps in a trace.

A sample that is over range counts as missing.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from qdot_lightning.estimators.checks.simulated import Misfit
from qdot_lightning.findings import Finding
from qdot_lightning.spans import runs
from qdot_lightning.wording import option

_BRIDGED = 4  # A gap of up to so many samples is bridged. A longer bridge would pass for a dwell.
# Losing more than this share of the samples earns a warning. Mending them moves a rate by about as much at most.
_FEW = 0.02
# Beyond this share of the samples, a mended trace says more of the mending than of the dot.
MOST_MISSING = 0.25


@dataclass(frozen=True)
class Lost:
    """A `Lost` holds the shares of a trace's samples that are missing and that are over range."""

    missing: float = 0.0
    over_range: float = 0.0

    @property
    def share(self) -> float:
        return self.missing + self.over_range

    def overrule(self, misfit: Misfit) -> Misfit:
        """Return the check's `misfit`, unless so much was mended that the trace is suspect and the fit must judge."""
        return Misfit(suspect=True) if self.share > _FEW else misfit

    def findings(self, exact: bool) -> list[Finding]:
        """Report the loss, for a method that mends the trace or, if `exact`, allows for it in its likelihood."""
        if not self.share:
            return []
        kinds = {"missing": self.missing, "over range": self.over_range}
        what = f"{100 * self.share:.2g}% of the samples are {' or '.join(k for k in kinds if kinds[k])}"
        # Whether a sample is over range depends on the level, so to skip it is not exact.
        if (self.over_range if exact else self.share) > _FEW:
            return [
                Finding.of("many_missing", f"{what}, which biases this method; use {option('method', 'fit')}")
            ]
        how = "the filter skips them" if exact else "brief gaps were bridged, and longer ones cut out"
        return [Finding.of("missing_samples", f"{what}; {how}")]


def groups(traces: np.ndarray) -> Iterator[tuple[list[int], np.ndarray, Lost]]:
    """Yield row numbers, their finite traces and what those lost. Whole traces come together, mended ones alone."""
    whole = np.isfinite(traces.min(axis=1)) & np.isfinite(traces.max(axis=1))
    if whole.any():
        yield np.flatnonzero(whole).tolist(), traces if whole.all() else traces[whole], Lost()
    for row in np.flatnonzero(~whole).tolist():
        samples = traces[row]
        yield (
            [row],
            _mended(samples)[None],
            Lost(float(np.isnan(samples).mean()), float(np.isinf(samples).mean())),
        )


def _mended(samples: np.ndarray) -> np.ndarray:
    """Bridge the brief gaps and cut out the others.

    A brief gap takes the value of the sample before it, which keeps the levels and the size of the noise.
    """
    kept = np.isfinite(samples)
    starts, stops = runs(~kept).T
    brief = (stops - starts <= _BRIDGED) & (starts > 0)
    mended = samples.copy()
    for offset in range(_BRIDGED):
        brief &= starts + offset < stops
        mended[starts[brief] + offset], kept[starts[brief] + offset] = samples[starts[brief] - 1], True
    return mended[kept]
