"""Systems as options of Hydra's group `system`: the built-in ones, and any file that a command names."""

import os
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import quote, unquote

from hydra.core.config_store import ConfigStore

from qdot_lightning.physics.presets import SYSTEM_NAMES, is_yaml, load_system, system_to_config

_FILE = "+"  # ends the option of a file, which so can never stand in for a built-in system


def offer_systems(overrides: Sequence[str]) -> list[str]:
    """Register the systems with Hydra, and respell `system=FILE.yaml` as its option. Twice changes nothing."""
    for name in SYSTEM_NAMES:
        _register(name, name)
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


def _option(name: str) -> str:
    """Hydra would take a path for a file among its own, so the option spells it out with no slash."""
    path = unquote(name.removesuffix(_FILE)) if name.endswith(_FILE) else name
    if not is_yaml(path) or (path.removesuffix(".yaml") in SYSTEM_NAMES and not Path(path).exists()):
        return name
    option = quote(path, safe="").replace("~", "%7E") + _FILE
    _register(option, path)
    return option


def _register(option: str, source: str) -> None:
    system = load_system(source)
    prior = {name: system.prior.get(name) for name in system.parameters}  # a key must exist to be overridden
    node = {"system": system_to_config(system), "prior": prior}
    ConfigStore.instance().store(group="system", name=option, node=node, package="_global_")
