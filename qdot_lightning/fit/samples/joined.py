"""The fit sees one row of samples on an even grid, so traces are joined end to end and uneven steps get gaps."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

_FEWEST_BLOCKS = 16  # The alignment leaves a pooled trace of the median length at least so many blocks.
_FINEST_GRID = 1 / 8  # The grid's step is at least this share of the mean step, which bounds the memory.
_GROUPS = 8  # The time steps are compared between so many groups, sorted once by the signal and once by time.
# Jitter averages out, so uneven steps count as even unless they pass one of these shares of the mean step.
_SPREAD = 0.5  # Their standard deviation must exceed this,
_BY_LEVEL = 0.02  # or their mean must differ by this much between the levels,
_BY_TIME = 0.1  # or it must differ by this much between parts of the trace.
EVENED = "the steps are uneven, so each even step took the sample nearest to it"


@dataclass(frozen=True)
class JoinedTraces:
    """One or more traces lie here in one row, which holds NaN wherever no sample was taken.

    Attributes:
        samples: The row itself.
        indices: For each trace, where in the row its samples lie.
        step: The row's time step, in units of the traces' own mean step.
        alignment: Pooled traces begin at multiples of this power of two, so that no block need hold parts of two. It is
            None for a single trace.
    """

    samples: np.ndarray
    indices: Sequence[range | np.ndarray]
    step: float = 1.0
    alignment: int | None = None

    @classmethod
    def of(
        cls, traces: Sequence[np.ndarray], times: Sequence[np.ndarray | None], pooled: bool
    ) -> "JoinedTraces":
        """Join the traces. `times` has each sample's time in mean steps, or None for a trace with even steps."""
        step = _grid_step(traces, times)
        if not pooled and step is None:
            return cls(traces[0], [range(len(traces[0]))])
        indices: list[range | np.ndarray] = [range(len(trace)) for trace in traces]
        if step:
            stamps = [np.arange(len(x)) if own is None else own for x, own in zip(traces, times, strict=True)]
            indices = [np.rint(own / step).astype(np.int64) for own in stamps]
        lengths = np.array([own[-1] + 1 for own in indices])
        alignment = 2 ** int(np.log2(max(np.median(lengths) / _FEWEST_BLOCKS, 1))) if pooled else 1
        ends = np.cumsum(-(-lengths // alignment) * alignment)
        samples = np.full(ends[-1], np.nan)
        for number, start in enumerate([0, *ends[:-1].tolist()]):
            if isinstance(own := indices[number], range):
                indices[number] = range(start, start + len(own))
                samples[start : start + len(own)] = traces[number]
            else:
                indices[number] = own + start
                samples[own + start] = traces[number]
        return cls(samples, indices, step or 1.0, alignment if pooled else None)

    @property
    def pooled(self) -> bool:
        return self.alignment is not None

    @property
    def starts(self) -> np.ndarray:
        """Return the index at which each pooled trace begins. A single trace has none."""
        return np.array([own[0] for own in self.indices] if self.pooled else [], dtype=np.int64)

    @property
    def n_samples(self) -> int:
        """Count the samples of the traces themselves, without the padding between them."""
        return sum(map(len, self.indices))


def evened(samples: np.ndarray, times: np.ndarray | None) -> np.ndarray | None:
    """Return the sample nearest to each even step, for methods that know no others, or None if there is no need.

    Mere jitter is left alone, since to repeat samples colours the noise.
    """
    if times is None or _grid_step([samples], [times]) is None:
        return None
    return samples[np.searchsorted((times[1:] + times[:-1]) / 2, np.linspace(0, times[-1], len(times)))]


def _grid_step(traces: Sequence[np.ndarray], times: Sequence[np.ndarray | None]) -> float | None:
    """Return about the shortest time step, or None if the steps may as well be taken for even."""
    uneven = [(trace, own) for trace, own in zip(traces, times, strict=True) if own is not None]
    steps = np.concatenate([np.empty(0), *(np.diff(own) for _, own in uneven)])
    if len(steps) < 2 * _GROUPS:
        return None
    by_chance = 5 * steps.std() / np.sqrt(len(steps) / _GROUPS)

    def differ(ordered: np.ndarray, share: float) -> bool:
        means = [group.mean() for group in np.array_split(ordered, _GROUPS)]
        return bool(np.ptp(means) > max(share * steps.mean(), by_chance))

    by_signal = steps[np.argsort(np.concatenate([trace[:-1] for trace, _ in uneven]), kind="stable")]
    matters = steps.std() > _SPREAD * steps.mean() or differ(by_signal, _BY_LEVEL) or differ(steps, _BY_TIME)
    return max(float(np.quantile(steps, 0.05)), _FINEST_GRID) if matters else None
