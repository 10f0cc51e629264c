"""Databases that QCoDeS itself writes."""

import contextlib
import io
import json
import logging
import shutil
import sqlite3
import subprocess
import sys

import numpy as np
import pytest

from qdot_lightning import inspect
from qdot_lightning.errors import QdotError
from qdot_lightning.io.readers import describe_file, read_traces

dataset = pytest.importorskip("qcodes.dataset")
logging.getLogger("qcodes").propagate = False  # it logs at exit, when other tests' streams are closed

TRACES = np.random.default_rng(0).normal(4.5, 0.5, (3, 40))
TRACES[1, 5], TRACES[2, 7] = np.nan, np.inf
GATES, TIME_MS = [-3.0, 1.5, 0.0], np.arange(40) * 0.25
ARRAYS = {"time": "array", "signal": "array"}
RUNS = {
    "numbers": ({}, [(g, TIME_MS, y) for g, y in zip(GATES, TRACES, strict=True)]),
    "arrays": (ARRAYS, [(g, TIME_MS + 99 * g, y) for g, y in zip(GATES, TRACES, strict=True)]),
    "complex numbers": (
        {"signal": "complex"},
        [(g, TIME_MS, y + 0j) for g, y in zip(GATES, TRACES, strict=True)],
    ),
    "complex arrays": (ARRAYS, [(g, TIME_MS, y + 0j) for g, y in zip(GATES, TRACES, strict=True)]),
    "one grid": ({**ARRAYS, "gate": "array"}, [(*np.meshgrid(GATES, TIME_MS, indexing="ij"), TRACES)]),
    "time outermost": ({}, [(np.array(GATES), t, y) for t, y in zip(TIME_MS, TRACES.T, strict=True)]),
}
RAGGED = (ARRAYS, [(g, TIME_MS[:n], TRACES[0, :n]) for g, n in zip(GATES, [20, 40, 30], strict=True)])


@contextlib.contextmanager
def measuring(experiment, name, types):
    measurement = dataset.Measurement(experiment, name=name)
    for parameter, unit, setpoints in [
        ("gate", "mV", None),
        ("time", "ms", None),
        ("signal", "V", ["gate", "time"]),
    ]:
        kind = types.get(parameter, "numeric")
        measurement.register_custom_parameter(parameter, unit=unit, setpoints=setpoints, paramtype=kind)
    measurement.register_custom_parameter("fridge", unit="K", setpoints=["gate"])
    with measurement.run() as saver:

        def add(gate, time, signal):
            saver.add_result(("gate", gate), ("time", time), ("signal", signal))
            if np.ndim(gate) == 0:
                saver.add_result(("gate", gate), ("fridge", 0.02))
            saver.flush_data_to_database()

        yield add, saver.dataset


@contextlib.contextmanager
def experiment_in(path):
    with contextlib.closing(dataset.connect(path)) as connection:
        connection.execute("PRAGMA journal_mode = WAL")
        yield dataset.new_experiment("cooldown", "dot 7", conn=connection)


@pytest.fixture(scope="module")
def database(tmp_path_factory):
    path = tmp_path_factory.mktemp("qcodes") / "50% #1?.db"
    with experiment_in(path.with_name("a.db")) as experiment:
        for name, (types, results) in {**RUNS, "ragged": RAGGED, "empty": ({}, [])}.items():
            with measuring(experiment, name, types) as (add, run):
                for result in results:
                    add(*result)
            if name == "numbers":
                run.export("netcdf", path=path.parent)
    return path.with_name("a.db").rename(path)


@pytest.mark.parametrize("run", RUNS)
def test_each_way_to_save_a_sweep_gives_its_traces_and_gates(database, run):
    recording = read_traces(database, run=run)
    order = [recording.swept.values.tolist().index(gate) for gate in GATES]
    np.testing.assert_allclose([recording.traces[i] for i in order], TRACES, rtol=1e-6)
    assert (recording.dt_s, recording.channel, recording.unit, recording.times(0)) == (
        2.5e-4,
        "signal",
        "V",
        None,
    )
    assert (recording.swept.name, recording.swept.unit, len(recording.traces)) == ("gate", "mV", 3)


def test_arrays_may_differ_in_length(database):
    recording = read_traces(database, run=7)
    assert ([len(trace) for trace in recording.traces], recording.dt_s) == ([20, 40, 30], 2.5e-4)
    assert recording.swept.values.tolist() == GATES


def test_its_netcdf_export_gives_the_same(database):
    recording = read_traces(next(database.parent.glob("*.nc")))
    order = [recording.swept.values.tolist().index(gate) for gate in GATES]
    np.testing.assert_allclose([recording.traces[i] for i in order], TRACES)
    assert (recording.dt_s, recording.swept.name, recording.swept.unit) == (2.5e-4, "gate", "mV")


def test_the_command_lists_the_runs_and_estimates_the_one_chosen(database, qdot):
    lines = qdot("inspect", database)[1].splitlines()
    assert lines[-9].split()[:3] == ["id", "name", "experiment"]
    assert lines[-2].split()[:3] == ["7", "ragged", "cooldown"]
    records = json.loads(qdot("estimate", database, "--run", 7, "--json")[1])
    assert [(record["n_samples"], record["swept"]["value"]) for record in records] == [
        (20, -3),
        (40, 1.5),
        (30, 0),
    ]


def test_the_runs_are_listed_and_one_must_be_chosen(database):
    facts = describe_file(database)
    assert [(run["id"], run["name"]) for run in facts["runs"]] == list(
        enumerate([*RUNS, "ragged", "empty"], 1)
    )
    assert "these figures are for run 7" in facts["notes"][-1]
    assert len(read_traces(database, run=facts["runs"][0]["guid"]).traces) == 3
    for run, words in [(None, "8 runs; give --run"), (99, "no runs called '99'"), ("8", "no trace in run 8")]:
        with pytest.raises(QdotError, match=words):
            read_traces(database, run=run)


def test_reading_needs_no_qcodes_and_leaves_no_mark(database):
    before = {path: path.read_bytes() for path in database.parent.iterdir()}
    script = (
        "import sys; sys.modules['qcodes'] = None; import qdot_lightning.io.readers as r; "
        "print(len(r.read_traces(sys.argv[1], run=2).traces))"
    )
    assert subprocess.check_output([sys.executable, "-c", script, database], text=True).strip() == "3"
    assert {path: path.read_bytes() for path in database.parent.iterdir()} == before


@pytest.mark.parametrize("run", ["numbers", "arrays"])
def test_a_run_is_read_while_it_is_being_written(tmp_path, run):
    types, results = RUNS[run]
    with experiment_in(tmp_path / "a.db") as experiment, measuring(experiment, run, types) as (add, writing):
        for count, result in enumerate(results, start=1):
            add(*result)
            writing.conn.execute("BEGIN IMMEDIATE")  # as in the middle of a write
            recording = read_traces(tmp_path / "a.db")
            writing.conn.commit()
            np.testing.assert_array_equal(recording.traces, TRACES[:count])
            assert "run 1 is unfinished" in recording.notes[0]


@pytest.mark.posix
def test_a_writer_keeps_its_locks_whichever_process_reads(tmp_path):
    """With the locks gone, the next program to close the database would delete the writer's log."""
    script = (
        "import sys, sqlite3, qdot_lightning.io.readers as r; "
        "other = sqlite3.connect(sys.argv[1]); other.execute('SELECT * FROM runs').fetchall(); other.close(); "
        "print(len(r.read_traces(sys.argv[1]).traces))"
    )
    with experiment_in(tmp_path / "a.db") as experiment, measuring(experiment, "live", ARRAYS) as (add, _):
        add(0, TIME_MS, TRACES[0])
        assert inspect(tmp_path / "a.db")["n_traces"] == 1
        assert subprocess.check_output([sys.executable, "-c", script, tmp_path / "a.db"]).strip() == b"1"
        assert (tmp_path / "a.db-wal").exists()


def test_pickled_arrays_are_never_loaded(database, tmp_path):
    pickled = io.BytesIO()
    np.save(pickled, np.array([1.0, None]))
    with (
        contextlib.closing(sqlite3.connect(shutil.copy(database, tmp_path / "a.db"))) as connection,
        connection,
    ):
        connection.execute('UPDATE "results-1-2" SET signal = ? WHERE id = 3', (pickled.getvalue(),))
    with pytest.raises(QdotError, match="never loaded"):
        read_traces(tmp_path / "a.db", run=2)


@pytest.mark.parametrize("kind", ["numeric", "array"])
def test_a_time_that_was_not_registered_as_a_setpoint_still_counts(tmp_path, kind):
    with experiment_in(tmp_path / "a.db") as experiment:
        measurement = dataset.Measurement(experiment)
        measurement.register_custom_parameter("t", unit="ms", paramtype=kind)
        measurement.register_custom_parameter("signal", paramtype=kind)
        with measurement.run() as saver:
            saver.add_result(("t", TIME_MS), ("signal", TRACES[0]))
    recording = read_traces(tmp_path / "a.db")
    np.testing.assert_array_equal(recording.traces, TRACES[:1])
    assert recording.dt_s == 2.5e-4


def test_another_sqlite_database_is_refused(tmp_path):
    with contextlib.closing(sqlite3.connect(tmp_path / "a.db")) as connection:
        connection.execute("CREATE TABLE runs (x)")
    with pytest.raises(QdotError, match="not one of QCoDeS"):
        describe_file(tmp_path / "a.db")
