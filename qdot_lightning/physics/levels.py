"""These functions answer questions about the levels or the states of a dot without its master equation."""

import numpy as np


def reachable(leads: np.ndarray) -> np.ndarray:
    """Return whether j can be reached from i in any number of steps, if `leads[i, j]` marks the single steps."""
    return np.linalg.matrix_power(leads | np.eye(len(leads), dtype=bool), len(leads))


def widest_gap(signals: np.ndarray) -> int:
    """Return the first level beyond the largest step between the `signals` of neighbouring levels."""
    return int(np.abs(np.diff(signals)).argmax()) + 1


def across_gap(occupations: np.ndarray, rates: np.ndarray, gap: int) -> np.ndarray:
    """Return the overall rates into the levels from `gap` on and out of them, with the shape (n, 2).

    `occupations` (n, K) and `rates` (n, K, K) are as `MasterEquation.occupations_and_rates` gives them.
    """
    flows = occupations[..., None] * rates
    inward = flows[:, :gap, gap:].sum(axis=(1, 2)) / occupations[:, :gap].sum(axis=1)
    outward = flows[:, gap:, :gap].sum(axis=(1, 2)) / occupations[:, gap:].sum(axis=1)
    return np.column_stack([inward, outward])
