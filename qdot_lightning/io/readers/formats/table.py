"""This module holds the table of formats, and finds a file's format from its first bytes."""

import pkgutil
import re
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from qdot_lightning.errors import QdotError
from qdot_lightning.io.readers.channels.swept import find_swept
from qdot_lightning.io.readers.core import Channel, Options
from qdot_lightning.wording import option


@dataclass(frozen=True)
class Format:
    """A `Format` says how one kind of file is known and read.

    `signature` is a pattern for the file's first bytes. `reader` is "module:function" within the readers, and is
    imported only when it is needed. `extra` names the optional dependencies that the reader needs.
    """

    name: str
    signature: bytes | None
    reader: str
    extra: str | None = None

    def load_reader(self) -> Callable[[Path, Options], list[Channel]]:
        return pkgutil.resolve_name(f"qdot_lightning.io.readers.{self.reader}")


_TABLE = (
    Format("npy", rb"\x93NUMPY", "formats.numpy:read_npy"),
    Format("npz", rb"PK\x03\x04", "formats.numpy:read_npz"),
    Format("hdf5", rb"(.{512}|.{1024}|.{2048})?\x89HDF\r\n\x1a\n", "formats.hdf5:read_hdf5", "hdf5"),
    Format("matlab", rb".{124}(\x00[\x01\x02]|[\x01\x02]\x00)(IM|MI)", "formats.matlab:read_matlab"),
    Format("netcdf", rb"CDF[\x01\x02]", "formats.netcdf:read_netcdf"),
    Format("tdms", rb"TDSm", "formats.tdms:read_tdms", "tdms"),
    Format("qcodes", rb"SQLite format 3\x00", "formats.qcodes:read_qcodes"),
    Format("parquet", rb"PAR1", "formats.parquet:read_parquet", "parquet"),
    Format("wav", rb"(RIFF|RIFX|RF64).{4}WAVE", "formats.wav:read_wav"),
    Format("gzip", rb"\x1f\x8b\x08", "text.read:read_gzip"),
    Format("xlsx", None, "formats.xlsx:read_xlsx", "xlsx"),
    Format("zarr", None, "formats.zarr:read_zarr"),
    Format("raw", None, "formats.numpy:read_raw"),
    Format("text", None, "text.read:read_text"),
)
FORMATS = {each.name: each for each in _TABLE}
# These formats are not read, but are known by their first bytes so that the refusal can name them.
_UNREAD = {
    rb"CDF\x05": "is netCDF in the format CDF-5, which is not read; convert it with nccopy -k nc4",
    rb"\xd0\xcf\x11\xe0": "is an .xls workbook or another old Office file, which is not read; save it as .xlsx",
    rb"\x80[\x02-\x05][\x95}\]c(]": "is a Python pickle, which is never loaded; save plain arrays with numpy.save",
}
_NUMBERS_AS_TEXT = re.compile(rb"(?:\d[-+.,; \t]{0,3}\r?\n[-+.,;\deE \t]{0,300}){8}")


def list_channels(path: Path, options: Options) -> list[Channel]:
    found = find_format(path, options)
    if options.dtype is not None and found.name != "raw":
        raise QdotError(f"is no raw binary, but {found.name}; leave out {option('dtype')}")
    if options.run is not None and found.name != "qcodes":
        raise QdotError(f"is no QCoDeS database, and so has no runs; leave out {option('run')}")
    return find_swept(found.load_reader()(path, options))


def is_database_in_use(path: Path) -> bool:
    """Return whether SQLite is writing here. Only SQLite may then open the file, as closing it frees the locks."""
    return any(Path(f"{path.resolve()}-{end}").exists() for end in ("wal", "journal"))


def find_format(path: Path, options: Options) -> Format:
    if not path.exists():
        raise QdotError("does not exist; check the path")
    if path.is_dir():
        return FORMATS["zarr"]
    if not path.is_file():
        raise QdotError("is a pipe or a device; save the trace to a file first")
    if is_database_in_use(path):
        return FORMATS["qcodes"]
    with path.open("rb") as file:
        start = file.read(4096)
        file.seek(max(path.stat().st_size - 64, 0))
        end = file.read().rstrip()
    if not start:
        raise QdotError("is empty; save the trace again")
    signed = (each.name for each in _TABLE if each.signature and re.match(each.signature, start, re.DOTALL))
    if (name := next(signed, None)) == "npz":
        with zipfile.ZipFile(path) as archive:
            name = "xlsx" if "xl/workbook.xml" in archive.namelist() else "npz"
    if name:
        return FORMATS[name]
    for signature, refusal in _UNREAD.items():
        if options.dtype is None and re.match(signature, start):
            raise QdotError(refusal)
    # A table may have a header of JSON, but then it ends in a number.
    if (
        options.dtype is None
        and re.match(rb'\s*(\{\s*"|\[\s*[\[{]|\[[-\d].*,)', start)
        and end.endswith((b"}", b"]"))
    ):
        raise QdotError("is JSON, which is not read; save the trace as CSV or .npy")
    if path.suffix.lower() == ".mat" and b"\0" in start[:4]:  # PicoScope writes v4, which has no signature.
        return FORMATS["matlab"]
    return FORMATS["text" if options.dtype is None or _NUMBERS_AS_TEXT.search(start) else "raw"]
