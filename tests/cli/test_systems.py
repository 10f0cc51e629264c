"""A user's system, through every command."""

import json
import shutil
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest
import yaml
import zarr
from support import FIXTURES, SMALL_NETWORK, metrics, note_codes, rows, text_of, tiny, warning_codes

import qdot_lightning
from qdot_lightning import System, compose, estimate, simulate
from qdot_lightning.physics.presets import SYSTEM_NAMES, load_system

LADDER = """
states: {none: 0, one: 1, two: 2}
jumps:
  load: [{from: none, to: one, factor: 2}, {from: one, to: two}]
  unload: [{from: two, to: one, factor: 2}, {from: one, to: none}]
  dephasing: {from: one, to: one}
prior: {load: [1, 2, 4], unload: [1000 kHz, 2, 4], dephasing: 0.5}
"""
TRUTH = {"load": 1, "unload": 2, "dephasing": 0.5}
FILE = "my dots/ladder.yml"


@pytest.fixture(autouse=True)
def ladder(in_a_scratch_directory):
    Path(FILE).parent.mkdir()
    Path(FILE).write_text(LADDER)


def values_mhz(record):
    return {name: found["value"] / 1e6 for name, found in record["parameters"].items()}


@pytest.mark.parametrize("method", ["fit", "bayes"])
def test_a_file_is_simulated_estimated_and_drawn(qdot, method):
    fixed = ["prior.load=1", "prior.unload=2"]
    assert qdot("simulate", f"system={FILE}", "n_traces=1", "data.duration_us=200", *fixed)[0] == 0
    made = simulate(system=System(**yaml.safe_load(LADDER)), parameters=TRUTH, duration_us=200)
    assert np.array_equal(zarr.open_group("traces.zarr")["traces"][:], made.traces)
    flags = ["--method", method, "--json", "--plot", "a.svg", "--csv", "a.csv"]
    [record] = json.loads(qdot("estimate", "traces.zarr", "--system", FILE, *flags)[1])
    assert (record["system"], record["warnings"]) == ("ladder", [])
    assert values_mhz(record) == pytest.approx(TRUTH, rel=0.15)
    assert float(rows("a.csv")[0]["dephasing_high_per_s"]) == pytest.approx(5e5)
    assert "level 2 dwell" in Path("a.svg").read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["grid", "continuous"])
def test_a_network_learns_a_files_system_and_then_needs_the_file_no_more(qdot, refuses, prior):
    larger = ["data.duration_us=10", "data.short_samples=null", "data.batch_size=32", "data.n_test=200"]
    words = tiny(
        f"system={FILE}", f"prior={prior}", "trainer.max_steps=150", "trainer.validate_every=75", *larger
    )
    assert qdot("train", *words, "out=run")[0] == 0
    found = metrics("run")
    assert found["distance_mhz"] < 0.6  # guessing gives 0.7 or more
    assert found["fidelity"] == pytest.approx((found["fidelity_load"] + found["fidelity_unload"]) / 2)
    np.save("a.npy", simulate(system=FILE, parameters=TRUTH, duration_us=10).traces)
    reading = ["estimate", "a.npy", "--dt", "10ns", "--checkpoint", "run"]
    assert qdot(*reading, "--system", FILE)[0] == 0
    refuses("trained for the ladder system", *reading, "--system", "double_dot")
    Path(FILE).unlink()
    [record] = json.loads(qdot(*reading, "--json", "--plot", "a.png")[1])
    assert (record["system"], values_mhz(record)["dephasing"]) == ("ladder", pytest.approx(0.5))
    assert not any("dephasing" in warning for warning in record["warnings"])
    assert "already finished" in qdot("train", "resume=run")[1]
    assert qdot("report", "run")[0] == 0


@pytest.mark.slow
def test_a_sweep_takes_files_beside_built_in_systems_of_the_same_name_and_resumes(qdot):
    shutil.copy(FILE, "telegraph.yaml")
    assert qdot("train", "-m", *tiny("system=telegraph,telegraph.yaml"), "out=sweep")[0] == 0
    runs = {run.path.name: list(run.config["prior"]) for run in qdot_lightning.load_runs("sweep")}
    assert runs == {
        "system-telegraph": ["gamma_in", "gamma_out", "kind"],
        "system-telegraph.yaml": [*TRUTH, "kind"],
    }
    assert qdot("train", "resume=sweep")[1].count("already finished") == 2


@pytest.mark.slow
@pytest.mark.parametrize("name", ["spin_readout", "detuned", "double_dot", "blockade"])
def test_each_built_in_system_trains(qdot, name):
    assert qdot("train", *tiny(f"system={name}"), "out=run")[0] == 0
    assert metrics("run")["limit"] == "bayes_filter"


def test_a_calibration_carries_a_users_system_and_its_levels(qdot):
    levels = {"levels_na": [9, 8, 6], "shot_noise": False, "sensor_noise_na": 0.2}
    np.save("a.npy", simulate(system=FILE, parameters=TRUTH, duration_us=200, detector=levels).traces)
    assert qdot("calibrate", "a.npy", "--dt", "10ns", "--system", FILE)[0] == 0
    Path(FILE).unlink()
    config = compose("detector=a-detector.yaml")
    assert config["detector"]["levels_na"] == pytest.approx([9, 8, 6], abs=0.03)
    assert (config["system"]["name"], config["prior"]["dephasing"]) == ("ladder", [0.5])
    assert config["prior"]["unload"] == pytest.approx([2 / 3, 6], rel=0.15)


def test_a_faulty_system_is_one_line_in_every_command(refuses):
    Path("bad.yaml").write_text(LADDER.replace("to: two", "to: too"))
    Path("bare.yaml").write_text(LADDER.partition("prior")[0])
    np.save("a.npy", np.zeros(100))
    for command in ("simulate", "train"):
        refuses("bad.yaml: jumps.load.to names the unknown state 'too'", command, "system=bad.yaml")
        refuses("no values for unload, dephasing", command, "system=bare.yaml", "prior.load=1")
        refuses("nowhere.yaml cannot be read", command, "system=nowhere.yaml")
        refuses("would remove", command, "system=null")
    for command in ("estimate", "calibrate", "adapt"):
        refuses("unknown state 'too'", command, "a.npy", "--dt", "1us", "--system", "bad.yaml")
    refuses("system must be one of blockade", "estimate", "a.npy", "--dt", "1us", "--system", "blocade")


@pytest.mark.parametrize("occupied", [None, "high"])
@pytest.mark.finds("detector_reversed")
def test_the_filter_follows_a_detector_whose_occupied_level_is_the_higher_one(occupied):
    options = {"system": "telegraph", "detector": {"empty_na": 4, "occupied_na": 5}}
    made = simulate(duration_us=500, parameters={"gamma_in": 1, "gamma_out": 5}, **options)
    [found] = estimate(made.traces, dt_s=1e-8, method="bayes", occupied=occupied, **options)
    assert (values_mhz(found.to_dict()), found.warnings) == (
        pytest.approx({"gamma_in": 1, "gamma_out": 5}, rel=0.1),
        [],
    )
    assert json.loads(json.dumps(asdict(found)))["system"] == "telegraph"
    marks = [
        axes.lines[0].get_xdata()[0] for axes in qdot_lightning.plot_estimate(made.traces, found).axes[-2:]
    ]
    assert marks == pytest.approx([1e6, 5e6], rel=0.15)  # the fit that is drawn beside it
    [against] = estimate(made.traces, dt_s=1e-8, method="bayes", occupied="low", **options)
    assert note_codes(against)[-1] == "detector_reversed"


@pytest.mark.finds("inexact_detector")
def test_the_filter_takes_a_calibration_at_its_own_time_step_only_and_says_what_it_leaves_out(qdot, refuses):
    stored = np.load(FIXTURES / "v1" / "calibrated.npz")
    np.save("a.npy", stored["traces"][0])
    words = [
        "estimate",
        "a.npy",
        "--method",
        "bayes",
        "--system",
        "telegraph",
        "--detector",
        FIXTURES / "v1/calibration.yaml",
    ]
    refuses("0.03 µs apart, not 0.01 µs", *words, "--dt", "10ns")
    status, stdout, _ = qdot(*words, "--dt", "30ns", "--json")
    assert status == 0
    [record] = json.loads(stdout)
    [text] = [each["text"] for each in record["findings"] if each["code"] == "inexact_detector"]
    assert "range of empty_na" in text


@pytest.mark.finds("undetermined")
def test_the_filter_warns_of_a_parameter_that_the_trace_says_nothing_about():
    made = simulate(system=FILE, parameters=TRUTH)
    [found] = estimate(made.traces, dt_s=1e-8, method="bayes", system=FILE, grid={"dephasing": [1, 2, 3]})
    assert warning_codes(found) == ["undetermined"]
    assert text_of(found, "undetermined").partition(":")[0].endswith(" dephasing")
    assert (found.parameters["dephasing"].low, found.parameters["dephasing"].high) == (1e6, 3e6)


def test_the_table_has_every_traces_notes_and_gives_the_hamiltonian_in_radians(qdot):
    np.save("a.npy", simulate(2, system="detuned").traces)
    stdout = qdot("estimate", "a.npy", "--dt", "10ns", "--method", "bayes", "--system", "detuned")[1]
    assert stdout.count("note: the filter chooses") == 2
    units = {line.split()[0]: line.split()[2] for line in stdout.splitlines() if "95%" in line}
    assert [units[name] for name in ("omega", "detuning", "gamma_up")] == ["Mrad/s", "Mrad/s", "MHz"]


def test_warnings_give_omega_in_radians(qdot, inline, without_rendering):
    overrides = tiny("prior=continuous", "prior.bins=2", "data.duration_us=100", *SMALL_NETWORK)
    assert qdot("train", *overrides, "out=run")[0] == 0
    made = simulate(duration_us=300, parameters={"omega": 30, "gamma_up": 3, "gamma_down": 3})
    about_omega = [w for w in estimate(made.traces, dt_s=1e-8, checkpoint="run")[0].warnings if "omega" in w]
    assert any("it finds 30" in warning or "it finds 29" in warning for warning in about_omega)
    assert not any("Hz" in warning for warning in about_omega)


@pytest.mark.parametrize(
    ("words", "arguments"),
    [
        ("did you mean prior.unload?", ["simulate", f"system={FILE}", "prior.unlaod=3"]),
        ("did you mean prior.unload?", ["simulate", f"system={FILE}", "Unload=3"]),
        ("did you mean prior.unload?", ["simulate", f"system={FILE}", "prior.Unload=3"]),
        ("write prior.load=3", ["simulate", f"system={FILE}", "system.prior.load=3"]),
        ("as in system=mine.yaml", ["train", "--system", "mine.yaml"]),
        ("write --system mine.yaml", ["estimate", "trace.csv", "system=mine.yaml"]),
        ("write --n-traces 5", ["evaluate", "markovian", "n_traces=5"]),
        ("see qdot inspect --help", ["inspect", "trace.csv", "--channel", "A"]),
    ],
)
def test_a_mistaken_word_is_answered_with_the_right_one(refuses, words, arguments):
    refuses(words, *arguments)


def test_a_slip_in_the_yaml_is_named_by_its_line(refuses):
    Path(FILE).write_text(LADDER.replace("  unload", "\tunload"))
    refuses("at line 5, column 1", "simulate", f"system={FILE}")


def test_candidates_of_the_filter_may_have_units(qdot):
    np.save("trace.npy", simulate(system=FILE, parameters=TRUTH).traces[0])
    flags = ["--dt", "10ns", "--system", FILE, "--method", "bayes", "--json"]
    [record] = json.loads(qdot("estimate", "trace.npy", *flags, "--grid", "load=500kHz,1,2 MHz")[1])
    assert record["parameters"]["load"]["candidates"] == [5e5, 1e6, 2e6]


def test_a_given_parameter_is_printed_as_fixed_and_a_sure_one_with_its_interval(qdot):
    np.save("trace.npy", simulate(system=FILE, parameters=TRUTH, duration_us=200).traces[0])
    _, stdout, _ = qdot("estimate", "trace.npy", "--dt", "10ns", "--system", FILE, "--method", "bayes")
    lines = [" ".join(line.split()) for line in stdout.splitlines()]
    assert {"dephasing 500 kHz fixed", "load 1 MHz 95%: only 1 MHz on the grid"} <= set(lines)


def test_the_help_lists_the_systems_that_each_command_takes(qdot):
    steady = [name for name in SYSTEM_NAMES if not load_system(name).conditions]
    for command in ("train", "simulate"):
        listed = qdot(command, "--help")[1].partition("system=")[2].partition("FILE.yaml")[0]
        assert listed.replace("|", " ").split() == steady


def test_simulate_counts_one_trace_and_draws_no_bar_into_a_log(qdot):
    assert qdot("simulate", "n_traces=1", "data.duration_us=1")[1:] == ("wrote 1 trace to traces.zarr\n", "")
