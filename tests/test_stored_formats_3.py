"""What is stored today must open in every later release. Nothing in tests/fixtures/v3 is ever rebuilt.

It holds a run of version 3, with a time scale and a user's part, optimiser, scheduler and loss; a sweep of version 3
over `model.scaling`; checkpoints of version 3 from a user's simulator and from a user's DataLoader; a data set of
version 2, from a user's simulator and part; and three system files of version 2.
"""

import json
import shutil

import numpy as np
import pytest
import torch
import yaml
import zarr
from support import FIXTURES, rows
from user_code import Peak, Wander

from qdot_lightning import inspect, load_checkpoint, load_runs, simulate
from qdot_lightning.io.store import open_store
from qdot_lightning.physics.presets import load_system

pytestmark = pytest.mark.usefixtures("without_rendering")
V3 = FIXTURES / "v3"
STORED = zarr.open_group(V3 / "traces.zarr", mode="r")
TRACES = STORED["traces"][:]


@pytest.mark.parametrize("name", ["run", "simulator.ckpt", "loader.ckpt"])
def test_a_checkpoint_gives_the_probabilities_that_it_gave(name):
    found = np.concatenate(load_checkpoint(V3 / name).probabilities(TRACES), axis=-1)
    assert found == pytest.approx(np.load(V3 / "expected.npz")[name.partition(".")[0]], abs=1e-4)


@pytest.mark.parametrize("job", ["model.scaling-none", "model.scaling-variance"])
def test_a_checkpoint_keeps_its_scaling_and_its_system_with_coupled_levels(job):
    opened = load_checkpoint(V3 / "sweep" / job)
    found = np.concatenate(opened.probabilities(np.load(V3 / "coupled.npy")), axis=-1)
    assert found == pytest.approx(np.load(V3 / "sweep.npz")[job], abs=1e-4)
    assert opened.settings.system == load_system(V3 / "coupled.yaml")


def test_a_data_set_opens_whole_and_its_code_gets_the_random_numbers_that_it_got():
    assert "mine.Wander" in str(inspect(V3 / "traces.zarr"))
    store = open_store(V3 / "traces.zarr")
    made = simulate(2, duration_us=4, simulator=Wander(), detector={"parts": {"peak": Peak(9)}})
    assert (store.config, store.parameter_names) == (STORED.attrs["config"], made.parameter_names)
    assert store.parameters == pytest.approx(made.parameters)
    assert np.array_equal(store.read(0, 2), TRACES)
    assert made.traces == pytest.approx(TRACES, abs=1e-5)


@pytest.mark.parametrize(("name", "count"), [("run", 1), ("sweep", 2)])
def test_a_run_directory_opens_whole(name, count):
    runs = load_runs(V3 / name)
    assert len(runs) == count
    for run in runs:
        config = yaml.safe_load((run.path / "config.yaml").read_text(encoding="utf-8"))
        assert config.pop("format_version") == 3
        assert config.items() <= run.config.items()
        assert run.metrics == json.loads((run.path / "metrics.json").read_text(encoding="utf-8"))
        losses = [float(row["loss"]) for row in rows(run.path / "curves.csv")]
        assert [row["figures"]["loss"] for row in run.history] == pytest.approx(losses, rel=1e-4)


def test_a_run_with_a_users_code_trains_on_at_its_schedulers_rate(qdot, inline, user_code):
    shutil.copytree(V3 / "run", "run")
    [before] = load_runs("run")
    allow = "allow=[mine.Peak,mine.Brier,torch.optim.AdamW,torch.optim.lr_scheduler.ExponentialLR]"
    assert qdot("train", "resume=run", "trainer.max_steps=12", allow)[0] == 0
    assert load_runs("run")[0].history[:-1] == before.history
    [state] = torch.load("run/checkpoints/last.ckpt", weights_only=True)["optimizer_states"]
    assert state["param_groups"][0]["lr"] == pytest.approx(1e-3 * 0.9**12)


def test_a_sweep_resumes_from_its_own_record_and_is_not_trained_again(qdot, inline):
    shutil.copytree(V3 / "sweep", "sweep", ignore=shutil.ignore_patterns("multirun.yaml", "summary.csv"))
    shutil.copy(V3 / "coupled.yaml", ".")
    status, stdout, _ = qdot("train", "resume=sweep")
    assert (status, stdout.count("already finished")) == (0, 2)
    for now, then in zip(rows("sweep/summary.csv"), rows(V3 / "sweep/summary.csv"), strict=True):
        assert then.items() <= now.items()


def test_a_system_file_with_laws_and_stages_simulates_the_traces_that_it_did():
    system, conditions = load_system(V3 / "experiment.yaml"), {"wait": [1, 2], "field": [1, 2]}
    made = simulate(system=system, conditions=conditions, duration_us=None)
    assert made.traces == pytest.approx(np.load(V3 / "experiment.npy"), abs=1e-4, nan_ok=True)
    assert made.parameters[:, -1] == pytest.approx(0.1 * np.array([1, 4]) / (1 + np.exp([-2, -4])))
    assert system.formulas.value("t1_s", {"relaxation": 4}) == 0.25


def test_a_system_file_with_detected_jumps_simulates_the_clicks_that_it_did():
    made = simulate(2, system=V3 / "clicks.yaml", duration_us=8)
    assert np.concatenate(made.clicks_us) == pytest.approx(np.load(V3 / "clicks.npy"), abs=1e-6)


def test_a_system_file_with_coupled_levels_simulates_the_traces_that_it_did():
    made = simulate(2, system=V3 / "coupled.yaml", duration_us=2)
    assert made.traces == pytest.approx(np.load(V3 / "coupled.npy"), abs=1e-4)
