"""SLURM by its variables, and the real torchrun, all on loopback."""

import os
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
from support import QDOT_TRAIN, config, free_port, metrics, rows, tiny, weights

from qdot_lightning import QdotError
from qdot_lightning.jobs.cluster import Task, requeue
from qdot_lightning.jobs.run import train

pytestmark = pytest.mark.posix
DDP = tiny("trainer=ddp_cpu")


def slurm(tasks, rank=0, nodes=1, step=True):
    per_node = tasks // nodes
    values = {"JOB_ID": 7, "NTASKS": tasks, "NNODES": nodes, "PROCID": rank, "NODELIST": "127.0.0.1"}
    values |= {"NODEID": rank // per_node, "LOCALID": rank % per_node} | ({"STEP_ID": 0} if step else {})
    return {f"SLURM_{name}": str(value) for name, value in values.items()} | {"ENVIRONMENT": "BATCH"}


def together(variables, *overrides, others_after="."):
    """Run the command once for each set of variables; gives each one's status and stderr."""
    shared, tasks = os.environ | {"MASTER_PORT": free_port()}, []
    for own in variables:
        while tasks and tasks[0].poll() is None and not Path(others_after).exists():
            time.sleep(0.05)
        command = [*QDOT_TRAIN, *overrides]
        tasks.append(subprocess.Popen(command, env=shared | own, stderr=subprocess.PIPE, text=True))
    try:
        texts = [task.communicate(timeout=240)[1] for task in tasks]
    finally:
        for task in tasks:
            task.kill()
    return [task.returncode for task in tasks], texts


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    folder = tmp_path_factory.mktemp("alone")
    train(config(*tiny()), folder)
    return folder


def assert_two_ranks_match_one(run, alone):
    assert (metrics(run)["hardware"]["ranks"], metrics(run)["n_traces"]) == (2, 21)
    torch.testing.assert_close(weights(run), weights(alone), atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("variables", "devices", "nodes", "expected"),
    [
        (slurm(1), 2, 1, (1, 1)),
        (slurm(4, step=False), 1, 1, (1, 1)),
        (slurm(2, step=False) | {"SLURM_NTASKS_PER_NODE": "2"}, 2, 1, (1, 1)),
        (slurm(4) | {"SLURM_STEP_ID": "4294967290"}, 1, 1, (1, 1)),
        (slurm(2, nodes=2), 4, 2, (2, 1)),
        (slurm(8, nodes=2), "auto", 2, (2, 4)),
        (slurm(4), 1, 1, "set trainer.devices=4 trainer.num_nodes=1"),
        (slurm(4, nodes=2), 4, 1, "set trainer.devices=2 trainer.num_nodes=2"),
        (slurm(4) | {"SLURM_STEP_TASKS_PER_NODE": "3,1"}, 2, 2, "unequal"),
    ],
)
def test_tasks_are_one_a_device_or_one_a_node(variables, devices, nodes, expected, monkeypatch):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    trainer = {"devices": devices, "num_nodes": nodes}
    if isinstance(expected, str):
        with pytest.raises(QdotError, match=expected):
            Task.of_this_process().layout(trainer)
    else:
        assert Task.of_this_process().layout(trainer) == expected


@pytest.mark.parametrize(("array", "job"), [({}, "7"), ({"JOB_ID": "7", "TASK_ID": "0"}, "7_0")])
def test_a_task_that_has_its_arrays_id_requeues_only_itself(array, job, monkeypatch):
    asked = []
    monkeypatch.setattr(subprocess, "run", lambda command, **_: asked.append(command))
    os.environ.update(slurm(1) | {f"SLURM_ARRAY_{name}": value for name, value in array.items()})
    requeue()
    assert asked == [["scontrol", "requeue", job]]


@pytest.mark.slow
def test_submitits_one_slurm_task_runs_both_devices_with_early_stopping_and_checkpoints(user_code):
    callbacks = ["callbacks=early_stopping", "callbacks.early_stopping.patience=1", "logger=tensorboard"]
    callbacks += ["callbacks.early_stopping.min_delta=9", "+callbacks.a._target_=mine.Counter"]
    callbacks += [
        "+callbacks.top={_target_:pytorch_lightning.callbacks.ModelCheckpoint,monitor:validation/loss}"
    ]
    variables = slurm(1) | {"SLURM_NTASKS_PER_NODE": "1"}
    statuses, texts = together([variables], "-m", *DDP, *callbacks, "hydra/launcher=submitit_local", "out=s")
    assert statuses == [0], texts
    assert metrics("s/job")["hardware"]["ranks"] == 2
    assert [row["step"] for row in rows("s/job/curves.csv")] == ["4", "8"]
    assert [Path(f"count-{rank}.txt").read_text() for rank in (0, 1)] == [str(8 * 5), str(8 * 4)]
    assert len(list(Path("s/job/checkpoints/top").iterdir())) == 1


@pytest.mark.slow
def test_sruns_tasks_share_one_new_directory(alone):
    statuses, texts = together([slurm(2, rank) for rank in (1, 0)], *DDP)
    assert statuses == [0, 0], texts
    [run] = Path("runs").iterdir()
    assert_two_ranks_match_one(run, alone)


@pytest.mark.slow
def test_a_torchrun_sweep_runs_each_job_once_on_both_ranks(alone):
    torchrun = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
    ]
    command = [*torchrun, f"--master-port={free_port()}", *QDOT_TRAIN[1:], "-m", *DDP, "seed=1,0", "out=s"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("training in") == 2
    assert_two_ranks_match_one("s/seed-0", alone)


@pytest.mark.slow
def test_a_node_that_is_started_late_and_by_hand_joins_a_sweep(alone):
    overrides = tiny("trainer=multinode", "trainer.accelerator=cpu", "trainer.devices=1")
    nodes = [{"NODE_RANK": node} for node in "01"]
    statuses, texts = together(nodes, "-m", *overrides, "out=s", others_after="s/job/config.yaml")
    assert statuses == [0, 0], texts
    assert_two_ranks_match_one("s/job", alone)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "overrides"),
    [
        ("set trainer.devices=2", tiny()),
        ("no such scratch disk", [*DDP, "+callbacks.a._target_=mine.FailsOnRankOne"]),
    ],
)
def test_a_refusal_on_one_task_ends_all_with_one_line(words, overrides, user_code):
    statuses, texts = together([slurm(2, rank) for rank in (0, 1)], *overrides)
    assert statuses == [2, 2], texts
    assert all(words in text.splitlines()[-1] and "Traceback" not in text for text in texts), texts


@pytest.mark.slow
def test_a_plain_trainer_with_two_ranks_matches_one(alone):
    Path("script.py").write_text(
        "import pytorch_lightning as pl, qdot_lightning as qdot\n"
        f"config = qdot.compose(*{tiny()})\n"
        "trainer = pl.Trainer(accelerator='cpu', devices=2, max_steps=12, callbacks=[qdot.Curves('a')])\n"
        "trainer.fit(qdot.EstimatorModule(config), qdot.TraceDataModule(config))\n"
        "trainer.save_checkpoint('a/checkpoints/last.ckpt')\n"
    )
    subprocess.run([sys.executable, "script.py"], check=True, timeout=240)
    torch.testing.assert_close(weights("a"), weights(alone), atol=1e-3, rtol=0)
    assert [row["n_traces"] for row in rows("a/curves.csv")] == ["11"] * 3
