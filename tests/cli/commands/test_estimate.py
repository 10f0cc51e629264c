import json
import sys
from pathlib import Path

import numpy as np
import pytest
from support import rows, text_of, warning_codes

import qdot_lightning
from qdot_lightning import simulate

TELEGRAPH = ["--system", "telegraph", "--dt", "10ns"]


def telegraph(n_traces, duration_us, seed=0, gamma_in=1):
    rates = {"gamma_in": gamma_in, "gamma_out": 3}
    return simulate(n_traces, duration_us=duration_us, system="telegraph", parameters=rates, seed=seed).traces


@pytest.mark.finds("needs_pool")
def test_short_traces_are_sent_to_pool_which_gives_one_record_for_all_files(qdot):
    np.save("a.npy", telegraph(6, 3))
    np.save("b.npy", telegraph(100, 2, seed=1))
    stdout = qdot("estimate", "a.npy", *TELEGRAPH, "--csv", "alone.csv")[1]
    assert [row["codes"].split().count("needs_pool") for row in rows("alone.csv")] == [1] * 6
    assert stdout.count("--pool") == 6
    outputs = ["--states", "s.npy", "--csv", "a.csv"]
    status, stdout, _ = qdot(
        "estimate", "a.npy", "absent.npy", "b.npy", *TELEGRAPH, "--pool", "--json", *outputs
    )
    [record] = json.loads(stdout)
    assert (status, record["source"], record["n_samples"]) == (2, "a.npy and 1 other file", 21_800)
    assert [(each["source"], each["index"]) for each in record["traces"][5:7]] == [("a.npy", 5), ("b.npy", 0)]
    assert record["rates"][1][0]["value"] == pytest.approx(3e6, rel=0.2)
    states = np.load("s.npy")
    assert np.array_equal((states >= 0).sum(axis=1), [300] * 6 + [200] * 100)
    assert np.mean([each["start"]["occupied"] > 0.5 for each in record["traces"]] == states[:, 0]) > 0.95
    assert rows("a.csv")[0]["n_traces"] == "106"


def test_pooling_refuses_two_time_steps(refuses):
    for name, step in (("a.csv", 1e-8), ("b.csv", 2e-8)):
        table = np.c_[np.arange(300) * step, telegraph(1, 3)[0]]
        np.savetxt(name, table, delimiter=",", header="time (s),I", comments="")
    refuses("a.csv has 10 ns and b.csv has 20 ns", "estimate", "a.csv", "b.csv", "--pool")


def test_the_table_and_the_csv_give_the_readout_fidelities(qdot):
    rates = {"gamma_out": 4, "gamma_in": 4, "relaxation": 0.02}
    np.save("a.npy", simulate(60, duration_us=1.5, system="spin_readout", parameters=rates).traces)
    stdout = qdot(
        "estimate", "a.npy", "--dt", "10ns", "--system", "spin_readout", "--pool", "--csv", "a.csv"
    )[1]
    [row] = rows("a.csv")
    fidelity, threshold = float(row["fidelity"]), float(row["threshold_fidelity"])
    assert f"fidelity {fidelity:.2%}; by the best threshold {threshold:.2%}" in stdout
    assert fidelity > 0.9


def test_three_levels_reach_the_table_the_csv_and_a_calibration(qdot):
    np.save(
        "a.npy",
        simulate(duration_us=60, system="double_dot", detector={"empty_na": 8, "occupied_na": 6}).traces,
    )
    stdout = qdot("estimate", "a.npy", "--dt", "10ns", "--levels", 3, "--csv", "a.csv")[1]
    [row] = rows("a.csv")
    assert [float(row[f"level_{n}"]) for n in range(3)] == pytest.approx([8, 6, 4], abs=0.1)
    assert "level 1 to 2" in stdout and float(row["levels_1_to_2_per_s"]) > 0
    assert list(row).index("notes") < list(row).index("codes") and "more_levels" in row["codes"]
    assert qdot("calibrate", "a.npy", "--dt", "10ns")[0] == 0
    config = qdot_lightning.compose("detector=a-detector.yaml")
    assert config["detector"]["levels_na"] == pytest.approx([8, 6, 4], abs=0.1)
    assert set(config["system"]["jumps"]) <= set(config["prior"])


def test_all_files_share_one_axis_in_the_plane_of_i_and_q(qdot):
    # Alone, each file's axis would get its larger component positive, which here swaps the levels of one.
    noise = np.random.default_rng(0).normal(0, 0.25, 6000)
    for name, degrees in (("a.npy", -40), ("b.npy", -50)):
        np.save(name, (telegraph(1, 60)[0] + 1j * noise) * np.exp(1j * np.radians(degrees)))

    def ratios(*files):
        records = json.loads(qdot("estimate", *files, *TELEGRAPH, "--json")[1])
        return [each["rates"][0][1]["value"] / each["rates"][1][0]["value"] for each in records]

    assert ratios("a.npy")[0] * ratios("b.npy")[0] == pytest.approx(1, rel=0.2)
    first, second = ratios("a.npy", "b.npy")
    assert first == pytest.approx(second, rel=0.2)


def test_a_swept_quantity_reaches_every_output_as_text_and_the_plot_fits_nothing_again(qdot, monkeypatch):
    from qdot_lightning.estimators import base as method

    fits, fit_trace = [], method.fit_trace
    monkeypatch.setattr(method, "fit_trace", lambda *a, **k: fits.append(1) or fit_trace(*a, **k))
    monkeypatch.setattr("qdot_lightning.cli.commands.estimate_output._MAX_PLOTS", 1)
    traces = np.concatenate([telegraph(1, 30, gamma_in=rate) for rate in (1, 2, 4)])
    np.savez("a.npz", signal=traces, **{"=$gate^$ (mV)": [-1.5, 0, 1.5]})
    status, stdout, _ = qdot("estimate", "a.npz", *TELEGRAPH, "--csv", "a.csv", "--plot", "a.svg")
    assert (status, len(fits)) == (0, 3)
    assert "a.npz[2] at =$gate^$ = 1.5 mV: telegraph" in stdout
    assert [rows("a.csv")[0][f"swept_{key}"] for key in ("name", "value")] == ["'=$gate^$", "-1.5"]
    assert "gate^" in Path("a-sweep.svg").read_text(encoding="utf-8")
    record = json.loads(qdot("estimate", "a.npz", *TELEGRAPH, "--json")[1])[1]
    assert record["swept"] == {"name": "=$gate^$", "unit": "mV", "value": 0}


@pytest.mark.parametrize(
    ("gates_mv", "warned"),
    [pytest.param([-1.5, 0, 1.5], True, marks=pytest.mark.finds("pooled_swept")), ([2.0, 2.0, 2.0], False)],
)
def test_pooling_says_so_if_a_swept_quantity_differs(gates_mv, warned):
    np.savez("a.npz", signal=telegraph(3, 30), **{"gate (mV)": gates_mv})
    [found] = qdot_lightning.estimate("a.npz", dt_s=1e-8, system="telegraph", pool=True, channel="signal")
    assert ("pooled_swept" in warning_codes(found)) == warned
    assert not warned or "at 3 values of 'gate'" in text_of(found, "pooled_swept")


def test_a_calibration_says_which_of_several_traces_it_measured():
    traces = list(telegraph(3, 50))
    traces[0] = traces[0][:3000]
    assert (
        "of 3 traces, only the one with index 1" in qdot_lightning.calibrate(traces, dt_s=1e-8)["notes"][-1]
    )
    assert qdot_lightning.calibrate(traces[1], dt_s=1e-8)["notes"] == []


def test_a_calibration_keeps_the_times_of_readings_that_take_longer_at_one_level():
    rates = {"gamma_in": 1, "gamma_out": 1}
    made = simulate(duration_us=400, system="telegraph", parameters=rates)
    kept = np.flatnonzero((made.occupancy[0] < 0.5) | (np.arange(40_000) % 3 == 0))
    table = np.c_[kept * 1e-8, made.traces[0, kept]]
    np.savetxt("a.csv", table, delimiter=",", header="time (s),I", comments="")
    found = qdot_lightning.calibrate("a.csv", system="telegraph")
    middles = {name: np.sqrt(np.prod(ends)) for name, ends in found["prior"].items()}
    assert middles == pytest.approx(rates, rel=0.2)
    assert "the steps are uneven" in found["notes"][-1]


def test_arrays_that_are_skipped_beyond_the_first_few_are_counted():
    np.savez("a.npz", signal=telegraph(1, 10)[0], **{f"cube{n}": np.ones((3, 4, 5)) for n in range(8)})
    *named, rest = (text for text in qdot_lightning.inspect("a.npz")["notes"] if text.startswith("skipped"))
    assert (len(named), rest) == (5, "skipped 3 more")


def test_the_options_of_a_file_reach_every_command_and_python(qdot):
    trace = telegraph(1, 30)[0]
    trace.tofile("a.bin")
    np.savetxt("a.csv", np.c_[trace, np.arange(3000) * 0.01], delimiter=",", header="I,clock", comments="")
    flags = ["--time-column", "clock", "--time-unit", "us", "--json"]
    assert json.loads(qdot("inspect", "a.csv", *flags)[1])["dt_s"] == pytest.approx(1e-8)
    assert json.loads(qdot("calibrate", "a.csv", *flags)[1])["measured"]["dt_s"] == pytest.approx(1e-8)
    [record] = json.loads(qdot("estimate", "a.csv", *flags, "--system", "telegraph")[1])
    [found] = qdot_lightning.estimate("a.bin", dtype="float32", dt_s=1e-8, system="telegraph")
    assert found.rates[0][1].value == pytest.approx(record["rates"][0][1]["value"], rel=1e-3)


def test_a_record_is_printed_before_the_last_file_is_read(qdot, monkeypatch, capfd):
    from qdot_lightning.estimators.batches import sources

    np.save("a.npy", simulate(duration_us=11).traces)
    printed, read = [], sources.read_traces
    monkeypatch.setattr(
        sources, "read_traces", lambda *a, **k: printed.append(capfd.readouterr().out) or read(*a, **k)
    )
    _, rest, _ = qdot("estimate", *["a.npy"] * 12, "--dt", "10ns", "--method", "bayes", "--json", "--jobs", 1)
    assert "".join(printed).count('"source"') >= 6
    assert len(json.loads("".join(printed) + rest)) == 12


def test_only_a_terminal_shows_the_progress(qdot, monkeypatch):
    np.save("a.npy", simulate(3, duration_us=11).traces)
    monkeypatch.setattr("qdot_lightning.cli.commands.estimate_output._QUIET_S", 0)
    words = ["estimate", "a.npy", "--dt", "10ns", "--method", "bayes", "--json"]
    _, plain, stderr = qdot(*words)
    assert stderr == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    _, stdout, stderr = qdot(*words)
    assert stdout == plain and "trace" in stderr


def test_each_trace_is_fitted_at_its_own_step_and_such_traces_are_not_pooled(qdot, refuses):
    [trace] = telegraph(1, 30)
    np.savez("a.npz", signal=[trace, trace], t_ns=np.outer([10, 40], np.arange(len(trace))))
    fast, slow = qdot_lightning.estimate("a.npz", system="telegraph")
    assert (fast.dt_s, slow.dt_s) == (1e-8, 4e-8)
    assert fast.parameters["gamma_in"].value == pytest.approx(4 * slow.parameters["gamma_in"].value, rel=1e-3)
    facts = qdot_lightning.inspect("a.npz")
    assert (facts["dt_s"], facts["dt_range_s"]) == (None, [1e-8, 4e-8])
    refuses("a.npz[0] has 10 ns and a.npz[1] has 40 ns", "estimate", "a.npz", "--pool")


def test_a_second_swept_quantity_reaches_every_output(qdot, monkeypatch):
    monkeypatch.setattr("qdot_lightning.cli.commands.estimate_output._MAX_PLOTS", 0)
    swept = {"gate (mV)": [-1.5, 0, 1.5], "B (T)": [0.0, 2.0]}
    np.savez("a.npz", signal=telegraph(6, 20).reshape(2, 3, -1), **swept)
    stdout = qdot("estimate", "a.npz", *TELEGRAPH, "--csv", "a.csv", "--plot", "a.svg", "--json")[1]
    record, row = json.loads(stdout)[5], rows("a.csv")[5]
    assert record["swept"] == {"name": "gate", "unit": "mV", "value": 1.5}
    assert record["also_swept"] == [{"name": "B", "unit": "T", "value": 2}]
    assert [row[f"swept_{key}"] for key in ("value", "2_name", "2_unit", "2_value")] == [
        "1.5",
        "B",
        "T",
        "2.0",
    ]
    assert "a.npz at B = 2 T" in Path("a-sweep.svg").read_text(encoding="utf-8")
    assert "swept_2:\n  name: B" in qdot("inspect", "a.npz")[1]
    stdout = qdot("estimate", "a.npz", *TELEGRAPH, "--pool")[1]
    assert "3 values of 'gate' and 2 values of 'B'" in stdout


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_disk_gives_one_line(refuses, monkeypatch):
    np.save("a.npy", telegraph(1, 20))
    with monkeypatch.context() as patch:
        patch.setattr("tempfile.TemporaryFile", lambda dir: Path("/dev/full").open("r+b"))  # noqa: SIM115
        refuses("a.csv cannot be written (No space", "estimate", "a.npy", *TELEGRAPH, "--csv", "a.csv")
    for arguments in (["estimate", "a.npy", *TELEGRAPH, "--json"], ["inspect", "a.npy"]):
        with Path("/dev/full").open("w") as full, monkeypatch.context() as patch:
            patch.setattr(sys, "stdout", full)
            refuses("the output cannot be written (No space", *arguments)
