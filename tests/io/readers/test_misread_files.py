"""Every file in the reference data's folder `misread` is read rightly, or refused with its cause."""

import os
from pathlib import Path

import numpy as np
import pytest

from qdot_lightning.errors import QdotError
from qdot_lightning.io.readers import read_traces

FOLDER = Path(os.environ.get("QDOT_REFERENCE_DATA", ""), "misread")
pytestmark = pytest.mark.skipif(not FOLDER.is_dir(), reason="QDOT_REFERENCE_DATA is not set")

GATES = [-1.5, 0.5, 2.5]
ONE_TRACE = {
    **dict.fromkeys(
        ["b1500_one.csv", "labber_scalars.hdf5", "mat_with_date_v7.mat", "mat_with_string_v7.mat"], 1e-4
    ),
    **dict.fromkeys(
        ["h5_group_scale.h5", "h5_group_unit.h5", "h5_group_unit_V.h5", "xr_unsigned_h5.nc"], 1e-4
    ),
    **{f"xr_{kind}_h5.nc": 1e-4 for kind in ("day_since", "hour_since", "global_scale", "global_units")},
    "xl_dates_midnight.xlsx": 1.0,
}
WITH_FILLS = ["xr_packed_v2.zarr", "xr_float_fill_v3.zarr", "nc_valid_range.nc", "nc_two_missing.nc"]
# Each entry has the step of each trace, and its gate if the file has one.
SWEEPS = {
    "qc_rate_swept.db": ([1e-4, 2e-4, 4e-4], GATES),
    "steps_differ.csv": ([1e-4, 2e-4, 4e-4], None),
    "steps_differ_little.csv": ([1e-4, 1.25e-4], None),
    "tdms_rate_changed.tdms": ([1e-4, 1e-4, 1e-3], None),
    "long_time_outer.csv": ([1e-4] * 3, GATES),
    "quantify_time_outer.hdf5": ([1e-4] * 3, GATES),
    "labber_scalars_gates.hdf5": ([1e-4] * 3, GATES),
    "labber_complex_with_x.hdf5": ([1e-4] * 3, GATES),
    "qc_elapsed.nc": ([1e-4] * 3, GATES),
    "qc_unfinished_grid.nc": ([1e-4] * 3, GATES),
}
SHOTS = ["xr_wait_last_h5.nc", "qc_do1d_wait_last.db", "np_wait_first.npz", "h5_shot_stamps.h5"]
# Each entry has the cause of the refusal, and any options that settle it with the step that they give.
REFUSED = {
    "np_fs_in_kHz.npz": ("100 ms by 'fs'.*100 µs by the stamps", {"time_unit": "s"}, 1e-4),
    "mat_dt_in_ms_5.mat": ("100 ms by 'dt'.*100 µs by the stamps", {"time_unit": "s"}, 1e-4),
    "h5_awg_rate.h5": (
        "100 ns by 'settings/awg/sample_rate'.*100 µs by the stamps",
        {"time_unit": "s"},
        1e-4,
    ),
    "xl_pandas_durations.xlsx": ("perhaps days.*--time-unit", {"time_unit": "days"}, 0.1),
    "long_sensor_names.csv": ("2 samples for each time stamp", None, None),
    "np_ticks_only.npy": ("rises at every sample", None, None),
    "xl_bad_first_row.xlsx": ("at line 2", None, None),
    "mat_table_v7.3.mat": ("tables .* are not read", None, None),
    "nc_cdf5.nc": ("CDF-5", None, None),
}
OTHERS = ["qc_do2d.nc", "mat_struct_array_matio_v7.3.mat", "wav_red_pitaya.wav"]


@pytest.fixture(scope="module")
def one():
    return np.loadtxt(FOLDER / "b1500_one.csv", delimiter=",", skiprows=6, usecols=2)


@pytest.fixture(scope="module")
def three():
    return np.loadtxt(FOLDER / "steps_differ.csv", delimiter=",", skiprows=1, usecols=1).reshape(3, -1)


def test_no_file_of_the_folder_is_left_out():
    assert {path.name for path in FOLDER.iterdir()} == {
        *ONE_TRACE,
        *WITH_FILLS,
        *SWEEPS,
        *SHOTS,
        *REFUSED,
        *OTHERS,
    }


@pytest.mark.parametrize("name", ONE_TRACE)
def test_the_single_trace_has_its_samples_and_its_step(name, one):
    recording = read_traces(FOLDER / name)
    np.testing.assert_allclose(recording.traces, [one], atol=1e-4)
    assert recording.dt_s == pytest.approx(ONE_TRACE[name], rel=1e-12)


@pytest.mark.parametrize("name", WITH_FILLS)
def test_fills_are_missing_samples(name, one):
    recording = read_traces(FOLDER / name)
    is_missing = np.isnan(recording.traces[0])
    np.testing.assert_allclose(recording.traces[0][~is_missing], one[~is_missing], atol=1e-4)
    assert (is_missing.sum(), recording.dt_s) == (20, 1e-4)


@pytest.mark.parametrize("name", SWEEPS)
def test_each_trace_of_a_sweep_has_its_samples_its_step_and_its_gate(name, three):
    recording, (steps, gates) = read_traces(FOLDER / name), SWEEPS[name]
    assert recording.steps_s.tolist() == steps
    assert [swept.values.tolist() for swept in recording.all_swept] == ([gates] if gates else [])
    assert recording.traces.lengths.sum() == (3700 if "unfinished" in name else 1500 * len(steps))
    for found, expected in zip(recording.traces, three, strict=False):
        np.testing.assert_allclose(found, expected[: len(found)], atol=0.01 if recording.axis else 0)


@pytest.mark.parametrize("name", SHOTS)
def test_a_second_time_is_not_the_clock(name):
    recording = read_traces(FOLDER / name)
    np.testing.assert_array_equal(recording.traces, np.load(FOLDER / "np_wait_first.npz")["traces"].T)
    assert recording.dt_s == 1e-4


@pytest.mark.parametrize("name", REFUSED)
def test_an_unclear_file_is_refused_with_its_cause_and_read_once_that_is_settled(name, one):
    cause, options, dt_s = REFUSED[name]
    with pytest.raises(QdotError, match=f"{cause}(?!.*damaged)"):
        read_traces(FOLDER / name).require_dt_s()
    if options:
        recording = read_traces(FOLDER / name, **options)
        np.testing.assert_array_equal(recording.traces, [one])
        assert recording.dt_s == pytest.approx(dt_s)


def test_a_sweep_of_two_quantities_keeps_both(three):
    recording = read_traces(FOLDER / "qc_do2d.nc")
    np.testing.assert_array_equal(recording.traces[:3], three)
    swept = [(each.name, each.unit, each.values.tolist()) for each in recording.all_swept]
    assert (recording.dt_s, swept) == (1e-4, [("gate", "mV", GATES * 2), ("field", "T", [0, 0, 0, 1, 1, 1])])


def test_an_array_of_structs_has_a_channel_for_each(three):
    recording = read_traces(FOLDER / "mat_struct_array_matio_v7.3.mat", channel="d/2/y")
    assert np.array_equal(recording.traces, three[1:2]) and recording.dt_s == 1e-4


def test_red_pitayas_wav_is_read(one):
    recording = read_traces(FOLDER / "wav_red_pitaya.wav")
    assert np.allclose(recording.traces, [1000 * one], atol=1) and recording.dt_s == 1e-4
