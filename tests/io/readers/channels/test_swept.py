"""A gate voltage beside the traces, in each layout that labs use."""

import numpy as np
import pytest

from qdot_lightning.errors import QdotError
from qdot_lightning.io.readers import describe_file, from_array, read_traces

h5py, pandas, xarray = (pytest.importorskip(name) for name in ("h5py", "pandas", "xarray"))


class Sweep:
    def __init__(self, n_traces, path):
        self.path, self.traces = path, np.random.default_rng(0).normal(4.5, 0.5, (n_traces, 40))
        self.gates, self.times = np.arange(n_traces) * 0.5 - 1, np.arange(40) * 0.25
        self.grids = (*np.meshgrid(self.gates, self.times, indexing="ij"), self.traces)
        self.long = np.column_stack([grid.ravel() for grid in self.grids])
        self.frame = pandas.DataFrame(self.long, columns=["gate (mV)", "time (ms)", "I"])
        coordinates = {
            "gate": ("gate", self.gates, {"units": "mV"}),
            "time": ("time", self.times, {"units": "ms"}),
        }
        self.array = xarray.DataArray(self.traces, coordinates, ("gate", "time"), name="I")


def plottr(sweep, shape):
    with h5py.File(sweep.path, "w") as file:
        for name, unit, grid in zip(["gate", "time", "I"], ["mV", "ms", "nA"], sweep.grids, strict=True):
            file[f"data/{name}"] = shape(grid)
            file[f"data/{name}"].attrs["unit"] = unit


def quantify(sweep):
    def setpoint(column, name, unit):
        return "dim_0", sweep.long[:, column], {"name": f'"{name}"', "units": f'"{unit}"'}

    coordinates = {"x0": setpoint(1, "time", "ms"), "x1": setpoint(0, "gate", "mV")}
    xarray.Dataset({"y0": setpoint(2, "I", "nA")}, coordinates).to_netcdf(sweep.path, engine="h5netcdf")


def labber(sweep):
    with h5py.File(sweep.path, "w") as file:
        file.update({"Traces/I": sweep.traces.T[:, None], "Traces/I_t0dt": [[0, 2.5e-4]]})
        columns = [sweep.gates, sweep.traces[:, 0], np.ones_like(sweep.gates)]
        file["Data/Data"] = np.stack([column.reshape(2, -1).T for column in columns], axis=1)
        file["Data/Channel names"] = np.array(
            [("gate", ""), ("T", ""), ("B", "")], [("name", "S9"), ("info", "S9")]
        )
        file["Channels"] = np.array([("B", "T"), ("gate", "mV")], [("name", "S9"), ("unitPhys", "S9")])
        file["Step list"] = np.array([("B",), ("gate",)], [("channel_name", "S9")])


def qcodes_dat(sweep):
    blocks = ("\n".join("\t".join(map(str, row)) for row in block) for block in sweep.long.reshape(-1, 40, 3))
    header = f'# g\tt\ti\n# "gate (mV)"\t"Time (ms)"\t"I"\n# {len(sweep.gates)}\t40\n'
    sweep.path.write_text(header + "\n\n".join(blocks))


def npz(sweep):
    with sweep.path.open("wb") as file:
        np.savez(file, **{"gate (mV)": sweep.gates, "I": sweep.traces, "dt_ms": 0.25})


def running_clock(sweep):
    sweep.frame.assign(**{"time (ms)": np.arange(len(sweep.long)) * 0.25}).to_csv(sweep.path, index=False)


def no_clock(sweep):
    sweep.path.write_text("# dt = 0.25 ms\n" + sweep.frame.drop(columns="time (ms)").to_csv(index=False))


def parquet_lists(sweep):
    columns = {"gate (mV)": sweep.gates, "time (ms)": list(sweep.grids[1]), "I": list(sweep.traces)}
    pandas.DataFrame(columns).to_parquet(sweep.path)


WRITERS = {
    "long table": lambda s: s.frame.to_csv(s.path),
    "long table, gate last": lambda s: s.frame.iloc[:, [1, 2, 0]].to_csv(s.path, index=False),
    "long table, running clock": running_clock,
    "long table, no clock": no_clock,
    "QCoDeS text": qcodes_dat,
    "netCDF-4": lambda s: s.array.to_netcdf(s.path, engine="h5netcdf"),
    "classic netCDF, turned": lambda s: s.array.T.to_netcdf(s.path, engine="scipy"),
    "Zarr": lambda s: s.array.to_zarr(s.path, consolidated=False, write_empty_chunks=True),
    "plottr, long": lambda s: plottr(s, np.ravel),
    "plottr, grids": lambda s: plottr(s, np.asarray),
    "plottr, turned": lambda s: plottr(s, np.transpose),
    "Quantify": quantify,
    "Labber": labber,
    "npz": npz,
    "Parquet": lambda s: s.frame.to_parquet(s.path),
    "Parquet lists": parquet_lists,
    "pandas, two indices": lambda s: s.frame.set_index(["gate (mV)", "time (ms)"]).to_hdf(s.path, key="d"),
}


def check(recording, sweep):
    np.testing.assert_array_equal(recording.traces, sweep.traces)
    assert (recording.dt_s, recording.swept.name, recording.swept.unit) == (2.5e-4, "gate", "mV")
    np.testing.assert_array_equal(recording.swept.values, sweep.gates)


@pytest.mark.filterwarnings("ignore:object name is not a valid")
@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
@pytest.mark.parametrize("n_traces", [2, 20])
def test_each_trace_has_its_gate_voltage(tmp_path, write, n_traces):
    sweep = Sweep(n_traces, tmp_path / "sweep")
    write(sweep)
    check(read_traces(sweep.path), sweep)
    assert describe_file(sweep.path)["swept"] == {
        "name": "gate",
        "unit": "mV",
        "low": -1,
        "high": sweep.gates[-1],
    }


@pytest.mark.parametrize("n_traces", [1, 3, 40])
def test_a_data_array_brings_its_times_and_its_gate(n_traces):
    sweep = Sweep(n_traces, None)
    for array in (sweep.array, sweep.array.T, sweep.array.squeeze()):
        check(from_array(array), sweep)


def test_a_dropped_trace_takes_its_gate_voltage_with_it():
    array = Sweep(3, None).array
    array[1] = np.nan
    assert from_array(array).swept.values.tolist() == [-1, 0]


def test_a_swept_delay_is_not_the_clock(tmp_path):
    sweep = Sweep(120, tmp_path / "a.csv")
    sweep.frame.set_axis(["delay (us)", "time", "I"], axis=1).to_csv(sweep.path, index=False)
    recording = read_traces(sweep.path, time_unit="ms")
    assert (len(recording.traces), recording.dt_s, recording.swept.name) == (120, 2.5e-4, "delay")


def test_a_column_of_states_is_no_sweep(tmp_path):
    sweep = Sweep(4, tmp_path / "a.csv")
    sweep.frame.assign(**{"gate (mV)": np.arange(160) // 16 % 2}).to_csv(sweep.path, index=False)
    with pytest.raises(QdotError, match="2 channels"):
        read_traces(sweep.path)
    assert read_traces(sweep.path, channel="I").swept is None


def test_rows_with_clocks_of_their_own_keep_their_steps(tmp_path):
    sweep = Sweep(3, tmp_path / "a.h5")
    sweep.grids[1][2] *= 2
    plottr(sweep, np.asarray)
    recording = read_traces(sweep.path)
    np.testing.assert_array_equal(recording.traces, sweep.traces)
    assert recording.steps_s.tolist() == [2.5e-4, 2.5e-4, 5e-4]
    np.testing.assert_array_equal(recording.swept.values, sweep.gates)


@pytest.mark.parametrize("row", [0, 17, 39, 40])
def test_one_empty_gate_cell_does_not_hide_the_sweep(tmp_path, row):
    sweep = Sweep(3, tmp_path / "a.csv")
    sweep.frame.iloc[row, 0] = np.nan
    sweep.frame.to_csv(sweep.path, index=False)
    check(read_traces(sweep.path), sweep)
