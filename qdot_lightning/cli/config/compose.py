"""This module has Hydra compose a command's config or run its jobs, and puts Hydra's errors in one line."""

import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from qdot_lightning import checks
from qdot_lightning.cli.config import hydra_help, resolvers
from qdot_lightning.cli.config.overrides import GROUPS, Command, key_of, quoted, value_of
from qdot_lightning.data.config_keys import SECTIONS
from qdot_lightning.errors import QdotError
from qdot_lightning.files import CONF
from qdot_lightning.training import rundir


@contextmanager
def explained(command: Command) -> Iterator[None]:
    """Within this context, an error of Hydra or OmegaConf becomes a `QdotError` that says what to change."""
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        raise QdotError(_explain(error, command)) from error


def _explain(error: Exception, command: Command) -> str:
    first, name = str(error).strip().splitlines()[0], command.name
    if isinstance(error, MissingConfigException) and error.options:
        group, _, choice = str(error.missing_cfg_file).rpartition("/")
        return f"{group}={choice} does not exist; choose from {', '.join(error.options)}, or add --config-dir"
    if match := re.match(r"Could not override '(.+?)'", first):
        key = match[1]
        # A system or a model brings keys of its own.
        groups = [word for word in command.overrides if key_of(word) in {*GROUPS} - {key} and "," not in word]
        with composed(replace(command, overrides=groups)) as config:
            known = [*rundir.flatten(plain(config)), *GROUPS]
        try:
            checks.known_keys("", {key: None}, known)
        except QdotError as unknown:
            if not key.startswith(("model.", "trainer.", "callbacks.", "logger.")):
                return str(unknown)
            return f"{str(unknown).partition('; the keys')[0]} (to add it, write +{key}=...)"
        return f"{key} is not a key of the chosen groups; see qdot {name} --cfg job"
    if match := re.search(r"An item is already at '(.+?)'", first):
        if match[1].startswith("model.") and value_of(command.overrides, "model._target_"):
            return (
                f"{match[1]} is a key of the chosen model already; drop the + to set it, or if a sweep "
                "holds your network beside ours, train the two apart"
            )
        return f"{match[1]} is a key already; drop the + to set it"
    if "Ambiguous value" in first:
        return f"{first}; add -m to sweep over the values, or write a list as [a,b]"
    return f"{first}; overrides have the form key=value, see qdot {name} --help"


def swept_keys(command: Command) -> set[str]:
    """Return the keys for which the overrides give several values to sweep over."""
    with explained(command):
        parsed = OverridesParser.create().parse_overrides(command.overrides)
    return {key_of(str(item.input_line)) for item in parsed if item.is_sweep_override()}


@contextmanager
def _own_hydra() -> Iterator[None]:
    """Set Hydra's global state aside and restore it afterwards, since the caller may be a Hydra application."""
    theirs = GlobalHydra.instance().hydra, HydraConfig.instance().cfg
    GlobalHydra.instance().clear()
    resolvers.register()
    try:
        yield
    finally:
        GlobalHydra.instance().hydra, HydraConfig.instance().cfg = theirs


@contextmanager
def composed(command: Command) -> Iterator[DictConfig]:
    """Yield the config with its `hydra` section, and run no job. Its interpolations resolve only within the block."""
    words, flags = list(command.overrides), command.flags
    if extra := flags.get("--config-dir"):
        if not Path(extra).is_dir():
            raise QdotError(f"--config-dir {extra} is no directory; check the path")
        words.insert(0, f"hydra.searchpath=[{quoted(f'file://{Path(extra).absolute()}')}]")
    primary = str(Path(flags.get("--config-path") or CONF).absolute())
    with explained(command), _own_hydra(), hydra.initialize_config_dir(primary, version_base="1.3"):
        config = hydra.compose(flags.get("--config-name") or command.name, words, return_hydra_config=True)
        HydraConfig.instance().set_config(config)
        yield config


def plain(config: DictConfig) -> dict[str, Any]:
    """Return the config as plain data, with its interpolations resolved and without the `hydra` section."""
    resolvers.register()  # A launcher's job starts in a new process, which lacks them.
    ours = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
    OmegaConf.copy_cache(config, ours)  # This keeps ${now:} the same throughout.
    # The config of `qdot simulate`, which alone has n_traces, needs only the system, prior, detector and data.
    for section in SECTIONS if "n_traces" not in ours else SECTIONS[:4]:
        if not isinstance(ours.get(section, {} if section == "callbacks" else None), dict | DictConfig):
            raise QdotError(
                f"{section} is a section of the config; set a key within it, as {section}.KEY=VALUE"
            )
    return cast(dict[str, Any], OmegaConf.to_container(ours, resolve=True, throw_on_missing=True))


def run_hydra(command: Command, task: Callable[[DictConfig], Any]) -> None:
    """Have Hydra call `task` with the config of each job of the command."""
    flags = dict(command.flags)
    if path := flags.get("--config-path"):  # Hydra would look for a relative path beside this file.
        flags["--config-path"] = str(Path(path).absolute())
    words = [flag if value is None else f"{flag}={value}" for flag, value in flags.items()]
    overrides = command.overrides
    if "--hydra-help" in flags:
        overrides = [f"hydra.hydra_help.template={quoted(hydra_help.TEMPLATE)}"]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises its errors, which `explained` puts in one line.
    saved, sys.argv = sys.argv, [f"qdot {command.name}", *overrides, *words]
    failures: list[Exception] = []

    def guarded(config: DictConfig) -> Any:
        try:
            return task(config)
        except (QdotError, OmegaConfBaseException) as error:  # Hydra would add lines of its own to these.
            failures.append(error)

    try:
        with explained(command), _own_hydra():
            hydra.main(config_path=str(CONF), config_name=command.name, version_base="1.3")(guarded)()
            if failures:
                raise failures[0]
    finally:
        sys.argv = saved
