"""This module reads what srun or torchrun says about this process, and asks SLURM to requeue or cancel jobs."""

import os
import subprocess
import sys
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from qdot_lightning.errors import QdotError

# A training's process does not get these variables, since Lightning would act on them itself: it would requeue, load
# any hpc_ckpt_N.ckpt, or wait for ranks in vain.
_HIDDEN = ("SLURM_NTASKS", "SLURM_PROCID", "RANK", "LOCAL_RANK", "GROUP_RANK", "NODE_RANK", "WORLD_SIZE")
_OWN_STEPS = 2**32 - 16  # The step ids from here on belong to SLURM's own steps, and not to srun's.
# Unless MASTER_PORT is set, the ids of the job and the step pick one of these, so that jobs on one node keep apart.
_PORTS = range(15_000, 30_000)
_CANCEL_S = 90  # A cancelled job gets this many seconds to end. By default SLURM kills it after 30.


def _number(*names: str) -> int | None:
    """Return the value of the first of these environment variables that is set, or None if none is."""
    for name in names:
        if text := os.environ.get(name):
            if not text.isdecimal():
                raise QdotError(
                    f"the variable {name} must be a whole number, got {text!r}; correct or unset it"
                )
            return int(text)
    return None


def _under_srun() -> bool:
    """Return whether srun started this process.

    A batch script or an interactive shell has SLURM's variables too, but no other task runs beside it.
    """
    env = os.environ
    if "SLURM_PROCID" not in env or "SLURM_PTY_PORT" in env:
        return False
    if (step := _number("SLURM_STEP_ID")) is not None:
        return step < _OWN_STEPS
    return "SLURM_NTASKS_PER_NODE" in env and env.get("ENVIRONMENT") != "BATCH"


@dataclass(frozen=True)
class Task:
    """A `Task` is one of the `count` copies of the command that run on `nodes` machines.

    `node` numbers its machine, and `local_rank` numbers it among the tasks there. A field is None where the environment
    does not say, so that only the config can tell.
    """

    node: int = 0
    local_rank: int | None = None
    count: int | None = None
    nodes: int | None = None

    @classmethod
    def of_this_process(cls) -> "Task":
        if {"RANK", "LOCAL_RANK", "NODE_RANK"} & set(os.environ):
            local_rank, per_node = _number("LOCAL_RANK"), _number("LOCAL_WORLD_SIZE")
            # With no local rank, each task is a node.
            node = _number("NODE_RANK", "GROUP_RANK" if local_rank is not None else "RANK") or 0
            count = _number("WORLD_SIZE") if "RANK" in os.environ else None
            return cls(node, local_rank, count, count // per_node if count and per_node else None)
        if _under_srun():
            if "," in (spread := os.environ.get("SLURM_STEP_TASKS_PER_NODE", "")):
                raise QdotError(f"the nodes have unequal numbers of tasks ({spread}); use --ntasks-per-node")
            count, nodes = _number("SLURM_NTASKS"), _number("SLURM_STEP_NUM_NODES", "SLURM_NNODES")
            return cls(_number("SLURM_NODEID") or 0, _number("SLURM_LOCALID"), count, nodes)
        return cls()

    @property
    def leads(self) -> bool:
        """Return whether this is the first task, which runs Hydra and hands each training to the others."""
        return not (self.node or self.local_rank)

    def layout(self, trainer: Mapping[str, Any]) -> tuple[int, int]:
        """Return the number of nodes and the number of tasks on each, or refuse a `trainer` config that does not suit.

        A node has either one task for each device, or a single task that itself starts a rank for each device.
        """
        nodes, devices = trainer["num_nodes"], trainer["devices"]
        devices = len(devices) if isinstance(devices, list) else None if devices in ("auto", -1) else devices
        if self.count is None:
            if nodes > 1 and "MASTER_PORT" not in os.environ:
                raise QdotError(
                    f"trainer.num_nodes={nodes} needs a command on each; start it with srun or torchrun"
                )
            return nodes, 1 if self.local_rank is None else devices or 1
        per_node, left_over = divmod(self.count, nodes)
        suits_nodes = not left_over and self.nodes in (None, nodes)
        suits_devices = not devices or per_node in (1, devices)
        if not (suits_nodes and suits_devices):
            given = self.nodes or 1
            raise QdotError(
                f"{self.count} tasks on {given} node(s) do not suit trainer.devices={trainer['devices']} and "
                f"trainer.num_nodes={nodes}; set trainer.devices={self.count // given} trainer.num_nodes={given}, "
                "or start one task on each node"
            )
        return nodes, per_node

    def environment(self, per_node: int = 1, port: int | None = None) -> dict[str, str]:
        """Return the environment of a training's process. The ranks that other tasks start meet it at `port`."""
        env = {k: v for k, v in os.environ.items() if k not in _HIDDEN and not k.startswith("TORCHELASTIC_")}
        if "TORCHELASTIC_RUN_ID" in os.environ:  # torchrun itself listens on MASTER_PORT.
            env.pop("MASTER_PORT", None)
        if port is not None:
            env.update(MASTER_ADDR=self.meeting_place()[0], MASTER_PORT=str(port), NODE_RANK=str(self.node))
        if per_node > 1:
            env["LOCAL_RANK"] = str(self.local_rank)
        return env

    def meeting_place(self) -> tuple[str, int]:
        """Return the first task's host, and the port there at which the tasks meet."""
        host = os.environ.get("MASTER_ADDR")
        names = os.environ.get("SLURM_STEP_NODELIST") or os.environ.get("SLURM_NODELIST")
        if not host and names and self.nodes != 1:
            from lightning_fabric.plugins.environments import SLURMEnvironment

            host = SLURMEnvironment.resolve_root_node_address(names)
        job, step = _number("SLURM_JOB_ID") or 0, _number("SLURM_STEP_ID") or 0
        return host or "127.0.0.1", _number("MASTER_PORT") or _PORTS[(16 * job + step) % len(_PORTS)]


def requeue() -> None:
    """Ask SLURM to run this job again. Outside a SLURM job, do nothing."""
    # The last task of an array has the array's own SLURM_JOB_ID, which to scontrol means all of its tasks.
    array, task = os.environ.get("SLURM_ARRAY_JOB_ID"), os.environ.get("SLURM_ARRAY_TASK_ID")
    if job := f"{array}_{task}" if array and task else os.environ.get("SLURM_JOB_ID"):
        try:
            subprocess.run(["scontrol", "requeue", job], check=True, timeout=60)
        except (OSError, subprocess.SubprocessError) as error:
            print(f"job {job} could not be requeued ({error}); submit it again", file=sys.stderr)


def cancel(jobs: Iterable[str]) -> None:
    """Cancel these SLURM jobs with the arrays that they belong to, and wait until they have left the queue."""
    # An array goes at once, since each task that ended by itself would make room for the next to start.
    ids = sorted({job.partition("_")[0] for job in jobs})
    names = " ".join(ids)
    print(f"cancelling SLURM job {names}", file=sys.stderr, flush=True)
    deadline = time.monotonic() + _CANCEL_S
    try:
        subprocess.run(["scancel", "--quiet", *ids], check=True, timeout=60)
        # squeue fails, and prints no row, once SLURM has forgotten a job.
        query = ["squeue", "--noheader", "-j", ",".join(ids)]
        while subprocess.run(query, capture_output=True, timeout=60).stdout.strip():
            if time.monotonic() > deadline:
                print(f"job {names} is still ending; let it leave squeue before you go on", file=sys.stderr)
                return
            time.sleep(1)
    except (OSError, subprocess.SubprocessError) as error:
        print(f"job {names} may still run ({error}); run scancel {names} before you go on", file=sys.stderr)
