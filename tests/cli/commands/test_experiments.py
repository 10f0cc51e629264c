"""`qdot estimate` takes conditions, stretches, windows and bins, and draws what it found."""

import csv
import json
import os
from pathlib import Path

import laboratory as lab
import numpy as np
import pytest

import qdot_lightning

GATES_MV = np.linspace(-0.2, 0.2, 24)
REFERENCE = os.environ.get("QDOT_REFERENCE_DATA")


@pytest.fixture
def sweep():
    rates = lab.fermi_rates(GATES_MV, 3e4, 1, 0.02, 0.04)
    traces, occupied = lab.sweep(*rates, 1500, 0.2, np.random.default_rng(0))
    np.savez("sweep.npz", signal=traces, plunger_mV=GATES_MV, dt_s=lab.DT_S)
    return traces, occupied


def records(qdot, *arguments):
    status, stdout, stderr = qdot("estimate", *arguments, "--json")
    assert status == 0, stderr
    return json.loads(stdout, parse_constant=lambda name: pytest.fail(f"the JSON holds {name}"))


def test_a_law_takes_the_files_swept_quantity_in_its_own_unit_and_writes_every_output(qdot, sweep):
    outputs = ("--csv", "a.csv", "--states", "a.npy", "--dwells", "dwells.csv", "--plot", "a.svg")
    [found] = records(qdot, "sweep.npz", "--system", "fermi", "--condition", "lever_arm=0.1", *outputs)
    width = found["parameters"]["width"]
    assert (width["value"], width["unit"], found["warnings"]) == (pytest.approx(4e-5, rel=0.15), "V", [])
    [row] = csv.DictReader(Path("a.csv").read_text().splitlines())
    assert float(row["width"]) == width["value"]
    assert float(row["gamma_per_s"]) == found["parameters"]["gamma"]["value"]
    assert np.mean(np.load("a.npy") == sweep[1].round()) > 0.99
    assert "residual" in Path("a.svg").read_text()
    assert "µV" in qdot("estimate", "sweep.npz", "--system", "fermi")[1]


def test_a_condition_may_have_a_value_for_each_file(qdot, sweep):
    for number, trace in enumerate(sweep[0]):
        np.save(f"{number}.npy", trace)
    listed = "gate=" + ",".join(f"{gate}mV" for gate in GATES_MV)
    files = [f"{number}.npy" for number in range(len(GATES_MV))]
    [apart] = records(qdot, *files, "--dt", "1us", "--system", "fermi", "--condition", listed)
    [together] = records(qdot, "sweep.npz", "--system", "fermi")
    assert apart["parameters"]["width"]["value"] == pytest.approx(
        together["parameters"]["width"]["value"], rel=1e-3
    )
    status, stdout, _ = qdot(
        "estimate", "lost.npy", *files, "--dt", "1us", "--system", "fermi", "--condition", listed
    )
    assert (status, stdout) == (2, "")


@pytest.mark.parametrize(
    ("words", "arguments"),
    [
        ("did you mean gate", "--system fermi --condition gat=1"),
        ("has 2 values, and there are 24 traces", "--system fermi --condition gate=1,2"),
        ("the units clash", "--system fermi --condition gate=1mT"),
        ("needs the conditions unload_time, wait, read_time", "--system spin_t1"),
        ("the units clash", "--system spin_t1 --condition unload_time=1ms --condition read_time=1ms"),
        ("is for a system with conditions", "--condition gate=1"),
        ("takes a name and values", "--system fermi --condition gate"),
        ("has laws", "--system fermi --method bayes"),
        ("--bins is for the fit", "--bins 3 --method bayes"),
        ("leaves no sample", "--between 2ms,3ms --pool"),
        ("must end after it begins", "--between 2ms,1ms"),
        ("takes two times", "--between 2ms"),
        ("does not suit", "--window 1s"),
        ("first stage", "--system spin_t1 --window 100us"),
    ],
)
def test_a_faulty_request_gets_one_line(refuses, sweep, words, arguments):
    refuses(words, "estimate", "sweep.npz", *arguments.split())


def test_bins_give_a_record_each_and_a_plot_against_the_gate(qdot, sweep):
    found = records(qdot, "sweep.npz", "--bins", "4", "--plot", "bins.png", "--states", "a.csv")
    assert [each["swept"]["value"] for each in found] == pytest.approx(GATES_MV.reshape(4, 6).mean(axis=1))
    assert [trace["index"] for each in found for trace in each["traces"]] == list(range(24))
    assert found[0]["parameters"]["gamma_in"]["high"] < found[3]["parameters"]["gamma_in"]["low"]
    assert found[0]["rates"][0] == [None, found[0]["parameters"]["gamma_in"]]
    assert Path("bins-sweep.png").exists()


@pytest.mark.finds("needs_bins")
def test_a_row_of_a_sweep_that_has_too_few_jumps_alone_points_to_bins(qdot, sweep):
    first, *others = records(qdot, "sweep.npz", "--system", "telegraph")
    assert "--bins" in " ".join(first["notes"])
    assert "--bins" not in " ".join(others[12]["notes"])


def test_between_equals_cutting_by_hand_and_keeps_the_traces_clock(qdot):
    trace = lab.sweep([2e4], [1e4], 20_000, 0.2, np.random.default_rng(0))[0][0]
    np.save("whole.npy", trace)
    [by_hand] = qdot_lightning.decode(trace[4000:15_000], dt_s=lab.DT_S)
    [found] = records(qdot, "whole.npy", "--dt", "1us", "--between", "4ms,15ms")
    [cut] = qdot_lightning.decode(trace, dt_s=lab.DT_S, between_s=(4e-3, 15e-3))
    assert found["parameters"] == by_hand.estimate.to_dict()["parameters"]
    assert cut.dwells["start_s"] == pytest.approx(by_hand.dwells["start_s"] + 4e-3)
    whole = qdot_lightning.plot_estimate(trace, cut.estimate, between_s=(4e-3, 15e-3)).axes[0]
    ticks = {label.get_text(): label.get_position()[0] for label in whole.get_xticklabels()}
    assert ticks["10 ms"] == pytest.approx(6e-3)  # The samples are drawn from the cut.
    with pytest.raises(qdot_lightning.QdotError, match="the same between_s"):
        qdot_lightning.plot_estimate(trace, cut.estimate)


@pytest.mark.parametrize("pool", [False, True])
def test_windows_follow_a_rate_in_time(pool):
    rng, stages = np.random.default_rng(0), [(8000, rate, 0.02) for rate in (0.005, 0.015, 0.045)]
    traces = [lab.pulsed_record([*stages, (1000, 0.01, 0.01)], 1, 0.2, rng) for _ in range(2)]
    found = qdot_lightning.estimate(traces, dt_s=lab.DT_S, window_s=8e-3, system="telegraph", pool=pool)
    repeats = 1 if pool else 2
    assert [each.swept["value"] for each in found] == pytest.approx([4e-3, 12e-3, 20e-3] * repeats)
    assert [each.parameters["gamma_in"].value for each in found] == pytest.approx(
        [5e3, 1.5e4, 4.5e4] * repeats, rel=0.35
    )
    assert not [text for each in found for text in each.warnings]


def test_a_window_goes_by_the_times_where_the_steps_are_uneven():
    times = np.r_[np.arange(0, 6000, 1.0), np.arange(6000, 12_000, 2.0)]
    trace = lab.sweep([2e4], [1e4], 12_000, 0.2, np.random.default_rng(0))[0][0][times.astype(int)]
    np.savetxt("uneven.csv", np.c_[times * 1e-6, trace], delimiter=",", header="time_s,signal", comments="")
    found = qdot_lightning.estimate("uneven.csv", window_s=6e-3, system="telegraph")
    assert [each.n_samples for each in found] == [6000, 3000]
    assert [each.parameters["gamma_out"].value for each in found] == pytest.approx([1e4, 1e4], rel=0.35)


def test_the_plot_of_shots_agrees_with_their_states_and_has_their_dwells():
    rng = np.random.default_rng(0)
    shots = [lab.pulsed_record([(128, 0.05, 0)], 1, 0.2, rng) for _ in range(60)]
    decoded = qdot_lightning.decode(shots, dt_s=lab.DT_S, pool=True)
    states = np.array([each.states for each in decoded])
    figure = qdot_lightning.plot_estimate(shots, decoded[0].estimate)
    assert np.array_equal([image for axes in figure.axes for image in axes.images][1].get_array(), states)
    [line] = [line for axes in figure.axes for line in axes.lines if line.get_label() == "decoded charge"]
    times, signals = line.get_data()
    drawn = signals[np.searchsorted(times, (np.arange(1, 20 * 128) + 0.6) * lab.DT_S) - 1] < -0.5
    assert np.mean(drawn == states.ravel()[1 : 20 * 128]) > 0.985
    [empty] = [axes for axes in figure.axes if axes.get_xlabel() == "empty dwell"]
    assert empty.patches[0].get_data().values.sum() == pytest.approx(60, abs=3)
    figure.draw_without_rendering()
    for axes in (each for each in figure.axes if each.get_xscale() == "log"):
        boxes = [
            label.get_window_extent() for label in axes.get_xticklabels(which="both") if label.get_text()
        ]
        assert all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_shots_of_several_lengths_are_drawn_with_the_spin_that_was_read():
    waits = np.repeat([60, 300], 40)
    shots = lab.t1_shots(waits, 0.2, np.random.default_rng(0))[0]
    conditions = {"wait": waits * lab.DT_S, "unload_time": 1e-4, "read_time": 2e-4}
    [found] = qdot_lightning.estimate(shots, dt_s=lab.DT_S, system="spin_t1", conditions=conditions)
    figure = qdot_lightning.plot_estimate(shots, found, conditions=conditions)
    measured, decoded = (image.get_array() for axes in figure.axes for image in axes.images)
    assert measured.shape == decoded.shape == (80, 600)
    assert (measured.count(axis=1) == waits + 300).all()
    [spin] = [axes for axes in figure.axes if axes.get_ylabel() == "share read as up"]
    assert spin.get_xlabel() == "wait (µs)"
    ticks = [(label.get_position()[1], label.get_text()) for label in figure.axes[0].get_yticklabels()]
    assert ticks == [(19.5, "60 µs"), (59.5, "300 µs")]


@pytest.mark.skipif(not REFERENCE, reason="needs QDOT_REFERENCE_DATA")
def test_the_measured_scan_gives_its_reference_values(qdot):
    def assert_within_two_errors(record, **references):
        for name, (value, error) in references.items():
            assert record["parameters"][name]["value"] == pytest.approx(value, abs=2 * error)

    scan = Path(REFERENCE) / "experiments" / "elzerman-scan.npz"
    [law] = records(qdot, scan, "--system", "fermi", "--between", "553us,1146us")
    assert_within_two_errors(
        law, width=(4.03e-5, 2e-6), centre=(-1e-5, 7e-6), gamma=(37_800, 4500), degeneracy=(0.64, 0.128)
    )
    assert law["warnings"] == []
    Path("pulses.yaml").write_text(
        "states: {empty: 0, full: 1}\nstages: {unload: 150.5 us, load: 200.7 us}\njumps:\n"
        "  unloading: {from: full, to: empty, during: unload}\n  loading: {from: empty, to: full, during: load}\n"
    )
    [pulses] = records(qdot, scan, "--system", "pulses.yaml", "--between", "0,351us")
    assert_within_two_errors(pulses, unloading=(62_000, 5580), loading=(54_000, 4860))
    assert "152 µs, 351 µs" in records(qdot, scan, "--pool")[0]["warnings"][-1]


def test_a_law_is_fitted_in_each_window_with_the_conditions_of_the_whole_traces(sweep):
    conditions = {"gate": GATES_MV * 1e-3}
    found = qdot_lightning.estimate(
        sweep[0], dt_s=lab.DT_S, system="fermi", window_s=750e-6, conditions=conditions
    )
    assert [each.swept["value"] for each in found] == pytest.approx([375e-6, 1125e-6])
    assert [each.parameters["width"].value for each in found] == pytest.approx([4e-5] * 2, rel=0.25)
