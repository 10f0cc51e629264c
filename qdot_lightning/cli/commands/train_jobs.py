"""This module carries out `qdot train`: it starts the run or the sweep in its directory, and says how it ended."""

import signal
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from qdot_lightning import tables
from qdot_lightning.cli.config import submitted, sweeps
from qdot_lightning.cli.config.compose import run_hydra
from qdot_lightning.cli.config.job_config import classes_to_allow
from qdot_lightning.cli.config.overrides import Command, key_of, prepare, quoted
from qdot_lightning.cli.config.plan import TrainingPlan, settle
from qdot_lightning.cli.config.task import train_task
from qdot_lightning.errors import QdotError, print_error
from qdot_lightning.jobs import cluster
from qdot_lightning.jobs.child import Crashed
from qdot_lightning.jobs.launch import new_directory
from qdot_lightning.jobs.task_group import joined
from qdot_lightning.training import rundir, seeds

# The table at the end of a sweep shows these columns of its summary.
_COLUMNS = ("job", "status", "fidelity", "filter_fidelity", "distance_mhz", "filter_distance_mhz", "loss")


@dataclass(frozen=True)
class Ending:
    """An `Ending` holds the exit status, the directory, and the first of the errors that have been printed."""

    status: int = 0
    folder: Path | None = None
    error: str | None = None


class _TimeIsUp(KeyboardInterrupt):
    """This is raised on SIGUSR1, by which SLURM warns that the time limit is near."""


def train(arguments: Sequence[str]) -> Ending:
    """Run or resume the trainings that the arguments ask for.

    Under srun or torchrun, only the first task reads the arguments, and the others wait for its job specs.
    """
    with _signals_interrupt(), joined() as group:
        if not group.task.leads:
            group.follow()
            return Ending()
        command = prepare("train", arguments)
        if command.only_shows:
            run_hydra(command, print)
            return Ending()
        command, plan = settle(command, arguments)
        if group.size > 1 and not plan.in_place:
            raise QdotError(
                "Hydra's launcher starts the jobs itself; run this command once, with no srun or torchrun"
            )
        with new_directory(plan.resume or plan.out, "sweep_" if plan.multirun else "") as folder:
            try:
                return _sweep(command, plan, folder) if plan.multirun else _run(command, plan, folder)
            except KeyboardInterrupt as interruption:
                started = any(folder.glob(f"**/{rundir.CONFIG}"))
                mend = f"; go on with: qdot train {_resuming(folder)}" if started else ""
                print(f"interrupted{mend}", file=sys.stderr)
                # Only a command with resume= goes on where it stopped when SLURM runs it again.
                if isinstance(interruption, _TimeIsUp) and plan.resume:
                    cluster.requeue()
                raise


def _resuming(folder: Path) -> str:
    """Return the arguments that resume a run or a sweep, with every class that they must allow."""
    names: set[str] = set()
    for path in folder.glob(f"**/{rundir.CONFIG}"):
        with suppress(QdotError):  # A logger may keep a file of that name.
            names |= classes_to_allow(rundir.read_config(path.parent))
    return " ".join([f"resume={folder}", *(f"--allow {name}" for name in sorted(names))])


@contextmanager
def _signals_interrupt() -> Iterator[None]:
    """Within this context, SIGTERM and SIGUSR1 interrupt the command as Ctrl-C does."""

    def interrupt(number: int, frame: object) -> None:
        # A cluster may send its signal again, which must not cut the winding down short.
        for each in previous:
            signal.signal(each, signal.SIG_IGN)
        raise KeyboardInterrupt if number == signal.SIGTERM else _TimeIsUp

    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGUSR1") if hasattr(signal, name)]
    previous = {number: signal.getsignal(number) for number in numbers}
    for number in numbers:
        signal.signal(number, interrupt)
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def _run(command: Command, plan: TrainingPlan, folder: Path) -> Ending:
    """Run a single training in `folder`."""
    try:
        words = [*command.overrides, f"hydra.run.dir={quoted(folder)}"]
        run_hydra(replace(command, overrides=words), partial(train_task, plan.allow))
    except Crashed as error:
        print_error(message := f"{error}; go on with {_resuming(folder)}")
        return Ending(1, folder, message)
    return Ending(0, folder)


def _sweep(command: Command, plan: TrainingPlan, folder: Path) -> Ending:
    """Run each job of a sweep in a directory under `folder`, and print the table of their results."""
    # If a config file sets out:, the jobs get the value that was resolved here, so a time stamp in it is one for all.
    words = [word for word in command.overrides if key_of(word) != "out"]
    words += [f"hydra.sweep.dir={quoted(folder)}", *plan.sweep_options]
    if plan.out or plan.resume:
        words.append(f"out={quoted(folder)}")
    try:
        # A job that timed out gets its error.txt only after the recording, which would blame the new overrides for it.
        with submitted.watching(plan.launcher), sweeps.recording(folder, command):
            run_hydra(replace(command, overrides=words), partial(train_task, plan.allow))
    finally:
        rows = rundir.summarise_sweep(folder)
    if rows:
        print(f"\n{tables.rows_text(rows, _COLUMNS)}")
        _print_means(rundir.read_run(folder / row["job"]) for row in rows if row["status"] == "done")
        print(f"summary: {folder / rundir.SUMMARY}")
        print(f"figures: qdot report {folder}")
    errors = [f"{row['job']}: {row.get('error', row['status'])}" for row in rows if row["status"] != "done"]
    return Ending(2, folder, errors[0]) if errors else Ending(0, folder)


def _print_means(runs: Iterable[rundir.Run]) -> None:
    """Print the mean and the spread of each group of runs that differ only in their seed, if there is any."""
    rows = [
        {"jobs": name} | seeds.over_seeds([run.metrics for run in group if run.metrics])
        for name, group in seeds.finished_repeats(runs)
    ]
    if rows:
        print(f"\n{tables.rows_text(rows, [key for key in rows[0] if not key.endswith('_error')])}")
