"""A run's config is checked once here and turned into objects. This module needs neither torch nor Hydra."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import PurePath
from typing import Any

import numpy as np

from qdot_lightning import checks, targets
from qdot_lightning.data import own_code, teacher
from qdot_lightning.data.schedule import Schedule
from qdot_lightning.data.sources import SimulatedSource, Source, StoredSource, has_joint_classes
from qdot_lightning.errors import QdotError
from qdot_lightning.physics.presets import load_system
from qdot_lightning.physics.simulator import Sampling, Simulator
from qdot_lightning.physics.structure import in_standard_order, same_dynamics
from qdot_lightning.physics.systems import System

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
# Unless told how often to validate, a run validates at most this many times.
_VALIDATIONS = 24
# The universal network refuses a trace of fewer samples than this, which its coarsest statistic needs.
_UNIVERSAL_SHORTEST = 256
# Unless its size is given, a batch of full-length traces holds about this many samples, times the time scale.
_BATCH_SAMPLES = 160_000
# A rank cuts a batch of more samples than this into pieces and accumulates their gradients, to bound the memory.
_MICRO_BATCH_SAMPLES = 2**20
# A trace of fewer samples than this is refused, since the statistics of the pooled network need so many.
_SHORTEST = 16
# A network may have at most this many stages. Each halves the number of frames, so more would leave none.
_MOST_STAGES = 12


class Settings:
    """A `Settings` holds a run's checked config, and the system, prior, simulator and schedule that it describes.

    `config` is plain data, as in a run's config.yaml. Its `detector` is null for a lab's own data set.

    `simulator` is None unless our own code makes the traces from start to end, so that their likelihood is known.
    `system` is None for a user's simulator. Nothing that the config names is imported until a source draws traces.
    """

    def __init__(self, config: Mapping[str, Any]) -> None:
        try:
            self.config = {key: _plain(config[key], key) for key in config if key not in COMMAND_KEYS}
            self._read(self.config)
        except (KeyError, TypeError, AttributeError) as error:
            raise QdotError(f"the config lacks a key or has a section of the wrong form ({error})") from error

    def _read(self, config: Mapping[str, Any]) -> None:
        for section, keys in _KEYS.items():
            checks.known_keys(section, config[section] if section else config, keys)
        data, trainer = config["data"], config["trainer"]
        for section in _OWN_SECTIONS:
            if config.get(section) is not None:
                targets.entry(section, config[section])
        self.is_universal = config["model"]["name"] == "universal"  # That network brings its own traces.
        self._read_physics(config)
        self.duration_us = float(f"{self.n_samples * self.dt_us:.12g}")
        self.soft_targets = checks.flag("data.soft_targets", data["soft_targets"])
        self.num_workers = checks.whole("data.num_workers", data["num_workers"], at_least=0)
        self.split_sizes = {
            s: checks.whole(f"data.n_{s}", data[f"n_{s}"], at_least=2) for s in ("validation", "test")
        }
        short, batch_size = data["short_samples"], data["batch_size"]
        self.time_scale = checks.number("data.time_scale", data.get("time_scale", 1), above=0)
        if batch_size is None:
            wanted, fewest = _BATCH_SAMPLES * self.time_scale // self.n_samples, 8 * min(self.time_scale, 1)
            batch_size = int(np.clip(wanted, max(2, fewest), 128))
        self.schedule = Schedule(
            max_steps=checks.whole("trainer.max_steps", trainer["max_steps"]),
            n_samples=self.n_samples,
            batch_size=checks.whole("data.batch_size", batch_size),
            short_samples=None
            if short is None
            else checks.whole("data.short_samples", short, at_least=_SHORTEST),
            short_batch_size=checks.whole("data.short_batch_size", data["short_batch_size"]),
            short_fraction=_fraction("data.short_fraction", data["short_fraction"]),
            steps_per_batch=checks.whole("data.steps_per_batch", data["steps_per_batch"]),
        )
        if self.n_samples < _SHORTEST:
            raise QdotError(
                f"data.duration_us={data['duration_us']} is under the {_SHORTEST} bins a network needs"
            )
        self._check_model(config["model"])
        self.teacher = self._teacher() if checks.flag("data.teacher", data.get("teacher", False)) else None
        self._check_optimizer(config["optimizer"])
        self._check_trainer(trainer)
        self._check_logger(config["logger"])
        self.callbacks = _entries("callbacks", config.get("callbacks", {}))

    def _read_physics(self, config: Mapping[str, Any]) -> None:
        owner = own_code.system_of(config)
        sampling = Sampling.from_config(config, owner)
        self.system = owner if isinstance(owner, System) else None
        self.prior, self.dt_us, self.seed = sampling.prior, sampling.dt_us, sampling.seed
        self.n_samples = sampling.n_samples(config["data"]["duration_us"])
        self.has_own_code = bool(own_code.entries(config))
        if self.has_own_code and (self.is_universal or config["data"]["store"] is not None):
            other = "model=universal" if self.is_universal else "data.store"
            raise QdotError(
                f"{other} brings its own traces, so your simulator or part would not run; drop one"
            )
        self._maker = own_code.simulator_of(config) if config["detector"] else None
        self.simulator = self._maker if isinstance(self._maker, Simulator) and not self.is_universal else None
        name = config["detector"].get("name", "markovian") if config["detector"] else "measured"
        self.detector_name = "any detector" if self.is_universal else str(name)

    def _teacher(self) -> teacher.Teacher:
        """Build the teacher, or raise an error that says why this run cannot have one."""
        if self.has_own_code:
            obstacle: str | None = "the likelihood of your simulator or part is not known"
        elif self.simulator is None or self.config["data"]["store"] is not None:
            obstacle = "the traces are not from the simulator"
        elif self.config["model"]["name"] == "paper" or not self.soft_targets:
            obstacle = "it needs data.soft_targets, and another model than the paper's"
        elif (obstacle := teacher.obstacle(self.simulator)) is None:
            return teacher.Teacher(self.simulator)
        raise QdotError(f"the exact posterior cannot teach here ({obstacle}); set data.teacher=false")

    def _check_model(self, model: Mapping[str, Any]) -> None:
        if checks.one_of("model.name", model["name"], (*MODEL_KEYS, "custom")) == "custom":
            if not isinstance(model.get(targets.KEY), str):
                raise QdotError("model=custom needs a class; name it as model._target_=my_nets.Net")
            if "n_outputs" in model:
                raise QdotError(f"model.n_outputs follows from the prior, and is {self.n_outputs}; drop it")
            return
        if targets.KEY in model:
            raise QdotError("model._target_ is for a network of your own; add model=custom")
        checks.known_keys("model", model, MODEL_KEYS[model["name"]])
        if model["name"] == "paper":  # Its dense layer takes one length only.
            self.schedule = replace(self.schedule, short_samples=None)
            return
        if self.is_universal:
            self._check_universal()
        checks.flag("model.by_length", model.get("by_length", False))
        checks.one_of("model.scaling", model.get("scaling", "levels"), ("levels", "variance", "none"))
        widths, stages = model["widths"], model["dilations"]
        nested = isinstance(stages, list) and all(isinstance(stage, list) for stage in stages)
        if not (nested and isinstance(widths, list) and 1 <= len(widths) == len(stages) <= _MOST_STAGES):
            raise QdotError(
                f"model.widths must list 1 to {_MOST_STAGES} stages, and model.dilations hold a list for each"
            )
        dilations = [dilation for stage in stages for dilation in stage]
        sizes = {
            "frame": [model["frame"]],
            "hidden": [model["hidden"]],
            "widths": widths,
            "dilations": dilations,
        }
        for key, values in sizes.items():
            for value in values:
                checks.whole(f"model.{key}", value, at_most=2**16)

    def _check_universal(self) -> None:
        is_telegraph = self.system is not None and same_dynamics(self.system, load_system("telegraph"))
        rates_are_ranges = not self.prior.is_grid and min(self.prior.shape) > 1
        uses_own_traces = self.soft_targets and self.config["data"]["store"] is None
        if not (is_telegraph and rates_are_ranges and uses_own_traces):
            raise QdotError(
                "model=universal brings its own telegraph traces and labels; use experiment=universal"
            )
        if self.schedule.shapes[0][1] < _UNIVERSAL_SHORTEST:
            raise QdotError(
                f"model=universal takes no trace of under {_UNIVERSAL_SHORTEST} samples; lengthen them"
            )

    def _check_optimizer(self, optimizer: Mapping[str, Any]) -> None:
        if targets.KEY in optimizer:  # The class itself checks its keys.
            targets.entry("optimizer", optimizer)
        else:
            checks.known_keys("optimizer", optimizer, _OPTIMIZER_KEYS)
            if checks.one_of("optimizer.name", optimizer["name"], ("muon", "adam")) == "muon":
                checks.number("optimizer.adam_lr", optimizer["adam_lr"], above=0)
            checks.number("optimizer.lr", optimizer["lr"], above=0)
            checks.number("optimizer.weight_decay", optimizer["weight_decay"], at_least=0)
        _fraction("optimizer.decay_fraction", optimizer["decay_fraction"])
        if optimizer["clip_norm"] is not None:
            checks.number("optimizer.clip_norm", optimizer["clip_norm"], above=0)

    def _check_trainer(self, trainer: Mapping[str, Any]) -> None:
        for key in {"logger", "callbacks"} & set(trainer):
            raise QdotError(
                f"trainer.{key} has a section of its own; write +{key}.NAME._target_=module.Class"
            )
        checks.one_of("trainer.accelerator", trainer["accelerator"], ("auto", "cpu", "gpu", "cuda", "mps"))
        checks.one_of(
            "trainer.precision",
            trainer["precision"],
            ("auto", "fastest", "32-true", "bf16-mixed", "16-mixed"),
        )
        checks.flag("trainer.progress", trainer["progress"])
        checks.whole("trainer.num_nodes", trainer["num_nodes"])
        if trainer["devices"] not in ("auto", -1) and not isinstance(trainer["devices"], list):
            checks.whole("trainer.devices", trainer["devices"])
        for key in ("validate_every", "accumulate_grad_batches"):
            if trainer[key] is not None:
                checks.whole(f"trainer.{key}", trainer[key])

    def _check_logger(self, logger: Mapping[str, Any]) -> None:
        """Check the `logger` section. Beside our own keys, each entry that is a section is a Lightning logger."""
        others = {key: value for key, value in logger.items() if key not in _LOGGER_KEYS}
        named = {key: value for key, value in others.items() if isinstance(value, dict | None)}
        self.loggers = _entries("logger", others if targets.KEY in others else named)
        checks.known_keys("logger", logger, (*_LOGGER_KEYS, *named))
        self.uses_wandb = checks.one_of("logger.name", logger.get("name", "csv"), ("csv", "wandb")) == "wandb"
        checks.one_of("logger.mode", logger.get("mode", "auto"), ("auto", "offline"))
        if not isinstance(logger.get("tags", []), list):
            raise QdotError(f"logger.tags must be a list, such as [a,b]; got {logger['tags']!r}")

    def with_trainer(self, **keys: Any) -> "Settings":
        """Return a copy of the settings in which these keys of the `trainer` section are changed."""
        return Settings(self.config | {"trainer": self.config["trainer"] | keys})

    @property
    def n_outputs(self) -> int:
        """A network gives a logit for each combination of candidates or, if those are too many, for each candidate."""
        shape = self.prior.shape
        return int(np.prod(shape) if has_joint_classes(self.prior) else sum(shape))

    @property
    def parameter_roles(self) -> list[int]:
        """List each parameter's place in the standard order. A telegraph's rate in has 0, and its rate out has 1."""
        standard = in_standard_order(self.system).parameters if self.system else self.prior.names
        return [standard.index(name) for name in self.prior.names]

    @property
    def label(self) -> str:
        return f"{self.detector_name}, T = {self.duration_us:g} µs"

    @cached_property
    def validation_steps(self) -> list[int]:
        """List the steps after which to validate and save.

        Unless the config gives an interval, they lie closer together early on, where the curves change fastest.
        """
        last, every = self.schedule.max_steps, self.config["trainer"]["validate_every"]
        if every:
            return [*range(every, last, every), last]
        count = min(_VALIDATIONS, max(1, int(np.sqrt(last / 2))))
        return sorted({max(1, round(last * (k / count) ** 2)) for k in range(1, count + 1)})

    def accumulation(self, world_size: int) -> int:
        """Return into how many pieces each rank cuts its share of a batch, to bound the memory."""
        fewest = min(traces for traces, _ in self.schedule.shapes)
        largest = max(traces * samples for traces, samples in self.schedule.shapes)
        needed = min(-(-largest // (_MICRO_BATCH_SAMPLES * world_size)), max(1, fewest // world_size))
        pieces = self.config["trainer"]["accumulate_grad_batches"] or needed
        if pieces * world_size > fewest:
            raise QdotError(
                f"a batch of {fewest} traces cannot be shared by {world_size} devices × {pieces} accumulated "
                "pieces; raise data.batch_size and data.short_batch_size"
            )
        return int(pieces)

    def open_source(self) -> Source:
        if self.is_universal:
            from qdot_lightning.data.universal import UniversalSource  # SciPy is slow to import.

            return UniversalSource(self.prior, self.parameter_roles, self.dt_us, self.seed)
        if self.config["data"]["store"] is not None:
            from qdot_lightning.io.store import open_store

            has_stages = self.system is not None and bool(self.system.stages)
            return StoredSource(
                open_store(str(self.config["data"]["store"])), self.prior, self.seed, has_stages
            )
        if self._maker is None:
            raise QdotError(
                "the config has neither a detector to simulate nor a data.store; "
                "test a network that learnt from your own DataLoader with your Trainer's test"
            )
        return SimulatedSource(self._maker)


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


def _entries(section: str, entries: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Check a section of callbacks or loggers, and return its entries by name. A null switches an entry off."""
    for name, entry in entries.items():
        if entry is not None and not (isinstance(entry, dict) and isinstance(entry.get(targets.KEY), str)):
            raise QdotError(f"{section}.{name} is no entry; write +{section}.NAME._target_=module.Class")
    return {name: entry for name, entry in entries.items() if entry is not None}


def _fraction(key: str, value: Any) -> float:
    if checks.number(key, value, at_least=0) > 1:
        raise QdotError(f"{key} must be from 0 to 1, got {value}")
    return float(value)
