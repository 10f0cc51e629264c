"""These are the layouts in which time could be taken for something else, or something else for time."""

import numpy as np
import pytest

from qdot_lightning.errors import QdotError
from qdot_lightning.io.readers import describe_file, from_array, read_traces

pandas, xarray = (pytest.importorskip(name) for name in ("pandas", "xarray"))

RNG = np.random.default_rng(0)
TRACES = np.cumsum(RNG.random((20, 200)) < 0.03, axis=1) % 2 + RNG.normal(0, 0.1, (20, 200))
TIME_S, STAMPS = np.arange(200) * 1e-4, 1.7e9 + np.arange(20) / 2


@pytest.fixture
def npz(tmp_path):
    def read(options, **arrays):
        np.savez(tmp_path / "a.npz", **arrays)
        return read_traces(tmp_path / "a.npz", **options)

    return read


@pytest.fixture
def csv(tmp_path):
    def read(columns, **options):
        pandas.DataFrame(columns).to_csv(tmp_path / "a.csv", index=False)
        return read_traces(tmp_path / "a.csv", **options)

    return read


@pytest.mark.parametrize("is_turned", [False, True])
@pytest.mark.parametrize(
    "beside",
    [{"timestamps_s": STAMPS}, {"wait_us": np.arange(20.0)}, {"gate": np.arange(20.0)}, {"t": TIME_S}],
    ids=list,
)
def test_a_known_step_shows_which_axis_is_time(npz, beside, is_turned):
    np.testing.assert_array_equal(
        npz({"dt_s": 1e-4}, v=TRACES.T if is_turned else TRACES, **beside).traces, TRACES
    )


@pytest.mark.parametrize("beside", [{"timestamps": STAMPS}, {"wait_us": np.arange(20.0)}], ids=list)
def test_a_time_that_may_belong_to_each_trace_is_refused_without_a_step(npz, beside):
    [name] = beside
    with pytest.raises(QdotError, match=f"--time-column {name} .* --dt"):
        npz({}, v=TRACES, **beside)
    np.testing.assert_array_equal(npz({"time_column": name}, v=TRACES, **beside).traces, TRACES.T)


def test_a_square_array_says_which_way_it_was_read(npz):
    assert "fits more than one axis" in npz({}, v=TRACES[:, :20], t_s=TIME_S[:20]).notes[0]


def test_a_dimension_called_time_is_time_without_any_values():
    np.testing.assert_array_equal(from_array(xarray.DataArray(TRACES.T, dims=("time", "n"))).traces, TRACES)


def test_the_dates_of_shots_are_not_the_clock():
    times = {"time": pandas.date_range("2024", periods=20, freq="s"), "tau": ("tau", TIME_S, {"units": "s"})}
    np.testing.assert_array_equal(from_array(xarray.DataArray(TRACES, times, ("time", "tau"))).traces, TRACES)


def test_every_swept_axis_is_kept_and_described(npz, tmp_path):
    recording = npz({}, v=TRACES.reshape(4, 5, 200), B=np.arange(4.0), gate_mV=-np.arange(5.0), t_s=TIME_S)
    assert [(swept.name, swept.values[7]) for swept in recording.all_swept] == [("gate_mV", -2), ("B", 1)]
    facts = describe_file(tmp_path / "a.npz")
    assert facts["swept"] == {"name": "gate_mV", "unit": "mV", "low": -4, "high": 0}
    assert facts["also_swept"] == [{"name": "B", "unit": None, "low": 0, "high": 3}]


def test_loops_within_loops_split_a_table_that_has_no_clock(csv):
    loops = {"B": np.repeat(range(4), 1000), "gate": np.tile(np.repeat(range(5), 200), 4)}
    np.testing.assert_array_equal(csv(loops | {"v": TRACES.ravel()}).traces, TRACES)


def test_an_inner_loop_may_go_to_and_fro_and_lose_a_row(csv):
    gates = np.tile([0, 1, 2, 2, 1, 0], 100)
    rows = {"time (s)": np.repeat(TIME_S, 3), "gate": gates, "v": TRACES[gates, np.arange(600) // 3]}
    expected = TRACES[:3].copy()
    expected[gates[100], 33] = np.nan
    np.testing.assert_array_equal(csv(pandas.DataFrame(rows).drop(100)).traces, expected)


@pytest.mark.parametrize(
    "columns", [{"time (s)": np.repeat(TIME_S, 3)}, {"gate": np.tile([1, 2, 3], 200)}], ids=["stamps", "ramp"]
)
def test_traces_that_take_turns_are_never_joined(csv, columns):
    with pytest.raises(QdotError, match=r"3 samples for each .* take turns"):
        csv(columns | {"v": TRACES[:3].T.ravel()}, dt_s=1e-4)


def test_a_column_that_cycles_under_a_running_clock_is_a_gate_only_if_the_samples_take_turns(csv):
    columns = {"time (s)": np.arange(600) * 1e-4, "gate": np.tile([-1.5, 0.5, 2.5], 200)}
    with pytest.raises(QdotError, match=r"3 samples for each round of 'gate'"):
        csv(columns | {"v": TRACES[:3].T.ravel()}, channel="v")
    np.testing.assert_allclose(
        csv(columns | {"v": TRACES[:3].ravel()}, channel="v").traces, [TRACES[:3].ravel()]
    )


def test_a_coarse_second_clock_splits_nothing(csv):
    recording = csv({"timestamp": 1.7e9 + np.arange(200) // 50, "time (s)": TIME_S, "v": TRACES[0]})
    assert (len(recording.traces), recording.dt_s, recording.all_swept) == (1, 1e-4, [])


@pytest.mark.parametrize("n_samples", [3, 10])
def test_short_shots_on_a_running_clock_stay_in_their_rows(npz, n_samples):
    times = np.add.outer(np.arange(20) * 0.01, TIME_S[:n_samples])
    np.testing.assert_array_equal(npz({}, v=TRACES[:, :n_samples], t_s=times).traces, TRACES[:, :n_samples])


@pytest.mark.filterwarnings("ignore")
def test_a_coordinate_of_zero_that_zarr_did_not_store_stops_nothing(tmp_path):
    xarray.Dataset({"v": (("n", "time"), TRACES)}, {"time": TIME_S, "B": 0}).to_zarr(tmp_path / "a")
    np.testing.assert_array_equal(read_traces(tmp_path / "a").traces, TRACES)


def test_a_slow_reading_never_takes_the_place_of_a_sweep_but_images_give_way_to_a_trace(npz):
    sweep = {"v": TRACES.reshape(4, 5, 200), "B": np.arange(4.0), "gate": np.arange(5.0), "t_s": TIME_S}
    with pytest.raises(QdotError, match="2 channels"):
        npz({}, **sweep, fridge=TRACES[0])
    assert npz({}, t_s=TIME_S, v=TRACES[0], camera=TRACES.T.reshape(200, 4, 5)).channel == "v"
