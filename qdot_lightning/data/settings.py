"""A run's config is checked once here and turned into objects. This module needs neither torch nor Hydra."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from qdot_lightning import checks
from qdot_lightning.data import config_keys, own_code, teacher
from qdot_lightning.data.schedule import Schedule
from qdot_lightning.data.sources import SimulatedSource, Source, StoredSource, has_joint_classes
from qdot_lightning.errors import QdotError
from qdot_lightning.physics.presets import load_system
from qdot_lightning.physics.simulator import Sampling, Simulator
from qdot_lightning.physics.structure import in_standard_order, same_dynamics
from qdot_lightning.physics.systems import System

# Unless told how often to validate, a run validates at most this many times.
_VALIDATIONS = 24
# The universal network refuses a trace of fewer samples than this, which its coarsest statistic needs.
_UNIVERSAL_SHORTEST = 256
# Unless its size is given, a batch of full-length traces holds about this many samples, times the time scale.
_BATCH_SAMPLES = 160_000
# Such a batch has at least and at most so many traces. A time scale below 1 lowers the least in proportion.
_FEWEST_TRACES, _MOST_TRACES = 8, 128
# A rank cuts a batch of more samples than this into pieces and accumulates their gradients, to bound the memory.
_MICRO_BATCH_SAMPLES = 2**20
# A trace of fewer samples than this is refused, since the statistics of the pooled network need so many.
_SHORTEST = 16


class Settings:
    """A `Settings` holds a run's checked config, and the system, prior, simulator and schedule that it describes.

    `config` is plain data, as in a run's config.yaml. Its `detector` is null for a lab's own data set.

    `simulator` is None unless our own code makes the traces from start to end, so that their likelihood is known.
    `system` is None for a user's simulator. Nothing that the config names is imported until a source draws traces.
    """

    def __init__(self, config: Mapping[str, Any]) -> None:
        try:
            self.config = config_keys.plain_copy(config)
            self._read(self.config)
        except (KeyError, TypeError, AttributeError) as error:
            raise QdotError(f"the config lacks a key or has a section of the wrong form ({error})") from error

    def _read(self, config: Mapping[str, Any]) -> None:
        config_keys.check_sections(config)
        data = config["data"]
        self.is_universal = config["model"]["name"] == "universal"  # That network brings its own traces.
        self._read_physics(config)
        self.duration_us = float(f"{self.n_samples * self.dt_us:.12g}")
        self.soft_targets = checks.flag("data.soft_targets", data["soft_targets"])
        self.num_workers = checks.whole("data.num_workers", data["num_workers"], at_least=0)
        self.split_sizes = {
            s: checks.whole(f"data.n_{s}", data[f"n_{s}"], at_least=2) for s in ("validation", "test")
        }
        self.time_scale = checks.number("data.time_scale", data.get("time_scale", 1), above=0)
        self.schedule = self._schedule(data, config["trainer"]["max_steps"])
        self._read_model(config["model"])
        self.teacher = self._teacher() if checks.flag("data.teacher", data.get("teacher", False)) else None
        config_keys.check_optimizer(config["optimizer"])
        config_keys.check_trainer(config["trainer"])
        self.loggers = config_keys.read_loggers(config["logger"])
        self.uses_wandb = config["logger"].get("name") == "wandb"
        self.callbacks = config_keys.read_entries("callbacks", config.get("callbacks", {}))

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

    def _schedule(self, data: Mapping[str, Any], max_steps: Any) -> Schedule:
        short, batch_size = data["short_samples"], data["batch_size"]
        if self.n_samples < _SHORTEST:
            raise QdotError(
                f"data.duration_us={data['duration_us']} is under the {_SHORTEST} bins a network needs"
            )
        if short is not None:
            short = checks.whole("data.short_samples", short, at_least=_SHORTEST)
        if batch_size is None:
            fewest = max(2, _FEWEST_TRACES * min(self.time_scale, 1))
            wanted = _BATCH_SAMPLES * self.time_scale // self.n_samples
            batch_size = int(np.clip(wanted, fewest, _MOST_TRACES))
        return Schedule(
            max_steps=checks.whole("trainer.max_steps", max_steps),
            n_samples=self.n_samples,
            batch_size=checks.whole("data.batch_size", batch_size),
            short_samples=short,
            short_batch_size=checks.whole("data.short_batch_size", data["short_batch_size"]),
            short_fraction=config_keys.fraction("data.short_fraction", data["short_fraction"]),
            steps_per_batch=checks.whole("data.steps_per_batch", data["steps_per_batch"]),
        )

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

    def _read_model(self, model: Mapping[str, Any]) -> None:
        config_keys.check_model(model)
        if model["name"] == "custom" and "n_outputs" in model:
            raise QdotError(f"model.n_outputs follows from the prior, and is {self.n_outputs}; drop it")
        if model["name"] == "paper":  # Its dense layer takes one length only.
            self.schedule = replace(self.schedule, short_samples=None)
        if self.is_universal:
            self._check_universal()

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
        """Return the source of this run's traces. A data set is opened only now."""
        if self.is_universal:
            from qdot_lightning.data.universal import UniversalSource  # SciPy is slow to import.

            return UniversalSource(self.prior, self.parameter_roles, self.dt_us, self.seed)
        if self.config["data"]["store"] is not None:
            from qdot_lightning.io.store import open_store

            store = open_store(str(self.config["data"]["store"]))
            has_stages = self.system is not None and bool(self.system.stages)
            return StoredSource(store, self.prior, self.seed, from_start=has_stages)
        if self._maker is None:
            raise QdotError(
                "the config has neither a detector to simulate nor a data.store; "
                "test a network that learnt from your own DataLoader with your Trainer's test"
            )
        return SimulatedSource(self._maker)
