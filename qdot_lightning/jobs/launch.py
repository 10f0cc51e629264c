"""Starting trainings in processes of their own.

A fresh process for each job leaks no state into the next and cannot take a sweep down with it. It is also
what lets a sweep use DDP: Lightning starts the other ranks by running the job's command again, and that
command knows nothing of the sweep.
"""

import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qdot_lightning.errors import QdotError
from qdot_lightning.training import rundir

if TYPE_CHECKING:
    from qdot_lightning.data.settings import Settings

_GRACE_S = 5
_RANK_VARIABLES = ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID")  # where a cluster starts every rank
# glibc would hand every freed activation back to the system, and fault it in again on the next step.
ALLOCATOR = {"MALLOC_MMAP_THRESHOLD_": str(2**25), "MALLOC_TRIM_THRESHOLD_": str(2**29)}


@contextmanager
def new_directory(given: str | None, prefix: str = "") -> Iterator[Path]:
    """`given`, or a directory under runs/ that nobody else has. If we made it and it stays empty, it goes."""
    stamp = prefix + time.strftime("%Y-%m-%d_%H-%M-%S")
    for attempt in itertools.count():
        folder = Path(given) if given else Path("runs", f"{stamp}_{attempt}" if attempt else stamp)
        made = [path for path in (folder, *folder.parents) if not path.exists()]
        try:
            folder.mkdir(parents=True, exist_ok=bool(given))
            break
        except OSError as error:
            if given or not folder.is_dir():
                raise QdotError(f"{folder} cannot be made ({error.strerror}); choose another out=") from error
    try:
        yield folder
    finally:
        with suppress(OSError):
            for path in made:
                path.rmdir()


def run_job(settings: "Settings", folder: Path, resume: bool) -> int:
    """Train in a child process and return its exit status. Its QdotError is raised here."""
    leads = all(os.environ.get(name, "0") == "0" for name in _RANK_VARIABLES)
    if leads and not resume:
        rundir.require_unused(folder)
    # The config is written before torch is imported, so that a run killed in its first seconds can resume.
    fresh = leads and not (folder / rundir.CONFIG).exists()
    if fresh:
        rundir.write_config(folder, settings.config)
    print(f"training in {folder}: {settings.label}", flush=True)
    try:
        return _run_child(settings.config, folder)
    except QdotError:
        if fresh and not (folder / "checkpoints").exists():  # refused at the start, so nothing to resume
            (folder / rundir.CONFIG).unlink()
        raise


def _run_child(config: dict[str, Any], folder: Path) -> int:
    with tempfile.TemporaryDirectory(prefix="qdot-") as scratch:
        order = Path(scratch, "job.json")
        order.write_text(json.dumps({"config": config, "folder": str(folder)}))
        command = [sys.executable, "-m", "qdot_lightning.jobs.process", str(order)]
        # Every rank watches this pipe and ends when it closes, so that not even SIGKILL leaves one behind.
        with subprocess.Popen(command, stdin=subprocess.PIPE, env=ALLOCATOR | os.environ) as process:
            try:
                status = process.wait()
            except KeyboardInterrupt:
                process.terminate()
                with suppress(subprocess.TimeoutExpired):
                    process.wait(_GRACE_S)
                raise
        for message in Path(scratch).glob("*.error"):
            raise QdotError(message.read_text(encoding="utf-8"))
    return status


def train(*overrides: str, out: str | Path | None = None, multirun: bool = False) -> list[rundir.Run]:
    """Run `qdot train` with these overrides, such as "data.duration_us=200", and return its runs."""
    resumed = [
        override.partition("=")[2] for override in overrides if override.startswith(("resume=", "out="))
    ]
    with new_directory(str(out) if out else next(iter(resumed), None)) as folder:
        command = [
            sys.executable,
            "-m",
            "qdot_lightning",
            "train",
            *["-m"] * multirun,
            *overrides,
            f"out={folder}",
        ]
        with subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, encoding="utf-8"
        ) as process:
            assert process.stdout is not None
            errors = []
            for line in process.stdout:  # through Python, so that a notebook shows it
                print(line, end="")
                errors += [line.removeprefix("error: ").strip()] * line.startswith("error: ")
    if process.returncode:
        raise QdotError(errors[0] if errors else f"qdot train ended with status {process.returncode}")
    return rundir.load_runs(folder)
