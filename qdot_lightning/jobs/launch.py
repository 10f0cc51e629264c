"""This module gives a training its directory, and starts it."""

import itertools
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from qdot_lightning.data.settings import Settings
from qdot_lightning.errors import QdotError
from qdot_lightning.files import require_local
from qdot_lightning.jobs.child import Crashed, JobSpec
from qdot_lightning.jobs.task_group import TaskGroup
from qdot_lightning.training import rundir


@contextmanager
def new_directory(given: str | None, prefix: str = "") -> Iterator[Path]:
    """Yield the directory `given`, or else a new one under runs/ that no other command has.

    A directory that was made here is removed again if it stays empty.
    """
    stamp = prefix + time.strftime("%Y-%m-%d_%H-%M-%S")
    for attempt in itertools.count():
        folder = Path(given) if given else Path("runs", f"{stamp}_{attempt}" if attempt else stamp)
        require_local(folder)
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


def run_job(group: TaskGroup, settings: Settings, folder: Path, work_in_folder: bool) -> None:
    """Train in a child process of each task."""
    group.task.layout(settings.config["trainer"])
    # The config is written before torch is imported, so that a run killed in its first seconds can resume.
    fresh = not (folder / rundir.CONFIG).exists()
    if fresh:
        rundir.write_config(folder, settings.config)
    print(f"training in {folder}: {settings.label}", flush=True)
    try:
        group.run(JobSpec(settings.config, str(folder.absolute()), work_in_folder))
    except QdotError as error:
        # A training that was refused at its start leaves nothing to resume, so its config is removed.
        bare = {path.name for path in folder.iterdir()} <= {rundir.CONFIG, rundir.ERROR, ".lock"}
        if fresh and bare and not isinstance(error, Crashed):
            (folder / rundir.CONFIG).unlink()
        raise
