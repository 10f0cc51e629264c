"""Missing samples, shots, ragged lists and batches."""

import collections
import tracemalloc

import numpy as np
import pytest
import zarr

from qdot_lightning.errors import QdotError
from qdot_lightning.io.readers import from_array, read_traces
from qdot_lightning.io.readers.core import lazy_array as matrix
from qdot_lightning.io.readers.recording import assemble
from qdot_lightning.io.store import CheckedArray, write_store

TRACES = np.random.default_rng(0).normal(4.5, 0.5, (60, 40))
SIGNAL = TRACES[0]


@pytest.fixture(params=["small", "large"])
def either_size(request, monkeypatch):
    if request.param == "large":
        monkeypatch.setattr(assemble, "EAGER_BYTES", 0)
        monkeypatch.setattr(matrix, "TILE_SAMPLES", 7)


@pytest.mark.parametrize(
    ("stored", "read", "note"),
    [
        (np.nan, np.nan, "1 samples have no value"),
        (9.91e37, np.nan, "1 samples have no value"),
        (9.969209968386869e36, np.nan, "1 samples have no value"),
        (-np.inf, -np.inf, "1 samples are over range"),
        (9.9e37, np.inf, "1 samples are over range"),
        (-9.9e37, -np.inf, "1 samples are over range"),
    ],
)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_unusable_sample_keeps_its_place_with_a_note(either_size, stored, read, note, dtype):
    array, expected = TRACES[:3].astype(dtype), TRACES[:3].astype(dtype)
    array[1, 13], expected[1, 13] = stored, read
    recording = from_array(array)
    np.testing.assert_array_equal(recording.traces, expected)
    assert len(recording.notes) == 1 and recording.notes[0].startswith(note)
    np.testing.assert_array_equal(array[1, 13], dtype(stored))


def test_masked_samples_are_missing_and_trailing_ones_are_padding():
    recording = from_array(np.ma.masked_array([1, 2, 3, 4, 5], [0, 1, 0, 0, 1]))
    np.testing.assert_array_equal(recording.traces, [[1, np.nan, 3, 4]])
    assert [note.split()[:2] for note in recording.notes] == [["dropped", "1"], ["1", "samples"]]


@pytest.mark.parametrize("phase", [1, 1j])
def test_a_ragged_list_gives_its_traces(either_size, phase):
    traces = [phase * SIGNAL, (phase * SIGNAL[:5]).tolist(), phase * np.append(SIGNAL[:9], np.nan), []]
    recording = from_array(traces)
    for found, length in zip(recording.traces, [40, 5, 9], strict=True):
        np.testing.assert_allclose(found, SIGNAL[:length], rtol=1e-6)
    assert recording.notes[-1] == "dropped 1 rows that are all NaN, the first being row 3"


@pytest.mark.parametrize("suffix", ["npy", "csv"])
def test_shots_are_rows_however_short(tmp_path, suffix):
    path, shots = tmp_path / f"a.{suffix}", TRACES.reshape(-1, 5)
    (np.save if suffix == "npy" else np.savetxt)(path, shots)
    recording = read_traces(path, shots=True)
    np.testing.assert_array_equal(recording.traces, shots)
    assert recording.notes == []
    np.testing.assert_array_equal(read_traces(path, shots=True, channel="column 2").traces, [shots[:, 1]])
    with pytest.raises(QdotError, match=r"5 channels.*--pool"):
        read_traces(path)


def test_a_table_with_a_time_column_stays_a_table_among_shots():
    recording = from_array(np.column_stack([np.arange(40) * 1e-3, SIGNAL]), shots=True)
    np.testing.assert_array_equal(recording.traces, [SIGNAL])


def test_a_shot_that_rings_up_is_no_time_row():
    assert len(from_array(TRACES[:, :12] * 1e-4 - np.exp(-np.arange(12) / 4), shots=True).traces) == 60


LAYOUTS = {
    "rows": TRACES,
    "big-endian columns": np.asfortranarray(TRACES.astype(">f8")),
    "padded": np.where(np.arange(40) < np.repeat([40, 0, 40, 20, 20, 30], 10)[:, None], TRACES, np.nan),
    "ragged": [*TRACES[:5], np.append(SIGNAL, np.nan), SIGNAL, SIGNAL[:1], SIGNAL, *TRACES[5:, :9]],
    "rows with a gap": np.vstack([np.append(np.arange(20), 900 + np.arange(20)) * 1e-3, TRACES[:9]]),
    "complex": TRACES * (0.6 + 0.8j),
}


@pytest.mark.parametrize("array", LAYOUTS.values(), ids=LAYOUTS)
@pytest.mark.parametrize("most_samples", [1, 130, 10**6])
def test_batches_hold_every_trace_once_and_in_order(either_size, array, most_samples):
    recording, count = from_array(array), 0
    for first, block in recording.batches(most_samples):
        assert first == count and (block.size <= most_samples or len(block) == 1)
        assert block.dtype.isnative and block.flags.c_contiguous
        np.testing.assert_array_equal(block, recording.traces[first : first + len(block)])
        count += len(block)
    assert count == len(recording.traces)


def test_batches_are_as_large_as_allowed():
    assert [block.shape for _, block in from_array(TRACES).batches(1000)] == [(25, 40), (25, 40), (10, 40)]


@pytest.mark.parametrize("chunks", [None, (7, 40), (60, 3), (9, 11)], ids=str)
def test_each_zarr_chunk_is_decoded_once(tmp_path, monkeypatch, chunks):
    monkeypatch.setattr(assemble, "EAGER_BYTES", 0)
    monkeypatch.setattr(matrix, "TILE_SAMPLES", 100)
    path, traces = tmp_path / "a.zarr", TRACES.astype(np.float32)
    if chunks:
        traces[50:, 30:] = np.nan
        zarr.create_array(path, data=traces, chunks=chunks, config={"write_empty_chunks": True})
    else:
        monkeypatch.setattr("qdot_lightning.io.store._CHUNK_BYTES", 7 * 160)
        facts = {"n_traces": 60, "n_samples": 40, "dt_us": 1, "parameter_names": ["a"], "config": {}}
        write_store(path, lambda a, b: (traces[a:b], np.ones((b - a, 1))), **facts, progress=False)
    decoded, read = collections.Counter(), CheckedArray.__getitem__

    def counting(array, index):
        if array.shape == traces.shape:
            rows, samples = (
                np.arange(n)[s] // c for n, s, c in zip(array.shape, index, array.chunks, strict=True)
            )
            decoded.update((row, sample) for row in set(rows) for sample in set(samples))
        return read(array, index)

    monkeypatch.setattr(CheckedArray, "__getitem__", counting)
    recording = read_traces(path)
    found = np.concatenate([block.ravel() for _, block in recording.batches(200)])
    np.testing.assert_array_equal(found, traces[np.isfinite(traces)])
    # The first samples of the first row and column are looked at once more, since they may be times.
    assert {count for place, count in decoded.items() if not chunks or 0 not in place or place[0] > 6} <= {1}
    assert max(decoded.values()) <= 4


@pytest.mark.parametrize("suffix", ["npy", "zarr"])
def test_batches_take_little_memory(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(assemble, "EAGER_BYTES", 0)
    monkeypatch.setattr(matrix, "TILE_SAMPLES", 2**14)
    traces, path = np.tile(TRACES, (5, 100)), tmp_path / f"a.{suffix}"
    np.save(path, traces) if suffix == "npy" else zarr.create_array(path, data=traces, chunks=(4, 4000))
    tracemalloc.start()
    total = sum(block.sum() for _, block in read_traces(path).batches(2**14))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert total == pytest.approx(traces.sum()) and peak < traces.nbytes / 3
