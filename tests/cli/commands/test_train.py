import json
import re
from pathlib import Path

import numpy as np
import pytest
import torch
import zarr
from support import rows, tiny, warning_codes, weights

from qdot_lightning import estimate, load_checkpoint, simulate
from qdot_lightning.cli.config.overrides import prepare


@pytest.mark.parametrize(
    ("words", "overrides"),
    [
        ("did you mean data.duration_us", ["data.duraton_us=5"]),
        ("did you mean detector", ["detectr=markovian"]),
        ("choose from faint, markovian", ["detector=markov"]),
        ("data.extra is not a config key", ["+data.extra=1"]),
        ("prior.gamma_up must be above 0", ["prior.gamma_up=[-1,2]"]),
        ("under one bin", ["data.duration_us=0.001"]),
        ("must be a finite number", ["data.duration_us=nan"]),
        ("trainer.max_steps must be a whole number", ["trainer.max_steps=0"]),
        ("seed must be a whole number", ["seed=abc"]),
        ("add -m", ["seed=1,2"]),
        ("key=value", ["seed"]),
        ("key=value", ["seed=${nothing}"]),
        ("is a section", ["data=3"]),
        ("needs a class", ["model=custom"]),
        ("add model=custom", ["model._target_=mine.Net"]),
        ("write +trainer.profiler=", ["trainer.profiler=simple"]),
        ("write +callbacks.NAME._target_", ["+callbacks.mine.patience=3"]),
        ("write +logger.NAME._target_", ["+logger._target_=mine.Logger"]),
        ("start it with srun or torchrun", ["trainer=multinode"]),
        ("would remove", ["detector=null"]),
        ("no flag --fast", ["--fast"]),
        ("did you mean", ["-m", "data.duraton_us=1,2", "out=sweep"]),
        ("GB of memory", ["model=paper", "data.duration_us=5e6", "out=run"]),
        ("does not exist", ["data.store=nowhere.zarr"]),
        ("cannot be read", ["detector=nowhere.yaml"]),
        ("s3://... is a URL", ["out=s3://bucket/run"]),
        ("gs://... is a URL", ["-m", "seed=0,1", "resume=gs://bucket/sweep"]),
    ],
)
def test_a_bad_config_is_one_line_and_leaves_nothing_behind(refuses, inline, words, overrides):
    refuses(words, "train", *overrides)
    assert not any(Path().iterdir())


def test_hydras_help_lists_its_groups_and_only_flags_that_are_taken(qdot, capfd):
    with pytest.raises(SystemExit, match="0"):
        qdot("train", "detector=faint", "--hydra-help")
    stdout = capfd.readouterr().out
    flags = re.findall(r"(?<![\w-])--?[a-z][a-z-]*", stdout)
    assert "hydra/launcher: basic" in stdout and {"-m", "--config-dir"} < set(flags)
    assert all(prepare("train", [flag, "job"]).flags for flag in flags)


@pytest.mark.slow
def test_a_run_prints_its_figures_and_is_neither_overwritten_nor_resumed_differently(qdot, refuses):
    status, stdout, stderr = qdot("train", *tiny(), "out=my run (1)")
    metrics = json.loads(Path("my run (1)/metrics.json").read_text())
    assert status == 0
    assert f"{metrics['fidelity']:.4f} ±" in stdout
    assert str(Path("my run (1)/checkpoints/best.ckpt")) in stdout
    assert str(Path("my run (1)/curves.png")) in stdout
    assert "using cpu in 1 process, with 32-bit numbers" in stderr
    assert metrics["hardware"] == {"device": "cpu", "ranks": 1, "precision": "32-true"}
    files = {path: path.read_bytes() for path in Path("my run (1)").rglob("*.*") if path.name != ".lock"}
    refuses("is not empty", "train", *tiny(), "out=my run (1)")
    refuses("seed is 0, not 3", "train", "resume=my run (1)", "seed=3")
    refuses("detector.name is markovian, not faint", "train", "resume=my run (1)", "detector=faint")
    assert (
        "already finished"
        in qdot("train", "resume=my run (1)", "data.num_workers=2", "data.duration_us=4")[1]
    )
    assert files == {path: path.read_bytes() for path in files}


@pytest.mark.slow
def test_a_sweep_survives_a_failed_job_leaks_no_state_and_skips_what_is_done(qdot, refuses):
    sweep = ["train", "-m", *tiny("data.duration_us=3,-1,4")]
    status, stdout, stderr = qdot(*sweep, "out=sweep")
    assert status == 2
    assert "duration_us--1: data.duration_us must be above 0" in stderr
    summary = {row["job"]: row for row in rows("sweep/summary.csv")}
    assert {job: row["status"] for job, row in summary.items()} == {
        "duration_us--1": "failed", "duration_us-3": "done", "duration_us-4": "done"
    }  # fmt: skip
    assert "summary.csv" in stdout
    assert qdot("train", *tiny(), "out=alone")[0] == 0
    torch.testing.assert_close(weights("sweep/duration_us-4"), weights("alone"), atol=0, rtol=0)

    refuses("is not empty", *sweep, "out=sweep")
    Path("sweep/duration_us-4/metrics.json").unlink()
    stdout = qdot("train", "resume=sweep")[1]
    assert "duration_us-3 is already finished" in stdout
    assert f"training in {Path('sweep/duration_us-4')}" in stdout
    assert {row["job"]: row for row in rows("sweep/summary.csv")} == summary


@pytest.mark.slow
@pytest.mark.posix
def test_a_sweep_of_two_rank_jobs_runs_each_once_and_matches_one_process(qdot):
    status, stdout, stderr = qdot("train", "-m", *tiny("trainer=ddp_cpu", "seed=0,1"), "out=sweep")
    assert status == 0, stderr
    assert (stdout.count("training in"), stderr.count("step 12/12")) == (2, 2)
    assert qdot("train", *tiny("seed=1"), "out=alone")[0] == 0
    torch.testing.assert_close(weights("sweep/seed-1"), weights("alone"), atol=1e-3, rtol=0)
    two, one = (json.loads(Path(run, "metrics.json").read_text()) for run in ("sweep/seed-1", "alone"))
    assert two["n_traces"] == 21
    assert two["loss"] == pytest.approx(one["loss"], abs=1e-4)
    assert {p.name for p in Path("sweep/seed-1").rglob("*")} == {p.name for p in Path("alone").rglob("*")}


@pytest.mark.slow
@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_hydras_launchers_run_a_sweep(qdot, launcher):
    status, _, stderr = qdot(
        "train", "-m", *tiny("detector=markovian,faint"), f"hydra/launcher={launcher}", "out=s"
    )
    assert status == 0, stderr
    assert [(row["job"], row["status"]) for row in rows("s/summary.csv")] == [
        ("detector-faint", "done"), ("detector-markovian", "done")
    ]  # fmt: skip


def test_training_from_a_data_set_takes_its_physics_and_length(qdot, inline, without_rendering):
    physics = ["system=telegraph", "detector=non_markovian", "data.duration_us=3", "data.dt_us=0.02"]
    assert qdot("simulate", *physics, "n_traces=40", "out=set.zarr")[0] == 0
    assert qdot("train", *tiny()[1:], "data.store=set.zarr", "out=a")[0] == 0
    settings = load_checkpoint("a").settings
    assert (settings.system.name, settings.detector_name, settings.n_samples) == (
        "telegraph",
        "non_markovian",
        150,
    )
    assert json.loads(Path("a/metrics.json").read_text())["n_traces"] == 4


@pytest.mark.finds("unlike_model")
def test_a_labs_own_labelled_traces_train_a_network_that_knows_foreign_ones(
    qdot, refuses, inline, without_rendering
):
    made, group = simulate(400, duration_us=10), zarr.create_group("lab.zarr")
    group["traces"], group["parameters"] = made.traces, made.parameters
    refuses("data.dt_us=", "train", "data.store=lab.zarr")
    assert (
        qdot("train", *tiny("data.n_validation=40")[1:], "data.store=lab.zarr", "data.dt_us=0.01", "out=a")[0]
        == 0
    )
    assert "no Bayes filter" in qdot("evaluate", "a")[1]
    foreign = simulate(duration_us=10, detector={"response": "one_pole"}).traces[0]
    ours, theirs = estimate(np.array([made.traces[0], foreign]), checkpoint="a", dt_s=1e-8)
    assert not ours.warnings
    assert warning_codes(theirs)[0] == "unlike_model"
