"""This module builds a Lightning Trainer from a config, with the user's callbacks, loggers and flags."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
from pytorch_lightning.callbacks import ModelCheckpoint, ProgressBar, StochasticWeightAveraging
from pytorch_lightning.loggers import CSVLogger, Logger, TensorBoardLogger
from pytorch_lightning.strategies import DDPStrategy
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from qdot_lightning import checks, targets
from qdot_lightning.data.config_keys import TRAINER_KEYS
from qdot_lightning.data.settings import Settings
from qdot_lightning.errors import QdotError, import_extra
from qdot_lightning.training.callbacks import AtomicCheckpointIO, Progress, Saver
from qdot_lightning.training.devices import choose_hardware


@contextmanager
def refusals_in_one_line() -> Iterator[None]:
    """Turn Lightning's refusal of a flag or a callback into a `QdotError`. Some come only once the Trainer runs."""
    try:
        yield
    except (MisconfigurationException, RuntimeError) as error:
        if isinstance(error, RuntimeError) and not str(error).startswith("Early stopping conditioned"):
            raise
        raise QdotError(
            f"Lightning refuses a flag or a callback: {' '.join(str(error).split()):.400}"
        ) from error


def _build(key: str, entry: dict[str, Any], kind: type) -> Any:
    """Instantiate the config's entry under `key`, and require that the result is a `kind`."""
    built = targets.instantiate(entry)
    if not isinstance(built, kind):
        raise QdotError(
            f"{key} must be a pytorch_lightning {kind.__name__}, and {entry[targets.KEY]} is none"
        )
    return built


def _callback(name: str, entry: dict[str, Any], folder: Path) -> pl.Callback:
    callback = _build(f"callbacks.{name}", entry, pl.Callback)
    if isinstance(callback, StochasticWeightAveraging):
        raise QdotError(
            f"callbacks.{name} would average the weights only after best.ckpt is written; "
            "use pytorch_lightning.callbacks.WeightAveraging, whose average is validated and saved"
        )
    if isinstance(callback, ModelCheckpoint) and callback.dirpath is None:
        # A folder of its own keeps it away from best.ckpt and last.ckpt.
        callback.dirpath = str((folder / "checkpoints" / name).resolve())
    return callback


def _logger(name: str, entry: dict[str, Any], folder: Path) -> Logger:
    kind = targets.locate(entry[targets.KEY])
    if kind is TensorBoardLogger:
        import_extra("tensorboard", "tensorboard", "logging to TensorBoard")
    if callable(kind) and "save_dir" in inspect.signature(kind).parameters:
        entry = {"save_dir": str(folder)} | entry
    return _build(f"logger.{name}", entry, Logger)


def build_trainer(
    settings: Settings, folder: Path, callbacks: list[pl.Callback], loggers: list[Logger]
) -> pl.Trainer:
    """Build the Trainer, with the config's callbacks and loggers beside those that are given.

    The flags for the schedule are set by the module and the data, and not here.
    """
    config = settings.config["trainer"]
    checks.known_keys("trainer", config, [*TRAINER_KEYS, *inspect.signature(pl.Trainer).parameters])
    flags = targets.instantiate({key: value for key, value in config.items() if key not in TRAINER_KEYS})
    callbacks = [*callbacks, *(_callback(*item, folder) for item in settings.callbacks.items())]
    loggers = [*(_logger(*item, folder) for item in settings.loggers.items()), *loggers]
    if settings.callbacks and not loggers:  # The curves have no place for what a user's callback logs.
        loggers = [CSVLogger(folder, name="logs")]
    own_bar = flags.get("enable_progress_bar", any(isinstance(each, ProgressBar) for each in callbacks))
    if config["progress"] and not own_bar:
        callbacks.append(Progress())
    plugins = flags.get("plugins") or []
    accelerator, precision = choose_hardware(config["accelerator"], config["precision"])
    devices = config["devices"]
    n_devices = len(devices) if isinstance(devices, list) else devices
    single = config["num_nodes"] == n_devices == 1
    defaults = {
        "strategy": "auto" if single else DDPStrategy(gradient_as_bucket_view=True),
        "default_root_dir": folder,
        "max_epochs": -1,
        "num_sanity_val_steps": 0,
        "inference_mode": False,
        "enable_progress_bar": own_bar,
        "enable_model_summary": False,
    }
    ours = {
        "accelerator": accelerator,
        "devices": devices,
        "num_nodes": config["num_nodes"],
        "precision": precision,
        "max_steps": settings.schedule.max_steps,
        "plugins": [*(plugins if isinstance(plugins, list) else [plugins]), AtomicCheckpointIO()],
        "callbacks": [*callbacks, Saver(folder)],
        "logger": loggers,
    }
    try:
        trainer = pl.Trainer(**defaults | flags | ours)
    except (MisconfigurationException, ValueError, TypeError, RuntimeError, ImportError) as error:
        given = "".join(f", {key}={config[key]}" for key in flags)
        remedy = "check these" if flags else "use trainer=cpu or trainer=ddp_cpu"
        raise QdotError(
            f"a Trainer with accelerator={accelerator}, devices={devices}{given} cannot run here "
            f"({str(error).strip().splitlines()[0]}); {remedy}"
        ) from error
    if 0 in (trainer.limit_train_batches, trainer.limit_val_batches, trainer.limit_test_batches):
        raise QdotError(
            "a run trains, validates and tests; give each trainer.limit_*_batches a value above 0"
        )
    if getattr(trainer.strategy, "_start_method", "popen") != "popen":
        raise QdotError(
            f"trainer.strategy={config['strategy']} leaves the results in other processes; use ddp"
        )
    return trainer
