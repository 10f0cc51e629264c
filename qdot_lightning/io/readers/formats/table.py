"""Which reader a file needs, by its first bytes."""

import importlib
import re
import zipfile
from pathlib import Path

from qdot_lightning.errors import QdotError
from qdot_lightning.io.readers.channels.swept import find_swept
from qdot_lightning.io.readers.core.channel import Channel
from qdot_lightning.io.readers.core.options import Options

# For each format: the module that has its `read_<format>`, and its signature. Modules are imported on need.
_FORMATS = {
    "npy": ("numpy", rb"\x93NUMPY"),
    "npz": ("numpy", rb"PK\x03\x04"),
    "hdf5": ("hdf5", rb"(.{512}|.{1024}|.{2048})?\x89HDF\r\n\x1a\n"),
    "matlab": ("matlab", rb".{124}(\x00\x01|\x01\x00|\x00\x02|\x02\x00)(IM|MI)"),
    "netcdf": ("netcdf", rb"CDF[\x01\x02]"),
    "tdms": ("tdms", rb"TDSm"),
    "qcodes": ("qcodes", rb"SQLite format 3\x00"),
    "parquet": ("parquet", rb"PAR1"),
    "wav": ("wav", rb"(RIFF|RIFX|RF64).{4}WAVE"),
    "gzip": (".text.read", rb"\x1f\x8b\x08"),
    "xlsx": ("xlsx", None),
    "zarr": ("zarr", None),
    "raw": ("numpy", None),
    "text": (".text.read", None),
}
_NUMBERS_AS_TEXT = re.compile(rb"(?:\d[-+.,; \t]{0,3}\r?\n[-+.,;\deE \t]{0,300}){8}")


def list_channels(path: Path, options: Options) -> list[Channel]:
    name = find_format(path, options)
    if options.dtype is not None and name != "raw":
        raise QdotError(f"is no raw binary, but {name}; leave out --dtype")
    if options.run is not None and name != "qcodes":
        raise QdotError("is no QCoDeS database, and so has no runs; leave out --run")
    module = importlib.import_module(f".{_FORMATS[name][0]}", __package__)
    return find_swept(getattr(module, f"read_{name}")(path, options))


def is_database_in_use(path: Path) -> bool:
    """Such a file must be opened by SQLite alone: closing it frees the locks of a writer in this process."""
    return any(Path(f"{path.resolve()}-{end}").exists() for end in ("wal", "journal"))


def find_format(path: Path, options: Options) -> str:
    if not path.exists():
        raise QdotError("does not exist; check the path")
    if path.is_dir():
        return "zarr"
    if not path.is_file():
        raise QdotError("is a pipe or a device; save the trace to a file first")
    if is_database_in_use(path):
        return "qcodes"
    with path.open("rb") as file:
        start = file.read(4096)
    if not start:
        raise QdotError("is empty; save the trace again")
    signed = (name for name, (_, mark) in _FORMATS.items() if mark and re.match(mark, start, re.DOTALL))
    if (name := next(signed, None)) == "npz":
        with zipfile.ZipFile(path) as archive:
            return "xlsx" if "xl/workbook.xml" in archive.namelist() else "npz"
    if name:
        return name
    if path.suffix.lower() == ".mat" and b"\0" in start[:4]:  # v4, which PicoScope writes, has no signature
        return "matlab"
    return "text" if options.dtype is None or _NUMBERS_AS_TEXT.search(start) else "raw"
