"""Real processes, real signals."""

import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
import torch
from support import metrics, rows, tiny, weights

from qdot_lightning import load_checkpoint, train

pytestmark = [pytest.mark.posix, pytest.mark.slow]
OVERRIDES = tiny("trainer.max_steps=90", "trainer.validate_every=10")


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return train(*OVERRIDES, out=tmp_path_factory.mktemp("unbroken"))[0].path


def interrupt(overrides, ready, send, place="out=run"):
    """Start a run, call `send` with its process once `ready()`, and wait until none of its processes is left."""
    command = [sys.executable, "-m", "qdot_lightning", "train", *overrides, place]
    # A shell has its background jobs ignore Ctrl-C, and their children would inherit that.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True, start_new_session=True)
    signal.signal(signal.SIGINT, inherited)
    with process:
        while True:
            assert process.poll() is None, process.stderr.read()
            if ready():  # freeze it and look again, so that the signal meets that very moment
                os.killpg(process.pid, signal.SIGSTOP)
                if ready():
                    break
                os.killpg(process.pid, signal.SIGCONT)
            time.sleep(0.0005)
        # W&B's own service outlives its client for a moment.
        family = [p for p in psutil.Process(process.pid).children(recursive=True) if "wandb" not in p.name()]
        send(process)
        os.killpg(process.pid, signal.SIGCONT)
        stderr = process.communicate(timeout=120)[1]
    assert not [p for p in psutil.wait_procs(family, timeout=0.5)[1] if p.status() != psutil.STATUS_ZOMBIE]
    assert not Path("run/metrics.json").exists()
    return stderr


def saved():
    return Path("run/checkpoints/last.ckpt").exists()


def saving():
    return saved() and Path("run/checkpoints/.last.ckpt.partial").exists()


CASES = {
    "Ctrl-C": (saved, lambda process: os.killpg(process.pid, signal.SIGINT), 0),
    "Ctrl-C with workers": (saved, lambda process: os.killpg(process.pid, signal.SIGINT), 2),
    "SIGTERM": (saved, subprocess.Popen.terminate, 0),
    "SIGKILL with workers": (saved, subprocess.Popen.kill, 2),
    "SIGKILL mid-save": (saving, lambda process: os.killpg(process.pid, signal.SIGKILL), 0),
    "SIGKILL before any save": (Path("run/config.yaml").exists, subprocess.Popen.kill, 0),
}


@pytest.mark.parametrize("case", CASES)
def test_a_resumed_run_ends_with_the_weights_and_curves_of_an_unbroken_one(case, unbroken, qdot):
    ready, send, workers = CASES[case]
    stderr = interrupt([*OVERRIDES, f"data.num_workers={workers}"], ready, send)
    assert "Traceback" not in stderr
    assert "KILL" in case or "resume=run" in stderr
    assert not saved() or load_checkpoint("run/checkpoints/last.ckpt").step < 90
    assert qdot("train", "resume=run")[0] == 0
    torch.testing.assert_close(weights("run"), weights(unbroken), atol=0, rtol=0)
    assert rows("run/curves.csv") == rows(unbroken / "curves.csv")
    assert rows("run/distances.csv") == rows(unbroken / "distances.csv")


def test_one_command_survives_slurms_warning_and_its_requeue(unbroken, qdot, monkeypatch):
    Path("bin").mkdir()
    Path("bin/scontrol").write_text('#!/bin/sh\necho "$@" > asked.txt\n')
    Path("bin/scontrol").chmod(0o755)
    monkeypatch.setenv("PATH", str(Path("bin").absolute()), prepend=os.pathsep)
    for name, value in {
        "JOB_ID": 77,
        "NTASKS": 1,
        "PROCID": 0,
        "LOCALID": 0,
        "NODEID": 0,
        "STEP_ID": 0,
    }.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    stderr = interrupt(OVERRIDES, saved, lambda process: os.killpg(process.pid, signal.SIGUSR1), "resume=run")
    assert "Traceback" not in stderr
    assert Path("asked.txt").read_text() == "requeue 77\n"
    assert not list(Path().rglob("hpc_ckpt*"))
    for folder in (".", "run"):  # as Lightning's own requeue leaves them; neither may be loaded
        shutil.copy("run/checkpoints/last.ckpt", f"{folder}/hpc_ckpt_1.ckpt")
    assert qdot("train", *OVERRIDES, "resume=run")[0] == 0
    torch.testing.assert_close(weights("run"), weights(unbroken), atol=0, rtol=0)
    assert metrics("run")["loss"] == metrics(unbroken)["loss"]


def test_two_killed_ranks_resume_exactly_and_keep_their_wandb_run(qdot):
    overrides = tiny(*OVERRIDES, "trainer=ddp_cpu")
    interrupt([*overrides, "logger=wandb"], saved, subprocess.Popen.kill)
    assert qdot("train", "resume=run")[0] == 0
    assert qdot("train", *overrides, "out=unbroken")[0] == 0
    torch.testing.assert_close(weights("run"), weights("unbroken"), atol=0, rtol=0)
    assert [path.name for path in Path("run/wandb").glob("offline-run-*/*.wandb")] == 2 * [
        f"run-{Path('run/wandb-id.txt').read_text()}.wandb"
    ]


@pytest.mark.parametrize("trainer", ["cpu", "ddp_cpu"])
def test_a_write_that_the_system_refuses_is_one_clear_line(trainer):
    limited = ["bash", "-c", 'ulimit -f 100; exec "$@"', "-", sys.executable, "-m", "qdot_lightning", "train"]
    train(*tiny(), out="warm")  # so that Numba has nothing left to write
    done = subprocess.run([*limited, *tiny(f"trainer={trainer}"), "out=run"], capture_output=True, text=True)
    assert done.returncode == 2
    assert "best.ckpt cannot be written (File too large)" in done.stderr.splitlines()[-1]
    assert "Traceback" not in done.stderr
