"""This module lists the keys of a run's config, and checks each section that needs no knowledge of the others."""

from collections.abc import Mapping, Sequence
from pathlib import PurePath
from typing import Any

import numpy as np

from qdot_lightning import checks, targets
from qdot_lightning.errors import QdotError

# These are the sections of a training's config. The config of `qdot simulate` has the first four.
SECTIONS = ("system", "prior", "detector", "data", "model", "optimizer", "trainer", "logger", "callbacks")
# A config has these sections only if the user adds them, and each names a class.
_OWN_SECTIONS = ("simulator", "scheduler", "loss")
# These keys steer `qdot train`, and are no part of a run's config.
COMMAND_KEYS = ("out", "resume", "allow")
# Any other key under `trainer` is a flag of Lightning's Trainer.
TRAINER_KEYS = (
    *("max_steps", "validate_every", "accumulate_grad_batches", "progress"),
    *("accelerator", "devices", "num_nodes", "precision"),
)
MODEL_KEYS = {
    "pooled": ("name", "frame", "widths", "dilations", "hidden", "by_length", "scaling"),
    "paper": ("name",),
    "universal": ("name", "frame", "widths", "dilations", "hidden"),
}
_KEYS = {
    "": (*SECTIONS, *_OWN_SECTIONS, "seed", "init"),
    "data": (
        *("duration_us", "dt_us", "store", "batch_size", "steps_per_batch", "soft_targets", "teacher"),
        *("short_samples", "short_batch_size", "short_fraction", "n_validation", "n_test", "num_workers"),
        "time_scale",
    ),
}
_OPTIMIZER_KEYS = ("name", "lr", "adam_lr", "weight_decay", "decay_fraction", "clip_norm")
_LOGGER_KEYS = ("name", "project", "entity", "group", "mode", "run_name", "tags")
_PRECISIONS = ("auto", "fastest", "32-true", "bf16-mixed", "16-mixed")
# A network may have at most this many stages. Each halves the number of frames, so more would leave none.
_MOST_STAGES = 12
_LARGEST_SIZE = 2**16  # A larger frame, width or dilation of a network is surely mistyped.


def plain_copy(config: Mapping[str, Any]) -> dict[str, Any]:
    """Return the config as plain data, without the keys that only steer the command."""
    return {key: _plain(config[key], key) for key in config if key not in COMMAND_KEYS}


def check_sections(config: Mapping[str, Any]) -> None:
    """Refuse an unknown section or key of `data`, and a section of the user's that names no class."""
    for section, keys in _KEYS.items():
        checks.known_keys(section, config[section] if section else config, keys)
    for section in _OWN_SECTIONS:
        if config.get(section) is not None:
            targets.entry(section, config[section])


def check_model(model: Mapping[str, Any]) -> None:
    if checks.one_of("model.name", model["name"], (*MODEL_KEYS, "custom")) == "custom":
        if not isinstance(model.get(targets.KEY), str):
            raise QdotError("model=custom needs a class; name it as model._target_=my_nets.Net")
        return
    if targets.KEY in model:
        raise QdotError("model._target_ is for a network of your own; add model=custom")
    checks.known_keys("model", model, MODEL_KEYS[model["name"]])
    if model["name"] == "paper":
        return
    checks.flag("model.by_length", model.get("by_length", False))
    checks.one_of("model.scaling", model.get("scaling", "levels"), ("levels", "variance", "none"))
    widths, stages = model["widths"], model["dilations"]
    nested = isinstance(stages, list) and all(isinstance(stage, list) for stage in stages)
    if not (nested and isinstance(widths, list) and 1 <= len(widths) == len(stages) <= _MOST_STAGES):
        raise QdotError(
            f"model.widths must list 1 to {_MOST_STAGES} stages, and model.dilations hold a list for each"
        )
    sizes = [("frame", model["frame"]), ("hidden", model["hidden"]), *(("widths", each) for each in widths)]
    sizes += [("dilations", each) for stage in stages for each in stage]
    for key, size in sizes:
        checks.whole(f"model.{key}", size, at_most=_LARGEST_SIZE)


def check_optimizer(optimizer: Mapping[str, Any]) -> None:
    if targets.KEY in optimizer:  # The class itself checks its keys.
        targets.entry("optimizer", optimizer)
    else:
        checks.known_keys("optimizer", optimizer, _OPTIMIZER_KEYS)
        if checks.one_of("optimizer.name", optimizer["name"], ("muon", "adam")) == "muon":
            checks.number("optimizer.adam_lr", optimizer["adam_lr"], above=0)
        checks.number("optimizer.lr", optimizer["lr"], above=0)
        checks.number("optimizer.weight_decay", optimizer["weight_decay"], at_least=0)
    fraction("optimizer.decay_fraction", optimizer["decay_fraction"])
    if optimizer["clip_norm"] is not None:
        checks.number("optimizer.clip_norm", optimizer["clip_norm"], above=0)


def check_trainer(trainer: Mapping[str, Any]) -> None:
    for key in {"logger", "callbacks"} & set(trainer):
        raise QdotError(f"trainer.{key} has a section of its own; write +{key}.NAME._target_=module.Class")
    checks.one_of("trainer.accelerator", trainer["accelerator"], ("auto", "cpu", "gpu", "cuda", "mps"))
    checks.one_of("trainer.precision", trainer["precision"], _PRECISIONS)
    checks.flag("trainer.progress", trainer["progress"])
    checks.whole("trainer.num_nodes", trainer["num_nodes"])
    if trainer["devices"] not in ("auto", -1) and not isinstance(trainer["devices"], list):
        checks.whole("trainer.devices", trainer["devices"])
    for key in ("validate_every", "accumulate_grad_batches"):
        if trainer[key] is not None:
            checks.whole(f"trainer.{key}", trainer[key])


def read_loggers(logger: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Check the `logger` section, and return its Lightning loggers, which are the sections beside our own keys."""
    others = {key: value for key, value in logger.items() if key not in _LOGGER_KEYS}
    named = {key: value for key, value in others.items() if isinstance(value, dict | None)}
    loggers = read_entries("logger", others if targets.KEY in others else named)
    checks.known_keys("logger", logger, (*_LOGGER_KEYS, *named))
    checks.one_of("logger.name", logger.get("name", "csv"), ("csv", "wandb"))
    checks.one_of("logger.mode", logger.get("mode", "auto"), ("auto", "offline"))
    if not isinstance(logger.get("tags", []), list):
        raise QdotError(f"logger.tags must be a list, such as [a,b]; got {logger['tags']!r}")
    return loggers


def _plain(value: Any, key: str) -> Any:
    """Copy a config's value into Python's own types, which are all that a checkpoint may hold."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, PurePath):
        return str(value)
    if isinstance(value, Mapping):
        return {name: _plain(item, f"{key}.{name}") for name, item in value.items()}
    if isinstance(value, Sequence):
        return [item if type(item) is float else _plain(item, key) for item in value]
    raise QdotError(f"{key} must be a number, a text, a list or a section; got {type(value).__name__}")


def read_entries(section: str, entries: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Check a section of callbacks or loggers, and return its entries by name. A null switches an entry off."""
    for name, entry in entries.items():
        if entry is not None and not (isinstance(entry, dict) and isinstance(entry.get(targets.KEY), str)):
            raise QdotError(f"{section}.{name} is no entry; write +{section}.NAME._target_=module.Class")
    return {name: entry for name, entry in entries.items() if entry is not None}


def fraction(key: str, value: Any) -> float:
    """Return `value` as a float, if it lies from 0 to 1."""
    if checks.number(key, value, at_least=0) > 1:
        raise QdotError(f"{key} must be from 0 to 1, got {value}")
    return float(value)
