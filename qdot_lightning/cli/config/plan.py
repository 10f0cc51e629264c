"""This module settles, before any job starts, where `qdot train` writes and whether it is a sweep or resumes one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from hydra.types import RunMode
from omegaconf import DictConfig

from qdot_lightning import targets
from qdot_lightning.cli.config import sweeps
from qdot_lightning.cli.config.compose import composed, swept_keys
from qdot_lightning.cli.config.overrides import Command, key_of, prepare, value_of
from qdot_lightning.errors import QdotError
from qdot_lightning.training import rundir


@dataclass(frozen=True)
class TrainingPlan:
    """A `TrainingPlan` holds what the overrides and the config files say about the command as a whole.

    `launcher` is the class of Hydra's launcher, and `sweep_options` are the overrides that `sweeps.options` adds.
    """

    out: str | None
    resume: str | None
    allow: list[str]
    multirun: bool
    launcher: str
    sweep_options: list[str]

    @property
    def in_place(self) -> bool:
        """Return whether the jobs run one after another in this process's allocation."""
        return not self.multirun or self.launcher.endswith(".BasicLauncher")


def _plan(command: Command, keys: Sequence[str] | None = None) -> TrainingPlan:
    """Make the plan from the overrides that are not swept. With `keys`, use only the overrides of those keys."""
    sweeps.require_plugins(command)
    swept = swept_keys(command)
    fixed = [w for w in command.overrides if key_of(w) not in swept and (keys is None or key_of(w) in keys)]
    with composed(replace(command, overrides=fixed)) as config:
        hydra = config.hydra
        multirun = "--multirun" in command.flags or hydra.mode == RunMode.MULTIRUN
        return TrainingPlan(
            out=_path(config, "out") or (hydra.sweep.dir if multirun else hydra.run.dir) or None,
            resume=_path(config, "resume"),
            allow=[*command.allow, *targets.allowed(config.get("allow"))],
            multirun=multirun,
            launcher=hydra.launcher._target_,
            sweep_options=sweeps.options(command, config) if multirun else [],
        )


def _path(config: DictConfig, key: str) -> str | None:
    return None if config.get(key) is None else str(config[key])


def settle(command: Command, arguments: Sequence[str]) -> tuple[Command, TrainingPlan]:
    """Return the command and its plan, or raise an error if the directory cannot be used as asked.

    A command that resumes a sweep is completed with the sweep's stored overrides.
    """
    # An override may make sense only beside a sweep's stored ones, so first see whether a sweep is resumed.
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
