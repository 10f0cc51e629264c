"""The coordinates in which a fit moves: about logarithmic, so that a step of 1 is large for every figure."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Axis(NamedTuple):
    """The values that a figure may take. Its coordinate is log(value^p + shift^p)/p, or with no shift the value.

    A shift keeps a slope alive at zero, from where a logarithm could never climb back. The power is 2 for what
    the likelihood knows only by its square.
    """

    low: float
    high: float
    shift: float | None = 0.0
    power: int = 1

    def times(self, factor: float) -> "Axis":
        return Axis(self.low * factor, self.high * factor, self.shift and self.shift * factor, self.power)


class Axes:
    """Several axes at once; values and coordinates have the shape (..., axes)."""

    def __init__(self, axes: Sequence[Axis]) -> None:
        self.low, self.high, shifts, self._power = np.array(axes, dtype=float).T
        self._linear, self._offset = np.isnan(shifts), np.nan_to_num(shifts) ** self._power
        self.bounds = self.encode(np.array([self.low, self.high]))

    def encode(self, values: np.ndarray) -> np.ndarray:
        """Values beyond an end are taken for that end."""
        values = np.clip(values, self.low, self.high)
        inner = np.where(self._linear, 1, values**self._power + self._offset)
        return np.where(self._linear, values, np.log(inner) / self._power)

    def decode(self, coordinates: np.ndarray) -> np.ndarray:
        inner = np.exp(np.where(self._linear, 0, coordinates) * self._power) - self._offset
        return np.where(self._linear, coordinates, np.maximum(inner, 0) ** (1 / self._power))
