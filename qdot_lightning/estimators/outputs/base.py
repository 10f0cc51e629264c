"""An output file grows with the answers in a nameless file beside its place, and then appears whole or not at all."""

import shutil
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from qdot_lightning.errors import QdotError
from qdot_lightning.files import atomic_write, csv_bytes, require_local, require_new


class Output(ABC):
    """An `Output` is one file to be written. Nothing is at `path` before `save`, and `close` leaves nothing else."""

    def __init__(self, path: str | Path, overwrite: bool) -> None:
        self.path, self._overwrite = Path(path), overwrite
        self._spool: IO[bytes] | None = None
        require_local(self.path)
        self.require_free()

    def require_free(self) -> None:
        require_new(self.path, self._overwrite)

    def open(self) -> None:
        """Open the temporary file. Call this before any work, so that a place that cannot be written shows at once."""
        with self._writing():
            folder = next(each for each in self.path.absolute().parents if each.exists())
            self._spool = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115

    def close(self) -> None:
        if self._spool:
            # On a full disk it cannot write what it still holds, and that is no longer needed.
            with suppress(OSError):
                self._spool.close()

    def save(self) -> None:
        assert self._spool
        self.require_free()  # The work may have taken hours, so the name may be taken by now.
        with self._writing():
            self._spool.seek(0)
            self._save(self._spool)

    @abstractmethod
    def _save(self, spool: IO[bytes]) -> None: ...

    def _gather(self, data: bytes) -> None:
        """Append the bytes to the temporary file."""
        assert self._spool
        with self._writing():
            self._spool.write(data)

    def _save_csv(self, spool: IO[bytes], columns: Sequence[str]) -> None:
        with atomic_write(self.path) as file:
            file.write(csv_bytes([columns]))
            shutil.copyfileobj(spool, file)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        """Turn a failure to write into an error for the user."""
        try:
            yield
        except OSError as error:
            raise QdotError(
                f"{self.path} cannot be written ({error.strerror or error}); free some space or choose another place"
            ) from error


def require_apart(outputs: Iterable[str | Path | None], inputs: Iterable[str | Path]) -> None:
    """Refuse an output that is, holds or lies within an input or another output, even if it may overwrite."""
    taken = dict.fromkeys((Path(each).resolve() for each in inputs), "one of the files to read")
    for output in filter(None, outputs):
        place = Path(output).resolve()
        for other, what in taken.items():
            if place.is_relative_to(other) or other.is_relative_to(place):
                verb = "is" if place == other else "overlaps"
                raise QdotError(f"{output} {verb} {what}; choose another name for the output")
        taken[place] = "another of the outputs"
