"""Users' networks, callbacks, loggers, flags and config files, through the real Hydra and Lightning."""

import json
import re
import shutil
import sys
from pathlib import Path

import hydra
import numpy as np
import pytest
import torch
import yaml
from hydra.core.global_hydra import GlobalHydra
from support import CUSTOM, FIXTURES, SMALL_NETWORK, metrics, rows, tiny, weights

import qdot_lightning
from qdot_lightning import QdotError
from qdot_lightning.training.evaluation import network_scores

SMALL = tiny("trainer.max_steps=4", "trainer.validate_every=2")
SMALLEST = [*SMALL, *SMALL_NETWORK, "prior.omega=5.2"]


@pytest.fixture(autouse=True)
def quickly(inline, user_code, monkeypatch):
    monkeypatch.setattr("qdot_lightning.jobs.run.draw_curves", lambda run: None)


def experiment(text):
    Path("my conf/experiment").mkdir(parents=True)
    Path("my conf/experiment/mine.yaml").write_text(f"# @package _global_\n{text}")
    return ["--config-dir", "my conf", "experiment=mine"]


def test_a_custom_network_scores_alike_everywhere_and_is_imported_only_when_named(qdot, refuses, user_code):
    keys = ["+model.width=5", "+model.activation._target_=torch.nn.Tanh"]
    assert qdot("train", *tiny(), *CUSTOM, *keys, "out=a")[0] == 0
    assert weights("a")["network.module.body.0.weight"].shape == (5, 1, 8)
    np.save("trace.npy", qdot_lightning.simulate(duration_us=8).traces[0])
    estimate = ["estimate", "trace.npy", "--dt", "10ns", "--checkpoint", "a", "--json"]
    user_code()
    refuses("--allow mine.Net --allow torch.nn.Tanh", "evaluate", "a")
    refuses("--allow torch.nn.Tanh", *estimate, "--allow", "mine.Net")
    refuses("--allow mine.Net --allow torch.nn.Tanh", "train", "resume=a", "trainer.max_steps=16")
    assert json.loads(qdot("inspect", "a/checkpoints/best.ckpt", "--json")[1])["format_version"] == 3
    assert not user_code()

    allow = ["--allow", "mine.Net", "--allow", "torch.nn.Tanh"]
    again = json.loads(qdot("evaluate", "a", "--n-traces", 21, "--json", *allow)[1])
    assert again["loss"] == pytest.approx(metrics("a")["loss"], rel=1e-5)
    assert json.loads(qdot(*estimate, *allow)[1])[0]["method"] == "network"
    assert qdot("train", "resume=a", "trainer.max_steps=16", CUSTOM[1], *allow[2:])[0] == 0

    Path("mine.py").write_text(Path("mine.py").read_text().replace("self.scale * ", "-1 * "))
    user_code()
    refuses("no longer gives the answers", "evaluate", "a", *allow)


@pytest.mark.parametrize(
    ("words", "overrides"),
    [
        ("mine.Nett cannot be imported", ["model=custom", "model._target_=mine.Nett"]),
        ("unexpected keyword argument 'depth'", [*CUSTOM, "+model.depth=2"]),
        ("set data.short_samples=null", ["model=custom", "model._target_=mine.OneLength"]),
        (
            "(batch, n_outputs) = (2, 216)",
            ["model=custom", "model._target_=mine.OneLength", "+model.extra=1"],
        ),
        ("must be a pytorch_lightning Callback", ["+callbacks.a._target_=torch.nn.Tanh"]),
        ("did you mean trainer.profiler", ["+trainer.profilr=simple"]),
        ("profiler=fancy cannot run here", ["+trainer.profiler=fancy"]),
        ("use ddp", ["+trainer.strategy=ddp_spawn"]),
        ("above 0", ["+trainer.limit_val_batches=0"]),
    ],
)
def test_a_bad_extension_is_one_line_and_leaves_no_run(refuses, words, overrides):
    refuses(words, "train", *SMALL, *overrides, "out=a")
    assert not Path("a").exists()


def test_a_callback_whose_state_could_not_be_resumed_is_refused_at_the_first_save(qdot):
    status, _, stderr = qdot("train", *SMALL, "+callbacks.c={_target_:mine.Counter,as_numpy:true}", "out=a")
    assert status == 2
    assert "last.ckpt would hold numpy" in stderr


def test_callbacks_loggers_and_flags_take_effect(qdot):
    events = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    status, _, stderr = qdot(
        *("train", *tiny(), "out=a", "callbacks=early_stopping", "+callbacks.mine._target_=mine.Counter"),
        *("callbacks.early_stopping.patience=1", "callbacks.early_stopping.min_delta=9"),
        "+callbacks.top={_target_:pytorch_lightning.callbacks.ModelCheckpoint,monitor:validation/fidelity}",
        *("logger=tensorboard", "+logger.table._target_=pytorch_lightning.loggers.CSVLogger"),
        *(
            "+trainer.log_every_n_steps=1",
            "+trainer.limit_test_batches=1",
            "trainer.accumulate_grad_batches=2",
        ),
        "+trainer.profiler={_target_:pytorch_lightning.profilers.SimpleProfiler,filename:profile}",
    )
    assert status == 0, stderr
    assert "stopped early, at step 8" in stderr
    assert Path("count-0.txt").read_text() == str(8 * 9)
    assert qdot_lightning.load_checkpoint(next(Path("a/checkpoints/top").iterdir())).step in (4, 8)
    assert list(Path("a").rglob("fit-profile.txt"))
    board = events.EventAccumulator("a/tensorboard").Reload()
    losses = [float(row["loss"]) for row in rows("a/curves.csv")]
    assert [event.value for event in board.Scalars("validation/loss")] == pytest.approx(losses)
    assert [event.step for event in board.Scalars("train/loss")] == list(range(8))
    table = rows(next(Path("a").rglob("metrics.csv")))
    assert [float(row["mine/count"]) for row in table if row["mine/count"]] == [36, 72]

    Path("a/metrics.json").unlink()  # as if killed after stopping: resuming only tests
    allow = ["callbacks.ModelCheckpoint", "loggers.CSVLogger", "profilers.SimpleProfiler"]
    names = ",".join(["mine.Counter", *(f"pytorch_lightning.{name}" for name in allow)])
    assert qdot("train", "resume=a", f"allow=[{names}]")[0] == 0
    assert len(rows("a/curves.csv")) == 2


def test_a_callback_has_a_logger_by_default_and_a_wrong_key_is_one_line(qdot):
    rates = "+callbacks.rate._target_=pytorch_lightning.callbacks.LearningRateMonitor"
    stopping = ["callbacks=early_stopping", "callbacks.early_stopping.monitor=val/loss"]
    status, _, stderr = qdot("train", *SMALL, rates, *stopping, "+trainer.log_every_n_steps=1", "out=a")
    assert status == 2
    assert re.match("error: .*`val/loss`.*`validation/fidelity`", stderr.splitlines()[-1])
    assert float(rows("a/logs/version_0/metrics.csv")[0]["lr-MuonAdam/pg1"]) == 0.012
    assert qdot_lightning.compose("callbacks=null", "experiment=null")["callbacks"] == {}


def test_the_best_checkpoint_holds_the_averaged_weights_that_were_validated(qdot):
    own = [*CUSTOM, "+callbacks.mean._target_=pytorch_lightning.callbacks.WeightAveraging"]
    assert qdot("train", *SMALL, *own, "out=a")[0] == 0
    assert qdot("train", "resume=a", *own, "trainer.max_steps=6")[0] == 0
    best = qdot_lightning.load_checkpoint("a", allow="mine.Net")
    scores = network_scores(best, best.settings.open_source(), "validation", np.arange(11), 400)
    assert scores.metrics()["loss"] == pytest.approx(best.history[-1]["figures"]["loss"], rel=1e-6)
    assert "optimizer_states" not in torch.load(best.path, weights_only=True)


def test_tensorboard_names_its_extra(refuses, monkeypatch):
    monkeypatch.setitem(sys.modules, "tensorboard", None)
    refuses("'tensorboard' extra", "train", *SMALL, "logger=tensorboard")


def test_resume_starts_a_new_directory_and_trains_on_with_more_steps(qdot, refuses):
    assert qdot("train", *SMALLEST, "resume=a")[0] == 0
    [short] = qdot_lightning.load_runs("a")
    assert "already finished" in qdot("train", *SMALLEST, "resume=a")[1]
    assert qdot("train", "resume=a", "trainer.max_steps=8")[0] == 0
    [longer] = qdot_lightning.load_runs("a")
    assert [row["step"] for row in longer.history] == [2, 4, 6, 8]
    assert longer.history[:2] == short.history
    assert json.loads(Path("a/metrics-4.json").read_text()) == short.metrics
    assert "already finished" in qdot("train", "resume=a", "trainer=ddp_cpu")[1]
    refuses("max_steps is 8, not 6", "train", "resume=a", "trainer.max_steps=6")
    refuses("holds no run", "train", *SMALLEST, "resume=.")


def test_a_run_from_init_keeps_its_new_traces_when_resumed_without_that_file(qdot):
    assert qdot("train", *SMALLEST, "out=a")[0] == qdot("train", *SMALLEST, "init=a", "out=b")[0] == 0
    shutil.rmtree("a")
    assert qdot("train", "resume=b", "trainer.max_steps=6")[0] == 0
    assert qdot_lightning.load_checkpoint("b/checkpoints/last.ckpt").first_trace in (2 * 9, 4 * 9)


@pytest.mark.slow
def test_a_sweep_puts_a_custom_network_beside_ours_and_resumes_by_its_directory(qdot, refuses, user_code):
    assert qdot("train", "-m", *SMALL, "model=pooled,custom", CUSTOM[1], "+model.width=4", "out=s")[0] == 0
    assert [row["model"] for row in rows("s/summary.csv")] == ["mine.Net", "pooled"]
    user_code()
    refuses("add --allow mine.Net", "train", "resume=s")
    refuses("was not started with seed=1", "train", "resume=s", "seed=1", "--allow", "mine.Net")
    assert not user_code()
    assert qdot("train", "resume=s", "trainer.max_steps=6", "--allow", "mine.Net")[0] == 0
    assert [run.history[-1]["step"] for run in qdot_lightning.load_runs("s")] == [6, 6]
    assert qdot("train", "resume=s", "-m", *SMALL, "model=pooled,custom", CUSTOM[1], "seed=1")[0] == 2
    assert qdot("train", "resume=s", CUSTOM[1])[1].count("already finished") == 2


def test_a_sweep_of_release_1_resumes_by_its_directory(qdot, inline):
    shutil.copytree(FIXTURES / "v1/sweep", "s")
    shutil.rmtree("s/detector-markovian")
    status, stdout, _ = qdot("train", "resume=s")
    assert (status, stdout.count("already finished")) == (0, 1)
    assert metrics("s/detector-markovian")["loss"] == pytest.approx(
        metrics(FIXTURES / "v1/sweep/detector-markovian")["loss"], rel=1e-3
    )


@pytest.mark.parametrize(
    "word",
    [
        "+hydra.callbacks.a._target_=mine.Counter",
        "hydra.searchpath=[pkg://mine]",
        "+hydra.job.env_set.PYTHONPATH=s",
        "+callbacks.a={_target_:mine.Counter}",
        "detector.name=${oc.env:HOME}",
        "experiment=../../s/planted",
        "--config-dir=s",
    ],
)
def test_a_sweeps_stored_overrides_run_no_code(refuses, user_code, word):
    Path("s").mkdir()
    Path("s/sweep.yaml").write_text(
        yaml.safe_dump({"format_version": 2, "overrides": [*SMALL, "seed=0,1", word]})
    )
    refuses("can run code", "train", "resume=s")
    assert not user_code()


def test_an_experiment_file_sets_the_directory_the_mode_and_the_sweep(qdot):
    mine = experiment("out: runs/x_${now:%Y}\nhydra: {mode: MULTIRUN, sweeper: {params: {seed: '1,2'}}}")
    assert qdot("train", *mine, *SMALLEST)[0] == 0
    [sweep] = Path("runs").iterdir()
    assert re.fullmatch(r"x_\d{4}", sweep.name)
    assert [(row["job"], row["status"]) for row in rows(sweep / "summary.csv")] == [
        ("seed-1", "done"), ("seed-2", "done")
    ]  # fmt: skip
    assert qdot("train", *mine[:2], f"resume={sweep}")[1].count("already finished") == 2


@pytest.mark.parametrize("place", ["out", "hydra.run.dir"])
def test_chdir_moves_the_users_code_and_neither_the_run_nor_its_inputs(qdot, place):
    assert qdot("simulate", "n_traces=20", "data.duration_us=4")[0] == 0
    own = [*CUSTOM, "+callbacks.a._target_=mine.Counter", "data.store=traces.zarr", "hydra.job.chdir=true"]
    assert qdot("train", *SMALL, *own, f"{place}=runs/${{now:%Y}}")[0] == 0
    [run] = Path("runs").iterdir()
    assert run.name.isdigit()
    assert {"count-0.txt", "metrics.json"} <= {path.name for path in run.iterdir()}
    assert not list(run.glob("runs"))


def test_optuna_minimises_the_best_validation_loss_past_a_failed_trial(qdot):
    pytest.importorskip("optuna")
    search = ["hydra/sweeper=optuna", "hydra.sweeper.n_trials=4", "optimizer.lr=interval(-0.14,0.1)"]
    qdot("train", "-m", *SMALLEST, *search, "out=s")
    done = [row for row in rows("s/summary.csv") if row["status"] == "done"]
    assert 1 < len(done) < 4
    best = min(qdot_lightning.load_runs("s"), key=lambda run: min(r["figures"]["loss"] for r in run.history))
    found = yaml.safe_load(Path("s/optimization_results.yaml").read_text())
    assert found["best_params"] == {"optimizer.lr": best.config["optimizer"]["lr"]}
    assert found["best_value"] == min(row["figures"]["loss"] for row in best.history)
    assert qdot("train", "resume=s")[1].count("already finished") == len(done)


def test_compose_gives_what_a_run_stores_and_leaves_the_callers_hydra_alone(qdot):
    overrides = [*SMALL, f"detector={FIXTURES / 'v1/calibration.yaml'}"]
    with hydra.initialize(version_base="1.3"):
        theirs = GlobalHydra.instance().hydra
        config = qdot_lightning.compose(*overrides)
        assert GlobalHydra.instance().hydra is theirs
    assert qdot("train", *overrides, "out=a")[0] == 0
    assert qdot_lightning.load_runs("a")[0].config == config
    with pytest.raises(QdotError, match="did you mean seed"):
        qdot_lightning.compose("sead=1")


def test_a_plus_before_a_key_that_exists_is_explained(refuses):
    refuses("trainer.max_steps is a key already; drop the +", "train", "+trainer.max_steps=5")
    both = ["-m", "model=pooled,custom", "model._target_=mine.Net"]
    refuses("train the two apart", "train", *both, "+model.hidden=8")


def test_a_resumed_sweep_asks_for_all_its_classes_at_once(refuses):
    Path("sweep").mkdir()
    words = ["seed=1,2", "model=custom", "++model._target_=mine.Net", "++callbacks.a._target_=mine.Mine"]
    Path("sweep/sweep.yaml").write_text(f"format_version: 2\noverrides: {words}")
    refuses("add --allow mine.Net --allow mine.Mine", "train", "resume=sweep")


def test_a_run_is_not_lengthened_past_its_schedulers_end_and_an_interrupted_one_lists_its_classes(
    qdot, refuses, monkeypatch
):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    cosine = "torch.optim.lr_scheduler.CosineAnnealingLR"
    monkeypatch.setattr("qdot_lightning.jobs.run.reference_scores", interrupt)
    status, _, stderr = qdot("train", *SMALL, *CUSTOM, f"+scheduler={{_target_:{cosine},T_max:4}}", "out=a")
    both = f"--allow mine.Net --allow {cosine}"
    assert (status, stderr.splitlines()[-1]) == (130, f"interrupted; go on with: qdot train resume=a {both}")
    refuses(both, "train", "resume=a")
    stored = Path("a/config.yaml").read_bytes()
    refuses("with init=a", "train", "resume=a", "trainer.max_steps=8", *both.split())
    assert Path("a/config.yaml").read_bytes() == stored
