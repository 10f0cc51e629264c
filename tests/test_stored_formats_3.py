"""What is stored today must open in every later release. Nothing in tests/fixtures/v3 is ever rebuilt.

It holds a run of version 3, with a time scale and a user's part, optimiser, scheduler and loss; checkpoints of version
3 from a user's simulator and from a user's DataLoader; and a data set of version 2, from a user's simulator and part.
"""

import shutil

import numpy as np
import pytest
import torch
import zarr
from support import FIXTURES
from user_code import Peak, Wander

from qdot_lightning import inspect, load_checkpoint, load_runs, simulate

V3 = FIXTURES / "v3"
TRACES = zarr.open_group(V3 / "traces.zarr", mode="r")["traces"][:]


@pytest.mark.parametrize("name", ["run", "simulator.ckpt", "loader.ckpt"])
def test_a_checkpoint_gives_the_probabilities_that_it_gave(name):
    found = np.concatenate(load_checkpoint(V3 / name).probabilities(TRACES), axis=-1)
    assert found == pytest.approx(np.load(V3 / "expected.npz")[name.partition(".")[0]], abs=1e-4)


def test_a_data_set_opens_and_its_code_gets_the_random_numbers_that_it_got():
    assert "mine.Wander" in str(inspect(V3 / "traces.zarr"))
    made = simulate(2, duration_us=4, simulator=Wander(), detector={"parts": {"peak": Peak(9)}})
    assert made.traces == pytest.approx(TRACES, abs=1e-5)


def test_a_run_with_a_users_code_trains_on_at_its_schedulers_rate(qdot, inline, user_code):
    shutil.copytree(V3 / "run", "run")
    [before] = load_runs("run")
    allow = "allow=[mine.Peak,mine.Brier,torch.optim.AdamW,torch.optim.lr_scheduler.ExponentialLR]"
    assert qdot("train", "resume=run", "trainer.max_steps=12", allow)[0] == 0
    assert load_runs("run")[0].history[:-1] == before.history
    [state] = torch.load("run/checkpoints/last.ckpt", weights_only=True)["optimizer_states"]
    assert state["param_groups"][0]["lr"] == pytest.approx(1e-3 * 0.9**12)
