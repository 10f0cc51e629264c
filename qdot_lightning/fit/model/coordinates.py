"""The optimiser moves in coordinates that are about logarithmic, so that a step of 1 is large for every parameter."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np


class Scale(NamedTuple):
    """A scale gives the range of a parameter, and its coordinate: log(value^power + shift^power) / power.

    If `shift` is None, the coordinate is the value itself. A shift keeps a slope alive at zero, from where a logarithm
    could never return. The power is 2 for a parameter that the likelihood knows only by its square.
    """

    low: float
    high: float
    shift: float | None = 0.0
    power: int = 1

    def times(self, factor: float) -> "Scale":
        return Scale(self.low * factor, self.high * factor, self.shift and self.shift * factor, self.power)


class Scales:
    """Several scales convert at once between values and coordinates, which have the shape (..., scales).

    `bounds` holds the least coordinates in its first row, and the greatest in its second.
    """

    def __init__(self, scales: Sequence[Scale]) -> None:
        self.low, self.high, shifts, self._power = np.array(scales, dtype=float).T
        self._linear, self._offset = np.isnan(shifts), np.nan_to_num(shifts) ** self._power
        self.bounds = self.encode(np.array([self.low, self.high]))

    def encode(self, values: np.ndarray) -> np.ndarray:
        """Return the coordinates of `values`. A value beyond an end of its range is taken for that end."""
        values = np.clip(values, self.low, self.high)
        inner = np.where(self._linear, 1, values**self._power + self._offset)
        return np.where(self._linear, values, np.log(inner) / self._power)

    def decode(self, coordinates: np.ndarray) -> np.ndarray:
        """Return the values at `coordinates`."""
        inner = np.exp(np.where(self._linear, 0, coordinates) * self._power) - self._offset
        return np.where(self._linear, coordinates, np.maximum(inner, 0) ** (1 / self._power))

    def slopes(self, coordinates: np.ndarray) -> np.ndarray:
        """Return how fast each value changes with its coordinate. No slope is zero, so one may divide by them."""
        here, further = self.decode(coordinates + np.array([[0], [1e-6]]))
        return (further - here) / 1e-6 + 1e-300


def arranged(scales_by_name: Mapping[str, Sequence[Scale]]) -> tuple[dict[str, slice], Scales]:
    """Put vectors of parameters end to end. Return where each lies among the coordinates, and the scales of all."""
    slices, scales = {}, list[Scale]()
    for name, own in scales_by_name.items():
        slices[name] = slice(len(scales), len(scales) + len(own))
        scales += own
    return slices, Scales(scales)


def nudged(coordinates: np.ndarray, free: np.ndarray, step: float) -> np.ndarray:
    """Return the rows for finite differences: first the `coordinates`, then with each `free` one moved by `step`."""
    rows = np.tile(coordinates, (len(free) + 1, 1))
    rows[np.arange(len(free)) + 1, free] += step
    return rows
