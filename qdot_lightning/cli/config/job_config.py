"""This module turns what Hydra has composed into the config of one job, whether it is new or resumed."""

import math
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import OmegaConf

from qdot_lightning import checks, targets
from qdot_lightning.cli.config.overrides import key_of
from qdot_lightning.data import own_code
from qdot_lightning.data.config_keys import COMMAND_KEYS
from qdot_lightning.errors import QdotError
from qdot_lightning.files import CONF
from qdot_lightning.physics.detector.chain import Detector, read_own_parts
from qdot_lightning.physics.presets import STEP_TOLERANCE, system_from_config
from qdot_lightning.plain_yaml import read_mapping
from qdot_lightning.training import rundir

# A recording with more samples than this is refused, rather than copied into the config.
_MAX_RECORDING = 2**20
# conf/ names these classes. They run no code of the user's, so a stored config may name them too.
_OUR_TARGETS = {"pytorch_lightning.callbacks.EarlyStopping", "pytorch_lightning.loggers.TensorBoardLogger"}
# Under these keys, torch's schedulers take the step at which they end.
_LAST_STEP_KEYS = ("total_steps", "T_max")


def new_config(composed: dict[str, Any], overrides: Collection[str]) -> dict[str, Any]:
    """Return the config of a new run, with all that it takes from recordings, a user's code and a data set."""
    config = {key: value for key, value in composed.items() if key not in COMMAND_KEYS}
    chosen = _chosen_keys(config, overrides)
    if targets.KEY in config["model"]:  # A user's own file under model/ need not say that it is custom.
        config["model"].setdefault("name", "custom")
    if targets.KEY in config["optimizer"]:
        config["optimizer"]["name"] = "custom"
    complete_physics(config, overrides)
    # `Settings` refuses a data set beside a user's simulator or part, and so must still find both.
    if config["data"]["store"] is not None and not own_code.entries(config):
        _adopt_store(config, chosen)
    return config


def resumed_config(
    folder: Path, wanted: dict[str, Any], overrides: Collection[str], allow: Iterable[str], whole: bool
) -> dict[str, Any]:
    """Return the stored config with the changes that a resumed run may have, and refuse any other override.

    `wanted` is the config that the present command composes. With `whole`, the overrides are the complete command, so a
    key that they leave at its default must agree with the stored config too.
    """
    stored, named = rundir.read_config(folder), set(map(key_of, overrides))
    chosen = _chosen_keys(wanted, overrides)
    # trainer=gpu chooses devices. The schedule that comes along with it is only the default, so it is no change.
    teacher = {"teacher": wanted["data"].get("teacher")}
    defaults = OmegaConf.create(
        {"trainer": read_mapping(CONF / "train.yaml")["trainer"], "data": teacher}
    ).trainer
    for key in ("max_steps", "validate_every"):
        if f"trainer.{key}" not in named and wanted["trainer"].get(key) == defaults[key]:
            chosen.discard(f"trainer.{key}")
    whole = whole or "experiment" in named
    if conflict := rundir.first_conflict(stored, wanted, None if whole else chosen):
        raise QdotError(
            f"{folder} was started with another config ({conflict}); resume without that override, "
            f"or start a new run from its weights with init={folder}"
        )
    if "logger" in named:
        stored["logger"] = {}
    planned_steps = stored["trainer"]["max_steps"]
    if whole:
        chosen.add("trainer.max_steps")
    for key, value in rundir.flatten(wanted).items():
        if key in chosen and key.startswith((*rundir.FREE_ON_RESUME, "trainer.max_steps")):
            _assign(stored, key.split("."), value)
    _require_scheduler_goes_on(folder, stored, planned_steps)
    # A class is imported only if the user has named it in this command.
    needed = [{targets.KEY: name} for name in classes_to_allow(stored)]
    targets.require_allowed(folder, needed, {*allow, *targets.named_in(wanted)})
    return stored


def classes_to_allow(stored: dict[str, Any]) -> set[str]:
    """Return the classes that the user must name to resume a run. Those of conf/ pass, but not as a model."""
    return (targets.named_in(stored) - _OUR_TARGETS) | targets.named_in(stored.get("model"))


def _require_scheduler_goes_on(folder: Path, config: dict[str, Any], planned_steps: int) -> None:
    """Refuse to lengthen a run beyond the last step of a user's scheduler, which would then fail or start to rise."""
    steps = config["trainer"]["max_steps"]
    for key in _LAST_STEP_KEYS:
        last = (config.get("scheduler") or {}).get(key)
        if isinstance(steps, int) and isinstance(last, int) and planned_steps <= last < steps:
            raise QdotError(
                f"{folder} cannot be lengthened, since its scheduler ends at {key}={last}; "
                f"start a new run from its weights with init={folder}"
            )


def _assign(section: dict[str, Any], path: list[str], value: Any) -> None:
    """Set the nested key at `path`, and make any section that is missing on the way."""
    for name in path[:-1]:
        if not isinstance(section.get(name), dict):
            section[name] = {}
        section = section[name]
    section[path[-1]] = value


def _chosen_keys(config: dict[str, Any], overrides: Iterable[str]) -> set[str]:
    """Return the dotted keys that the overrides set, one by one or by choosing their group."""
    named = tuple(f"{key_of(override)}." for override in overrides)
    return {key for key in rundir.flatten(config) if f"{key}.".startswith(named)}


def complete_physics(config: dict[str, Any], overrides: Iterable[str]) -> None:
    """Write into the config all that says what its traces are, so that reading it needs no other file or code."""
    named = set(map(key_of, overrides))
    _embed_recordings(config)
    parts = read_own_parts(config["detector"].get("parts"))
    name = config["detector"].get("name", "markovian")
    first = name if config.get("simulator") is None else _adopt_simulator(config, named)
    # Tables must not pass such a detector off as one of ours.
    if own_code.entries(config) and "detector.name" not in named:
        config["detector"]["name"] = "+".join(map(str, [first, *parts]))


def _adopt_simulator(config: dict[str, Any], named: Collection[str]) -> str:
    """Put the parameters and the prior of a user's simulator in the place of the system's, and return its name."""
    code = own_code.OwnCode("simulator", config["simulator"])
    system, prior = system_from_config(config["system"]), config["prior"]
    own_code.require_replaceable(system, Detector.from_config(config["detector"]))
    kind = {key: prior.pop(key) for key in ("kind", "bins") if key in prior}
    # The default system has left its own grid in the section.
    changes = {k: v for k, v in prior.items() if f"prior.{k}" in named or v != system.prior.get(k)}
    values = code.prior(changes, "prior").values
    config["system"], config["prior"] = {"parameters": list(values)}, kind | dict(values)
    config["detector"] = {key: value for key, value in config["detector"].items() if key in ("name", "parts")}
    return code.name


def _embed_recordings(config: dict[str, Any]) -> None:
    """Replace file names in the detector by their samples, so that a checkpoint needs no other file."""
    from qdot_lightning.io.readers import read_traces

    for key in ("impulse_response", "recorded_noise"):
        if isinstance(name := config["detector"].get(key), str):
            recording = read_traces(name)
            dt_s = checks.number("data.dt_us", config["data"].get("dt_us")) * 1e-6
            if recording.dt_s is not None and not math.isclose(recording.dt_s, dt_s, rel_tol=STEP_TOLERANCE):
                raise QdotError(
                    f"{name} has samples {recording.dt_s * 1e6:g} µs apart; set data.dt_us to that"
                )
            if len(recording.traces) != 1 or len(recording.traces[0]) > _MAX_RECORDING:
                raise QdotError(f"{name} must hold one trace of at most {_MAX_RECORDING} samples; cut it")
            config["detector"][key] = np.asarray(recording.traces[0], dtype=float).tolist()


def _adopt_store(config: dict[str, Any], chosen: Collection[str]) -> None:
    """Take the time step, the length and the physics from the data set, where the user has not chosen them."""
    from qdot_lightning.io.store import open_store

    data = config["data"]
    store = open_store(str(data["store"]))
    data["store"] = str(store.path.resolve())
    if store.dt_us is None and "data.dt_us" not in chosen:
        raise QdotError(f"{store.path} has no dt_us attribute; give its time step with data.dt_us=, in µs")
    if store.dt_us is not None:
        if "data.dt_us" in chosen and data["dt_us"] != store.dt_us:
            raise QdotError(f"{store.path} has samples {store.dt_us:g} µs apart; drop data.dt_us")
        data["dt_us"] = store.dt_us
    whole_us = store.n_samples * checks.number("data.dt_us", data["dt_us"], above=0)
    if "data.duration_us" not in chosen:
        data["duration_us"] = float(f"{whole_us:.12g}")
    elif checks.number("data.duration_us", data["duration_us"]) > whole_us * (1 + 1e-9):
        raise QdotError(f"{store.path} has traces of {whole_us:g} µs; shorten data.duration_us or drop it")
    sections = {key.partition(".")[0] for key in chosen}
    made_here = all(isinstance(store.config.get(key), dict) for key in ("system", "prior", "detector"))
    if made_here and not {"system", "prior"} & sections:
        config |= {"system": store.config["system"], "prior": store.config["prior"]}
    if made_here or "detector" not in sections:
        # Traces from a user's code count as measured ones, so that no class that the data set names is ever imported.
        is_ours = made_here and not targets.named_in(store.config)
        config["detector"] = store.config["detector"] if is_ours else None
