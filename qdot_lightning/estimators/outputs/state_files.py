"""These classes write the decoded levels and dwells, for the options `states` and `dwells`."""

import shutil
import tempfile
from abc import abstractmethod
from array import array
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np

from qdot_lightning.errors import QdotError
from qdot_lightning.estimators.batches.stream import Trace
from qdot_lightning.estimators.decoding import DWELL, NO_LEVEL, Piece
from qdot_lightning.estimators.outputs.base import Output
from qdot_lightning.files import atomic_write, csv_bytes
from qdot_lightning.wording import option

_TILE = 2**20  # An array is written so many samples at a time.
_LINES = 2**15  # A table is formatted so many lines at a time.
_MARK = {"content": "levels decoded by qdot"}  # Only a Zarr folder with these attributes may be replaced.


class DecodedFile(Output):
    @abstractmethod
    def add(self, trace: Trace, piece: Piece, is_first: bool) -> None:
        """Add the next piece of a trace. `is_first` says that the piece begins the trace."""


class DwellTable(DecodedFile):
    """A `DwellTable` is a CSV file with one line for each dwell."""

    def add(self, trace: Trace, piece: Piece, is_first: bool) -> None:
        rows = piece.dwells.tolist()
        self._gather(
            csv_bytes(
                (trace.source, trace.index, level, _tidy(start_s), _tidy(duration_s), *counts, int(cut))
                for level, start_s, duration_s, *counts, cut in rows
            )
        )

    def _save(self, spool: IO[bytes]) -> None:
        self._save_csv(spool, ["source", "index", *(DWELL.names or ())])


class StateTable(DecodedFile):
    """A `StateTable` is a CSV file with one line for each sample."""

    def add(self, trace: Trace, piece: Piece, is_first: bool) -> None:
        prefix = csv_bytes([(trace.source, trace.index)]).decode().removesuffix("\r\n")
        for start in range(0, len(piece.states), _LINES):
            times_s, states = (
                each[start : start + _LINES].tolist() for each in (piece.times_s, piece.states)
            )
            lines = (
                f"{prefix},{time_s:.12g},{state}\r\n" for time_s, state in zip(times_s, states, strict=True)
            )
            self._gather("".join(lines).encode())

    def _save(self, spool: IO[bytes]) -> None:
        self._save_csv(spool, ["source", "index", "time_s", "level"])


class StateArray(DecodedFile):
    """A `StateArray` is a .npy file with one row for each trace. Its width is not known before the last trace."""

    def __init__(self, path: str | Path, overwrite: bool) -> None:
        super().__init__(path, overwrite)
        self._lengths = array("q")

    def add(self, trace: Trace, piece: Piece, is_first: bool) -> None:
        if is_first:
            self._lengths.append(len(trace.samples))
        self._gather(piece.states.tobytes())

    def _save(self, spool: IO[bytes]) -> None:
        with atomic_write(self.path) as file:
            header = {"descr": "|i1", "fortran_order": False, "shape": self._shape}
            np.lib.format.write_array_header_1_0(file, header)
            for _, tile in self._tiles(spool):
                file.write(tile.tobytes())

    @property
    def _shape(self) -> tuple[int, int]:
        return len(self._lengths), max(self._lengths)

    @property
    def _chunk(self) -> tuple[int, int]:
        rows, width = self._shape
        return min(rows, max(1, _TILE // width)), min(width, _TILE)

    def _tiles(self, spool: IO[bytes]) -> Iterator[tuple[tuple[slice, slice], np.ndarray]]:
        """Yield the place and the contents of each chunk of the padded array, in reading order."""
        (n_rows, width), (tile_rows, tile_columns) = self._shape, self._chunk
        for top in range(0, n_rows, tile_rows):
            lengths = np.array(self._lengths[top : top + tile_rows])
            for left in range(0, width, tile_columns):
                filled = np.arange(left, min(left + tile_columns, width)) < lengths[:, None]
                tile = np.full(filled.shape, NO_LEVEL, np.int8)
                tile[filled] = np.frombuffer(spool.read(int(filled.sum())), np.int8)
                yield (slice(top, top + tile_rows), slice(left, left + tile_columns)), tile


class StateZarr(StateArray):
    """A `StateZarr` holds the same array as a `StateArray`, in a Zarr folder."""

    def require_free(self) -> None:
        from qdot_lightning.io.store import read_attributes

        if not self.path.exists():
            return
        if not self.path.is_dir() or read_attributes(self.path) != _MARK:
            raise QdotError(
                f"{self.path} exists and holds no decoded states, so it stays; choose another name"
            )
        if not self._overwrite:
            raise QdotError(f"{self.path} exists; choose another name or add {option('overwrite', True)}")

    def _save(self, spool: IO[bytes]) -> None:
        import zarr

        self.path.parent.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(".partial", f".{self.path.name}.", self.path.parent))
        fresh, old = scratch / "fresh", scratch / "old"
        try:
            states = zarr.create_array(
                fresh,
                shape=self._shape,
                chunks=self._chunk,
                dtype="int8",
                fill_value=NO_LEVEL,
                attributes=dict(_MARK),
                config={"write_empty_chunks": True},
            )
            for place, tile in self._tiles(spool):
                states[place] = tile
            if self.path.exists():
                self.path.rename(old)
            fresh.rename(self.path)
        finally:
            if old.exists() and not self.path.exists():
                old.rename(self.path)
            shutil.rmtree(scratch, ignore_errors=True)


_KINDS: dict[str, dict[str, type[DecodedFile]]] = {
    "states": {".npy": StateArray, ".csv": StateTable, ".zarr": StateZarr},
    "dwells": {".csv": DwellTable},
}


def decoded_files(states: str | Path | None, dwells: str | Path | None, overwrite: bool) -> list[DecodedFile]:
    """Return an output for each name that is given, in the format that its suffix says."""
    files = []
    for (argument, kinds), path in zip(_KINDS.items(), (states, dwells), strict=True):
        if path is None:
            continue
        if not isinstance(path, str | Path) or Path(path).suffix.lower() not in kinds:
            raise QdotError(
                f"{option(argument)} takes a name that ends in {' or '.join(kinds)}; got {path!r}"
            )
        files.append(kinds[Path(path).suffix.lower()](path, overwrite))
    return files


def _tidy(seconds: float) -> float:
    """Round a time to 12 digits, which hides the rounding errors of floats."""
    return float(f"{seconds:.12g}")
