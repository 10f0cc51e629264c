import errno
import json
import multiprocessing
import pickle
import shutil
import subprocess
import sys

import numpy as np
import pytest
import zarr

from qdot_lightning.errors import QdotError
from qdot_lightning.io.store import open_store, write_store

N_SAMPLES = 2**16  # four traces a chunk


def draw(start, stop):
    index = np.arange(start, stop)[:, None]
    return index + np.linspace(0, 1, N_SAMPLES, dtype=np.float32), index * [1.0, 0.1]


def write(path, draw=draw, **changes):
    settings = dict(n_traces=10, n_samples=N_SAMPLES, dt_us=0.01, parameter_names=["a", "b"], progress=False)
    write_store(path, draw, **{**settings, "config": {"seed": "${oc.env:HOME}"}, **changes})
    return path


def write_lab_store(path, traces, parameters, zarr_format=3, **options):
    group = zarr.create_group(path, zarr_format=zarr_format)
    group.create_array("traces", data=traces, chunks=(2, traces.shape[-1])[-traces.ndim :], **options)
    group.create_array("parameters", data=parameters)
    return path


@pytest.fixture
def path(tmp_path):
    return tmp_path / "set.zarr"


def test_a_data_set_reads_back_as_drawn_and_leaves_nothing_else(path):
    store = open_store(write(path))
    assert (store.n_traces, store.n_samples, store.dt_us) == (10, N_SAMPLES, 0.01)
    assert (store.parameter_names, store.format_version) == (("a", "b"), 1)
    assert store.config == {"seed": "${oc.env:HOME}"}
    np.testing.assert_array_equal(store.read(3, 9), draw(3, 9)[0].astype(np.float32), strict=True)
    np.testing.assert_array_equal(store.parameters, draw(0, 10)[1], strict=True)
    assert list(path.parent.iterdir()) == [path]


def test_traces_are_drawn_one_chunk_at_a_time_under_a_progress_bar_on_a_terminal(path, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    calls = []
    write(path, lambda *span: calls.append(span) or draw(*span), progress=True)
    assert calls == [(0, 4), (4, 8), (8, 10)]
    output = capsys.readouterr()
    assert "10/10" in output.err and not output.out


def test_traces_of_zeros_are_stored(path):
    write(path, lambda *span: tuple(0 * part for part in draw(*span)))
    assert not open_store(path).read(0, 10).any()


def test_a_data_set_is_replaced_only_on_request(path):
    before = open_store(write(path))
    with pytest.raises(QdotError, match="overwrite=true"):
        write(path, n_traces=2)
    assert open_store(write(path, n_traces=12, overwrite=True)).n_traces == 12
    with pytest.raises(QdotError, match="replaced while in use"):
        before.read(0, 1)


@pytest.mark.parametrize("kind", ["folder", "lab store", "data set with notes"])
def test_overwrite_spares_what_was_not_simulated(path, kind):
    if kind == "lab store":
        write_lab_store(path, np.ones((4, 8)), np.ones((4, 2)))
    else:
        write(path) if kind == "data set with notes" else path.mkdir()
        (path / "notes.txt").write_text("keep")
    before = sorted(path.rglob("*"))
    with pytest.raises(QdotError, match="choose another path"):
        write(path, overwrite=True)
    assert sorted(path.rglob("*")) == before


def test_a_full_disk_is_reported_and_the_old_data_set_survives(path, monkeypatch):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    write(path)
    monkeypatch.setattr(zarr.Array, "__setitem__", fail)
    with pytest.raises(QdotError, match="No space left"):
        write(path, n_traces=2, overwrite=True)
    assert open_store(path).n_traces == 10
    assert list(path.parent.iterdir()) == [path]


def test_a_data_set_larger_than_the_disk_is_refused_before_drawing(path):
    with pytest.raises(QdotError, match="lower n_traces"):
        write(path, None, n_traces=10**12)


def test_a_second_writer_is_turned_away(path):
    def draw_beside_a_rival(start, stop):
        with pytest.raises(QdotError, match="being written"):
            write(path, n_traces=1, overwrite=True)
        return draw(start, stop)

    assert open_store(write(path, draw_beside_a_rival)).n_traces == 10


def test_a_killed_write_is_never_opened_and_the_next_write_clears_it(path):
    script = f"""
import os, signal, numpy as np
from qdot_lightning.io.store import write_store
def draw(start, stop):
    if start:
        os.kill(os.getpid(), signal.SIGKILL)
    return np.ones((stop, {N_SAMPLES})), np.ones((stop, 1))
write_store({str(path)!r}, draw, n_traces=9, n_samples={N_SAMPLES},
            dt_us=1, parameter_names=["a"], config={{}})
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True).returncode == -9
    assert not path.exists()
    with pytest.raises(QdotError, match="unfinished"):
        open_store(next(path.parent.glob(".*.partial")))
    write(path)
    assert list(path.parent.iterdir()) == [path]


def test_a_missing_or_damaged_chunk_is_an_error(path):
    store = open_store(write(path))
    (path / "traces/c/1/0").unlink()
    with (path / "traces/c/2/0").open("r+b") as chunk:
        chunk.write(b"oops")
    assert store.read(0, 4)[3, 0] == 3
    with pytest.raises(QdotError, match=r"lacks a chunk \(c/1/0\)"):
        store.read(3, 5)
    with pytest.raises(QdotError, match="damaged chunk"):
        store.read(8, 10)


@pytest.mark.parametrize("options", [{"zarr_format": 2}, {"zarr_format": 3}, {"shards": (4, 8)}])
def test_a_lab_store_needs_only_the_two_arrays(path, options):
    counts = np.arange(32, dtype=np.int16).reshape(4, 8)
    store = open_store(write_lab_store(path, counts, np.ones((4, 3), np.float32), **options))
    assert (store.dt_us, store.parameter_names, store.format_version, store.config) == (None, None, None, {})
    np.testing.assert_array_equal(store.read(0, 4), counts.astype(np.float32), strict=True)
    assert store.parameters.dtype == np.float64


@pytest.mark.parametrize("options", [{"zarr_format": 2}, {"shards": (4, 8)}])
def test_a_chunk_of_fill_values_reads_only_if_it_was_stored(path, options):
    traces = np.repeat([[1.0], [1.0], [0.0], [0.0]], 8, axis=1)
    with pytest.raises(QdotError, match="write_empty_chunks"):
        open_store(write_lab_store(path, traces, np.ones((4, 2)), **options)).read(0, 4)
    shutil.rmtree(path)
    write_lab_store(path, traces, np.ones((4, 2)), config={"write_empty_chunks": True}, **options)
    np.testing.assert_array_equal(open_store(path).read(0, 4), traces)


@pytest.mark.parametrize(
    ("traces", "parameters", "message"),
    [
        (np.ones((4, 8)), np.ones((3, 2)), "4 traces but 3 rows"),
        (np.ones(8), np.ones((1, 2)), "one row for each trace"),
        (np.ones((4, 8)), np.array([[1, 1]] * 3 + [[1, np.inf]]), "inf in row 3, column 1"),
        (np.where(np.arange(32).reshape(4, 8) == 21, np.nan, 1), np.ones((4, 2)), "nan in row 2, column 5"),
    ],
)
def test_bad_arrays_are_refused_with_the_place(path, traces, parameters, message):
    with pytest.raises(QdotError, match=message):
        open_store(write_lab_store(path, traces, parameters)).read(1, 4)


@pytest.mark.parametrize(
    ("attributes", "message"),
    [
        ({"format_version": 3}, "upgrade"),
        ({"dt_us": -1}, "positive"),
        ({"parameter_names": ["a"]}, "2 columns"),
    ],
)
def test_bad_attributes_are_refused(path, attributes, message):
    zarr.open_group(write(path, n_traces=1)).attrs.update(attributes)
    with pytest.raises(QdotError, match=message):
        open_store(path)


def test_a_pickle_codec_is_refused(path):
    write_lab_store(path, np.ones((4, 8)), np.ones((4, 2)), zarr_format=2)
    metadata = path / "traces/.zarray"
    metadata.write_text(json.dumps({**json.loads(metadata.read_text()), "filters": [{"id": "pickle"}]}))
    with pytest.raises(QdotError, match="codec 'pickle'"):
        open_store(path)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_pickled_store_reads_in_a_forked_worker(path):
    store = pickle.loads(pickle.dumps(open_store(write(path))))
    expected = store.read(2, 6)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        np.testing.assert_array_equal(pool.apply_async(store.read, (2, 6)).get(60), expected)
