import errno
import json
import shutil
from functools import cache
from pathlib import Path

import pytest
import torch
from support import config, rows, tiny, weights

from qdot_lightning import QdotError, evaluate, load_checkpoint
from qdot_lightning.data.settings import Settings
from qdot_lightning.jobs.run import train
from qdot_lightning.plots.style import png_bytes
from qdot_lightning.training import memory
from qdot_lightning.training.module import EstimatorModule

pytestmark = pytest.mark.usefixtures("without_rendering")


def run(folder, *overrides):
    return train(config(*tiny(*overrides)), Path(folder))


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """Return a function that gives the directory of a finished run, which is trained once for all tests."""

    @cache
    def folder(*overrides):
        run(path := tmp_path_factory.mktemp("finished"), *overrides)
        return path

    return folder


@pytest.mark.parametrize("overrides", [["prior=grid"], ["prior=continuous"], ["data.soft_targets=false"]])
def test_a_short_training_learns(overrides):
    larger = ["data.duration_us=10", "data.short_samples=null", "data.batch_size=32", "data.n_test=200"]
    metrics = run(
        "a", "system=telegraph", "trainer.max_steps=120", "trainer.validate_every=60", *larger, *overrides
    )
    assert metrics["distance_mhz"] < 0.9  # guessing gives 1.2 or more


def test_a_run_directory_is_complete_and_evaluate_agrees_with_it(monkeypatch):
    monkeypatch.setattr("qdot_lightning.jobs.curves.png_bytes", png_bytes)
    metrics = run("a", "detector=non_markovian")
    assert all(
        Path("a", name).read_bytes().startswith(b"\x89PNG") for name in ("curves.png", "distances.png")
    )
    assert json.loads(Path("a/metrics.json").read_text()) == metrics
    curves = rows("a/curves.csv")
    assert [(row["step"], row["detector"], row["duration_us"]) for row in curves] == [
        (step, "non_markovian", "4.0") for step in ("4", "8", "12")
    ]
    assert {"fidelity", "distance_mhz_omega", "loss_gamma_down"} < set(curves[0])
    assert sum(int(row["count"]) for row in rows("a/distances.csv")) == 3 * 11
    assert metrics["step"] == int(min(curves, key=lambda row: float(row["loss"]))["step"])
    assert metrics["limit"] == "bayes_filter"
    assert metrics["bayes_filter"]["loss"] < metrics["white_noise_filter"]["loss"]
    again = evaluate("a", n_traces=21).metrics
    assert again["loss"] == pytest.approx(metrics["loss"], rel=1e-5)
    assert again["bayes_filter"]["loss"] == metrics["bayes_filter"]["loss"]
    restored = EstimatorModule.load_from_checkpoint("a/checkpoints/last.ckpt", weights_only=True)
    assert all(torch.equal(value, restored.state_dict()[key]) for key, value in weights("a").items())


def test_accumulation_changes_nothing_but_rounding(finished):
    run("pieces", "trainer.accumulate_grad_batches=3")
    torch.testing.assert_close(weights("pieces"), weights(finished()), atol=1e-3, rtol=0)


def test_reused_batches_are_scored_apart_from_fresh_traces():
    metrics = run("a", "model=paper", "data.steps_per_batch=40", "trainer.max_steps=40", "optimizer.lr=1e-3",
                  "data.soft_targets=false", "trainer.validate_every=40", "data.duration_us=1")  # fmt: skip
    assert metrics["final_weights"]["trained_batch"]["fidelity"] > 0.9
    assert metrics["final_weights"]["fresh_traces"]["fidelity"] < 0.4


@pytest.mark.parametrize("overrides", [[], ["model=paper", "data.duration_us=0.5"]], ids=["pooled", "paper"])
@pytest.mark.parametrize("step", [8, 12])
def test_a_full_disk_keeps_the_last_checkpoint_and_resuming_ends_alike(
    overrides, step, finished, monkeypatch
):
    unbroken = finished(*overrides)
    save = torch.save

    def fill_up(contents, file):
        if contents["global_step"] == step and "optimizer_states" in contents:
            file.write(b"half a checkpoint")
            raise OSError(errno.ENOSPC, "No space left on device")
        save(contents, file)

    with monkeypatch.context() as patch:
        patch.setattr(torch, "save", fill_up)
        with pytest.raises(QdotError, match=r"last.ckpt cannot be written \(No space left"):
            run("broken", *overrides)
    assert load_checkpoint("broken/checkpoints/last.ckpt").step == step - 4
    assert sorted(path.name for path in Path("broken/checkpoints").iterdir()) == ["best.ckpt", "last.ckpt"]
    run("broken", *overrides)
    torch.testing.assert_close(weights("broken"), weights(unbroken), atol=0, rtol=0)
    assert rows("broken/curves.csv") == rows(unbroken / "curves.csv")


def test_a_run_stopped_after_its_last_step_is_only_tested_on_resuming(finished):
    shutil.copytree(finished(), "a")
    metrics, before = json.loads(Path("a/metrics.json").read_text()), weights("a")
    Path("a/metrics.json").unlink()
    assert run("a") == metrics
    torch.testing.assert_close(weights("a"), before, atol=0, rtol=0)


def test_a_diverging_loss_stops_the_run_and_keeps_the_last_good_checkpoint(monkeypatch):
    loss = EstimatorModule.loss

    def diverge(self, batch):
        return [value * (torch.nan if self.global_step == 7 else 1) for value in loss(self, batch)]

    monkeypatch.setattr(EstimatorModule, "loss", diverge)
    with pytest.raises(QdotError, match=r"diverged by step 8 .*step 4 is kept"):
        run("a")
    assert load_checkpoint("a/checkpoints/last.ckpt").step == 4


def test_init_starts_from_the_given_weights():
    run("a", "experiment=best", "init=markovian", "optimizer.lr=1e-12", "optimizer.adam_lr=1e-12")
    ours, theirs = (load_checkpoint(name).network.state_dict() for name in ("a", "markovian"))
    torch.testing.assert_close(ours, theirs)
    with pytest.raises(QdotError, match="another model"):
        run("b", "init=markovian")


def test_the_paper_at_500_us_is_expected_to_need_under_12_gb():
    settings = Settings(config("experiment=paper", "data.duration_us=500"))
    assert 7e9 < memory.needed_bytes(settings, settings.accumulation(1)) < 12e9


def test_a_run_that_cannot_fit_says_so_before_it_starts():
    with pytest.raises(QdotError, match=r"needs about \d+.* GB of memory"):
        run("a", "model=paper", "data.duration_us=5e6")
    assert not Path("a").exists()
