"""This module loads systems and detectors by name, from a file or from a mapping of keys, without Hydra."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, fields
from functools import cache
from pathlib import Path
from typing import Any

from qdot_lightning import checks
from qdot_lightning.errors import QdotError
from qdot_lightning.files import CONF, require_version
from qdot_lightning.physics.detector import Detector
from qdot_lightning.physics.systems import EXPERIMENT_KEYS, System
from qdot_lightning.plain_yaml import read_mapping

# This is the format version of the file that `qdot calibrate` writes.
CALIBRATION_VERSION = 1
# This is the format version of a system file. Version 2 adds conditions, laws, stages, clicks and back-action.
SYSTEM_VERSION = 2
_SYSTEMS = Path(__file__).parents[1] / "systems"
SYSTEM_NAMES = tuple(sorted(path.stem for path in _SYSTEMS.glob("*.yaml")))
# A time step within this share of the known one counts as the same, since it changes the noise by 1% at most.
STEP_TOLERANCE = 0.02

SystemLike = str | Path | Mapping[str, Any] | System
DetectorLike = str | Path | Mapping[str, Any]


def is_yaml(name: str | Path) -> bool:
    return str(name).lower().endswith((".yaml", ".yml"))


@contextmanager
def _naming(source: object) -> Iterator[None]:
    """Put `source` in front of the message of any `QdotError` that is raised within this context."""
    try:
        yield
    except QdotError as error:
        raise QdotError(f"{source}: {error}") from error


def load_system(system: SystemLike) -> System:
    """Return the system that is given by a built-in name, by a YAML file or by the keys of such a file."""
    if isinstance(system, System):
        return system
    if isinstance(system, Mapping):
        return _system_of(system)
    if is_yaml(system):
        return _read_system(Path(system))
    if system not in SYSTEM_NAMES:
        raise QdotError(f"system must be one of {', '.join(SYSTEM_NAMES)}, or a FILE.yaml; got {system!r}")
    return _built_in(str(system))


@cache
def _built_in(name: str) -> System:
    return _read_system(_SYSTEMS / f"{name}.yaml")


def is_built_in(system: System) -> bool:
    """Return whether `system` is exactly a built-in one, and does not merely have the same name."""
    # The texts are compared, because mappings would be equal even if their entries stood in another order.
    return system.name in SYSTEM_NAMES and repr(system) == repr(_built_in(system.name))


def _read_system(path: Path) -> System:
    contents = read_mapping(path, names_as_text=True)
    with _naming(path):
        # A calibration, or a run's config, holds a system too.
        if "detector" in contents and isinstance(contents.get("system"), dict):
            return system_from_config(contents["system"])
        return _system_of({"name": path.stem} | contents)


def _system_of(keys: Mapping[str, Any]) -> System:
    keys = dict(keys)
    require_version("the system", keys.pop("format_version", 1), SYSTEM_VERSION)
    checks.known_keys("", keys, [field.name for field in fields(System)])
    for needed in ("states", "jumps"):
        if needed not in keys:
            raise QdotError(f"{needed} is missing; a system needs states and jumps")
    return System(**keys)


def system_to_config(system: System) -> dict[str, Any]:
    """Return a config's `system` section. It holds all of a user's system, so a checkpoint needs no other file."""
    if is_built_in(system):
        return {"name": system.name}
    if system.is_experiment or not system.shows_levels:
        return {"format_version": SYSTEM_VERSION, **asdict(system)}
    # Any other system is stored in version 1, so that its config equals one that release 2 stored.
    keys = {key: value for key, value in asdict(system).items() if key not in EXPERIMENT_KEYS}
    return {"format_version": 1, **keys} | {
        key: value for key, value in asdict(system).items() if key not in EXPERIMENT_KEYS
    }


def system_from_config(section: Mapping[str, Any]) -> System:
    """Build the system of a config. This never opens a file, since the config may be from a stranger's checkpoint."""
    if "states" in section:
        with _naming("system"):
            return _system_of(section)
    checks.known_keys("system", section, ["name"])
    return _built_in(checks.one_of("system.name", section["name"], SYSTEM_NAMES))


def read_detector_file(path: Path) -> dict[str, Any]:
    """Read and check a calibration, or a YAML file of detector keys alone, which are then put under "detector"."""
    contents = read_mapping(path)
    require_version(path, contents.get("format_version", 1), CALIBRATION_VERSION)
    if "detector" not in contents:
        keys = {key: value for key, value in contents.items() if key not in ("defaults", "format_version")}
        contents = {"detector": keys}
    with _naming(path):
        for section in ("detector", "data", "prior"):
            if not isinstance(contents.get(section, {}), dict):
                raise QdotError(f"{section} must hold keys and values, got {contents[section]!r:.80}")
        Detector.from_config(contents["detector"])
        if isinstance(contents.get("system"), dict):
            system_from_config(contents["system"])
        elif "system" in contents:
            checks.one_of("system", contents["system"], SYSTEM_NAMES)
        for key in contents.get("data", {}).keys() & {"dt_us", "duration_us"}:
            checks.number(f"data.{key}", contents["data"][key], above=0)
    return contents


def load_detector(detector: DetectorLike, dt_us: float | None = None) -> Detector:
    """Return the detector that is given by a preset's name, by a YAML file or by keys that change the Markovian one."""
    if isinstance(detector, Mapping):
        return Detector.from_config({"name": "custom", **detector})
    contents = read_detector_file(path := _detector_path(detector))
    require_own_step(path, contents, dt_us)
    return Detector.from_config({"name": path.stem, **contents["detector"]})


def _detector_path(detector: str | Path) -> Path:
    if is_yaml(detector):
        return Path(detector)
    names = sorted(preset.stem for preset in (CONF / "detector").glob("*.yaml"))
    return CONF / "detector" / f"{checks.one_of('detector', str(detector), names)}.yaml"


def own_step_us(detector: DetectorLike) -> float | None:
    """Return the time step at which a calibration was made. Any other detector has none."""
    if isinstance(detector, Mapping):
        return None
    return read_detector_file(_detector_path(detector)).get("data", {}).get("dt_us")


def require_own_step(path: Path, contents: Mapping[str, Any], dt_us: float | None) -> None:
    """Refuse to use a calibration at another time step than its own, because it gives the noise per sample."""
    own_us = contents.get("data", {}).get("dt_us")
    if own_us and dt_us and not math.isclose(own_us, dt_us, rel_tol=STEP_TOLERANCE):
        raise QdotError(f"{path} describes samples {own_us:g} µs apart, not {dt_us:g} µs; use that time step")
