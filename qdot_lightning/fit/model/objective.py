"""An objective is a log-likelihood as a function of coordinates. The optimiser and the profiles know nothing else."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True, eq=False)
class Objective:
    """An objective holds the log-likelihood of some data, and says which coordinates a fit may move, and how far.

    Attributes:
        function: It computes `log_likelihoods`.
        n_blocks: The length of the data.
        bounds: The least coordinates in the first row, and the greatest in the second.
        free: The ascending indices of the coordinates that a fit moves.
        n_reported: The first so many coordinates are the ones that the user asked for. The rest are nuisance
            parameters, such as the detector's.
    """

    function: Callable[[np.ndarray, int], np.ndarray]
    n_blocks: int
    bounds: np.ndarray
    free: np.ndarray
    n_reported: int

    def log_likelihoods(self, rows: np.ndarray, segments: int = 1) -> np.ndarray:
        """Return the log-likelihood of each row of coordinates in about so many consecutive segments of the data.

        The shape is (segments, rows), and one segment gives the total.
        """
        return self.function(rows, segments)

    def holding(self, indices: ArrayLike) -> "Objective":
        """Return the objective in which the coordinates at these `indices` stay put."""
        return replace(self, free=np.setdiff1d(self.free, indices)) if np.size(indices) else self

    def moving_only(self, indices: ArrayLike) -> "Objective":
        """Return the objective in which all coordinates but those at these `indices` stay put."""
        return replace(self, free=np.intersect1d(self.free, indices))
