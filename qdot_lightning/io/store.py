"""A data set is a Zarr group with `traces` (n, samples) in nA, and the `parameters` (n, k) in MHz that made them."""

import contextlib
import glob
import itertools
import json
import math
import shutil
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import zarr
from tqdm import tqdm
from zarr.codecs import Crc32cCodec

from qdot_lightning import targets
from qdot_lightning.errors import QdotError
from qdot_lightning.files import require_local, require_version
from qdot_lightning.units import format_si

# In version 2, the config may name a user's simulator or detector parts. Any other data set is written as version 1,
# whose layout earlier releases know. Release 2 refuses to train from it, as it lacks the newer keys of the detector.
FORMAT_VERSION = 2
# A chunk holds as many whole traces as fit into this many bytes, and at least one.
_CHUNK_BYTES = 2**20
# A read that needs more bytes than this, for its result or for one chunk, is refused.
_MAX_READ_BYTES = 2**31
# These codecs only turn bytes into numbers. Others are refused, since some, such as pickle, run code.
_PLAIN_CODECS = {
    *("bytes", "transpose", "sharding_indexed", "shuffle", "delta", "fixedscaleoffset", "quantize"),
    *("bitround", "astype", "packbits", "blosc", "zstd", "gzip", "zlib", "bz2", "lzma", "lz4"),
    *("crc32", "crc32c", "adler32", "fletcher32"),
}

Draw = Callable[[int, int], tuple[np.ndarray, np.ndarray]]


class CheckedArray:
    """A `CheckedArray` reads a numeric Zarr array (v2 or v3). A missing chunk is an error, not a run of fill values."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder.absolute()
        self._metadata_file = self.folder / ("zarr.json" if (folder / "zarr.json").exists() else ".zarray")
        if unsafe := sorted(set(_codec_names(_read_json(self._metadata_file))) - _PLAIN_CODECS):
            raise QdotError(
                f"{folder} uses the codec {unsafe[0]!r}, which is not known to be safe to read; "
                "save it as plain numbers with Zarr's default compression"
            )
        try:
            self._array = zarr.open_array(self.folder, mode="r")
        except Exception as error:  # Zarr reports bad metadata with many types of exception.
            raise QdotError(f"{folder} is not a readable Zarr array ({error!r}); write it again") from error
        self.shape, self.chunks, self.dtype = self._array.shape, self._array.chunks, self._array.dtype
        self._written_ns = self._metadata_file.stat().st_mtime_ns

    @property
    def dimension_names(self) -> tuple[str | None, ...]:
        """Return the names of the dimensions, as Zarr v3 records them or xarray does in v2. There may be none."""
        names: Any = getattr(self._array.metadata, "dimension_names", None)
        names = names or self._array.metadata.attributes.get("_ARRAY_DIMENSIONS")
        return tuple(names or ())

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        """Read the values under one plain slice for each dimension."""
        bounds = [part.indices(size)[:2] for part, size in zip(index, self.shape, strict=True)]
        n_values = max(math.prod(stop - start for start, stop in bounds), math.prod(self.chunks))
        if n_values * self.dtype.itemsize > _MAX_READ_BYTES:
            raise QdotError(f"{self.folder} needs over 2 GiB for one read; save smaller arrays or chunks")
        try:
            for position in _chunks_under(bounds, self._array.shards or self.chunks):
                if not (self.folder / (key := self._array.metadata.encode_chunk_key(position))).is_file():
                    raise self._missing(key)
            values = np.asarray(self._array[index])
            if self._array.shards and self._depends_on_fill(index, values):
                raise self._missing("inside a shard")
            replaced = self._metadata_file.stat().st_mtime_ns != self._written_ns
        except QdotError:
            raise
        except Exception as error:  # Each codec has its own exceptions.
            raise QdotError(
                f"{self.folder} has a damaged chunk ({error!r}); copy or write it again"
            ) from error
        if replaced:
            raise QdotError(f"{self.folder} was replaced while in use; run the command again")
        return values

    def _depends_on_fill(self, index: tuple[slice, ...], values: np.ndarray) -> bool:
        """Return whether the values change when they are read again with another fill value.

        That reveals a chunk that is missing inside a shard, which has no file of its own to look for.
        """
        fill = self._array.fill_value
        if not (values == fill).any():
            return False
        metadata: Any = {**self._array.metadata.to_dict(), "fill_value": self.dtype.type(not fill).item()}
        twin = zarr.Array.from_dict(self._array.store_path, metadata)
        return not np.array_equal(values, np.asarray(twin[index]), equal_nan=True)

    def _missing(self, key: str) -> QdotError:
        return QdotError(
            f"{self.folder} lacks a chunk ({key}); copy it again in full, or if that chunk really holds only "
            f"{self._array.fill_value}, write it with config={{'write_empty_chunks': True}}"
        )


@dataclass(frozen=True, eq=False)
class Store:
    """A `Store` is an open data set. It can be pickled, so DataLoader workers can take it."""

    path: Path
    n_traces: int
    n_samples: int
    dt_us: float | None
    parameter_names: tuple[str, ...] | None
    config: dict[str, Any]
    """This config made the data set. It is empty for a lab's own."""
    format_version: int | None
    """The version is None for a lab's own data set."""
    parameters: np.ndarray = field(repr=False)
    _traces: CheckedArray = field(repr=False)

    def read(self, start: int, stop: int) -> np.ndarray:
        """Read the traces `start` to `stop` - 1, as float32 of shape (stop - start, n_samples)."""
        if not 0 <= start <= stop <= self.n_traces:
            raise IndexError(f"traces {start}:{stop} are outside the {self.n_traces} of {self.path}")
        with np.errstate(over="ignore"):
            traces = self._traces[start:stop, :].astype(np.float32, copy=False)
        _require_finite(traces, f"{self.path}: 'traces'", start)
        return traces


def open_store(path: str | Path) -> Store:
    """Open a data set from `write_store`, or any Zarr group with the arrays `traces` and `parameters`."""
    path = Path(path)
    if not path.exists():
        raise QdotError(f"{path} does not exist; check the path, or make a data set with qdot simulate")
    attributes = read_attributes(path)
    version = attributes.get("format_version")
    if version is not None:
        require_version(path, version, FORMAT_VERSION)
    traces, labels = _open_matrix(path, "traces"), _open_matrix(path, "parameters")
    if traces.shape[0] != labels.shape[0]:
        raise QdotError(
            f"{path} has {traces.shape[0]} traces but {labels.shape[0]} rows of parameters; "
            "save one row of each for every trace"
        )
    dt_us, names, config = (attributes.get(key) for key in ("dt_us", "parameter_names", "config"))
    if dt_us is not None and (type(dt_us) not in (int, float) or not 0 < dt_us < math.inf):
        raise QdotError(f"{path} has dt_us = {dt_us!r}; set it to the time step in µs, a positive number")
    if names is not None and not (
        isinstance(names, list)
        and all(isinstance(name, str) for name in names)
        and len(set(names)) == len(names) == labels.shape[1]
    ):
        raise QdotError(
            f"{path} has parameter_names = {names!r}; give one name for each of its {labels.shape[1]} columns"
        )
    parameters = labels[:, :].astype(np.float64)
    _require_finite(parameters, f"{path}: 'parameters'", 0)
    return Store(
        path=path,
        n_traces=traces.shape[0],
        n_samples=traces.shape[1],
        dt_us=None if dt_us is None else float(dt_us),
        parameter_names=None if names is None else tuple(names),
        config=config if isinstance(config, dict) else {},
        format_version=None if version is None else int(float(version)),
        parameters=parameters,
        _traces=traces,
    )


def write_store(
    path: str | Path,
    draw: Draw,
    *,
    n_traces: int,
    n_samples: int,
    dt_us: float,
    parameter_names: Sequence[str],
    config: Mapping[str, Any],
    overwrite: bool = False,
    progress: bool = True,
) -> None:
    """Write a data set chunk by chunk from `draw(start, stop) -> (traces, parameters)`.

    The data set grows in a hidden folder beside `path`, and takes that name only once it is whole.
    """
    if n_traces < 1 or n_samples < 1 or not 0 < dt_us < math.inf:
        raise QdotError(
            f"{path} would hold n_traces={n_traces} of {n_samples} samples, {dt_us} µs apart; "
            "make each positive"
        )
    attributes = {
        "format_version": FORMAT_VERSION if targets.named_in(config) else 1,
        "parameter_names": list(parameter_names),
        "dt_us": float(dt_us),
        "config": json.loads(json.dumps(dict(config))),
    }
    require_local(Path(path))
    target = Path(path).resolve()
    try:
        _require_replaceable(target, overwrite)
        with _staging_folder(target, overwrite) as folder:
            needed, free = (
                4 * n_traces * (n_samples + 2 * len(parameter_names)),
                shutil.disk_usage(folder).free,
            )
            if needed > free:
                raise QdotError(
                    f"{path} needs {format_si(needed, 'B')} and the disk has {format_si(free, 'B')} free; "
                    "lower n_traces or choose another disk"
                )
            _fill(folder, draw, (n_traces, n_samples), attributes, str(path), progress)
    except filelock.Timeout as error:
        raise QdotError(
            f"{path} is being written by another process; wait, or choose another path"
        ) from error
    except OSError as error:
        raise QdotError(
            f"{path} cannot be written ({error.strerror or error}); free some space or choose another path"
        ) from error


def read_attributes(folder: Path) -> dict[str, Any]:
    """Return the attributes of a Zarr group or array, and refuse one that an interrupted write left behind."""
    if (folder / "zarr.json").is_file():
        attributes = _read_json(folder / "zarr.json").get("attributes")
    else:
        attributes = _read_json(folder / ".zattrs") if (folder / ".zattrs").is_file() else None
    if not isinstance(attributes, dict):
        return {}
    if attributes.get("unfinished") is True:
        raise QdotError(f"{folder} is left from an unfinished write; run qdot simulate again")
    return attributes


def is_array(folder: Path) -> bool:
    """Return whether the folder is a Zarr array, v2 or v3."""
    if (folder / "zarr.json").is_file():
        return _read_json(folder / "zarr.json").get("node_type") == "array"
    return (folder / ".zarray").is_file()


def _fill(
    folder: Path, draw: Draw, shape: tuple[int, int], attributes: dict[str, Any], label: str, progress: bool
) -> None:
    """Write the arrays into `folder`. The group is marked as unfinished until the last chunk is written."""
    n_traces, n_samples = shape
    chunk_rows = min(n_traces, max(1, _CHUNK_BYTES // (4 * n_samples)))
    group = zarr.create_group(folder, zarr_format=3, attributes={"unfinished": True})
    columns = {
        "traces": (n_samples, "float32"),
        "parameters": (len(attributes["parameter_names"]), "float64"),
    }
    # Labels are read all at once, so each of their chunks covers a whole number of trace chunks.
    rows_in_chunk = {
        "traces": chunk_rows,
        "parameters": min(n_traces, chunk_rows * max(1, 4096 // chunk_rows)),
    }
    arrays = {
        # Noise hardly compresses, so a checksum is worth more than a compressor.
        name: group.create_array(
            name,
            shape=(n_traces, width),
            chunks=(rows_in_chunk[name], width),
            dtype=dtype,
            fill_value=math.nan,
            compressors=Crc32cCodec(),
            config={"write_empty_chunks": True},
        )
        for name, (width, dtype) in columns.items()
    }
    hidden = None if progress else True  # With None, tqdm draws only on a terminal.
    with tqdm(total=n_traces, unit="trace", desc=Path(label).name, disable=hidden) as bar:
        for start in range(0, n_traces, chunk_rows):
            stop = min(start + chunk_rows, n_traces)
            for (name, array), drawn in zip(arrays.items(), draw(start, stop), strict=True):
                values, expected = np.asarray(drawn, array.dtype), (stop - start, array.shape[1])
                if values.shape != expected:
                    raise QdotError(
                        f"{label}: '{name}' came with shape {values.shape}; draw shape {expected}"
                    )
                _require_finite(values, f"{label}: '{name}'", start)
                array[start:stop] = values
            bar.update(stop - start)
    group.attrs.put(attributes)


@contextlib.contextmanager
def _staging_folder(target: Path, overwrite: bool) -> Iterator[Path]:
    """Yield an empty folder that no other writer uses, and rename it to `target` if the `with` block succeeds."""
    old, lock = (target.with_name(f".{target.name}.{end}") for end in ("old", "lock"))
    # A name of its own keeps two writers apart even on a file system that ignores locks.
    fresh = target.with_name(f".{target.name}.{uuid.uuid4().hex}.partial")
    target.parent.mkdir(parents=True, exist_ok=True)
    # The system frees the lock of a killed writer, so whatever we find while holding it is abandoned.
    with filelock.FileLock(lock, timeout=0):
        if old.exists() and not target.exists():
            old.rename(target)  # A writer died between the two renames below.
        try:
            _require_replaceable(target, overwrite)
            for abandoned in (old, *target.parent.glob(f".{glob.escape(target.name)}.{'?' * 32}.partial")):
                shutil.rmtree(abandoned, ignore_errors=True)
            fresh.mkdir()
            yield fresh
            _require_replaceable(target, overwrite)
            if target.exists():
                target.rename(old)
            fresh.rename(target)
            shutil.rmtree(old, ignore_errors=True)
        finally:
            shutil.rmtree(fresh, ignore_errors=True)
            with contextlib.suppress(OSError):
                lock.unlink()


def _require_replaceable(target: Path, overwrite: bool) -> None:
    """Raise an error unless `target` is absent, is empty, or is a simulated data set that may be overwritten."""
    if not target.exists():
        return
    entries = {entry.name for entry in target.iterdir()} - {".DS_Store"} if target.is_dir() else {target.name}
    if not entries:
        return
    ours = entries <= {"zarr.json", "traces", "parameters"}
    if not (ours and {"format_version", "config"} <= read_attributes(target).keys()):
        raise QdotError(
            f"{target} exists and is not just a simulated data set, so even overwrite=true leaves it; "
            "choose another path"
        )
    if not overwrite:
        raise QdotError(f"{target} already exists; choose another path, or replace it with overwrite=true")


def _open_matrix(path: Path, name: str) -> CheckedArray:
    """Open one array of a data set, which must hold real numbers in two dimensions."""
    if not is_array(path / name):
        raise QdotError(
            f"{path} has no Zarr array '{name}'; a data set is a Zarr folder with 'traces' and 'parameters'"
        )
    array = CheckedArray(path / name)
    if len(array.shape) != 2 or 0 in array.shape or array.dtype.kind not in "fiu":
        raise QdotError(
            f"{path}: '{name}' is {array.dtype} of shape {array.shape}; "
            "save real numbers, one row for each trace"
        )
    return array


def _require_finite(values: np.ndarray, label: str, first_row: int) -> None:
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        raise QdotError(
            f"{label} has {values[row, column]} in row {first_row + row}, column {column}; "
            "every value must be finite, so mend or remove that trace"
        )


def _read_json(file: Path) -> dict[str, Any]:
    try:
        return {**json.loads(file.read_bytes())}
    except (OSError, ValueError, TypeError, RecursionError) as error:
        raise QdotError(f"{file} is not readable Zarr metadata ({error}); copy or write it again") from error


def _codec_names(metadata: Any) -> Iterator[str]:
    """Yield the name of every codec in v2 or v3 array metadata, including those inside shards."""
    for key in ("codecs", "index_codecs", "filters", "compressor"):
        codecs = metadata.get(key) or []
        for codec in codecs if isinstance(codecs, list) else [codecs]:
            entry = codec if isinstance(codec, dict) else {"name": codec}
            for name in (entry[label] for label in ("id", "name") if label in entry):
                yield str(name).removeprefix("numcodecs.")
            if isinstance(settings := entry.get("configuration"), dict):
                yield from _codec_names(settings)
                if "id" in settings:
                    yield str(settings["id"])


def _chunks_under(bounds: Sequence[tuple[int, int]], chunks: Sequence[int]) -> Iterator[tuple[int, ...]]:
    """Yield the position of each chunk that overlaps these (start, stop) bounds, one pair for each dimension."""
    return itertools.product(*(range(a // n, -(-b // n)) for (a, b), n in zip(bounds, chunks, strict=True)))
