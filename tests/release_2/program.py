"""A user's program against what release 2 added. It is never edited: every later release must run it as it is.

Each part uses some new names, asserts that they do their job, and returns the names of all that it was given
back. tests/fixtures/v2/names.json holds what release 2 returned.
"""

import contextlib
import csv
import gzip
import importlib.util
import inspect
import io
import json
import re
import sqlite3
import sys
import wave
from pathlib import Path

import numpy as np
import pytorch_lightning as pl
import torch
import yaml
import zarr
from release_1.program import columns, command, having, keys

import qdot_lightning as qdot
from qdot_lightning.cli.main import main

TINY = [
    *("experiment=smoke", "data.duration_us=4", "data.batch_size=7", "data.short_batch_size=9"),
    *("data.n_validation=11", "data.n_test=21", "trainer.validate_every=2", "trainer=cpu"),
]
BRIEF = [*TINY, "data.short_samples=128", "trainer.max_steps=4"]
FILE_FLAGS = ["--dtype", "--time-column", "--time-unit", "--run"]
FLAGS = {
    "estimate": [*FILE_FLAGS, "--allow", "--levels", "--pool", "--jobs", "--states", "--dwells"],
    "calibrate": FILE_FLAGS,
    "adapt": FILE_FLAGS,
    "inspect": [*FILE_FLAGS, "--allow"],
    "evaluate": ["--allow"],
    "train": ["--allow", "--config-dir"],
}
RATES = {"gamma_in": 1, "gamma_out": 3}
QUIET = {"shot_noise": False, "amplifier_noise_na": 0.1}
MY_NETS = """
from pathlib import Path

import pytorch_lightning as pl
from torch import nn


class Net(nn.Module):
    def __init__(self, n_outputs, width=4, activation=None):
        super().__init__()
        self.body = nn.Sequential(nn.Conv1d(1, width, 8, 4), activation or nn.SiLU())
        self.head = nn.Linear(width, n_outputs)

    def forward(self, traces):
        return self.head(self.body(traces[:, None]).mean(dim=2))


class Steps(pl.Callback):
    def __init__(self, file):
        self.file, self.count = file, 0

    def on_train_batch_end(self, trainer, module, *_):
        self.count += 1
        module.log("mine/count", float(self.count))
        Path(self.file).write_text(f"{self.count} {trainer.log_every_n_steps}")

    def state_dict(self):
        return {"count": self.count}

    def load_state_dict(self, state):
        self.count = state["count"]
"""


def jumps(**ends):
    return {name: dict(zip(("from", "to"), pair.split(), strict=True)) for name, pair in ends.items()}


SPIN = {"empty": 0, "down": 1, "up": 1}
SYSTEMS = {
    "driven": {
        "states": SPIN,
        "hamiltonian": {"omega": {"couples": ["down", "up"]}},
        "jumps": jumps(gamma_up="up empty", gamma_down="empty down"),
        "prior": {
            "omega": [4, 5.2, 6.4, 7.6, 8.8, 10],
            **{name: [1, 2, 3, 4, 5, 6] for name in ("gamma_up", "gamma_down")},
        },
    },
    "telegraph": {
        "states": {"empty": 0, "occupied": 1},
        "jumps": jumps(gamma_in="empty occupied", gamma_out="occupied empty"),
        "prior": {name: [1, 2, 3, 4, 5, 6] for name in RATES},
    },
    "detuned": {
        "states": SPIN,
        "hamiltonian": {"omega": {"couples": ["down", "up"]}, "detuning": {"shifts": "up"}},
        "jumps": jumps(gamma_up="up empty", gamma_down="empty down", gamma_phi="up up"),
        "prior": {
            "omega": [4, 6, 8, 10],
            "detuning": [2, 4, 6, 8],
            **{name: [1, 2, 3, 4] for name in ("gamma_up", "gamma_down")},
            "gamma_phi": [0.25, 0.5, 1, 2],
        },
    },
    "double_dot": {
        "states": {"empty": 0, "left": 1, "right": 2},
        "jumps": jumps(
            left_in="empty left",
            left_out="left empty",
            right_in="empty right",
            right_out="right empty",
            left_to_right="left right",
            right_to_left="right left",
        ),
        "prior": {
            **{name: [1, 2, 4] for name in ("left_in", "left_out", "right_in", "right_out")},
            **{name: [0.5, 1, 2] for name in ("left_to_right", "right_to_left")},
        },
    },
    "blockade": {
        "states": {"empty": 0, "open": 1, "blocked": 1},
        "jumps": jumps(
            gamma_in="empty open",
            gamma_out="open empty",
            gamma_block="open blocked",
            gamma_unblock="blocked open",
        ),
        "prior": {
            **{name: [2, 3, 4, 6] for name in RATES},
            "gamma_block": [0.2, 0.4, 0.8],
            "gamma_unblock": [0.1, 0.2, 0.4],
        },
    },
    "spin_readout": {
        "states": SPIN,
        "jumps": jumps(gamma_out="up empty", gamma_in="empty down", relaxation="up down"),
        "start": "free",
        "prior": {**{name: [1, 2, 3, 4, 5, 6] for name in RATES}, "relaxation": [0.02, 0.05, 0.1, 0.2]},
    },
}


def answer(*words):
    return json.loads(command(*words, "--json"))


def status(*words):
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        return main([str(word) for word in words])


def is_refused(function, *arguments, **options):
    try:
        function(*arguments, **options)
    except qdot.QdotError:
        return True
    return False


def rows(path):
    with Path(path).open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def files(folder):
    return sorted(file.relative_to(folder).as_posix() for file in Path(folder).rglob("[!.]*"))


def near(found, wanted, share=1e-6):
    return np.allclose(found, wanted, rtol=share, atol=0)


def values(estimate):
    return [parameter.value for parameter in estimate.parameters.values()]


def telegraph(n_traces=1, duration_us=50, seed=1):
    return qdot.simulate(
        n_traces, duration_us=duration_us, system="telegraph", parameters=RATES, detector=QUIET, seed=seed
    )


def my_nets():
    """The user's own module, saved in the working directory and imported from there."""
    path = Path("my_nets.py").absolute()
    path.write_text(MY_NETS, encoding="utf-8")
    spec = importlib.util.spec_from_file_location("my_nets", path)
    sys.modules["my_nets"] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def signatures():
    """Each public argument with its default, and its place if it may be given by position."""
    public = ["Curves", "EstimatorModule", "System", "TraceDataModule", "compose", "decode"]
    assert set(public) <= set(qdot.__all__)
    grown = ["Estimate", "calibrate", "estimate", "evaluate", "inspect", "load_checkpoint", "plot_estimate"]
    functions = {name: getattr(qdot, name) for name in (*public, *grown, "train")}
    functions["load_from_checkpoint"] = qdot.EstimatorModule.load_from_checkpoint
    names = {
        f"{name}()": [
            (f"{place}:" if each.kind == each.POSITIONAL_OR_KEYWORD else "")
            + each.name
            + ("" if each.default is each.empty else f"={each.default!r}")
            for place, each in enumerate(inspect.signature(function).parameters.values())
            # The name of a ** argument is nothing that a caller writes.
            if not each.name.startswith("_") and each.kind != each.VAR_KEYWORD
        ]
        for name, function in functions.items()
    }
    for name, flags in FLAGS.items():
        assert set(flags) <= set(re.findall(r"--[a-z-]+", command(name, "--help"))), name
    return names


def configs():
    choices = {
        "model=pooled": [],
        "model=custom": ["model._target_=my_nets.Net"],
        "experiment=polish": [],
        "experiment=universal": [],
        "logger=wandb": [],
        "logger=tensorboard": [],
        "callbacks=early_stopping": [],
    }
    made = {choice: qdot.compose(choice, *more) for choice, more in choices.items()}
    names = {choice: keys(config) for choice, config in made.items()}
    assert made["experiment=polish"]["data"]["teacher"] is True
    assert made["experiment=universal"]["model"]["name"] == "universal"
    assert made["callbacks=early_stopping"]["callbacks"]["early_stopping"]["monitor"] == "validation/loss"
    both = qdot.compose("logger=[wandb,tensorboard]", "logger.run_name=first", "logger.tags=[a]")["logger"]
    assert (both["name"], both["run_name"], both["tags"]) == ("wandb", "first", ["a"])
    assert "tensorboard" in both
    assert is_refused(qdot.compose, "data.no_such_key=1")

    # The last word is an override as a W&B agent writes it.
    Path("my_conf/experiment").mkdir(parents=True)
    Path("my_conf/experiment/mine.yaml").write_text("# @package _global_\nseed: 17\n", encoding="utf-8")
    words = ["--config-dir", "my_conf", "experiment=mine", "model=universal", "--optimizer.lr=0.004"]
    shown = yaml.safe_load(command("train", *words, "--cfg", "job"))
    assert (shown["seed"], shown["model"]["name"], shown["optimizer"]["lr"]) == (17, "universal", 0.004)
    return names | {"qdot train --cfg": keys(shown)}


def built_in_systems():
    """Each simulates what its description in SYSTEMS does, so it has those levels, terms, start and prior."""
    names = {}
    for name, description in SYSTEMS.items():
        own = qdot.System(name="mine", **description)
        theirs, mine = (qdot.simulate(8, duration_us=5, system=system) for system in (name, own))
        assert theirs.parameter_names == own.parameters, name
        assert np.array_equal(theirs.parameters, mine.parameters), name
        assert np.allclose(theirs.traces, mine.traces, atol=1e-4), name
        prior = qdot.compose(f"system={name}")["prior"]
        assert {key: prior[key] for key in own.parameters} == description["prior"], name
        names[name] = [f"{place}:{parameter}" for place, parameter in enumerate(theirs.parameter_names)]
    return names


def states_of_built_in_systems():
    """A pooled fit is the one result that names the states."""
    names = {}
    for name, description in SYSTEMS.items():
        n_traces, duration_us = (40, 3) if name == "spin_readout" else (2, 15)
        made = qdot.simulate(n_traces, duration_us=duration_us, system=name, detector=QUIET, seed=2)
        [found] = qdot.estimate(made.traces, dt_s=1e-8, system=name, pool=True)
        assert (found.system, list(found.parameters)) == (name, list(made.parameter_names))
        assert list(found.traces[0]["start"]) == list(description["states"]), name
        names[name] = list(found.traces[0]["start"])
    return names


def own_system():
    description = {
        "states": {"empty": 0, "full": 1},
        "jumps": {"gamma": [{"from": "empty", "to": "full"}, {"from": "full", "to": "empty", "factor": 3}]},
        "start": {"empty": 1.0},
        "prior": {"gamma": ["500 kHz", "1 MHz", "2 /us"]},
    }
    Path("my_dot.yaml").write_text(yaml.safe_dump(description | {"format_version": 1}), encoding="utf-8")
    system, trace = qdot.System(name="my_dot", **description), telegraph(duration_us=100).traces
    assert (system.parameters, qdot.System(**description).name) == (("gamma",), "custom")
    made = [qdot.simulate(20, duration_us=1, system=each) for each in (system, description, "my_dot.yaml")]
    assert all(np.array_equal(each.traces, made[0].traces) for each in made)
    assert set(made[0].parameters[:, 0]) == {0.5, 1, 2} and made[0].occupancy[:, 0].mean() < 0.1

    [found] = qdot.estimate(trace, dt_s=1e-8, system=system)
    assert found.system == "my_dot" and near(values(found), [1e6], 0.25)
    assert near(found.rates[1][0].value, 3 * found.rates[0][1].value, 1e-3)
    np.save("trace.npy", trace)
    [record] = answer("estimate", "trace.npy", "--dt", "10ns", "--system", "my_dot.yaml", "--method", "bayes")
    assert record["system"] == "my_dot" and np.argmax(record["parameters"]["gamma"]["probabilities"]) == 1
    bayes = qdot.bayes_filter(system=system, detector=QUIET)
    bayes.update(trace[0])
    assert np.argmax(bayes.posterior) == 1 and not bayes.left_out
    assert qdot.bayes_filter(system=system, detector={"digitiser_step_na": 0.1}).left_out
    calibration = answer("calibrate", "trace.npy", "--dt", "10ns", "--system", "my_dot.yaml")
    assert list(calibration["prior"]) == ["gamma"]

    levels = ["detector.levels_na=[9,7]", "detector.shot_noise=false"]
    command("simulate", "system=my_dot.yaml", *levels, "n_traces=2", "data.duration_us=10", "out=set.zarr")
    stored = zarr.open_group("set.zarr", mode="r")
    assert near([stored["traces"][:].min(), stored["traces"][:].max()], [7, 9], 1e-4)
    assert list(stored.attrs["parameter_names"]) == ["gamma"]
    return {
        "config": keys(qdot.compose("system=my_dot.yaml")["system"]),
        "qdot calibrate": keys(calibration),
        "bayes JSON": keys(record),
    }


def decoding():
    made = telegraph(2)
    traces = [made.traces[0].copy(), made.traces[1, :4000]]
    traces[0][1000:1003] = np.nan
    first, second = qdot.decode(traces, dt_s=1e-8, system="telegraph", jobs=1)
    found, dwells = first.estimate, first.dwells
    assert (second.source, second.index, first.states.dtype) == ("array", 1, np.int8)
    assert np.mean(first.states == made.occupancy[0].round()) > 0.98
    assert np.array_equal(first.probabilities.argmax(axis=1), first.states)
    assert np.array_equal(np.repeat(dwells["level"], dwells["n_samples"]), first.states)
    assert near(dwells["start_s"], dwells["first_sample"] * 1e-8)
    assert near(dwells["duration_s"], dwells["n_samples"] * 1e-8)
    assert dwells["n_missing"].sum() == 3 and dwells["cut"][[0, -1]].all() and not dwells["cut"].all()

    assert near(found.levels, [5, 4], 0.01) and found.converged and np.isfinite(found.log_likelihood)
    assert found.rates[0][0] is None and isinstance(found.rates[0][1], qdot.Parameter)
    assert near([found.rates[0][1].value, found.rates[1][0].value], values(found), 1e-3)
    assert [each.text for each in found.findings if each.severity == "note"] == found.notes != []
    assert (found.traces, found.readout, found.swept) == (None, None, None)
    names = {
        "decoded": having(first, "source", "index", "estimate", "states", "probabilities", "dwells"),
        "dwells": list(dwells.dtype.names),
        "finding": having(found.findings[0], "code", "severity", "text"),
        "to_dict": keys(found.to_dict()),
    }

    options = {"dt_s": 1e-8, "system": "telegraph", "states": "states.npy", "dwells": "dwells.csv"}
    Path("states.npy").touch()
    assert is_refused(qdot.estimate, traces, **options)
    assert values(qdot.estimate(traces, **options, overwrite=True, jobs=2)[0]) == values(found)
    assert is_refused(qdot.estimate, traces, dt_s=1e-8, jobs=0)
    assert np.array_equal(np.load("states.npy"), [first.states, [*second.states, *[-1] * 1000]])
    assert len(rows("dwells.csv")) == len(dwells) + len(second.dwells)

    np.save("trace.npy", traces[1])
    words = ["estimate", "trace.npy", "--dt", "10ns", "--system", "telegraph"]
    outputs = ["--states", "states.csv", "--dwells", "dwells.csv", "--csv", "rates.csv", "--overwrite"]
    [record] = answer(*words, *outputs, "--jobs", 1)
    assert status(*words, "--jobs", 0) == 2
    assert [int(row["level"]) for row in rows("states.csv")] == second.states.tolist()
    assert [int(row["n_samples"]) for row in rows("dwells.csv")] == second.dwells["n_samples"].tolist()
    assert rows("rates.csv")[0]["codes"].split() == [each["code"] for each in record["findings"]]
    command(*words, "--states", "states.zarr")
    assert np.array_equal(zarr.open_array("states.zarr", mode="r")[0], second.states)
    tables = {name: columns(name) for name in ("states.csv", "dwells.csv", "rates.csv")}
    return names | tables | {"fit JSON": keys(record)}


def several_levels():
    detector = QUIET | {"levels_na": [5, 4, 2.5]}
    trace = qdot.simulate(duration_us=15, system="double_dot", detector=detector).traces
    np.save("trace.npy", trace)
    [record] = answer("estimate", "trace.npy", "--dt", "10ns", "--levels", 3, "--csv", "rates.csv")
    assert near(record["levels"], [5, 4, 2.5], 0.02) and len(record["rates"]) == 3
    assert len(qdot.estimate(trace, dt_s=1e-8, levels=2)[0].levels or ()) < 3
    assert len(answer("estimate", "trace.npy", "--dt", "10ns", "--levels", 2)[0]["levels"] or ()) < 3
    calibration = qdot.calibrate(trace, dt_s=1e-8, system="double_dot")
    assert near(calibration["measured"]["levels"], [5, 4, 2.5], 0.02)
    return {"JSON": keys(record), "CSV": columns("rates.csv"), "calibrate": keys(calibration)}


def pooling():
    truth = {"gamma_out": 3, "gamma_in": 2, "relaxation": 0.02}
    made = qdot.simulate(60, duration_us=3, system="spin_readout", parameters=truth, detector=QUIET)
    np.save("shots.npy", made.traces)
    words = ["shots.npy", "--dt", "10ns", "--pool", "--system", "spin_readout", "--csv", "rates.csv"]
    [record] = answer("estimate", *words)
    assert [(each["source"], each["index"]) for each in record["traces"]] == [
        ("shots.npy", index) for index in range(60)
    ]
    began_empty = [each["start"]["empty"] > 0.5 for each in record["traces"]]
    assert np.mean(began_empty == (made.occupancy[:, 0] < 0.5)) > 0.9
    assert 0.8 < record["readout"]["fidelity"] <= 1 and 0.8 < record["readout"]["threshold_fidelity"] <= 1
    assert rows("rates.csv")[0]["n_traces"] == "60"
    [found] = qdot.estimate(made.traces, dt_s=1e-8, pool=True, system="spin_readout")
    assert len(found.traces) == 60 and near(found.readout["fidelity"], record["readout"]["fidelity"])
    return {"JSON": keys(record), "CSV": columns("rates.csv")}


def save_database(path, traces):
    """A QCoDeS database with a run for each trace, in steps of 10 ns."""
    with contextlib.closing(sqlite3.connect(path)) as database, database:
        database.executescript("""
            CREATE TABLE experiments (exp_id INTEGER PRIMARY KEY, name TEXT, sample_name TEXT);
            CREATE TABLE runs (
                run_id INTEGER PRIMARY KEY, exp_id INTEGER, name TEXT, result_table_name TEXT,
                run_timestamp INTEGER, is_completed INTEGER, parameters TEXT, guid TEXT
            );
            CREATE TABLE layouts (
                layout_id INTEGER PRIMARY KEY, run_id INTEGER, parameter TEXT, label TEXT, unit TEXT
            );
            CREATE TABLE dependencies (dependent INTEGER, independent INTEGER, axis_num INTEGER);
            INSERT INTO experiments VALUES (1, 'cooldown', 'chip');
        """)
        for run, trace in enumerate(traces, 1):
            guid, table = f"0000000{run}-0000-0000-0000-000000000000", f"results_{run}"
            database.executescript(f"""
                INSERT INTO runs VALUES ({run}, 1, 'run_{run}', '{table}', 1700000000, 1, 'time,I', '{guid}');
                INSERT INTO layouts VALUES
                    ({2 * run}, {run}, 'time', '', 's'), ({2 * run + 1}, {run}, 'I', '', 'nA');
                INSERT INTO dependencies VALUES ({2 * run + 1}, {2 * run}, 0);
                CREATE TABLE {table} (id INTEGER PRIMARY KEY, time numeric, I numeric);
            """)
            samples = [(place * 1e-8, sample) for place, sample in enumerate(trace.tolist())]
            database.executemany(f"INSERT INTO {table} (time, I) VALUES (?, ?)", samples)


def save_awkward_files():
    """One trace in three files that need options, with those options. Only raw binary lacks its step of 10 ns."""
    trace = telegraph(duration_us=30).traces[0]
    trace.astype(">f4").tofile("trace.bin")
    table = np.c_[trace, np.arange(len(trace)) * 10]
    np.savetxt("trace.csv", table, delimiter=",", header="I,elapsed_ticks", comments="")
    save_database("runs.db", [trace[:500], trace, trace[:700]])
    return {
        "trace.bin": {"dtype": ">f4"},
        "trace.csv": {"time_column": "2", "time_unit": "ns"},
        "runs.db": {"run": 2},
    }


def as_flags(options):
    return [word for key, value in options.items() for word in (f"--{key.replace('_', '-')}", value)]


def file_options():
    names = {}
    for file, options in save_awkward_files().items():
        step, dt = ({"dt_s": 1e-8}, ["--dt", "10ns"]) if "dtype" in options else ({}, [])
        flags = [file, *as_flags(options)]
        facts = qdot.inspect(file, **options)
        assert facts["n_samples"] == answer("inspect", *flags)["n_samples"] == 3000, file
        assert step or near([facts["dt_s"], answer("inspect", *flags)["dt_s"]], 1e-8), file
        [found] = qdot.estimate(file, system="telegraph", **options, **step)
        [record] = answer("estimate", *flags, *dt, "--system", "telegraph")
        assert near([found.dt_s, record["dt_s"]], 1e-8) and found.n_samples == record["n_samples"] == 3000
        assert near([found.levels, record["levels"]], [5, 4], 0.01), file
        assert qdot.plot_estimate(file, found, **options).axes
        for calibration in (
            qdot.calibrate(file, system="telegraph", **options, **step),
            answer("calibrate", *flags, *dt, "--system", "telegraph", "--overwrite"),
        ):
            assert near([calibration["measured"][key] for key in ("dt_s", "empty_level")], [1e-8, 5], 0.01)
        names[f"inspect {file}"] = keys(facts)
    for run in ("run_3", "00000003-0000-0000-0000-000000000000"):
        assert qdot.inspect("runs.db", run=run)["n_samples"] == 700
    assert [run["rows"] for run in qdot.inspect("runs.db")["runs"]] == [500, 3000, 700]
    # Of two clocks, the one that is named counts.
    np.savetxt(
        "clocks.csv", np.c_[0:50, 0:100:2, np.sin(range(50))], delimiter=",", header="a,b,I", comments=""
    )
    assert near(qdot.inspect("clocks.csv", time_column="b", time_unit="ms")["dt_s"], 2e-3)
    assert near(answer("inspect", "clocks.csv", "--time-column", "a", "--time-unit", "ms")["dt_s"], 1e-3)
    return names


def formats_and_sweeps():
    traces = telegraph(2, duration_us=20).traces
    times = np.arange(traces.shape[1]) * 1e-8
    with wave.open("trace.wav", "wb") as file:
        file.setparams((1, 2, 50_000, 0, "NONE", ""))
        file.writeframes((traces[0] * 1000).astype("<i2").tobytes())
    with gzip.open("trace.csv.gz", "wt", encoding="utf-8") as file:
        np.savetxt(file, np.c_[times, traces[0]], delimiter=",", header="time (s),I (nA)", comments="")
    found = qdot.estimate(["trace.wav", "trace.csv.gz"], system="telegraph")
    assert near([each.dt_s for each in found], [2e-5, 1e-8])
    assert near(np.multiply(values(found[0]), 2000), values(found[1]), 0.05)

    table = np.c_[np.repeat([-410, -400], len(times)), np.tile(times, 2), traces.ravel()]
    np.savetxt("sweep.csv", table, delimiter=",", header="gate (mV),time (s),I (nA)", comments="")
    swept = [{"name": "gate", "unit": "mV", "value": value} for value in (-410, -400)]
    assert [each.swept for each in qdot.estimate("sweep.csv", system="telegraph")] == swept
    records = answer(
        "estimate", "sweep.csv", "--system", "telegraph", "--csv", "rates.csv", "--plot", "a.png"
    )
    assert [record["swept"] for record in records] == swept
    assert [float(row["swept_value"]) for row in rows("rates.csv")] == [-410, -400]
    return {
        "JSON": keys(records),
        "CSV": columns("rates.csv"),
        "plots": sorted(file.name for file in Path().glob("*.png")),
        "inspect": keys(qdot.inspect("sweep.csv")),
    }


def pretrained():
    np.save("trace.npy", 7 - 3 * telegraph(duration_us=200).traces)
    words = ["trace.npy", "--dt", "10ns", "--checkpoint", "universal", "--occupied", "high"]
    [record] = answer("estimate", *words, "--csv", "rates.csv")
    assert (record["method"], record["system"], record["levels"]) == ("network", "telegraph", None)
    assert near([record["parameters"][name]["value"] for name in RATES], [1e6, 3e6], 0.25)
    names = {"universal JSON": keys(record), "universal CSV": columns("rates.csv")}
    names["hardware"] = keys(qdot.inspect("universal")["hardware"])
    for name in ("markovian", "non_markovian"):
        assert qdot.load_checkpoint(f"{name}_v1").config["detector"]["name"] == name
    for name in ("universal", "markovian_v1", "non_markovian_v1"):
        names[f"inspect {name}"] = sorted(qdot.inspect(name))

    # With no `occupied`, the detector says which level is the occupied one.
    high = QUIET | {"empty_na": -5, "occupied_na": -4}
    options = {"dt_s": 1e-8, "method": "bayes", "system": "telegraph", "detector": high}
    [found] = qdot.estimate(-telegraph().traces, **options)
    assert found.levels == [-5, -4] and near(values(found), [1e6, 3e6], 0.4)
    return names


def trainer(*callbacks, **flags):
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "enable_checkpointing": False}
    return pl.Trainer(accelerator="cpu", devices=1, logger=False, callbacks=list(callbacks), **quiet, **flags)


def own_trainer():
    net, allow = my_nets().Net, ["my_nets.Net"]
    config = qdot.compose(*BRIEF, "system=telegraph")
    data, curves = qdot.TraceDataModule(config), qdot.Curves("curves")
    assert isinstance(data, pl.LightningDataModule) and data.n_outputs == 36
    batch = next(iter(data.train_dataloader()))
    assert [tuple(batch[key].shape) for key in ("traces", "parameters", "classes")] == [
        (9, 128),
        (9, 2),
        (9, 2),
    ]
    network = net(data.n_outputs)
    before = network.head.weight.detach().clone()
    module, mine = qdot.EstimatorModule(config, network=network), trainer(curves, max_steps=4)
    mine.fit(module, data)
    assert [row["step"] for row in curves.history] == [2, 4] and not torch.equal(network.head.weight, before)
    names = {
        "logged": sorted(mine.callback_metrics),
        "history": keys(curves.history),
        "files": files("curves"),
    }
    [tested] = mine.test(module, data, verbose=False)
    [predicted] = mine.predict(module, data)
    assert list(predicted) == list(RATES) and near(predicted["gamma_in"].sum(dim=1), np.ones(21), 1e-4)
    mine.save_checkpoint("mine.ckpt")

    traces = telegraph(2, duration_us=4).traces
    np.save("trace.npy", traces[0])
    for function in (qdot.load_checkpoint, qdot.evaluate, qdot.EstimatorModule.load_from_checkpoint):
        assert is_refused(function, "mine.ckpt")
    assert is_refused(qdot.estimate, traces, dt_s=1e-8, checkpoint="mine.ckpt")
    assert qdot.load_checkpoint("mine.ckpt", allow=allow).step == 4
    given = net(36)
    qdot.load_checkpoint("mine.ckpt", network=given)
    assert torch.equal(given.head.weight, network.head.weight)
    for options in ({"allow": allow}, {"network": net(36), "weights_only": True}):
        again = qdot.EstimatorModule.load_from_checkpoint("mine.ckpt", "cpu", **options)
        assert torch.allclose(again(torch.from_numpy(traces))[0], module(torch.from_numpy(traces))[0])
    assert qdot.estimate(traces[0], dt_s=1e-8, checkpoint="mine.ckpt", allow=allow)[0].method == "network"
    evaluation = qdot.evaluate("mine.ckpt", allow=allow, n_traces=10)
    assert evaluation.metrics["n_traces"] == 10
    for words in (
        ["estimate", "trace.npy", "--dt", "10ns", "--checkpoint", "mine.ckpt"],
        ["evaluate", "mine.ckpt", "--n-traces", 4],
    ):
        assert (status(*words), status(*words, "--allow", "my_nets.Net")) == (2, 0)

    wider = qdot.compose(*TINY, "model=custom", "model._target_=my_nets.Net", "+model.width=6")
    assert (6, 1, 8) in [tuple(weight.shape) for weight in qdot.EstimatorModule(wider).parameters()]

    # Only with leave to import the class does `inspect` see that it has changed.
    facts = qdot.inspect("mine.ckpt", allow=allow)
    forward = net.forward
    net.forward = lambda self, traces: -forward(self, traces)
    assert is_refused(qdot.inspect, "mine.ckpt", allow=allow)
    assert (status("inspect", "mine.ckpt"), status("inspect", "mine.ckpt", "--allow", "my_nets.Net")) == (
        0,
        2,
    )
    return names | {"tested": sorted(tested), "evaluation": keys(evaluation.metrics), "inspect": keys(facts)}


def our_networks():
    """The new keys change what is learnt, and the universal recipe trains."""

    def first_losses(*overrides):
        config, curves = qdot.compose(*overrides), qdot.Curves()
        trainer(curves, max_steps=2).fit(qdot.EstimatorModule(config), qdot.TraceDataModule(config))
        return curves.history[-1]["figures"]["loss"]

    # The teacher also changes the default of the learning rate, which is therefore given.
    small = [
        *BRIEF,
        "system=telegraph",
        "model.widths=[4,16]",
        "model.dilations=[[],[1]]",
        "optimizer.lr=0.01",
    ]
    assert first_losses(*small, "data.teacher=true") != first_losses(*small, "data.teacher=false")
    small.append("prior=continuous")
    assert first_losses(*small, "model.by_length=true") != first_losses(*small, "model.by_length=false")
    sizes = ["data.duration_us=512", "data.batch_size=2", "data.short_batch_size=2", "data.n_validation=4"]
    assert np.isfinite(first_losses("experiment=universal", *sizes))

    slow = qdot.evaluate("non_markovian", n_traces=4, duration_us=11)
    assert slow.metrics["limit"] == "bayes_filter"
    return {"evaluation": keys(slow.metrics), "estimators": list(slow.scores)}


def training():
    my_nets()
    own = [
        *("model=custom", "model._target_=my_nets.Net", "+model.width=6"),
        "+model.activation={_target_:torch.nn.Tanh}",
        *("+callbacks.steps._target_=my_nets.Steps", "+callbacks.steps.file=steps.txt"),
        "+callbacks.top={_target_:pytorch_lightning.callbacks.ModelCheckpoint,monitor:validation/loss}",
        "+trainer.log_every_n_steps=1",
    ]
    allow = ["my_nets.Net", "my_nets.Steps", "torch.nn.Tanh", "pytorch_lightning.callbacks.ModelCheckpoint"]
    command("train", *TINY, *own, "trainer.max_steps=4", "resume=run")
    [run] = qdot.load_runs("run")
    assert (run.model, Path("steps.txt").read_text()) == ("my_nets.Net", "4 1")
    assert len(list(Path("run/checkpoints/top").iterdir())) == 1
    assert "mine/count" in columns(next(Path("run/logs").rglob("metrics.csv")))
    assert qdot.load_checkpoint("run", allow=allow).filters.shape == (6, 8)
    names = {"config": keys(run.config), "metrics": keys(run.metrics)}

    assert status("train", "resume=run", "trainer.max_steps=6") == 2
    command("train", "resume=run", "trainer.max_steps=6", *(f"--allow={name}" for name in allow))
    command("train", "resume=run", "trainer.max_steps=8", f"allow=[{','.join(allow)}]")
    [longer] = qdot.train("resume=run", "trainer.max_steps=10", allow=allow)
    assert longer.history[:2] == run.history and Path("steps.txt").read_text() == "10 1"
    assert json.loads(Path("run/metrics-4.json").read_text(encoding="utf-8")) == run.metrics
    return names | {"files": sorted(file.name for file in Path("run").glob("[!.]*"))}


def sweeping():
    my_nets()
    stopping = ["callbacks.early_stopping.patience=1", "callbacks.early_stopping.min_delta=9"]
    words = [*TINY, "data.short_samples=128", "trainer.max_steps=8", "callbacks=early_stopping", *stopping]
    words += ["+logger.mine._target_=pytorch_lightning.loggers.CSVLogger", "+logger.mine.name=mine"]
    words += ["model=pooled,custom", "model._target_=my_nets.Net", "detector=non_markovian"]
    command("train", "-m", *words, "hydra.sweep.dir=sweep")
    runs = qdot.load_runs("sweep")
    assert sorted(run.model for run in runs) == ["my_nets.Net", "pooled"]
    for run, row in zip(runs, rows("sweep/summary.csv"), strict=True):
        assert run.history[-1]["step"] == 4 and list((run.path / "mine").rglob("metrics.csv"))
        assert near(float(row["validation_loss"]), min(each["figures"]["loss"] for each in run.history), 1e-4)
    command("report", "sweep")
    assert [row["model"] for row in rows("sweep/report/table.csv")] == [run.model for run in runs]
    return {
        "files": sorted(file.name for file in Path("sweep").glob("[!.]*")),
        "summary.csv": columns("sweep/summary.csv"),
        "table.csv": columns("sweep/report/table.csv"),
        "metrics": keys([run.metrics for run in runs]),
    }


def adapting():
    names = {}
    for number, (file, options) in enumerate(save_awkward_files().items()):
        flags = [
            *as_flags(options),
            *(["--dt", "10ns"] if "dtype" in options else []),
            "--system",
            "telegraph",
        ]
        [record] = answer("adapt", file, *flags, "--out", f"adapted-{number}", *BRIEF[2:])
        assert (record["method"], record["n_samples"]) == ("network", 3000) and near(record["dt_s"], 1e-8)
        names[file] = keys(record)
    return names


def dashboard():
    """W&B stays offline. Its record is binary, with each text in it as it was given."""
    labels = ["logger.run_name=my-run-name", "logger.tags=[my-own-tag]"]
    own = ["+callbacks.steps._target_=my_nets.Steps", "+callbacks.steps.file=steps.txt"]
    my_nets()
    places = ["hydra.run.dir=run", "hydra.job.chdir=true"]
    command("train", *BRIEF, "logger=wandb", "logger.mode=offline", *labels, *own, *places)
    assert Path("run/steps.txt").is_file()
    [record] = Path("run").glob("wandb/offline-run-*/*.wandb")
    # The config's copy of a text is JSON, and so stands in quotes.
    for label in (b"my-run-name", b"my-own-tag"):
        assert re.search(label + b'(?!")', record.read_bytes()), label
    return {}


def tensorboard():
    command("train", *BRIEF, "logger=tensorboard", "out=run")
    assert any(b"validation/loss" in file.read_bytes() for file in Path("run/tensorboard").glob("events.*"))
    return {}


def optuna():
    search = ["hydra/sweeper=optuna", "hydra.sweeper.n_trials=2", "optimizer.lr=interval(0.003,0.05)"]
    command("train", "-m", *BRIEF, *search, "out=search")
    found = yaml.safe_load(Path("search/optimization_results.yaml").read_text(encoding="utf-8"))
    losses = [row["figures"]["loss"] for run in qdot.load_runs("search") for row in run.history]
    assert near(found["best_value"], min(losses))
    return {"optimization_results.yaml": keys(found)}


def require_read(source):
    """The source must hold what `table` gives."""
    [found] = qdot.estimate(source, system="telegraph")
    assert found.n_samples == 2000 and near(found.dt_s, 1e-8) and near(found.levels, [5, 4], 0.01)
    return {}


def table():
    return {"time (s)": np.arange(2000) * 1e-8, "I (nA)": telegraph(duration_us=20).traces[0].astype(float)}


def parquet():
    import pyarrow
    import pyarrow.parquet

    pyarrow.parquet.write_table(pyarrow.table(table()), "trace.parquet")
    return require_read("trace.parquet")


def spreadsheet():
    import xlsxwriter

    with xlsxwriter.Workbook("trace.xlsx") as book:
        sheet = book.add_worksheet()
        for place, (name, column) in enumerate(table().items()):
            sheet.write_column(0, place, [name, *column.tolist()])
    return require_read("trace.xlsx")


def pandas_objects():
    import pandas

    frame = pandas.DataFrame(table())
    return require_read(frame) | require_read(frame.set_index("time (s)")["I (nA)"])


def xarray_objects():
    import xarray

    times, samples = table().values()
    return require_read(xarray.DataArray(samples, {"time": ("time", times, {"units": "s"})}, ["time"], "I"))


PARTS = (
    *(
        signatures,
        configs,
        built_in_systems,
        states_of_built_in_systems,
        own_system,
        decoding,
        several_levels,
    ),
    *(pooling, file_options, formats_and_sweeps, pretrained, own_trainer, our_networks),
    *(parquet, spreadsheet, pandas_objects, xarray_objects),
    *(training, sweeping, adapting, dashboard, tensorboard, optuna),
)
