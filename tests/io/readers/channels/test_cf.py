"""Packed and missing values are read as netCDF's conventions say."""

import sys

import numpy as np
import pytest

from qdot_lightning.errors import QdotError
from qdot_lightning.io.readers import read_traces

h5py, xarray = (pytest.importorskip(name) for name in ("h5py", "xarray"))

COUNTS = np.array([100, 40000, 7, 300, 9, 50000, 200, 100], np.uint16)
MISSING = np.isin(COUNTS, [7, 9])


def save(path, values, **attributes):
    with h5py.File(path, "w") as file:
        file.create_dataset("v", data=values).attrs.update(attributes)
    return path


@pytest.mark.parametrize(
    ("stored", "attributes", "expected"),
    [
        (COUNTS.view(np.int16), {"_Unsigned": "true", "scale_factor": 0.5}, COUNTS / 2),
        (COUNTS, {"missing_value": [7, 9]}, np.where(MISSING, np.nan, COUNTS)),
        (COUNTS, {"valid_min": [10], "add_offset": -99.0}, np.where(MISSING, np.nan, COUNTS - 99.0)),
        (COUNTS * 1.0, {"valid_range": [10.0, 6e4]}, np.where(MISSING, np.nan, COUNTS)),
        (COUNTS, {"valid_range": [5.0, 3e4], "scale_factor": 0.5}, np.where(MISSING, np.nan, COUNTS / 2)),
        (
            COUNTS.view(np.int16),
            {"_Unsigned": "true", "valid_range": [10, -2]},
            np.where(MISSING, np.nan, COUNTS),
        ),
    ],
)
def test_the_attributes_of_an_array_say_what_its_values_stand_for(tmp_path, stored, attributes, expected):
    np.testing.assert_array_equal(
        read_traces(save(tmp_path / "a.h5", stored, **attributes)).traces, [expected]
    )


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    "encoding", [{"_FillValue": -9999.0}, {"_FillValue": -1, "dtype": "i4", "scale_factor": 0.5}]
)
def test_the_fill_value_of_xarrays_zarr_is_a_missing_sample(tmp_path, version, encoding):
    expected = np.where(MISSING, np.nan, COUNTS)
    xarray.Dataset({"v": ("n", expected)}).to_zarr(
        tmp_path / "a", zarr_format=version, encoding={"v": encoding}
    )
    np.testing.assert_array_equal(read_traces(tmp_path / "a").traces, [expected])


@pytest.mark.parametrize(("unit", "step_s"), [("day", 86400), ("hour", 3600), ("minutes", 60), ("ms", 1e-3)])
def test_times_since_a_date_have_a_unit(tmp_path, unit, step_s):
    with h5py.File(save(tmp_path / "a.h5", np.tile(COUNTS, 3)), "a") as file:
        file.create_dataset("time", data=np.arange(24)).attrs["units"] = f"{unit} since 2024-06-04"
    assert read_traces(tmp_path / "a.h5").dt_s == step_s


def test_only_an_array_that_needs_decoding_needs_the_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    assert len(read_traces(save(tmp_path / "a.h5", COUNTS * 1.0, _FillValue=np.nan)).traces) == 1
    with pytest.raises(QdotError, match="needs the 'netcdf' extra"):
        read_traces(save(tmp_path / "b.h5", COUNTS, scale_factor=0.5))
