"""An objective is a log-likelihood as a function of coordinates. The optimiser and the profiles know nothing else.

Objectives of independent data add. So one likelihood for many traces, whose parameters follow from common unknowns, is
`Objective.as_function_of` for each trace and then their sum.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

LogLikelihoods = Callable[[np.ndarray, int], np.ndarray]


class Summand(NamedTuple):
    """A summand is the log-likelihood of one independent set of data, which is `n_blocks` long.

    Its function takes rows of coordinates and a number of segments. It returns the log-likelihood that each row gains
    in about so many consecutive segments of the data, with the shape (segments, rows).
    """

    log_likelihoods: LogLikelihoods
    n_blocks: int


@dataclass(frozen=True, eq=False)
class Objective:
    """An objective is a sum of log-likelihoods that share their coordinates.

    Attributes:
        summands: The independent sets of data.
        bounds: The least coordinates in the first row, and the greatest in the second.
        free: The ascending indices of the coordinates that a fit moves.
        n_reported: The first so many coordinates are the ones that the user asked for. The rest are nuisance
            parameters, such as the detector's.
    """

    summands: tuple[Summand, ...]
    bounds: np.ndarray
    free: np.ndarray
    n_reported: int

    @property
    def n_blocks(self) -> int:
        return sum(summand.n_blocks for summand in self.summands)

    def log_likelihoods(self, rows: np.ndarray, segments: int = 1) -> np.ndarray:
        """Return the log-likelihood of each row of coordinates in about so many segments, as (segments, rows).

        One segment gives the total. More are shared among the summands by their lengths, with at least one for each.
        """
        share = segments / self.n_blocks
        parts = [each.log_likelihoods(rows, max(1, round(share * each.n_blocks))) for each in self.summands]
        return np.sum(parts, axis=0) if segments == 1 else np.concatenate(parts)

    def __add__(self, other: "Objective") -> "Objective":
        """Return the objective of both sets of data. A coordinate is free if it is so in either."""
        if self.n_reported != other.n_reported or not np.array_equal(self.bounds, other.bounds):
            raise ValueError(
                "objectives add only if they have the same coordinates; use as_function_of first"
            )
        return replace(self, summands=self.summands + other.summands, free=np.union1d(self.free, other.free))

    def holding(self, indices: ArrayLike) -> "Objective":
        """Return the objective in which the coordinates at these `indices` stay put."""
        return replace(self, free=np.setdiff1d(self.free, indices)) if np.size(indices) else self

    def as_function_of(
        self,
        to_own: Callable[[np.ndarray], np.ndarray],
        bounds: np.ndarray,
        free: np.ndarray,
        n_reported: int,
    ) -> "Objective":
        """Return the same log-likelihood in other coordinates. `to_own` turns rows of those into rows of its own."""
        summands = (each._replace(log_likelihoods=partial(_through, to_own, each)) for each in self.summands)
        return Objective(tuple(summands), bounds, free, n_reported)


def _through(
    to_own: Callable[[np.ndarray], np.ndarray], summand: Summand, rows: np.ndarray, segments: int
) -> np.ndarray:
    """Evaluate each distinct row only once, so that the other summands' own coordinates cost this one nothing."""
    distinct, which = np.unique(to_own(rows), axis=0, return_inverse=True)
    return summand.log_likelihoods(distinct, segments)[:, which.ravel()]
