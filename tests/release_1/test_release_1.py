"""Both promises to release 1. Its own code wrote tests/fixtures/v1, and nothing there is ever rebuilt."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import zarr
from release_1 import program
from support import FIXTURES, rows

import qdot_lightning as qdot

V1 = FIXTURES / "v1"
# This default overrode a detector's own polarity, which swapped the rates. None still means "low" with no detector.
CORRECTED = {"estimate()": {"occupied='low'"}, "plot_estimate()": {"occupied='low'"}}
SEEDED = json.loads((V1 / "seeded.json").read_text())
STARTS_PROCESSES = [pytest.mark.slow, pytest.mark.lowest]
PARTS = [pytest.param(part, marks=STARTS_PROCESSES * (part is program.training)) for part in program.PARTS]


@pytest.mark.parametrize("part", PARTS, ids=lambda part: part.__name__)
def test_a_users_program_runs_and_finds_every_name(part):
    released, found = json.loads((V1 / "names.json").read_text())[part.__name__], part()
    lost = {
        what: set(names) - set(found[what]) - CORRECTED.get(what, set()) for what, names in released.items()
    }
    assert {what: names for what, names in lost.items() if names} == {}


@pytest.mark.parametrize("case", SEEDED)
def test_a_seed_gives_the_traces_that_it_gave(case):
    made, stored = qdot.simulate(**SEEDED[case]), np.load(V1 / "seeded.npz")
    assert np.array_equal(made.parameters, stored[f"{case}/parameters"])
    # The ends of long traces, where any error in the times of the jumps has added up.
    assert made.traces[:, -300:] == pytest.approx(stored[f"{case}/traces"], abs=1e-4)
    assert made.occupancy[:, -300:] == pytest.approx(stored[f"{case}/occupancy"], abs=1e-4)


def test_a_calibration_simulates_the_data_set_that_it_did():
    program.command("simulate", f"detector={V1 / 'calibration.yaml'}", "n_traces=2", "data.duration_us=20")
    made, stored = zarr.open_group("traces.zarr"), np.load(V1 / "calibrated.npz")
    assert made["parameters"][:] == pytest.approx(stored["parameters"], rel=1e-12)
    assert made["traces"][:] == pytest.approx(stored["traces"], abs=1e-4)


def test_a_continuous_checkpoint_gives_the_answers_that_it_gave():
    stored = np.load(V1 / "calibrated.npz")
    found = qdot.estimate(stored["traces"], dt_s=float(stored["dt_s"]), checkpoint=V1 / "continuous.ckpt")
    probabilities = [[p.probabilities for p in each.parameters.values()] for each in found]
    assert np.array(probabilities) == pytest.approx(stored["probabilities"], abs=1e-4)
    assert qdot.evaluate(V1 / "continuous.ckpt", n_traces=4).metrics["detector"] == "calibrated"


def test_a_finished_sweep_opens_whole_reports_and_is_not_trained_again():
    shutil.copytree(V1 / "sweep", "sweep")
    stored = {path: json.loads(path.read_text()) for path in sorted(Path("sweep").glob("*/metrics.json"))}
    assert [run.metrics for run in qdot.load_runs("sweep")] == list(stored.values())
    assert qdot.report("sweep").is_file()
    printed = program.command(
        "train", "-m", *program.SMALL, "detector=markovian,non_markovian", "resume=sweep"
    )
    assert printed.count("already finished") == 2
    assert {path: json.loads(path.read_text()) for path in stored} == stored
    for now, then in zip(rows("sweep/summary.csv"), rows(V1 / "sweep/summary.csv"), strict=True):
        assert then.items() <= now.items()


@pytest.mark.slow
@pytest.mark.lowest
def test_an_interrupted_run_ends_as_it_would_have():
    shutil.copytree(V1 / "interrupted", "run")
    [before] = qdot.load_runs("run")
    [after] = qdot.train("resume=run")
    unbroken = json.loads((V1 / "unbroken.json").read_text())
    assert before.metrics is None
    assert after.history[: len(before.history)] == before.history
    assert {str(row["step"]): row["figures"]["loss"] for row in after.history} == pytest.approx(
        unbroken, rel=2e-3
    )


@pytest.mark.parametrize("name", ["markovian", "non_markovian"])
def test_its_pretrained_networks_give_the_probabilities_that_they_gave(name):
    found = qdot.load_checkpoint(f"{name}_v1").probabilities(qdot.simulate(2, detector=name).traces)
    assert np.array(found) == pytest.approx(
        np.array(json.loads((V1 / "pretrained.json").read_text())[name]), abs=1e-4
    )
