"""This module tells times, and other things that run along a trace, from signals."""

import numpy as np

from qdot_lightning.io.readers.core.channel import SampleAxis
from qdot_lightning.io.readers.core.lazy_array import HEAD_SAMPLES, Matrix

MIN_RUN = 4
"""The fewest samples for which a swept quantity stays the same."""
MIN_RISES = 8  # steps upwards in a row, which noise takes once in 300,000 times
_GLANCE, _ODD_FALLS = 48, 3  # a first look, since the first column of a large array is dear to read
_EVEN, _RESET = 0.01, 1.5  # a sawtooth's rises agree to this share, and each fall undoes more than one
SURE_RISES = 32  # which no trace takes, however slow its detector


def head_steps(values: Matrix, n_samples: int = HEAD_SAMPLES) -> np.ndarray:
    """Between the first real numbers of the first row. Times in one array with I and Q are complex too."""
    if values.dtype.kind not in "iufc" or values.size == 0:
        return np.zeros(0)
    head = values.head(n_samples)
    head = head[np.isfinite(head)]
    return np.zeros(0) if head.imag.any() else np.diff(head.real.astype(float))


def is_row_number(values: np.ndarray) -> bool:
    return values.dtype.kind in "iu" and np.array_equal(values, np.arange(len(values)))


def rises(values: Matrix) -> bool:
    """Whether the first row starts like a clock or a ramp: nearly all steps upwards, or a sawtooth."""
    glance = head_steps(values, _GLANCE)
    if np.sum(glance < 0) > _ODD_FALLS + np.sum(glance > 0) / 2:
        return False
    steps = head_steps(values)
    ups, downs = steps[steps > 0], -steps[steps < 0]
    if len(ups) < max(min(len(steps), MIN_RISES), 1):
        return False
    if len(downs) <= len(ups) / MIN_RISES:
        return True
    return bool(steps.all() and np.ptp(ups) < _EVEN * ups.min() and downs.min() > _RESET * ups.max())


def is_stepped(values: Matrix) -> bool:
    """Whether the first row starts like a swept quantity, which seldom changes."""
    steps = head_steps(values)
    return len(steps) > 0 and int(np.count_nonzero(steps)) * MIN_RUN <= len(steps) + 1


def rank(axis: SampleAxis, rivals: list[SampleAxis]) -> tuple[bool, ...]:
    """Higher for an axis that says more about time."""
    steps = head_steps(axis.values)
    # A delay that is set anew whenever another clock starts again is a time, but not the trace's.
    is_swept = is_stepped(axis.values) and any(
        len(other := head_steps(rival.values)) == len(steps) and np.all(other[steps != 0] < 0)
        for rival in rivals
        if rival is not axis
    )
    has_unit, only_counts = axis.label.unit_s is not None, bool(np.all(steps[:63] == 1))
    return (
        axis.given,
        not is_swept,
        rises(axis.values),
        has_unit,
        axis.label.is_named_time,
        not only_counts,
    )
