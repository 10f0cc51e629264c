"""This module has xarray decode the arrays that follow netCDF's CF conventions for packed and missing values."""

import warnings
from typing import Any

import numpy as np

from qdot_lightning.errors import import_extra
from qdot_lightning.io.readers.core import Matrix
from qdot_lightning.io.readers.core.metadata import plain

_NUMBERS = ("_FillValue", "missing_value", "scale_factor", "add_offset")
# A format's reader passes on the storage's own fill by this name.
UNWRITTEN = "value where nothing was written"


def import_xarray(module: str = "xarray") -> Any:
    return import_extra(module, "netcdf", "marks or packs its values by netCDF's conventions, and reading it")


def decoded(values: Matrix, attributes: dict[str, Any]) -> Matrix:
    """Return the numbers that the stored `values` stand for, by the array's own `attributes`, with NaN for none."""
    if values.dtype.kind not in "iuf":
        return values
    coding = {name: plain(attributes[name]) for name in _NUMBERS if _is_number(attributes.get(name))}
    if "_Unsigned" in attributes and values.dtype.kind != "f":
        coding["_Unsigned"] = str(plain(attributes["_Unsigned"])).lower()
    # xarray knows neither the valid range nor the storage's own fill, so these two are applied here.
    limits = attributes.get("valid_range", [plain(attributes.get(f"valid_{end}")) for end in ("min", "max")])
    low, high = (plain(limit) if _is_number(limit) else np.nan for limit in np.ravel(limits)[[0, -1]])
    unwritten = None if coding.keys() & {"_FillValue", "_Unsigned"} else attributes.get(UNWRITTEN)
    if not coding and not _is_number(unwritten) and not _is_number([low, high]):
        return values
    xarray = import_xarray() if coding else None

    def decode(stored: np.ndarray) -> np.ndarray:
        numbers, compared, ends = stored, stored, np.array([low, high])
        if xarray:
            with warnings.catch_warnings(action="ignore"):  # It warns of each array with two missing values.
                packed = xarray.Dataset({"values": (("row", "sample"), stored, coding)})
                numbers = xarray.decode_cf(packed)["values"].to_numpy()
        if stored.dtype.kind != "f" and isinstance(low, float) and isinstance(high, float):
            compared = numbers  # Limits that are no integers are in the unpacked unit.
        elif coding.get("_Unsigned") == "true":
            compared, ends = stored.astype(f"u{stored.itemsize}"), ends % 256**stored.itemsize
        is_missing = (compared < ends[0]) | (compared > ends[1]) | (stored == unwritten)
        return np.where(is_missing, np.nan, numbers.astype(float))

    return values.map(decode, float)


def _is_number(value: object) -> bool:
    array = np.asarray(value)
    return array.dtype.kind in "iuf" and not np.isnan(array).all()
