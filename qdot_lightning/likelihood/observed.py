"""This module holds samples as the recursion takes them, with what is known about each beyond its value."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property, partial

import numpy as np


@dataclass(frozen=True, eq=False)
class Observed:
    """An `Observed` holds one trace, or several in a row.

    Each array has an entry for every sample, or is empty if it has nothing to say.

    Attributes:
        values: These are the samples, as float32. A missing one is NaN.
        starts: This is True where a trace begins, so that the recursion returns to its initial state.
        sides: This is +1 or −1 for a clipped sample, whose signal is only known to lie above or below its value.
        spreads: This factor, which is at least 1, multiplies the variance of the sample's white noise.
        trials: If the samples are counts, each value is the mean of so many trials.
        sets: If the dot or the sensor changes with the conditions or with the stage of a pulse, this is the number of
            the set of matrices that holds for the sample.
    """

    values: np.ndarray
    starts: np.ndarray = field(default_factory=partial(np.empty, 0, bool))
    sides: np.ndarray = field(default_factory=partial(np.empty, 0, np.int8))
    spreads: np.ndarray = field(default_factory=partial(np.empty, 0, np.float32))
    trials: np.ndarray = field(default_factory=partial(np.empty, 0, np.int32))
    sets: np.ndarray = field(default_factory=partial(np.empty, 0, np.uint32))

    @classmethod
    def of(cls, samples: "Observed | np.ndarray") -> "Observed":
        return samples if isinstance(samples, Observed) else cls(np.ascontiguousarray(samples, np.float32))

    @classmethod
    def joined(cls, pieces: Sequence["Observed"]) -> "Observed":
        names = [each.name for each in fields(cls)]
        return cls(*(np.concatenate([getattr(piece, name) for piece in pieces]) for name in names))

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, part: slice | np.ndarray) -> "Observed":
        arrays = (getattr(self, each.name) for each in fields(self))
        return Observed(*(array[part] if len(array) else array for array in arrays))

    @property
    def present(self) -> np.ndarray:
        return ~np.isnan(self.values)

    @property
    def exact(self) -> np.ndarray:
        """Return whether each sample is neither missing nor clipped."""
        return self.present & (self.sides == 0) if len(self.sides) else self.present

    @cached_property
    def outcomes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For counts, return the total and the trials of each distinct outcome, and each sample's index among them."""
        base = int(self.trials.max()) + 1
        totals = np.rint(np.nan_to_num(self.values) * self.trials).astype(np.int64)
        codes, which = np.unique(totals * base + self.trials, return_inverse=True)
        return codes // base, codes % base, which.astype(np.uint32)
