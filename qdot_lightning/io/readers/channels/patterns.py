"""These tests tell a clock or the variable of a loop from a signal, by the pattern of its values."""

import numpy as np

from qdot_lightning.io.readers.core import Matrix
from qdot_lightning.io.readers.core.lazy_array import HEAD_SAMPLES
from qdot_lightning.io.readers.core.time_stamps import GAP_STEPS

MIN_RUN = 4  # A swept quantity stays the same for at least this many samples.
MIN_RISES = 8  # Noise takes this many steps upwards in a row only once in 300,000 times.
SURE_RISES = 32  # No trace takes this many steps upwards in a row, however slow its detector.
_GLANCE = 48  # A first look takes this many samples, since the first column of a large array is dear to read.
_ODD_FALLS = 3  # A clock may fall this often in that first look, besides where it starts again.
_EVEN_RISES = 0.01  # The rises of a sawtooth agree to this share.
_RESET = 1.5  # Each fall of a sawtooth undoes more than this many rises.
_BALANCED = 0.9  # An inner loop takes the same values at this share of the times, which allows for lost rows.


def head_steps(values: Matrix, n_samples: int = HEAD_SAMPLES) -> np.ndarray:
    """Return the steps at the start of the first row, if it is real. Times stored with I and Q have a complex type."""
    if values.dtype.kind not in "iufc" or values.size == 0:
        return np.zeros(0)
    head = values.head(n_samples)
    head = head[np.isfinite(head)]
    return np.zeros(0) if head.imag.any() else np.diff(head.real.astype(float))


def is_row_number(values: np.ndarray) -> bool:
    return values.dtype.kind in "iu" and np.array_equal(values, np.arange(len(values)))


def rises(values: Matrix) -> bool:
    """Return whether the first row starts like a clock or a ramp: with nearly all steps upwards, or as a sawtooth."""
    glance = head_steps(values, _GLANCE)
    if np.sum(glance < 0) > _ODD_FALLS + np.sum(glance > 0) / 2:
        return False
    steps = head_steps(values)
    ups, downs = steps[steps > 0], -steps[steps < 0]
    if len(ups) < max(min(len(steps), MIN_RISES), 1):
        return False
    if len(downs) <= len(ups) / MIN_RISES:
        return True
    return bool(steps.all() and np.ptp(ups) < _EVEN_RISES * ups.min() and downs.min() > _RESET * ups.max())


def is_ramp(values: Matrix) -> bool:
    """Return whether the first row rises or falls steadily."""
    return values.dtype.kind in "iuf" and (rises(values) or rises(values.map(np.negative, values.dtype)))


def is_stepped(values: Matrix) -> bool:
    """Return whether the first row starts like a swept quantity, which seldom changes."""
    steps = head_steps(values)
    return len(steps) > 0 and int(np.count_nonzero(steps)) * MIN_RUN <= len(steps) + 1


def period(values: Matrix) -> int:
    """Return k if the first row keeps going through the same k different values, as no signal does, and otherwise 0."""
    head = values.head(HEAD_SAMPLES)
    k = 1 + int(np.argmax(head[1:] == head[0])) if len(head) > 1 else 1
    repeats = k > 1 and len(head) >= MIN_RUN * k and np.array_equal(head[k:], head[:-k])
    return k if repeats and len(np.unique(head[:k])) == k else 0


def changes(row: np.ndarray) -> np.ndarray:
    """Return the places at which a new value begins."""
    return 1 + np.flatnonzero(row[1:] != row[:-1])


def one_for_each_row(values: Matrix) -> np.ndarray | None:
    """Return the value of each row, or None unless each is constant but for NaN."""
    firsts = values.part(slice(0, values.shape[0]), slice(0, 1)).load()
    is_constant = all(((tile == firsts[rows]) | (tile != tile)).all() for rows, _, tile in values.tiles())
    return firsts[:, 0] if is_constant else None


def breaks(stamps: np.ndarray) -> np.ndarray:
    """Return the places at which time starts again or pauses."""
    steps = np.diff(stamps.astype(float))
    usual = np.median(steps[steps > 0]) if (steps > 0).any() else np.inf
    return 1 + np.flatnonzero((steps < 0) | (steps > GAP_STEPS * usual))


def as_outer_loop(row: np.ndarray, starts: np.ndarray, may_split: bool) -> np.ndarray | None:
    """Return the column with its empty cells filled if it was set anew for each trace, and otherwise None.

    Such a column changes only at the known `starts` of traces. If it `may_split` them further, it may also take a new
    value after every so many samples, as no signal does. The last trace may be unfinished.
    """
    good, bad = np.flatnonzero(np.isfinite(row)), np.flatnonzero(~np.isfinite(row))
    if len(good) and len(bad):  # An empty cell takes the value before it, or at a start, the value after it.
        row = row.copy()
        row[bad] = row[good[np.clip(np.searchsorted(good, bad) - ~np.isin(bad, starts), 0, len(good) - 1)]]
    steps = changes(row)
    if not 0 < len(steps) < len(row) / 2:
        return None
    if np.isin(steps, starts).all():
        return row
    for known in (starts[:0], starts) if may_split else ():
        firsts = np.union1d([0], np.append(steps, known)).astype(int)
        runs = np.diff(firsts, append=len(row))
        is_regular = np.ptp(runs[:-1] if len(runs) > 2 else runs) == 0 and runs[0] >= max(runs[-1], MIN_RUN)
        traces = np.searchsorted(known, firsts, "right")
        if is_regular and len(np.unique(np.column_stack([traces, row[firsts]]), axis=0)) == len(firsts):
            return row
    return None


def is_inner_loop(row: np.ndarray, stamps: np.ndarray) -> bool:
    """Return whether the column goes through the same values, in any order, each time that the clock stands still."""
    firsts = np.append(0, changes(stamps))
    runs = np.diff(firsts, append=len(row))
    length = int(np.median(runs))
    if length < 2 or np.sum(runs == length) < MIN_RUN:
        return False
    rounds = np.sort(row[firsts[runs == length, None] + np.arange(length)], axis=1)
    usual = np.sort(rounds, axis=0)[len(rounds) // 2]
    counts = np.unique(usual, return_counts=True)[1]
    return bool(len(counts) > 1 and np.ptp(counts) == 0 and (rounds == usual).all(axis=1).mean() > _BALANCED)
