"""Traces as pieces of a matrix, read one at a time or in tiles."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qdot_lightning.io.readers.core.lazy_array import Matrix


@dataclass(frozen=True, eq=False)
class Traces(Sequence[np.ndarray]):
    matrix: Matrix
    pieces: np.ndarray
    """For each trace: row, start, stop."""
    stamps: np.ndarray | None = None
    """The time of each column of the matrix in mean steps, if the steps are uneven."""

    @property
    def lengths(self) -> np.ndarray:
        return self.pieces[:, 2] - self.pieces[:, 1]

    def __len__(self) -> int:
        return len(self.pieces)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return replace(self, pieces=self.pieces[index])
        row, start, stop = self.pieces[index].tolist()
        return self._read(slice(row, row + 1), slice(start, stop))[0]

    def times(self, index: int) -> np.ndarray | None:
        _, start, stop = self.pieces[index].tolist()
        return None if self.stamps is None else self.stamps[start:stop] - self.stamps[start]

    def batches(self, most_samples: int) -> Iterator[tuple[int, np.ndarray]]:
        lengths, (rows, starts, stops) = self.lengths, self.pieces.T
        # One read serves traces that lie one below the other, or side by side.
        below = (np.diff(rows) == 1) & (np.diff(starts) == 0)
        beside = np.diff(rows) == 0
        joined = (np.diff(lengths) == 0) & (beside if beside.any() else below)
        first = 0
        for end in (*(1 + np.flatnonzero(~joined)).tolist(), len(self)):
            while first < end:
                length = int(lengths[first])
                last = min(first + max(1, most_samples // length), end) - 1
                tile = self._read(slice(rows[first], rows[last] + 1), slice(starts[first], stops[last]))
                if tile.size > (last + 1 - first) * length:
                    tile = tile[0, starts[first : last + 1, None] - starts[first] + np.arange(length)]
                yield first, np.ascontiguousarray(tile).reshape(-1, length)
                first = last + 1

    def _read(self, rows: slice, samples: slice) -> np.ndarray:
        self.matrix.release()
        part = self.matrix.part(rows, samples)
        return part.whole() if part.mapped and part.dtype.isnative else part.load()
