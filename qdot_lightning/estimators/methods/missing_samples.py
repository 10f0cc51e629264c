"""Missing samples, for the network and the check, which need every one. An over-range sample counts as missing."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from qdot_lightning.estimators.checks.simulated import Misfit
from qdot_lightning.findings import Finding
from qdot_lightning.spans import runs

_BRIDGED = 4  # samples in a row; a longer bridge would pass for a dwell
_FEW = 0.02  # share of the samples. Mending them moves a rate by about as much at most
MOST = 0.25  # beyond which a mended trace says more of the mending than of the dot


@dataclass(frozen=True)
class Lost:
    """Shares of a trace's samples."""

    missing: float = 0.0
    over_range: float = 0.0

    @property
    def share(self) -> float:
        return self.missing + self.over_range

    def spoil(self, misfit: Misfit) -> Misfit:
        """Much mending is itself a misfit, which leaves the check nothing to say and the verdict to the fit."""
        return Misfit(suspect=True) if self.share > _FEW else misfit

    def findings(self, exact: bool) -> list[Finding]:
        """For a method that mends the trace or, if `exact`, has missing samples in its likelihood."""
        if not self.share:
            return []
        kinds = {"missing": self.missing, "over range": self.over_range}
        what = f"{100 * self.share:.2g}% of the samples are {' or '.join(k for k in kinds if kinds[k])}"
        # Whether a sample is over range depends on the level, so to skip it is not exact.
        if (self.over_range if exact else self.share) > _FEW:
            return [Finding.of("many_missing", f"{what}, which biases this method; use --method fit")]
        how = "the filter skips them" if exact else "brief gaps were bridged, and longer ones cut out"
        return [Finding.of("missing_samples", f"{what}; {how}")]


def groups(traces: np.ndarray) -> Iterator[tuple[list[int], np.ndarray, Lost]]:
    """Row numbers, their finite traces and what those lost: the whole ones together, and each mended one alone."""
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
    """Each brief gap takes the value of the sample before it, which keeps the levels and the noise's size."""
    kept = np.isfinite(samples)
    starts, stops = runs(~kept).T
    brief = (stops - starts <= _BRIDGED) & (starts > 0)
    mended = samples.copy()
    for offset in range(_BRIDGED):
        brief &= starts + offset < stops
        mended[starts[brief] + offset], kept[starts[brief] + offset] = samples[starts[brief] - 1], True
    return mended[kept]
