"""Hydra calls `train_task` for each job of `qdot train`, whether it stands alone or within a sweep."""

import math
import os
from contextlib import chdir, suppress
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from qdot_lightning import targets
from qdot_lightning.cli.config.compose import explained, plain
from qdot_lightning.cli.config.job_config import new_config, resumed_config
from qdot_lightning.cli.config.overrides import Command, key_of
from qdot_lightning.data.config_keys import MODEL_KEYS
from qdot_lightning.data.settings import Settings
from qdot_lightning.errors import QdotError, print_error
from qdot_lightning.files import write_text
from qdot_lightning.jobs.child import Terminated
from qdot_lightning.jobs.launch import run_job
from qdot_lightning.jobs.task_group import TaskGroup, joined
from qdot_lightning.training import rundir
from qdot_lightning.training.comparison import comparison_table


def train_task(allow: list[str], composed: DictConfig) -> float:
    """Run one job, and return its best validation loss for a sweeper to minimise.

    A job that fails within a sweep has an infinite loss, and leaves its error in its directory. One that was
    cancelled is only unfinished.
    """
    hydra = HydraConfig.get()
    # Under hydra.job.chdir only the training moves, so that the user's relative paths keep their meaning.
    with chdir(hydra.runtime.cwd), joined() as group:
        if not group.task.leads:  # The further tasks that submitit starts begin here, and not in the command.
            group.follow()
            return math.inf
        if hydra.mode != RunMode.MULTIRUN:
            return _train(group, composed, allow, Path(hydra.run.dir), None)
        folder = Path(hydra.sweep.dir, hydra.sweep.subdir)
        try:
            with explained(Command("train", [])):
                loss = _train(group, composed, allow, folder, Path(hydra.sweep.dir))
        except QdotError as error:
            print_error(f"{folder.name}: {error}")
            if not isinstance(error, Terminated):
                with suppress(QdotError):
                    write_text(folder / rundir.ERROR, f"{error}\n")
            return math.inf
        (folder / rundir.ERROR).unlink(missing_ok=True)
        return loss


def _train(
    group: TaskGroup, composed: DictConfig, allow: list[str], folder: Path, sweep: Path | None
) -> float:
    """Start or resume the training in `folder` unless it is finished, print its results, and return its best loss."""
    hydra = HydraConfig.get()
    overrides = list(hydra.overrides.task)
    _keep_old_defaults(composed, overrides, [folder, *(sorted(sweep.glob("*/")) if sweep else [])])
    values = plain(composed)
    config = new_config(values, overrides)
    if sweep:
        if values["out"] is not None and Path(str(values["out"])) != sweep:
            raise QdotError(
                f"its out: {values['out']} is not the sweep's directory; give out= on the command line"
            )
        _fit_into_sweep(config, sweep, hydra.job.override_dirname)
    finished = False
    if (folder / rundir.CONFIG).exists():
        config = resumed_config(folder, config, overrides, allow, whole=sweep is not None)
        finished = (folder / rundir.METRICS).exists() and not rundir.is_extended(folder, config)
    settings = Settings(config)
    if finished:
        print(f"{folder} is already finished")
    else:
        run_job(group, settings, folder, bool(hydra.job.chdir))
    run = rundir.read_run(folder)
    if run.metrics is None:
        raise QdotError(f"the training ended without a test; go on with resume={sweep or folder}")
    print(comparison_table(run.metrics))
    print(f"checkpoint: {folder / rundir.BEST}")
    curves = ", ".join(str(folder / name) for name in ("curves.png", "distances.png", "curves.csv"))
    print(f"curves:     {curves}", flush=True)
    return rundir.best_loss(run.history)


def _keep_old_defaults(composed: DictConfig, overrides: list[str], runs: list[Path]) -> None:
    """Undo the defaults that are newer than a run, since they apply neither to it nor to the rest of its sweep."""
    begun = next((run for run in runs if (run / rundir.CONFIG).exists()), None)
    for key, value in (rundir.implied(begun) if begun else {}).items():
        if key not in map(key_of, overrides) and OmegaConf.select(composed, key) is not None:
            OmegaConf.update(composed, key, value)


def _fit_into_sweep(config: dict[str, Any], sweep: Path, swept: str) -> None:
    """Adjust a job's config to the sweep that it is part of.

    A built-in network that is swept beside a custom one drops the custom one's keys. A W&B run gets the sweep's name as
    its group, and its swept values as its name.
    """
    model, logger = config["model"], config["logger"]
    if targets.KEY in model and model.get("name") in MODEL_KEYS:
        if not any(key_of(word) == "model" for word in HydraConfig.get().overrides.task):
            raise QdotError("model._target_ is for a network of your own; add model=custom")
        config["model"] = {key: value for key, value in model.items() if key in MODEL_KEYS[model["name"]]}
    if logger.get("name") == "wandb":
        for key, variable, value in (
            ("group", "WANDB_RUN_GROUP", sweep.resolve().name),
            ("run_name", "WANDB_NAME", swept.replace("+", "") or None),
        ):
            if logger.get(key) is None and variable not in os.environ:
                logger[key] = value
