"""This module runs one training in a process of its own.

A fresh process for each job leaks no state into the next and cannot take a sweep down with it. It is also
what lets a sweep use DDP: Lightning starts the other ranks by running the job's command again, and that
command knows nothing of the sweep.
"""

import json
import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from qdot_lightning.errors import QdotError

_GRACE_S = 5  # A process that has been asked to end is killed after this many seconds.
# Without these variables, glibc would hand every freed activation back to the system, and fault it in again on
# the next step.
ALLOCATOR = {"MALLOC_MMAP_THRESHOLD_": str(2**25), "MALLOC_TRIM_THRESHOLD_": str(2**29)}


class Crashed(QdotError):
    """The training's process ended without saying why, or with a traceback of its own."""


class Terminated(Crashed):
    """The training's process got SIGTERM from elsewhere, as when SLURM cancels a job. Nothing is wrong with the run."""


@dataclass(frozen=True)
class JobSpec:
    """A `JobSpec` describes one training. It holds the arguments of `run.train` as plain data."""

    config: dict[str, Any]
    folder: str
    work_in_folder: bool


def stop(process: subprocess.Popen[Any]) -> None:
    """Ask a process to end, and kill it if it has not ended in time."""
    process.terminate()
    with suppress(subprocess.TimeoutExpired):
        process.wait(_GRACE_S)
    process.kill()


def run_child(spec: JobSpec, env: Mapping[str, str], check_others: Callable[[], None] = lambda: None) -> None:
    """Train in a child process with the environment `env`, and wait for it to end.

    A `QdotError` in the child is raised again here. `check_others` is called twice a second meanwhile, and can end the
    training by raising an error.
    """
    with tempfile.TemporaryDirectory(prefix="qdot-", ignore_cleanup_errors=True) as scratch:
        file = Path(scratch, "job_spec.json")
        job = asdict(spec) | {"launcher": os.getpid(), "home": str(Path.cwd())}
        file.write_text(json.dumps(job), encoding="utf-8")
        command = [sys.executable, "-m", "qdot_lightning.jobs.process", str(file)]
        # With a safe path, no file in the working directory can stand in for a module of ours or of Python's.
        with subprocess.Popen(command, env={**ALLOCATOR, **env, "PYTHONSAFEPATH": "1"}) as process:
            try:
                while process.returncode is None:
                    check_others()
                    with suppress(subprocess.TimeoutExpired):
                        process.wait(0.5)
            finally:
                stop(process)
        for message in Path(scratch).glob("*.error"):
            raise QdotError(message.read_text(encoding="utf-8"))
    if process.returncode in (128 + signal.SIGTERM, -signal.SIGTERM):
        raise Terminated("the training process was stopped by SIGTERM")
    if process.returncode:
        raise Crashed(f"the training process ended with status {process.returncode}")
