"""This module gives one view of arrays in memory, of memory maps, and of arrays that a library reads on demand."""

import math
import mmap
import shutil
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qdot_lightning.errors import QdotError

TILE_SAMPLES = 2**21  # A pass over a file reads this many samples at a time.
HEAD_SAMPLES = 4096  # The kind of a column is judged from this many of its first samples.
MAX_LOADED_BYTES = 2**31  # A laptop can spare this much memory, and anything that needs more is refused.
# A temporary file is made only if this many times its size is free, so that it never fills the disk.
_ROOM = 4


@dataclass(frozen=True)
class Matrix:
    """A `Matrix` holds rows of samples, of which `read(rows, samples)` loads just the part that is asked for.

    `mapped` says that reading gives a view, which costs no memory. `release` hands the pages of a memory map back to
    the system, so that a pass over a file stays small. `chunks` are the rows and samples that the storage decodes
    together. `finite` says that the file's writer vouches for every value.
    """

    shape: tuple[int, int]
    dtype: np.dtype
    read: Callable[[slice, slice], np.ndarray]
    mapped: bool = False
    release: Callable[[], None] = lambda: None
    chunks: tuple[int, int] | None = None
    finite: bool = False

    @classmethod
    def of(cls, array: Any) -> "Matrix":
        """View anything that has `shape`, `dtype` and slicing. Of its long axes, all but the last make the rows."""
        *outer, last = [axis for axis, size in enumerate(array.shape) if size != 1] or [len(array.shape) - 1]
        # Each step along the first axis has so many rows.
        slab = math.prod(array.shape[axis] for axis in outer[1:])

        def read(rows: slice, samples: slice) -> np.ndarray:
            top, bottom = rows.start // slab, -(-rows.stop // slab)
            parts = {last: samples} | {axis: slice(top, bottom) for axis in outer[:1]}
            values = np.asarray(
                array[tuple(parts.get(axis, slice(None)) for axis in range(len(array.shape)))]
            )
            values = values.reshape(math.prod(values.shape[:last]), values.shape[last])
            return values[rows.start - top * slab : rows.stop - top * slab]

        shape = (math.prod(array.shape[axis] for axis in outer), array.shape[last])
        mapped = isinstance(array, np.ndarray) and (slab == 1 or array.flags.c_contiguous)
        mapped = mapped or getattr(array, "gives_views", False)
        chunks = None
        if stored := getattr(array, "chunks", None):
            chunks = (stored[outer[0]] * slab if outer else 1, stored[last])
        return cls(shape, np.dtype(array.dtype), read, mapped, lambda: _release(array), chunks)

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def n_bytes(self) -> int:
        return self.size * self.dtype.itemsize

    def transposed(self) -> "Matrix":
        chunks = self.chunks and self.chunks[::-1]
        return replace(self, shape=self.shape[::-1], read=lambda r, s: self.read(s, r).T, chunks=chunks)

    def turned(self, sizes: tuple[int, ...], axis: int) -> "Matrix":
        """Make `axis` run along the rows, of an array with these `sizes`. Axes count from the last as -1."""
        if axis == -1 or len(sizes) == 2:
            return self if axis == -1 else self.transposed()
        return Matrix.of(np.moveaxis(self.load().reshape(sizes), axis, -1).reshape(-1, sizes[axis]))

    def part(self, rows: slice, samples: slice) -> "Matrix":
        def read(r: slice, s: slice) -> np.ndarray:
            return self.read(
                slice(rows.start + r.start, rows.start + r.stop),
                slice(samples.start + s.start, samples.start + s.stop),
            )

        return replace(
            self, shape=(int(rows.stop - rows.start), int(samples.stop - samples.start)), read=read
        )

    def row(self, index: int) -> "Matrix":
        return self.part(slice(index, index + 1), slice(0, self.shape[1]))

    def map(self, convert: Callable[[np.ndarray], np.ndarray], dtype: Any) -> "Matrix":
        """Convert each tile as it is read."""
        return replace(self, dtype=np.dtype(dtype), read=lambda r, s: convert(self.read(r, s)), mapped=False)

    def field(self, name: str) -> "Matrix":
        return replace(self.map(lambda records: records[name], self.dtype[name]), mapped=self.mapped)

    def spread(self, slots: np.ndarray) -> "Matrix":
        """Move column i to `slots[i]`, and fill the columns between with NaN."""
        dtype = np.result_type(self.dtype, np.float32)

        def read(rows: slice, samples: slice) -> np.ndarray:
            first, end = np.searchsorted(slots, [samples.start, samples.stop]).tolist()
            values = np.full((rows.stop - rows.start, samples.stop - samples.start), np.nan, dtype)
            values[:, slots[first:end] - samples.start] = self.read(rows, slice(first, end))
            return values

        return Matrix((self.shape[0], int(slots[-1]) + 1), dtype, read, False, self.release)

    def with_imaginary(self, imaginary: "Matrix") -> "Matrix":
        def release() -> None:
            self.release()
            imaginary.release()

        def read(rows: slice, samples: slice) -> np.ndarray:
            values = self.read(rows, samples).astype(np.complex128)
            values.imag = imaginary.read(rows, samples)
            return values

        return Matrix(self.shape, np.dtype(np.complex128), read, False, release, self.chunks)

    def head(self, n_samples: int = HEAD_SAMPLES) -> np.ndarray:
        """Return the start of the first row."""
        return self.read(slice(0, 1), slice(0, min(n_samples, self.shape[1])))[0]

    def whole(self) -> np.ndarray:
        return self.read(slice(0, self.shape[0]), slice(0, self.shape[1]))

    def tiles(self) -> Iterator[tuple[slice, slice, np.ndarray]]:
        """Yield every value once, in reading order, a few megabytes or one chunk at a time."""
        n_rows, n_samples = self.shape
        chunk_rows, chunk_samples = self.chunks or (1, 1)
        width = chunk_samples * max(1, TILE_SAMPLES // (min(chunk_rows, n_rows) * chunk_samples))
        n_tile_rows = chunk_rows * max(1, TILE_SAMPLES // (chunk_rows * max(n_samples, 1)))
        for row in range(0, n_rows, n_tile_rows):
            for start in range(0, n_samples, width):
                rows = slice(row, min(row + n_tile_rows, n_rows))
                samples = slice(start, min(start + width, n_samples))
                yield rows, samples, self.read(rows, samples)
                self.release()

    def load(self) -> np.ndarray:
        """Return a copy in native byte order, which compiled code needs."""
        require_loadable(self.n_bytes)
        values = np.empty(self.shape, self.dtype.newbyteorder("="))
        for rows, samples, tile in self.tiles():
            values[rows, samples] = tile
        return values

    def in_memory(self) -> "Matrix":
        values = self.load()
        return Matrix(self.shape, values.dtype, lambda rows, samples: values[rows, samples], mapped=True)

    def buffered(self) -> "Matrix":
        """Return a view that keeps the rows it decoded last, so that reading in order decodes each chunk once."""
        (n_rows, n_samples), n_tile_rows = self.shape, self.chunks[0] if self.chunks else 1
        kept = [(0, np.empty((0, n_samples), self.dtype))]

        def read(rows: slice, samples: slice) -> np.ndarray:
            top, band = kept[0]
            if not top <= rows.start < top + len(band):
                top, band = rows.start // n_tile_rows * n_tile_rows, band[:0]
            if rows.stop > (bottom := top + len(band)):
                fresh = self.read(
                    slice(bottom, min(-(-rows.stop // n_tile_rows) * n_tile_rows, n_rows)),
                    slice(0, n_samples),
                )
                if len(band):
                    top, fresh = rows.start, np.concatenate([band[rows.start - top :], fresh])
                band = fresh
                band.flags.writeable = False
                kept[0] = (top, band)
            return band[rows.start - top : rows.stop - top, samples]

        return replace(self, read=read, mapped=True, chunks=None)

    def spooled(self) -> "Matrix":
        """Decode the values into a nameless temporary file and map that, unless the disk has no room."""
        if shutil.disk_usage(tempfile.gettempdir()).free < _ROOM * self.n_bytes:
            return self
        dtype = self.dtype.newbyteorder("=")
        with tempfile.TemporaryFile() as file:
            for rows, samples, tile in self.tiles():
                values = np.ascontiguousarray(tile, dtype)
                runs = [values] if values.shape[1] == self.shape[1] else values
                for row, run in enumerate(runs, start=rows.start):
                    file.seek((row * self.shape[1] + samples.start) * dtype.itemsize)
                    file.write(run.data)
            file.flush()
            return Matrix.of(np.memmap(file, dtype, "r", shape=self.shape))


def require_loadable(n_bytes: int) -> None:
    """Refuse, before reading it, what would take too much memory."""
    if n_bytes > MAX_LOADED_BYTES:
        raise QdotError(
            f"needs {n_bytes / 2**30:.1f} GiB of memory and the limit is {MAX_LOADED_BYTES / 2**30:.0f} GiB; "
            "split it into smaller files"
        )


def _release(array: Any) -> None:
    # The map must be read-only, since dropping the pages of a copy-on-write one would undo the caller's changes.
    if isinstance(array, np.memmap) and array.mode == "r" and hasattr(mmap, "MADV_DONTNEED"):
        owner: Any = array
        while isinstance(owner, np.ndarray):
            owner = owner.base
        if isinstance(owner, mmap.mmap):
            owner.madvise(mmap.MADV_DONTNEED)
