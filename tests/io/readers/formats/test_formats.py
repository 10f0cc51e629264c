import datetime
import json
import pickle
import sys
import wave

import numpy as np
import pytest
import scipy.io
import scipy.io.wavfile
import zarr

from qdot_lightning.errors import QdotError
from qdot_lightning.io.readers import describe_file, from_array, read_traces
from qdot_lightning.io.readers.core import lazy_array as matrix
from qdot_lightning.io.readers.recording import assemble
from qdot_lightning.io.store import write_store

TRACES = np.random.default_rng(0).normal(4.5, 0.5, (3, 40))
SIGNAL, TIME_S = TRACES[0], np.arange(40) * 1e-6


@pytest.fixture
def h5py():
    return pytest.importorskip("h5py")


def check(recording, traces, dt_s):
    assert len(recording.traces) == len(traces)
    for found, expected in zip(recording.traces, traces, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-6)
        assert found.dtype.isnative and found.dtype.kind in "iuf"
    assert recording.dt_s == dt_s


ARRAYS = {
    "1-D": (SIGNAL, [SIGNAL], None),
    "rows": (TRACES, TRACES, None),
    "Fortran order": (np.asfortranarray(TRACES), TRACES, None),
    "column": (SIGNAL[:, None], [SIGNAL], None),
    "spare axis": (TRACES[:, None], TRACES, None),
    "time column": (np.column_stack([TIME_S, SIGNAL]), [SIGNAL], 1e-6),
    "time row": (np.array([TIME_S, SIGNAL]), [SIGNAL], 1e-6),
    "complex, under a time row": (np.array([TIME_S, 1j * SIGNAL]), [SIGNAL], 1e-6),
    "big-endian counts": ((100 * SIGNAL).astype(">i2"), [(100 * SIGNAL).astype(int)], None),
    "states": (SIGNAL > 4.5, [SIGNAL > 4.5], None),
    "records": (np.rec.fromarrays([np.arange(40) * 5, SIGNAL], names="t_ns,v"), [SIGNAL], 5e-9),
    "padding": (np.where(np.arange(40) < [[40], [25], [0]], TRACES, np.nan), [SIGNAL, TRACES[1, :25]], None),
}


@pytest.mark.parametrize(("array", "traces", "dt_s"), ARRAYS.values(), ids=ARRAYS)
@pytest.mark.parametrize("is_large", [False, True])
def test_an_array_reads_the_same_from_memory_and_from_npy(
    tmp_path, monkeypatch, array, traces, dt_s, is_large
):
    if is_large:
        monkeypatch.setattr(assemble, "EAGER_BYTES", 0)
        monkeypatch.setattr(matrix, "TILE_SAMPLES", 7)
    np.save(tmp_path / "a.npy", array)
    check(read_traces(tmp_path / "a.npy"), traces, dt_s)
    check(from_array(array), traces, dt_s)


def test_a_large_npy_file_is_read_in_place(tmp_path, monkeypatch):
    monkeypatch.setattr(assemble, "EAGER_BYTES", 0)
    monkeypatch.setattr(matrix, "MAX_LOADED_BYTES", 0)
    np.save(tmp_path / "a.npy", SIGNAL)
    recording = read_traces(tmp_path / "a.npy")
    check(recording, [SIGNAL], None)
    assert not recording.traces[0].flags.writeable


@pytest.mark.parametrize("block_samples", [7, 2**21])
@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.full(9, np.nan), "no trace"),
        (TRACES[:2].T, r"shape \(40, 2\)"),
        (np.ones((2, 3, 4)), r"shape \(2, 3, 4\)"),
        ([], "no signal"),
        (["a", "b"], "no signal"),
        ([[1, 2], 3], "trace 1"),
        ([1, [2, 3]], "mixes numbers and lists"),
        (np.broadcast_to(0.0, 2 * 10**9), "past the limit"),
    ],
)
def test_a_bad_array_is_refused_with_the_cause(monkeypatch, block_samples, array, message):
    monkeypatch.setattr(matrix, "TILE_SAMPLES", block_samples)
    with pytest.raises(QdotError, match=f"^shots .*{message}"):
        from_array(array, source="shots")


@pytest.mark.parametrize("dt_s", [0, -1e-9, np.nan])
def test_a_given_step_must_be_positive(dt_s):
    with pytest.raises(QdotError, match="positive"):
        from_array(SIGNAL, dt_s=dt_s)


@pytest.mark.parametrize(
    ("variables", "traces", "dt_s"),
    [
        ({"signal": SIGNAL, "dt_ns": 10, "gain": 3.0, "gates": [1.0, 2.0]}, [SIGNAL], 1e-8),
        ({"signal": SIGNAL, "sample_rate": 2e6}, [SIGNAL], 5e-7),
        ({"signal": SIGNAL, "dt": 10}, [SIGNAL], None),
        ({"t": TIME_S, "x": SIGNAL}, [SIGNAL], 1e-6),
        ({"time_us": np.arange(40), "shots": TRACES.T}, TRACES, 1e-6),
        ({"arr_0": TIME_S, "arr_1": SIGNAL}, [SIGNAL], 1e-6),
    ],
)
@pytest.mark.parametrize("suffix", ["npz", "mat", "h5", "zarr"])
def test_named_arrays_read_the_same_in_every_container(tmp_path, variables, traces, dt_s, suffix):
    path = tmp_path / f"a.{suffix}"
    if suffix == "npz":
        np.savez_compressed(path, **variables)
    elif suffix == "mat":
        scipy.io.savemat(path, {"run": variables} if "signal" in variables else variables, oned_as="column")
    elif suffix == "h5":
        with pytest.importorskip("h5py").File(path, "w") as file:
            file.update(variables)
    else:
        group = zarr.create_group(path)
        for name, value in variables.items():
            group.create_array(name, data=np.asarray(value))
    check(read_traces(path), traces, dt_s)


def test_each_hdf5_group_keeps_its_own_time_step(tmp_path, h5py, monkeypatch):
    monkeypatch.setattr(assemble, "EAGER_BYTES", 0)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update({"slow/v": SIGNAL, "slow/time_ms": np.arange(40), "fast/v": TRACES})
        file["fast"].attrs["dt"] = "10 ns"
    check(read_traces(tmp_path / "a.h5", channel="slow/v"), [SIGNAL], 1e-3)
    check(read_traces(tmp_path / "a.h5", channel="fast/v"), TRACES, 1e-8)
    with pytest.raises(QdotError, match="'fast/v', 'slow/v'"):
        read_traces(tmp_path / "a.h5", channel="v")


def test_hdf5_links_to_other_files_are_not_followed(tmp_path, h5py):
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["v"] = SIGNAL
    SIGNAL.tofile(tmp_path / "raw.bin")
    layout = h5py.VirtualLayout((40,), float)
    layout[:] = h5py.VirtualSource(tmp_path / "other.h5", "v", (40,))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["link"] = h5py.ExternalLink(tmp_path / "other.h5", "v")
        file.create_virtual_dataset("virtual", layout)
        file.create_dataset("raw", (40,), float, external=[(tmp_path / "raw.bin", 0, 320)])
    with pytest.raises(QdotError, match="not followed"):
        read_traces(tmp_path / "a.h5")


@pytest.mark.parametrize("n_parts", [1, 2])
def test_a_labber_log_gives_its_traces(tmp_path, h5py, n_parts):
    parts = [TRACES.T] if n_parts == 1 else [0.8 * TRACES.T, 0.6 * TRACES.T]
    with h5py.File(tmp_path / "log.hdf5", "w") as file:
        file["Traces/Digitizer - Ch1"] = np.stack(parts, axis=1)
        file["Traces/Digitizer - Ch1_t0dt"] = [[0, 2e-9]]
        file["Traces/Digitizer - Ch1_N"] = [40, 30, 40]
        file["Data/Data"] = np.ones((30, 1, 1))
        file["Channels"] = np.array(
            [("Gate", "mV"), ("Digitizer - Ch1", "V")], [("name", "S20"), ("unitPhys", "S2")]
        )
    recording = read_traces(tmp_path / "log.hdf5")
    check(recording, [SIGNAL, TRACES[1, :30], TRACES[2]], 2e-9)
    assert (recording.channels, recording.unit) == (["Digitizer - Ch1"], "V")


@pytest.mark.filterwarnings("ignore:You are writing invalid netcdf")
@pytest.mark.parametrize(("engine", "phase"), [("scipy", 1), ("h5netcdf", 1), ("h5netcdf", 0.8 + 0.6j)])
def test_netcdf_gives_traces_along_its_time_coordinate(tmp_path, engine, phase):
    xarray = pytest.importorskip("xarray")
    coordinates = {"delay": ("delay", np.arange(40) * 4.0, {"units": "us"}), "gate": [0.1, 0.2, 0.3]}
    data = xarray.Dataset({"rf": (("delay", "gate"), phase * TRACES.T, {"units": "mV"})}, coordinates)
    data.to_netcdf(tmp_path / "a.nc", engine=engine, invalid_netcdf=phase != 1)
    recording = read_traces(tmp_path / "a.nc")
    check(recording, TRACES, 4e-6)
    assert recording.unit == "mV"


def test_matlab_7_3_keeps_matlabs_rows(tmp_path, h5py):
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        for name, value in {"data": TRACES.T, "dt": [[5.0]], "xUnits": [[ord("n")], [ord("s")]]}.items():
            file[name] = value
            file[name].attrs["MATLAB_class"] = np.bytes_("char" if name == "xUnits" else "double")
    check(read_traces(tmp_path / "a.mat"), TRACES, 5e-9)


def test_matlab_4_is_read(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"A": SIGNAL, "Tinterval": 8e-9}, format="4")
    check(read_traces(tmp_path / "a.mat"), [SIGNAL], 8e-9)


@pytest.mark.parametrize(("increment", "dt_s"), [(2e-5, 2e-5), (1.0, None)])
def test_tdms_segments_join_and_a_default_increment_is_no_time_step(tmp_path, increment, dt_s):
    nptdms = pytest.importorskip("nptdms")
    long = np.tile(SIGNAL, 2000)
    with nptdms.TdmsWriter(tmp_path / "a.tdms") as writer:
        for part in np.split(long, 2):
            properties = {"wf_increment": increment, "unit_string": "V"}
            writer.write_segment([nptdms.ChannelObject("run", "ai0", part, properties)])
    recording = read_traces(tmp_path / "a.tdms", channel="ai0")
    check(recording, [long], dt_s)
    assert (recording.unit, recording.notes) == ("V", [])


def test_a_data_set_is_read_and_described(tmp_path):
    path = tmp_path / "set.zarr"
    sizes = {"n_traces": 3, "n_samples": 40}
    options = {"dt_us": 0.01, "parameter_names": ["a"], "config": {"seed": 1}, "progress": False}
    write_store(path, lambda start, stop: (TRACES, np.ones((3, 1))), **sizes, **options)
    check(read_traces(path), TRACES, 1e-8)
    facts = {
        "kind": "dataset",
        "dt_s": 1e-8,
        "format_version": 1,
        "parameter_names": ["a"],
        "config": {"seed": 1},
    }
    assert json.loads(json.dumps(describe_file(path))).items() >= {**facts, **sizes}.items()
    (path / "traces/c/0/0").unlink()
    with pytest.raises(QdotError, match="lacks a chunk") as error:
        read_traces(path)
    assert str(error.value).count("set.zarr") == 1


@pytest.mark.parametrize("save", [np.save, np.savez])
def test_pickled_arrays_are_never_loaded(tmp_path, save):
    with (tmp_path / "a").open("wb") as file:
        save(file, np.array([SIGNAL, None], dtype=object))
    with pytest.raises(QdotError, match="never loaded"):
        read_traces(tmp_path / "a")


@pytest.mark.parametrize(
    "save", [np.save, np.savez, lambda file, array: scipy.io.savemat(file, {"v": array})]
)
def test_a_truncated_file_gives_one_line_with_its_name(tmp_path, save):
    with (tmp_path / "cut").open("wb") as file:
        save(file, TRACES)
        file.truncate(400)
    with pytest.raises(QdotError, match=r"^\S*cut cannot be read [^\n]*again$"):
        read_traces(tmp_path / "cut")


def test_a_missing_file_and_a_plain_folder_are_refused(tmp_path):
    with pytest.raises(QdotError, match=r"nothing\.csv does not exist"):
        read_traces(tmp_path / "nothing.csv")
    with pytest.raises(QdotError, match="is a folder"):
        describe_file(tmp_path)


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "nptdms", None)
    (tmp_path / "a.tdms").write_bytes(b"TDSm")
    with pytest.raises(QdotError, match=r"a\.tdms is a TDMS file.*'tdms' extra"):
        read_traces(tmp_path / "a.tdms")


@pytest.mark.parametrize("dtype", ["int16", ">f4", "float64", "complex64", "uint8"])
def test_raw_binary_needs_its_type(tmp_path, dtype):
    values = (SIGNAL * 10 - 25).astype(dtype)
    values.tofile(tmp_path / "a.bin")
    check(read_traces(tmp_path / "a.bin", dtype=dtype), [values.real], None)
    with pytest.raises(QdotError, match="give --dtype"):
        read_traces(tmp_path / "a.bin")


def test_raw_binary_may_hold_interleaved_channels(tmp_path):
    TRACES.T.tofile(tmp_path / "a.bin")
    check(read_traces(tmp_path / "a.bin", dtype="3f8", channel="column 2"), [TRACES[1]], None)


@pytest.mark.parametrize(
    ("save", "options", "message"),
    [
        (lambda file, values: file.write(values.tobytes()[:-3]), {"dtype": "f8"}, "no whole number of f8"),
        (
            lambda file, values: file.write(values.tobytes()),
            {"dtype": "object"},
            "cannot be read as 'object'",
        ),
        (lambda file, values: file.write(values.tobytes()), {"dtype": "real"}, "cannot be read as 'real'"),
        (np.save, {"dtype": "f8"}, "leave out --dtype"),
        (np.savetxt, {"dtype": "u1"}, "leave out --dtype"),
        (np.save, {"run": 1}, "leave out --run"),
    ],
)
def test_an_option_that_does_not_suit_the_file_is_refused(tmp_path, save, options, message):
    with (tmp_path / "a").open("wb") as file:
        save(file, SIGNAL)
    with pytest.raises(QdotError, match=message):
        read_traces(tmp_path / "a", **options)


@pytest.mark.parametrize("n_bytes", [2, 3])
def test_a_wav_file_gives_its_channels_and_its_rate(tmp_path, n_bytes):
    counts = (1000 * TRACES[:2]).astype(int) - 4500
    with wave.open(str(tmp_path / "a.wav"), "wb") as file:
        file.setparams((2, n_bytes, 50_000, 0, "NONE", ""))
        file.writeframes(
            b"".join(n.to_bytes(n_bytes, "little", signed=True) for n in counts.T.ravel().tolist())
        )
    check(read_traces(tmp_path / "a.wav", channel="2"), [counts[1] * 256 ** (n_bytes - 2)], 2e-5)


def frames(pandas):
    dates = pandas.date_range("2024-06-04", periods=40, freq="us", tz="Europe/Amsterdam")
    plain = pandas.DataFrame({"V": SIGNAL})
    return {
        "time column": plain.assign(time_us=np.arange(40)),
        "time index": plain.set_axis(pandas.Index(TIME_S, name="t (s)")),
        "range index": plain.set_axis(pandas.RangeIndex(0, 40_000, 1000, name="t_ns")),
        "durations": plain.set_axis(pandas.to_timedelta(np.arange(40), "us")),
        "dates": plain.set_axis(dates),
        "date column and text": plain.assign(when=dates, who="me"),
    }


@pytest.mark.parametrize(
    "kind", ["time column", "time index", "range index", "durations", "dates", "date column and text"]
)
@pytest.mark.parametrize("form", ["memory", "fixed", "table", "blosc", "parquet"])
def test_a_data_frame_reads_the_same_however_it_is_kept(tmp_path, monkeypatch, kind, form):
    frame, path = frames(pytest.importorskip("pandas"))[kind], tmp_path / "a"
    if form == "parquet":
        frame.to_parquet(path)
    elif form != "memory":
        frame.to_hdf(
            path, key="d", **({"complib": form, "complevel": 5} if form == "blosc" else {"format": form})
        )
    for loader in ("load", "loads", "Unpickler"):
        monkeypatch.setattr(pickle, loader, None)
    recording = from_array(frame) if form == "memory" else read_traces(path)
    check(recording, [SIGNAL], 1e-6)
    assert recording.channel == "V"
    assert recording.notes == (["skipped what holds no plain numbers: 'who'"] if "text" in kind else [])


def test_a_series_brings_the_times_of_its_index(tmp_path):
    pandas = pytest.importorskip("pandas")
    series = frames(pandas)["durations"]["V"]
    check(from_array(series), [SIGNAL], 1e-6)
    check(from_array(series.drop(series.index[7])), [np.where(np.arange(40) == 7, np.nan, SIGNAL)], 1e-6)
    check(from_array(pandas.Series(SIGNAL)), [SIGNAL], None)
    check(from_array(pandas.Series([1, None, 3], dtype="Int64")), [[1, np.nan, 3]], None)
    for form in ("fixed", "table"):
        series.to_hdf(tmp_path / "a.h5", key=form, format=form)
    for form in ("fixed", "table"):
        check(read_traces(tmp_path / "a.h5", channel=f"{form}/V"), [SIGNAL], 1e-6)


def test_each_sheet_of_a_workbook_is_a_table(tmp_path):
    with pytest.importorskip("xlsxwriter").Workbook(tmp_path / "a.xlsx") as workbook:
        workbook.add_worksheet("about").write(0, 0, "cooldown 3")
        for name, trace in zip("ab", TRACES, strict=False):
            sheet = workbook.add_worksheet(name)
            sheet.write(0, 0, "Sensor, at 1,5 K")
            sheet.write_column(2, 1, ["Time (µs)", *range(40)])
            sheet.write_column(2, 2, ["I\n(nA)", *trace])
    recording = read_traces(tmp_path / "a.xlsx", channel="b/I")
    check(recording, [TRACES[1]], 1e-6)
    assert (recording.channels, recording.unit) == (["a/I", "b/I"], "nA")
    assert "sheet 'about' holds too few numbers" in recording.notes[0]


def test_a_workbook_with_one_far_cell_is_refused(tmp_path):
    with pytest.importorskip("xlsxwriter").Workbook(tmp_path / "a.xlsx") as workbook:
        sheet = workbook.add_worksheet()
        sheet.write_column(0, 0, SIGNAL)
        sheet.write("XFD9999", 1)
    with pytest.raises(QdotError, match="reaches to XFD9999"):
        read_traces(tmp_path / "a.xlsx")


def save_cells(path, version, **cell_arrays):
    if version == "7":
        scipy.io.savemat(
            path, {name: np.array([*cells, None], object)[:-1] for name, cells in cell_arrays.items()}
        )
        return
    h5py = pytest.importorskip("h5py")
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, cells in cell_arrays.items():
            items = [
                file.create_dataset(f"#refs#/{name}{i}", data=cell[:, None]) for i, cell in enumerate(cells)
            ]
            file.create_dataset(name, data=[[item.ref] for item in items], dtype=h5py.ref_dtype)
            for item in [*items, file[name]]:
                item.attrs["MATLAB_class"] = np.bytes_("double" if item in items else "cell")


@pytest.mark.parametrize("version", ["7", "7.3"])
def test_matlab_cells_are_traces_unless_one_holds_times(tmp_path, version):
    path, traces = tmp_path / "a.mat", [SIGNAL, TRACES[1, :5], TRACES[2, :30]]
    save_cells(path, version, shots=traces, time=[TIME_S[: len(trace)] for trace in traces])
    check(read_traces(path), traces, 1e-6)
    check(read_traces(path, channel="shots/3"), traces[2:], None)
    save_cells(path, version, data=[TIME_S, SIGNAL])
    with pytest.raises(QdotError, match="2 channels"):
        read_traces(path)
    check(read_traces(path, time_column="data/1"), [SIGNAL], 1e-6)


def test_labbers_logs_are_told_apart_and_its_unset_step_is_none(tmp_path, h5py):
    with h5py.File(tmp_path / "log.hdf5", "w") as file:
        for log, trace, step in [("", SIGNAL, 1.0), ("Log_2", TRACES[1], 1e-3)]:
            file.update({f"{log}/Traces/V": trace[:, None, None], f"{log}/Traces/V_t0dt": [[0, step]]})
    check(read_traces(tmp_path / "log.hdf5", channel="V"), [SIGNAL], None)
    check(read_traces(tmp_path / "log.hdf5", channel="Log_2/V"), [TRACES[1]], 1e-3)


@pytest.mark.parametrize("engine", ["hdf5", "classic"])
def test_samples_that_were_never_written_are_padding(tmp_path, h5py, engine):
    counts = (100 * SIGNAL).astype(np.int16)
    if engine == "hdf5":
        with h5py.File(tmp_path / "a", "w") as file:
            file.create_dataset("v", (50,), np.int16, fillvalue=-999)[:40] = counts
    else:
        with scipy.io.netcdf_file(tmp_path / "a", "w") as file:
            file.createDimension("n", 50)
            file.createVariable("v", "h", ["n"])[:] = np.append(counts, [-32767] * 10)
    check(read_traces(tmp_path / "a"), [counts], None)


def test_the_user_can_name_an_array_or_a_column_as_the_time(tmp_path):
    np.savez(tmp_path / "a.npz", clock=np.arange(40) * 8, v=TRACES)
    check(read_traces(tmp_path / "a.npz", time_column="clock", time_unit="ns"), TRACES, 8e-9)
    np.save(tmp_path / "a.npy", np.column_stack([SIGNAL, np.arange(40)]))
    check(read_traces(tmp_path / "a.npy", time_column="2", time_unit="ms"), [SIGNAL], 1e-3)


def test_tdms_segments_with_other_increments_are_traces_with_their_own_steps(tmp_path):
    nptdms = pytest.importorskip("nptdms")
    with nptdms.TdmsWriter(tmp_path / "a.tdms") as writer:
        for trace, properties in zip(
            TRACES, [{"wf_increment": 1e-4}, {}, {"wf_increment": 1e-3}], strict=True
        ):
            writer.write_segment([nptdms.ChannelObject("run", "ai0", trace, properties)])
    recording = read_traces(tmp_path / "a.tdms")
    check(recording, [TRACES[:2].ravel(), TRACES[2]], None)
    assert (recording.steps_s.tolist(), recording.all_swept) == ([1e-4, 1e-3], [])


def test_labbers_traces_may_have_steps_or_times_of_their_own(tmp_path, h5py):
    with h5py.File(tmp_path / "log.hdf5", "w") as file:
        file.update({"Traces/a": TRACES.T[:, None], "Traces/a_t0dt": [[0, 1e-6], [0, 2e-6], [0, 1e-6]]})
        file.update({"Traces/b": np.column_stack([SIGNAL, TIME_S])[..., None], "Traces/b_t0dt": [[0, 1.0]]})
        file["Traces/b"].attrs["complex"] = False
    assert read_traces(tmp_path / "log.hdf5", channel="a").steps_s.tolist() == [1e-6, 2e-6, 1e-6]
    check(read_traces(tmp_path / "log.hdf5", channel="b"), [SIGNAL], 1e-6)


def test_a_wrong_count_of_bytes_a_second_does_not_stop_a_wav_file(tmp_path):
    counts = (1000 * SIGNAL).astype(np.int16)
    scipy.io.wavfile.write(tmp_path / "a.wav", 10_000, counts)
    with (tmp_path / "a.wav").open("r+b") as file:
        file.seek(28)
        file.write((88200).to_bytes(4, "little"))
    check(read_traces(tmp_path / "a.wav"), [counts], 1e-4)


@pytest.mark.parametrize(
    ("start", "style"),
    [
        (datetime.timedelta(hours=23.995), "[h]:mm:ss"),
        (datetime.datetime(2024, 6, 4, 23, 59, 40), "yy-mm-dd hh:mm:ss"),
    ],
)
def test_durations_and_dates_in_a_workbook_are_times_also_at_midnight(tmp_path, start, style):
    with pytest.importorskip("xlsxwriter").Workbook(tmp_path / "a.xlsx") as workbook:
        sheet = workbook.add_worksheet()
        times = [start + datetime.timedelta(seconds=i) for i in range(40)]
        sheet.write_column(0, 0, ["time", *times], workbook.add_format({"num_format": style}))
        sheet.write_column(0, 1, ["V", *SIGNAL])
    check(read_traces(tmp_path / "a.xlsx"), [SIGNAL], 1.0)


@pytest.mark.parametrize("step", ["10ms", "100ms", "300ms", "2s", "60s"])
def test_durations_that_pandas_writes_as_days_are_not_taken_for_seconds(tmp_path, step):
    pandas = pytest.importorskip("pandas")
    times = pandas.timedelta_range(0, periods=40, freq=step)
    pandas.DataFrame({"time": times, "V": SIGNAL}).to_excel(tmp_path / "a.xlsx", index=False)
    with pytest.raises(QdotError, match=r"perhaps days.*--time-unit"):
        read_traces(tmp_path / "a.xlsx").require_dt_s()
    assert read_traces(tmp_path / "a.xlsx", time_unit="days").dt_s == pytest.approx(times[1].total_seconds())


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b'{"v": [1, 2, 3]}', "JSON"),
        (b"CDF\x05" + bytes(40), "CDF-5"),
        (pickle.dumps({"v": [1.0]}), "pickle"),
    ],
    ids=["JSON", "CDF-5", "pickle"],
)
def test_a_format_that_is_not_read_is_named_and_not_called_damaged(tmp_path, content, name):
    (tmp_path / "a").write_bytes(content)
    with pytest.raises(QdotError, match=f"a is .*{name}(?!.*damaged)"):
        read_traces(tmp_path / "a")


def test_a_matlab_struct_counts_towards_the_limit_before_it_is_loaded(tmp_path, monkeypatch):
    scipy.io.savemat(tmp_path / "a.mat", {"run": {"v": np.zeros(10**5)}}, do_compression=True)
    monkeypatch.setattr(matrix, "MAX_LOADED_BYTES", 10**5)
    monkeypatch.setattr(scipy.io, "loadmat", None)
    with pytest.raises(QdotError, match="the limit is"):
        read_traces(tmp_path / "a.mat")


def test_the_owner_of_a_large_npy_file_is_not_told_to_save_it_as_npy(tmp_path, monkeypatch):
    np.save(tmp_path / "a.npy", SIGNAL * 1j)
    monkeypatch.setattr(matrix, "MAX_LOADED_BYTES", 10)
    with pytest.raises(QdotError, match=r"the limit is(?!.*npy)"):
        read_traces(tmp_path / "a.npy")
