"""What is stored today must open in every later release. Nothing in tests/fixtures/v2 is ever rebuilt.

It holds checkpoints, runs and a sweep of version 2; and a system file, with a data set and a calibration that each
hold a system, of version 1. tests/release_1 opens the older files, and test_stored_formats_3.py the newer.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
import zarr
from support import FIXTURES, TINY, config

from qdot_lightning import (
    EstimatorModule,
    TraceDataModule,
    estimate,
    load_checkpoint,
    load_runs,
    report,
    simulate,
)

pytestmark = pytest.mark.usefixtures("without_rendering")
V2 = FIXTURES / "v2"
EXPECTED = np.load(V2 / "expected.npz")
TRACES = zarr.open_group(V2 / "traces.zarr", mode="r")["traces"][:]
NETWORKS = {
    "grid": "sweep/prior-grid",
    "continuous": "sweep/prior-continuous",
    "custom": "custom",
    "universal": "universal.ckpt",
}


@pytest.mark.parametrize("name", NETWORKS)
def test_a_checkpoint_gives_the_probabilities_that_it_gave(name, user_code):
    found = load_checkpoint(V2 / NETWORKS[name], allow=["mine.Net"]).probabilities(TRACES)
    assert np.concatenate(found, axis=-1) == pytest.approx(EXPECTED[name], abs=1e-4)


def test_a_system_file_simulates_the_traces_that_it_did():
    assert simulate(2, system=V2 / "system.yaml", duration_us=20).traces == pytest.approx(TRACES, abs=1e-4)


def test_a_data_set_and_a_checkpoint_hold_their_system(qdot, inline):
    [found, _] = estimate(V2 / "traces.zarr", checkpoint=V2 / "sweep/prior-grid")
    assert (found.system, found.dt_s) == ("every_key", pytest.approx(1e-8))
    assert "every_key" in qdot("inspect", V2 / "traces.zarr")[1]


def test_a_calibration_with_three_levels_simulates_the_trace_that_it_did(qdot):
    assert qdot("simulate", f"detector={V2 / 'calibration.yaml'}", "n_traces=1", "data.duration_us=3")[0] == 0
    assert zarr.open_group("traces.zarr")["traces"][:] == pytest.approx(EXPECTED["calibrated"], abs=1e-4)


def test_a_sweep_opens_whole_reports_and_is_not_trained_again(qdot, inline):
    shutil.copytree(V2 / "sweep", "sweep")
    shutil.copy(V2 / "system.yaml", ".")
    stored = [json.loads(path.read_text()) for path in sorted(Path("sweep").glob("*/metrics.json"))]
    assert [run.metrics for run in load_runs("sweep")] == stored
    assert report("sweep").is_file()
    assert qdot("train", "-m", "resume=sweep")[1].count("already finished") == 2


def test_a_run_with_a_users_network_and_callback_trains_on(qdot, inline, user_code):
    shutil.copytree(V2 / "custom", "run")
    [before] = load_runs("run")
    allow = ("--allow", "mine.Net", "--allow", "mine.Counter")
    assert qdot("train", "resume=run", "trainer.max_steps=12", *allow)[0] == 0
    [after] = load_runs("run")
    assert after.history[:-1] == before.history
    assert int(Path("count-0.txt").read_text()) > 8 * 7  # more than four steps hold, so its state came back


def test_a_plain_trainer_resumes_a_checkpoint_from_before_the_time_scale_with_the_same_overrides():
    overrides = [
        *TINY,
        "system=telegraph",
        "prior.gamma_in=[0.1,0.2]",
        "prior.gamma_out=[0.1,0.2]",
        "data.short_samples=null",
    ]

    def trained(steps, *more, **options):
        keys = config(*overrides, *more)
        trainer = pl.Trainer(
            max_steps=steps, logger=False, enable_checkpointing=False, enable_progress_bar=False
        )
        trainer.fit(module := EstimatorModule(keys), TraceDataModule(keys), **options)
        return trainer, module

    assert config(*overrides)["data"]["time_scale"] == 4
    trained(2, "data.time_scale=1")[0].save_checkpoint("new.ckpt")
    stored = torch.load("new.ckpt", weights_only=True)
    del stored["hyper_parameters"]["config"]["data"]["time_scale"]
    torch.save(stored | {"format_version": 2}, "old.ckpt")
    resumed, expected = (
        trained(4, ckpt_path="old.ckpt")[1],
        trained(4, "data.time_scale=1", ckpt_path="new.ckpt")[1],
    )
    torch.testing.assert_close(resumed.state_dict(), expected.state_dict(), rtol=0, atol=0)
