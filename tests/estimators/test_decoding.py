import itertools
import pickle
from pathlib import Path

import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st
from support import rows

from qdot_lightning import QdotError, decode, estimate, simulate
from qdot_lightning.estimators.decoding import _DwellFinder

TELEGRAPH = {"system": "telegraph", "dt_s": 1e-8}


@pytest.fixture(scope="module")
def made():
    return simulate(3, duration_us=40, system="telegraph", parameters={"gamma_in": 1, "gamma_out": 2})


@pytest.fixture
def ragged(made):
    return [made.traces[0], made.traces[1, :2500], np.full(300, 4.0)]


@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 5)), min_size=1), st.integers(1, 9))
def test_dwells_are_the_runs_of_a_level_however_the_trace_is_cut_into_pieces(samples, size):
    states, missing = (
        np.array([level for level, _ in samples], np.int8),
        np.array([n == 0 for _, n in samples]),
    )
    expected, start, padded = [], 0, [True, *missing, True]
    for level, run in itertools.groupby(states):
        stop = start + len(list(run))
        expected.append(
            (level, start, stop - start, missing[start:stop].sum(), any(padded[start : stop + 2]))
        )
        start = stop
    finder = _DwellFinder(len(states))
    found = np.concatenate(
        [finder.ended(states[i : i + size], missing[i : i + size]) for i in range(0, start, size)]
    )
    assert found[["level", "first_sample", "n_samples", "n_missing", "cut"]].tolist() == expected


def test_python_gives_the_true_levels_with_probabilities_and_marks_a_gap(made, ragged):
    ragged[0] = np.where(np.arange(4000) // 10 == 200, np.nan, ragged[0])
    first, second, flat = pickle.loads(pickle.dumps(decode(ragged, **TELEGRAPH)))
    assert np.mean(first.states == made.occupancy[0].round()) > 0.98
    assert np.array_equal(second.states, second.probabilities.argmax(axis=1))
    assert second.probabilities.sum(axis=1) == pytest.approx(np.ones(2500), abs=1e-4)
    assert (first.dwells["duration_s"].sum(), first.dwells["n_missing"].sum()) == (pytest.approx(40e-6), 10)
    assert np.flatnonzero(second.dwells["cut"]).tolist() == [0, len(second.dwells) - 1]
    assert (flat.index, set(flat.states), len(flat.dwells), flat.estimate.parameters) == (2, {-1}, 0, {})


@pytest.mark.parametrize("block", [1000, 2**20])
def test_every_format_holds_the_states_that_python_gives(ragged, monkeypatch, block):
    monkeypatch.setattr("qdot_lightning.estimators.outputs.state_files._TILE", block)
    found = decode(ragged, states="out/a.npy", dwells="out/dwells.csv", **TELEGRAPH)
    padded = np.array(
        [np.pad(each.states, (0, 4000 - len(each.states)), constant_values=-1) for each in found]
    )
    for name in ("a.zarr", "a.csv"):
        estimate(ragged, states=Path("out", name), **TELEGRAPH)
    for stored in (np.load("out/a.npy"), zarr.open_array("out/a.zarr")[:]):
        assert stored.dtype == np.int8 and np.array_equal(stored, padded)
    lines, dwells = rows("out/a.csv"), rows("out/dwells.csv")
    assert [int(line["level"]) for line in lines] == np.concatenate([each.states for each in found]).tolist()
    assert lines[4001] | {"level": ""} == {"source": "array", "index": "1", "time_s": "1e-08", "level": ""}
    durations = np.concatenate([each.dwells["duration_s"] for each in found])
    assert [float(dwell["duration_s"]) for dwell in dwells] == pytest.approx(durations)
    assert len(list(Path("out").iterdir())) == 4


def test_a_failure_writes_nothing_and_only_our_own_folder_is_replaced(made):
    np.save("a.npy", made.traces[0])
    with pytest.raises(QdotError, match=r"absent\.npy does not exist"):
        estimate(["a.npy", "absent.npy"], states="s.zarr", dwells="d.csv", **TELEGRAPH)
    assert [path.name for path in Path().iterdir()] == ["a.npy"]
    zarr.create_array("theirs.zarr", data=np.ones(3))
    with pytest.raises(QdotError, match="holds no decoded states"):
        estimate("a.npy", states="theirs.zarr", overwrite=True, **TELEGRAPH)
    estimate("a.npy", states="s.zarr", **TELEGRAPH)
    with pytest.raises(QdotError, match="add overwrite=True"):
        estimate("a.npy", states="s.zarr", **TELEGRAPH)
    estimate(made.traces[0, :900], states="s.zarr", overwrite=True, **TELEGRAPH)
    assert zarr.open_array("s.zarr").shape == (1, 900)


def test_the_filters_traces_are_decoded_too(made):
    [found] = decode(made.traces[0], method="bayes", **TELEGRAPH)
    assert found.estimate.method == "bayes"
    assert np.mean(found.states == made.occupancy[0].round()) > 0.98


def test_uneven_steps_give_the_dwells_their_true_times(made):
    times_s = np.cumsum(np.where(made.occupancy[0] > 0.5, 2e-6, 1e-6))
    np.savetxt("a.csv", np.c_[times_s, made.traces[0]], delimiter=",", header="time (s),I", comments="")
    [found] = decode("a.csv", system="telegraph")
    assert found.dwells["start_s"] == pytest.approx(
        times_s[found.dwells["first_sample"]] - times_s[0], abs=1e-9
    )
