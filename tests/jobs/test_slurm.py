"""A real SLURM with two nodes, which `make test-slurm` starts for these tests."""

import os
import re
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
import yaml
from support import QDOT_TRAIN, config, metrics, rows, tiny, weights

from qdot_lightning.jobs.run import train

CLUSTER = os.environ.get("QDOT_TEST_SLURM_CONF")
pytestmark = [pytest.mark.slurm, pytest.mark.skipif(not CLUSTER, reason="run make test-slurm")]
MANUAL = Path(__file__).parents[2] / "docs/how-to/sweeps.md"
ALLOW = "--allow=slow.Stall"
STALLING = tiny("+callbacks.stall._target_=slow.Stall")
SUBMITIT = ["-m", *STALLING, "hydra/launcher=submitit_slurm", "out=s"]
STALL = '''
import os, time
from pathlib import Path
import pytorch_lightning as pl

class Stall(pl.Callback):
    """Outlasts any time limit, between two validations, until the file go-SEED exists or the job is requeued."""

    def on_train_batch_start(self, trainer, module, *_):
        seed = module.settings.seed
        if trainer.global_step == 6 and "SLURM_RESTART_COUNT" not in os.environ:
            Path(f"stalled-{seed}").touch()
            while not Path(f"go-{seed}").exists():
                time.sleep(0.1)
'''


def slurm(*command):
    return subprocess.run(command, check=True, capture_output=True, text=True, timeout=60).stdout.strip()


def queue(*options):
    return slurm("squeue", "--noheader", "--array", "--format=%i", *options).split()


def ending(job):
    """Return a job's state, and how often it was requeued."""
    text = slurm("scontrol", "show", "job", job)
    return re.search(r"JobState=(\w+)", text)[1], int(re.search(r"Restarts=(\d+)", text)[1])


def until(condition):
    deadline = time.monotonic() + 400
    while not condition():
        assert time.monotonic() < deadline, [path.read_text() for path in Path().rglob("*.out")]
        time.sleep(0.5)


def stalled(*seeds):
    until(lambda: all(Path(f"stalled-{seed}").exists() for seed in seeds))


@pytest.fixture(autouse=True)
def cluster(monkeypatch):
    monkeypatch.setenv("SLURM_CONF", CLUSTER)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.delenv("MASTER_ADDR")
    Path("slow.py").write_text(STALL)
    yield
    slurm("scancel", "--me")
    until(lambda: not queue())


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    train(config(*tiny()), folder)
    return weights(folder)


@pytest.fixture
def start():
    """Start `qdot train` as a shell starts its foreground job."""
    started = []

    def run(*arguments):
        inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        started.append(subprocess.Popen([*QDOT_TRAIN, *arguments], start_new_session=True, **pipes))
        signal.signal(signal.SIGINT, inherited)
        return started[-1]

    yield run
    for process in started:
        with process:
            process.kill()


def finish(process, status):
    stdout, stderr = process.communicate(timeout=400)
    assert process.returncode == status and "Traceback" not in stderr, stderr
    return stdout, stderr


def submit(starter, overrides, *options):
    """Submit the manual's batch script that runs `starter qdot train`, for CPUs and with further overrides."""
    scripts = re.findall(r"```text\n(#!/bin/bash\n.*?)\n```", MANUAL.read_text(encoding="utf-8"), re.DOTALL)
    [script] = [each for each in scripts if f"\n{starter} qdot train" in each]
    Path("job.sh").write_text(re.sub(r" --gpus\S+| trainer\S+", "", script) + f" {overrides}\n")
    return slurm("sbatch", "--parsable", *options, "job.sh")


def test_a_script_with_no_srun_is_requeued_at_its_time_limit(unbroken):
    job = submit("exec", shlex.join(STALLING), "--time=2")
    until(lambda: not queue())
    state, restarts = ending(job)
    assert state == "COMPLETED" and restarts >= 1
    torch.testing.assert_close(weights("runs/big"), unbroken, atol=0, rtol=0)


def test_two_nodes_under_srun_are_requeued(unbroken):
    overrides = tiny(*STALLING, "trainer=multinode", "trainer.accelerator=cpu", "trainer.devices=1")
    job = submit("srun", shlex.join(overrides), "--ntasks-per-node=1")
    stalled(0)
    slurm("scancel", "--signal=USR1", job)
    until(lambda: not queue())
    assert (ending(job), metrics("runs/big")["hardware"]["ranks"]) == (("COMPLETED", 1), 2)
    torch.testing.assert_close(weights("runs/big"), unbroken, atol=1e-3, rtol=0)


def test_the_last_task_of_an_array_requeues_itself_alone(unbroken):
    own = "seed=$((2 - SLURM_ARRAY_TASK_ID)) resume=task-$SLURM_ARRAY_TASK_ID"
    Path("go-2").touch()
    array = submit("exec", f"{shlex.join(STALLING)} {own}", "--array=0-2")
    stalled(0, 1)
    until(lambda: f"{array}_0" not in queue())
    slurm("scancel", "--batch", "--signal=USR1", f"{array}_2")
    until(lambda: f"{array}_2" not in queue())
    Path("go-1").touch()
    until(lambda: not queue())
    assert [ending(f"{array}_{task}") for task in range(3)] == [("COMPLETED", n) for n in (0, 0, 1)]
    torch.testing.assert_close(weights("task-2"), unbroken, atol=0, rtol=0)


def test_a_submitit_timeout_is_one_line_and_a_summary_and_the_sweep_resumes(start, unbroken):
    Path("go-1").touch()
    sweep = start(*SUBMITIT, "seed=0,1", "hydra.launcher.timeout_min=5")
    stalled(0)
    slurm("scancel", "--signal=USR2", min(queue()))
    stdout, stderr = finish(sweep, 2)
    [error] = [line for line in stderr.splitlines() if line.startswith("error: ")]
    assert "seed-0" in error and "hydra.launcher.max_num_timeout" in error and "summary.csv" in stdout
    assert [row["status"] for row in rows("s/summary.csv")] == ["failed", "done"]
    Path("go-0").touch()
    finish(start("resume=s", ALLOW), 0)
    torch.testing.assert_close(weights("s/seed-0"), unbroken, atol=0, rtol=0)


def test_max_num_timeout_requeues_a_submitit_job(start, unbroken):
    sweep = start(*SUBMITIT, "hydra.launcher.timeout_min=5", "hydra.launcher.max_num_timeout=1")
    stalled(0)
    [job] = queue()
    slurm("scancel", "--signal=USR2", job)
    finish(sweep, 0)
    assert ending(job)[1] == 1
    torch.testing.assert_close(weights("s/job"), unbroken, atol=0, rtol=0)


def test_an_optuna_search_goes_on_after_a_timeout(start):
    search = ["hydra/sweeper=optuna", "hydra.sweeper.n_trials=2", "hydra.sweeper.n_jobs=1"]
    sweep = start(*SUBMITIT, *search, "optimizer.lr=interval(0.003,0.05)", "hydra.launcher.timeout_min=5")
    stalled(0)
    slurm("scancel", "--signal=USR2", *queue())
    until(lambda: sweep.poll() is not None or len(list(Path("s").glob("*/config.yaml"))) == 2)
    Path("go-0").touch()
    finish(sweep, 2)
    losses = {row["status"]: row["validation_loss"] for row in rows("s/summary.csv")}
    best = yaml.safe_load(Path("s/optimization_results.yaml").read_text())["best_value"]
    assert losses == {"failed": "", "done": str(best)}


def test_ctrl_c_cancels_running_and_waiting_jobs_so_that_the_sweep_resumes_at_once(start, unbroken):
    sweep = start(*SUBMITIT, "seed=0,1", "hydra.launcher.array_parallelism=1")
    stalled(0)
    assert len(queue()) == 2
    os.killpg(sweep.pid, signal.SIGINT)
    assert "qdot train resume=s" in finish(sweep, 130)[1]
    assert queue() == []
    assert [row["status"] for row in rows("s/summary.csv")] == ["unfinished"]
    for seed in (0, 1):
        Path(f"go-{seed}").touch()
    finish(start("resume=s", ALLOW), 0)
    assert [row["status"] for row in rows("s/summary.csv")] == ["done", "done"]
    torch.testing.assert_close(weights("s/seed-0"), unbroken, atol=0, rtol=0)


def test_a_submission_that_slurm_refuses_is_one_line(refuses):
    refuses("invalid partition", "train", *SUBMITIT, "hydra.launcher.partition=none")
