"""This module offers the built-in systems, and any system file that a command names, in Hydra's group `system`."""

import os
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from urllib.parse import quote, unquote

from hydra.core.config_store import ConfigStore

from qdot_lightning.physics.presets import SYSTEM_NAMES, is_yaml, load_system, system_to_config

# The option for a file ends in this mark, so that a file can never stand in for a built-in system.
_FILE = "+"


def offer_systems(overrides: Sequence[str]) -> list[str]:
    """Register the systems with Hydra, and return the overrides with `system=FILE.yaml` respelt as its option.

    A second call on the result changes nothing.
    """
    _offer_built_in(ConfigStore.instance())
    words = []
    for word in overrides:
        key, _, value = word.partition("=")
        if key.lstrip("+") == "system":
            whole = value.strip("'\"")
            names = [whole] if os.path.isfile(whole) else [name.strip("'\"") for name in value.split(",")]  # noqa: PTH113
            options = [_option(name) for name in names]
            word = word if options == names else f"{key}={','.join(options)}"
        words.append(word)
    return words


@cache
def _offer_built_in(store: ConfigStore) -> None:
    """Register the built-in systems once for each `store`. Hydra's launchers may put a new one in place."""
    for name in SYSTEM_NAMES:
        _register(store, name, name)


def _option(name: str) -> str:
    """Return the option that stands for a system's name or path, and register it if it is a file.

    Hydra would look for a path among its own config files, so the option encodes the path with no slash.
    """
    path = unquote(name.removesuffix(_FILE)) if name.endswith(_FILE) else name
    if not is_yaml(path) or (path.removesuffix(".yaml") in SYSTEM_NAMES and not Path(path).exists()):
        return name
    option = quote(path, safe="").replace("~", "%7E") + _FILE
    _register(ConfigStore.instance(), option, path)
    return option


def _register(store: ConfigStore, option: str, source: str) -> None:
    system = load_system(source)
    # Every parameter gets a key, since only a key that exists can be overridden.
    prior = {name: system.prior.get(name) for name in system.parameters}
    node = {"system": system_to_config(system), "prior": prior}
    store.store(group="system", name=option, node=node, package="_global_")
