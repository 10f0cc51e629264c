"""Clicks, lists of jumps and back-action through the commands, and what is refused of them."""

import json
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest
import yaml
from support import metrics, tiny, warning_codes

import qdot_lightning
from qdot_lightning.physics.presets import load_system
from qdot_lightning.plots import report

ATOM = {"omega": 8, "detuning": 3, "gamma": 4}
CLICKS, QUBIT = ("--system", "fluorescence"), ("--system", "charge_qubit", "--dt", "10ns")
TIMES = ("--events", "times")
RINALDI = {
    "system": "fluorescence",
    "method": "bayes",
    "grid": {"omega": 8, "gamma": 4, "detuning": [1, 3, 5]},
}


@pytest.fixture
def files():
    made = qdot_lightning.simulate(system="fluorescence", parameters=ATOM, duration_us=100)
    np.savetxt("tags.csv", made.clicks_us[0], header="time (us)", comments="")
    np.save("ticks.npy", np.rint(made.clicks_us[0] * 1e6).astype(np.uint64))
    np.save("counts.npy", made.traces[0])
    np.save(
        "current.npy",
        qdot_lightning.simulate(system="charge_qubit", detector="faint", duration_us=60).traces[0],
    )
    dwells = np.random.default_rng(0).exponential(1, 200)
    np.savetxt(
        "jumps.csv",
        np.c_[np.cumsum(dwells), np.arange(200) % 2],
        delimiter=",",
        header="t (ms),level",
        comments="",
    )
    return made.clicks_us[0]


def test_the_times_of_clicks_are_read_alike_from_any_file(files):
    import h5py
    import pandas as pd
    from scipy.io import savemat

    np.savez("two.npz", time_us=files, energy=np.ones(len(files)))
    savemat("tags.mat", {"tags_ns": files * 1e3})
    with h5py.File("tags.h5", "w") as file:
        file.create_dataset("photons/timestamps", data=files).attrs["units"] = "us"
    pd.DataFrame({"delay (ns)": np.diff(files, prepend=0) * 1e3}).to_parquet("delays.parquet")
    np.rint(files * 1e6).astype("<u8").tofile("tags.bin")
    ways = [
        ("tags.csv", {}),
        ("ticks.npy", {"dt_s": 1e-12}),
        ("two.npz", {"time_column": "time_us"}),
        ("tags.mat", {}),
        ("tags.h5", {}),
        ("delays.parquet", {"events": "delays"}),
        ("tags.bin", {"dtype": "<u8", "time_unit": "ps"}),
        (pd.Series(files / 1e6), {}),
    ]
    found = [
        qdot_lightning.estimate(source, **RINALDI | {"events": "times"} | keys)[0] for source, keys in ways
    ]
    assert [(each.n_samples, each.dt_s) for each in found] == [
        (len(files), pytest.approx(files[-1] / len(files) / 1e6))
    ] * 8


def test_a_list_of_jumps_is_read_from_named_arrays_and_its_levels_keep_their_numbers(files):
    times, levels = np.loadtxt("jumps.csv", delimiter=",", skiprows=1).T
    np.savez("jumps.npz", time_ms=times, current=5 - levels)
    table, arrays = (qdot_lightning.estimate(name, events="times")[0] for name in ("jumps.csv", "jumps.npz"))
    assert (table.levels, arrays.levels, table.parameters) == ([0, 1], [5, 4], arrays.parameters)
    assert qdot_lightning.estimate("jumps.csv", events="times", occupied="low")[0].levels == [1, 0]
    # A delay comes before its row's level, and a dwell is spent there.
    for name, rows in (
        ("delay", np.c_[np.diff(times, prepend=0), levels]),
        ("dwell", np.c_[np.diff(times), levels[:-1]]),
    ):
        np.savetxt("delays.csv", rows, delimiter=",", header=f"{name} (ms),level", comments="")
        [found] = qdot_lightning.estimate("delays.csv", events="delays")
        assert found.parameters["gamma_out"].value == pytest.approx(
            table.parameters["gamma_out"].value, rel=1e-3
        )
    [filtered] = qdot_lightning.estimate(
        "jumps.csv", events="times", time_unit="us", system="telegraph", method="bayes"
    )
    assert [each.value for each in filtered.parameters.values()] == pytest.approx([1e6, 1e6], rel=0.01)


def test_huge_ticks_keep_their_last_digits_and_coarse_floats_are_refused(files):
    ticks = np.rint(files * 1e3).astype(np.int64)
    keys = RINALDI | {"events": "times", "time_unit": "ns"}
    late, early = (qdot_lightning.estimate(ticks + shift, **keys)[0] for shift in (2**61, -ticks[0]))
    assert late.parameters == early.parameters
    with pytest.raises(qdot_lightning.QdotError, match="float32 cannot resolve"):
        qdot_lightning.estimate(np.float32(ticks + 1e9), **keys)


@pytest.mark.parametrize(
    "words",
    [
        ("tags.csv", *CLICKS, *TIMES),
        ("counts.npy", *CLICKS, "--dt", "10ns"),
        ("jumps.csv", *TIMES),
        ("current.npy", *QUBIT),
    ],
)
def test_each_kind_of_record_gets_its_table_and_its_plot(qdot, files, words):
    status, stdout, _ = qdot("estimate", *words, "--plot", "plot.svg", "--csv", "rows.csv")
    assert (status, "95%" in stdout, "on average" in stdout) == (0, True, "--events" in words)
    drawn = Path("plot.svg").read_text(encoding="utf-8")
    assert ("angular frequency" in drawn, "population" in drawn) == (
        "--events" not in words,
        "current.npy" in words,
    )


def test_the_filter_warns_of_a_value_between_its_candidates():
    made = qdot_lightning.simulate(system="fluorescence", parameters=ATOM, duration_us=1000)
    for source, keys in (
        (made.traces, {"dt_s": 1e-8}),
        (made.clicks_us, {"events": "times", "time_unit": "us"}),
    ):
        [found] = qdot_lightning.estimate(source, system="fluorescence", method="bayes", **keys)
        assert "between_candidates" in warning_codes(found)


@pytest.mark.parametrize(
    ("system", "detector", "limit"),
    [("fluorescence", "markovian", "bayes_filter"), ("charge_qubit", "non_markovian", "exact_jumps")],
)
def test_a_network_is_trained_evaluated_and_used(qdot, inline, without_rendering, system, detector, limit):
    assert (
        qdot("train", *tiny(f"system={system}", f"detector={detector}", "trainer.max_steps=4", "out=run"))[0]
        == 0
    )
    assert metrics("run")["limit"] == limit
    traces = qdot_lightning.simulate(2, system=system, detector=detector, duration_us=12).traces
    network = qdot_lightning.load_checkpoint("run")
    # Counts have no gain, and a current has.
    assert np.allclose(network.probabilities(traces)[0], network.probabilities(3 * traces)[0], atol=1e-5) == (
        system == "charge_qubit"
    )
    np.save("two.npy", traces)
    status, stdout, _ = qdot("estimate", "two.npy", "--dt", "10ns", "--checkpoint", "run", "--json")
    assert (status, [list(each["parameters"]) for each in json.loads(stdout)]) == (
        0,
        [list(load_system(system).parameters)] * 2,
    )
    ceiling = "exact click times" if system == "fluorescence" else "sensor's own record"
    assert f"{ceiling} (ceiling)" in qdot("evaluate", "run", "--n-traces", "4")[1]
    [row] = report.table(qdot_lightning.load_runs("run"))
    assert row[ceiling] and "exact jump times" not in row
    legend = (
        qdot_lightning.plot_curves(qdot_lightning.load_runs("run")).axes[1].get_legend_handles_labels()[1]
    )
    assert legend[-1] == f"limit: {'Bayes filter' if limit == 'bayes_filter' else ceiling}"


def test_a_data_set_of_counts_is_not_in_nanoamperes(qdot):
    for system, unit in (("fluorescence", None), ("charge_qubit", "nA")):
        assert (
            qdot("simulate", f"system={system}", "n_traces=2", "data.duration_us=1", f"out={system}.zarr")[0]
            == 0
        )
        assert qdot_lightning.inspect(f"{system}.zarr")["unit"] == unit


def variant(name, **keys):
    Path("mine.yaml").write_text(
        yaml.safe_dump(asdict(load_system(name)) | {"name": "mine"} | keys), encoding="utf-8"
    )


@pytest.mark.parametrize(
    ("message", "words"),
    [
        ("if these are the times of clicks, use --events times", ["tags.csv"]),
        ("if these are the times of clicks, use --events times", ["ticks.npy", "--dt", "1ns"]),
        ("looks like a list of jumps", ["jumps.csv"]),
        ("give a system with a detected jump", ["tags.csv", *TIMES]),
        ("whole numbers of no stated unit", ["ticks.npy", *CLICKS, *TIMES]),
        ("the delays only rise", ["tags.csv", *CLICKS, "--events", "delays"]),
        ("the time runs backwards", ["current.npy", *CLICKS, *TIMES]),
        ("clicks have only their times", ["jumps.csv", *CLICKS, *TIMES]),
        ("within the dead time", ["tags.csv", *CLICKS, *TIMES, "--dead-time", "1us"]),
        ("--dead-time is for a list of events", ["counts.npy", *CLICKS, "--dead-time", "1us"]),
        ("--window does not combine with --events", ["jumps.csv", *TIMES, "--window", "1ms"]),
        ("--checkpoint does not combine with --events", ["jumps.csv", *TIMES, "--checkpoint", "markovian"]),
        ("--dwells does not combine with --events", ["jumps.csv", *TIMES, "--dwells", "out.csv"]),
        ("the system has 3 levels", ["jumps.csv", *TIMES, "--system", "double_dot", "--occupied", "low"]),
        ("the stages of spin_t1", ["jumps.csv", *TIMES, "--system", "spin_t1"]),
        ("free start of spin_readout", ["jumps.csv", *TIMES, "--system", "spin_readout"]),
        ("charge_qubit has a coupling between levels", ["jumps.csv", *TIMES, "--system", "charge_qubit"]),
        ("decoding needs a dot that jumps between levels", ["current.npy", *QUBIT, "--states", "out.npy"]),
        ("--bins needs a dot that jumps between levels", ["current.npy", *QUBIT, "--bins", "2"]),
        ("gives clicks and no current", ["counts.npy", *CLICKS, "--dt", "10ns", "--detector", "faint"]),
    ],
)
def test_what_does_not_combine_is_refused_by_name(refuses, files, message, words):
    refuses(message, "estimate", *words)


def test_a_current_is_no_count_for_any_method(files):
    for method in ("fit", "bayes"):
        [found] = qdot_lightning.estimate("current.npy", dt_s=1e-8, system="fluorescence", method=method)
        assert (found.parameters, "must hold their number in each bin" in found.warnings[0]) == ({}, True)


def test_the_other_commands_refuse_what_they_cannot_take(refuses, files):
    refuses("a calibration needs a dot that jumps", "calibrate", "current.npy", *QUBIT, "--out", "out.yaml")
    refuses("dark counts, dead time and jitter are for clicks", "simulate", "detector.jitter_us=0.1")
    refuses("needs noise of its own", "simulate", "system=charge_qubit", "detector.shot_noise=false")
    at = ("--at", "omega=5,gamma_phi=1", "--duration", "1ms")
    refuses(
        "leaves out all but white noise",
        "plan",
        "--system",
        "charge_qubit",
        "--detector",
        "non_markovian",
        *at,
    )
    for share, message in (("share", "leaves share to the fit"), (1.5, "must be a share above 0")):
        variant("fluorescence", jumps={"gamma": {"from": "excited", "to": "ground", "detected": share}})
        refuses(message, "simulate", "system=mine.yaml")
