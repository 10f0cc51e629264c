"""`qdot train`: where a run or a sweep goes, and how it ends."""

import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from hydra.types import RunMode
from omegaconf import DictConfig

from qdot_lightning import targets
from qdot_lightning.cli import tables
from qdot_lightning.cli.config import sweeps
from qdot_lightning.cli.config.compose import composed, run_hydra, swept_keys
from qdot_lightning.cli.config.overrides import Command, key_of, prepare, quoted, value_of
from qdot_lightning.cli.config.task import train_task
from qdot_lightning.errors import QdotError, print_error
from qdot_lightning.jobs import cluster
from qdot_lightning.jobs.child import Crashed
from qdot_lightning.jobs.crew import joined
from qdot_lightning.jobs.launch import new_directory
from qdot_lightning.training import rundir

_COLUMNS = ("job", "status", "fidelity", "filter_fidelity", "distance_mhz", "filter_distance_mhz", "loss")


@dataclass(frozen=True)
class Ending:
    """The exit status, the directory, and the first error of those that have been printed."""

    status: int = 0
    folder: Path | None = None
    error: str | None = None


@dataclass(frozen=True)
class _Plan:
    """What the overrides and the config files say about the command as a whole."""

    out: str | None
    resume: str | None
    allow: list[str]
    multirun: bool
    in_place: bool  # whether the jobs run in this process's allocation, one after another
    sweep_options: list[str]


class _TimeIsUp(KeyboardInterrupt):
    """SIGUSR1, by which SLURM warns of the time limit."""


def train(arguments: Sequence[str]) -> Ending:
    with _signals_interrupt(), joined() as crew:
        if not crew.task.leads:
            crew.follow()
            return Ending()
        command = prepare("train", arguments)
        if command.only_shows:
            run_hydra(command, print)
            return Ending()
        command, plan = _settle(command, arguments)
        if crew.size > 1 and not plan.in_place:
            raise QdotError(
                "Hydra's launcher starts the jobs itself; run this command once, with no srun or torchrun"
            )
        with new_directory(plan.resume or plan.out, "sweep_" if plan.multirun else "") as folder:
            try:
                return _sweep(command, plan, folder) if plan.multirun else _run(command, plan, folder)
            except KeyboardInterrupt as interruption:
                started = any(folder.glob(f"**/{rundir.CONFIG}"))
                mend = f"; go on with: qdot train resume={folder}" if started else ""
                print(f"interrupted{mend}", file=sys.stderr)
                if isinstance(interruption, _TimeIsUp) and plan.resume:  # so the same command will go on
                    cluster.requeue()
                raise


@contextmanager
def _signals_interrupt() -> Iterator[None]:
    def interrupt(number: int, frame: object) -> None:
        for each in previous:  # a cluster may repeat itself, and must not cut the winding down short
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


def _plan(command: Command, keys: Sequence[str] | None = None) -> _Plan:
    """From the overrides that are not swept; with `keys`, from those alone."""
    sweeps.require_plugins(command)
    swept = swept_keys(command)
    fixed = [w for w in command.overrides if key_of(w) not in swept and (keys is None or key_of(w) in keys)]
    with composed(replace(command, overrides=fixed)) as config:
        hydra = config.hydra
        multirun = "--multirun" in command.flags or hydra.mode == RunMode.MULTIRUN
        return _Plan(
            out=_path(config, "out") or (hydra.sweep.dir if multirun else hydra.run.dir) or None,
            resume=_path(config, "resume"),
            allow=[*command.allow, *targets.allowed(config.get("allow"))],
            multirun=multirun,
            in_place=not multirun or hydra.launcher._target_.endswith(".BasicLauncher"),
            sweep_options=sweeps.options(command, config) if multirun else [],
        )


def _path(config: DictConfig, key: str) -> str | None:
    return None if config.get(key) is None else str(config[key])


def _settle(command: Command, arguments: Sequence[str]) -> tuple[Command, _Plan]:
    """The command, completed if it resumes a sweep, and its plan, if the directory can be used as asked."""
    # An override may make sense only among a sweep's own, so first see whether one is resumed.
    plan = _plan(command, ("resume", "out", "allow") if value_of(command.overrides, "resume") else None)
    resume, out = plan.resume, plan.out if value_of(command.overrides, "out") else None
    if resume and out and Path(out).resolve() != Path(resume).resolve():
        raise QdotError(
            f"a resumed run stays in {resume}; drop out=, or use init={resume} to start a new one"
        )
    if resume and sweeps.is_sweep(Path(resume)):
        command = sweeps.resumed(Path(resume), command, plan.allow)
        return command, replace(_plan(command), resume=resume)
    if resume:
        plan = replace(_plan(command), resume=resume)
    if plan.multirun and "--multirun" not in command.flags:
        command = prepare("train", ["-m", *(word for word in arguments if word not in ("-r", "--run"))])
    if resume and Path(resume, rundir.CONFIG).is_file():
        if plan.multirun:
            raise QdotError(f"{resume} is a single run; drop -m")
    elif resume and not rundir.is_unused(Path(resume)):
        raise QdotError(f"resume={resume} holds no run to go on with, and is not empty; check the path")
    elif plan.out and not resume:
        rundir.require_unused(Path(plan.out))
    return command, plan


def _run(command: Command, plan: _Plan, folder: Path) -> Ending:
    try:
        words = [*command.overrides, f"hydra.run.dir={quoted(folder)}"]
        run_hydra(replace(command, overrides=words), partial(train_task, plan.allow))
    except Crashed as error:
        print_error(message := f"{error}; go on with resume={folder}")
        return Ending(1, folder, message)
    return Ending(0, folder)


def _sweep(command: Command, plan: _Plan, folder: Path) -> Ending:
    # The jobs get an out: from a config file as it was resolved here, at one time.
    words = [word for word in command.overrides if key_of(word) != "out"]
    words += [f"hydra.sweep.dir={quoted(folder)}", *plan.sweep_options]
    if plan.out or plan.resume:
        words.append(f"out={quoted(folder)}")
    try:
        with sweeps.recording(folder, command):
            run_hydra(replace(command, overrides=words), partial(train_task, plan.allow))
    finally:
        rows = rundir.summarise_sweep(folder)
    if rows:
        print(f"\n{tables.rows_text(rows, _COLUMNS)}\nsummary: {folder / rundir.SUMMARY}")
        print(f"figures: qdot report {folder}")
    errors = [f"{row['job']}: {row.get('error', row['status'])}" for row in rows if row["status"] != "done"]
    return Ending(2, folder, errors[0]) if errors else Ending(0, folder)
