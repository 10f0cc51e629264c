"""The master equation over one bin, split by what the charge did within it."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from qdot_lightning.physics.systems import System


class BinPropagators(NamedTuple):
    """Six parts that add up to exp(generator · dt), for n parameter sets.

    Each gives the bin's occupied fraction f its own distribution, up to corrections of order rate · dt.
    """

    stay_empty: np.ndarray  # (n,) f = 0
    brief_visit: np.ndarray  # (n,) empty at both ends but not throughout: density 2(1 − f)
    enter: np.ndarray  # (n, d) f uniform
    leave: np.ndarray  # (n, d) f uniform
    brief_absence: np.ndarray  # (n, d, d) occupied at both ends but not throughout: density 2f
    stay_occupied: np.ndarray  # (n, d, d) f = 1


def bin_propagators(system: System, theta: np.ndarray, dt_us: float) -> BinPropagators:
    generator = system.generator(theta) * dt_us
    whole = expm(generator)
    stay_empty = np.exp(generator[:, 0, 0])
    stay_occupied = expm(generator[:, 1:, 1:])
    return BinPropagators(
        stay_empty=stay_empty,
        brief_visit=np.maximum(whole[:, 0, 0] - stay_empty, 0),
        enter=whole[:, 1:, 0],
        leave=whole[:, 0, 1:],
        brief_absence=whole[:, 1:, 1:] - stay_occupied,
        stay_occupied=stay_occupied,
    )
