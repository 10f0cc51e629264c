"""A span marks a run of consecutive samples by two indices: its first sample, and the one after its last."""

import numpy as np

NO_SPANS = np.empty((0, 2), dtype=np.int64)


def runs(mask: np.ndarray) -> np.ndarray:
    """Return the span of each run of True in `mask`, in order, with the shape (runs, 2)."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def covered(spans: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """Return whether each of `indices` lies in one of the `spans`, which are in order and do not overlap."""
    return np.searchsorted(spans.ravel(), indices, side="right") % 2 == 1


def away_from(indices: np.ndarray, before: int, after: int, length: int) -> np.ndarray:
    """Return whether each of `length` samples lies outside [index − before, index + after] for all the `indices`."""
    opened = np.bincount(np.clip(indices - before, 0, length), minlength=length + 1)
    closed = np.bincount(np.clip(indices + after + 1, 0, length), minlength=length + 1)
    return np.cumsum(opened - closed)[:length] == 0
