"""Random sweeps, written by each container's own library, are read exactly or refused."""

import contextlib
import itertools
import logging
import os
from dataclasses import dataclass

import numpy as np
import pytest
import scipy.io

from qdot_lightning.errors import QdotError
from qdot_lightning.io.readers import from_array, read_traces

h5py, nptdms, pandas, xarray, dataset = (
    pytest.importorskip(name) for name in ("h5py", "nptdms", "pandas", "xarray", "qcodes.dataset")
)
logging.getLogger("qcodes").propagate = False

# Set QDOT_SWEEPS to try more sweeps in each container than the suite has time for.
N_SWEEPS = int(os.environ.get("QDOT_SWEEPS", "8"))
SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0}
TIMES = ["time", "t", "Time", "elapsed_time"]
SWEPT = [
    ("gate", "mV"),
    ("field", "mT"),
    ("temperature", "K"),
    ("f", "GHz"),
    ("t_wait", "us"),
    ("delay", "s"),
    ("tau", "ms"),
]


@dataclass
class Sweep:
    """`axes` maps each name to its values, in the order of the loops. The signal has the same order."""

    axes: dict[str, np.ndarray]
    units: dict[str, str]
    time: str
    signal: np.ndarray
    slowdown: np.ndarray

    @classmethod
    def draw(cls, rng, own_steps):
        time, unit = str(rng.choice(TIMES)), str(rng.choice(list(SECONDS)))
        step = rng.choice([0.001, 0.04, 0.25, 1, 8, 100])
        axes, units = {time: (np.arange(rng.integers(24, 50)) + rng.choice([0, 1, -10])) * step}, {time: unit}
        n_swept = rng.choice(3, p=[0.1, 0.45, 0.45])
        for place in rng.permutation(len(SWEPT))[:n_swept]:
            name, units[name] = SWEPT[place][0], SWEPT[place][1]
            size = rng.choice([2, 3, 5, 20, 60] if n_swept == 1 else [2, 3, 4, 17])
            values = (np.arange(size) + rng.choice([0, 1, 7])) * rng.choice([0.01, 0.5, 1, 20])
            axes[name] = [values, values, values[::-1], rng.permutation(values)][rng.integers(4)]
        axes = {str(name): axes[name] for name in rng.permutation(list(axes))}
        shape = [len(values) for values in axes.values()]
        slowdown = np.ones([1 if name == time else size for name, size in zip(axes, shape, strict=True)])
        if own_steps and list(axes)[-1] == time and rng.random() < 0.5:
            slowdown = rng.choice([1, 1.02, 1.25, 2, 1000], slowdown.shape)
        return cls(axes, units, time, rng.normal(4.5, 0.5, shape).round(6), slowdown)

    def grids(self):
        grids = dict(zip(self.axes, np.meshgrid(*self.axes.values(), indexing="ij"), strict=True))
        return grids | {self.time: grids[self.time] * self.slowdown}

    def columns(self):
        return {name: grid.ravel() for name, grid in self.grids().items()}

    def frame(self):
        columns = {f"{name} ({self.units[name]})": column for name, column in self.columns().items()}
        return pandas.DataFrame(columns | {"signal": self.signal.ravel()})

    def array(self):
        coordinates = {
            name: (name, values, {"units": self.units[name]}) for name, values in self.axes.items()
        }
        return xarray.DataArray(self.signal, coordinates, list(self.axes), name="signal")

    def data_set(self):
        return self.array().to_dataset().assign_attrs(units="uS", scale_factor=1000.0)

    def vectors(self):
        return {f"{name} ({self.units[name]})": values for name, values in self.axes.items()} | {
            "signal": self.signal
        }

    def truth(self):
        """Return the step and the swept values of each trace, by its samples."""
        axis, step = list(self.axes).index(self.time), np.diff(self.axes[self.time])[0]
        rows = {
            name: np.moveaxis(np.broadcast_to(grid, self.signal.shape), axis, -1).reshape(
                -1, self.signal.shape[axis]
            )
            for name, grid in (self.grids() | {"signal": self.signal, self.time: self.slowdown}).items()
        }
        signal, steps = rows.pop("signal"), rows.pop(self.time)[:, 0] * step * SECONDS[self.units[self.time]]
        return {
            tuple(trace): (steps[i], {(name, self.units[name]): row[i, 0] for name, row in rows.items()})
            for i, trace in enumerate(signal)
        }


def hdf5(sweep, path, arrays, shape=None):
    with h5py.File(path, "w") as file:
        group = file.create_group("run")
        group.attrs.update(unit="V", scale_factor=0.001)
        group["signal"] = sweep.signal.reshape(shape or sweep.signal.shape)
        for name, values in arrays.items():
            group[name] = values
            group[name].attrs["units"] = sweep.units[name]


def npz(sweep, path):
    with path.open("wb") as file:
        np.savez(file, **sweep.vectors())


def tdms(sweep, path):
    columns = sweep.columns() | {"signal": sweep.signal.ravel()}
    with nptdms.TdmsWriter(path) as writer:
        for name, column in columns.items():
            writer.write_segment(
                [nptdms.ChannelObject("run", name, column, {"unit_string": sweep.units.get(name, "V")})]
            )


def quantify(sweep, path):
    coordinates = {
        f"x{i}": ("dim_0", column, {"name": name, "units": sweep.units[name]})
        for i, (name, column) in enumerate(reversed(sweep.columns().items()))
    }
    data = xarray.Dataset({"y0": ("dim_0", sweep.signal.ravel(), {"name": "signal"})}, coordinates)
    data.to_netcdf(path, engine="h5netcdf")


def labber(sweep, path):
    """Labber's own library is not on PyPI, so this follows its layout."""
    columns = dict(reversed(sweep.columns().items())) | {"signal": sweep.signal.ravel()}
    with h5py.File(path, "w") as file:
        file["Data/Data"] = np.stack(
            [c.reshape(-1, sweep.signal.shape[-1]).T for c in columns.values()], axis=1
        )
        file["Data/Channel names"] = np.array([(name,) for name in columns], [("name", "S20")])
        file["Channels"] = np.array(list(sweep.units.items()), [("name", "S20"), ("unitPhys", "S9")])
        file["Step list"] = np.array([(name,) for name in sweep.axes], [("channel_name", "S20")])


def qcodes(sweep, path, arrays=False, export=False):
    *outer, inner = sweep.axes
    grids = sweep.grids() | {"signal": sweep.signal}
    with contextlib.closing(dataset.connect(path)) as connection:
        connection.execute("PRAGMA synchronous = OFF")
        measurement = dataset.Measurement(dataset.new_experiment("e", "s", conn=connection))
        for name in grids:
            measurement.register_custom_parameter(
                name,
                unit=sweep.units.get(name),
                setpoints=list(sweep.axes) if name == "signal" else None,
                paramtype="array" if arrays and name not in outer else "numeric",
            )
        with measurement.run() as saver:
            for place in itertools.product(*map(range, sweep.signal.shape[:-1])):
                singles = [(name, grids[name][place][0]) for name in outer]
                saver.add_result(*singles, (inner, grids[inner][place]), ("signal", sweep.signal[place]))
        if export:
            saver.dataset.export("netcdf", path=path.parent / f"{path.name}-export")
    return next((path.parent / f"{path.name}-export").glob("*.nc")) if export else None


def indexed(sweep):
    return (frame := sweep.frame()).set_index(list(frame.columns[:-1]))


# These containers hold a time for each sample, so each trace can have a step of its own.
WITH_OWN_STEPS = {
    "CSV": lambda s, path: s.frame().to_csv(path, index=False),
    "CSV with row numbers, signal first": lambda s, path: s.frame().iloc[:, ::-1].to_csv(path),
    "xlsx": lambda s, path: (
        s.frame().to_excel(path.with_suffix(".xlsx"), index=False) or path.with_suffix(".xlsx")
    ),
    "Parquet": lambda s, path: s.frame().to_parquet(path),
    "pandas HDF5": lambda s, path: indexed(s).to_hdf(path, key="d"),
    "pandas in memory": lambda s, path: indexed(s),
    "HDF5 columns": lambda s, path: hdf5(s, path, s.columns(), -1),
    "HDF5 grids": lambda s, path: hdf5(s, path, s.grids()),
    "TDMS": tdms,
    "Quantify": quantify,
    "Labber": labber,
    "QCoDeS numbers": qcodes,
    "QCoDeS arrays": lambda s, path: qcodes(s, path, arrays=True),
    "QCoDeS export": lambda s, path: qcodes(s, path, export=True),
}
ON_A_GRID = {
    "xarray in memory": lambda s, path: s.array(),
    "netCDF-4": lambda s, path: s.data_set().to_netcdf(path, engine="h5netcdf"),
    "classic netCDF": lambda s, path: s.data_set().to_netcdf(path, engine="scipy"),
    "Zarr 2": lambda s, path: s.data_set().to_zarr(path, zarr_format=2, write_empty_chunks=True).close(),
    "Zarr 3": lambda s, path: s.data_set().to_zarr(path, consolidated=False, write_empty_chunks=True).close(),
    "HDF5 vectors": lambda s, path: hdf5(s, path, s.axes),
    "npz": npz,
    "MATLAB": lambda s, path: scipy.io.savemat(path, s.vectors(), appendmat=False),
}
WRITERS = WITH_OWN_STEPS | ON_A_GRID


def check(recording, sweep):
    truth = sweep.truth()
    assert sorted(map(tuple, recording.traces)) == sorted(truth)
    left_out = [note.split("'")[1] for note in recording.notes if "is left out" in note]
    for index, trace in enumerate(recording.traces):
        step, settings = truth[tuple(trace)]
        assert recording.require_dt_s(index) == pytest.approx(step, rel=1e-9)
        assert recording.times(index) is None
        found = {(s.name, s.unit): s.values[index] for s in recording.all_swept}
        kept = {key: value for key, value in settings.items() if not any(key[0] in name for name in left_out)}
        assert found == pytest.approx(kept)


def read(written, **options):
    is_file = isinstance(written, os.PathLike)
    recording = read_traces(written, channel="signal", **options) if is_file else from_array(written)
    recording.require_dt_s()
    return recording


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("container", WRITERS)
def test_a_random_sweep_is_read_exactly_or_refused(tmp_path, container):
    """Only a sweep of a second time may be refused, and the option that the refusal names must then settle it."""
    for seed in range(N_SWEEPS):
        rng = np.random.default_rng([seed, *container.encode()])
        sweep, path = Sweep.draw(rng, container in WITH_OWN_STEPS), tmp_path / str(seed)
        written = WRITERS[container](sweep, path)
        written = path if written is None else written
        try:
            try:
                check(read(written), sweep)
            except QdotError as refusal:
                assert sum(unit in SECONDS for unit in sweep.units.values()) > 1, refusal
                if isinstance(written, os.PathLike):
                    assert "--time-column" in str(refusal)
                    check(read(written, time_column=sweep.time), sweep)
        except Exception as error:
            error.add_note(
                f"seed {seed}: {[(name, axis[:3], len(axis)) for name, axis in sweep.axes.items()]}"
            )
            raise
