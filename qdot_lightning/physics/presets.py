"""Detectors by name, from a file or from keywords, with no Hydra."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from qdot_lightning import checks
from qdot_lightning.errors import QdotError
from qdot_lightning.files import CONF, read_mapping, require_version
from qdot_lightning.physics.detectors import Detector

FORMAT_VERSION = 1  # of the file that `qdot calibrate` writes
DetectorLike = str | Path | Mapping[str, Any]


def read_detector_file(path: Path) -> dict[str, Any]:
    """A calibration, or a YAML file of detector keys alone, which then appear under "detector"."""
    contents = read_mapping(path)
    require_version(path, contents.get("format_version", 1), FORMAT_VERSION)
    if "detector" not in contents:
        contents = {"detector": {key: value for key, value in contents.items() if key != "defaults"}}
    if not all(isinstance(contents.get(section, {}), dict) for section in ("detector", "data", "prior")):
        raise QdotError(f"{path} must hold keys and values under detector, data and prior")
    try:
        Detector.from_config(contents["detector"])
    except QdotError as error:
        raise QdotError(f"{path}: {error}") from error
    return contents


def load_detector(detector: DetectorLike, dt_us: float | None = None) -> Detector:
    """A preset's name, a YAML file, or keys that change the Markovian detector."""
    if isinstance(detector, Mapping):
        return Detector.from_config({"name": "custom", **detector})
    path = Path(detector)
    if path.suffix not in (".yaml", ".yml"):
        names = sorted(preset.stem for preset in (CONF / "detector").glob("*.yaml"))
        path = CONF / "detector" / f"{checks.one_of('detector', str(detector), names)}.yaml"
    contents = read_detector_file(path)
    require_own_step(path, contents, dt_us)
    return Detector.from_config({"name": path.stem, **contents["detector"]})


def require_own_step(path: Path, contents: Mapping[str, Any], dt_us: float | None) -> None:
    """Noise is given for each sample, so a calibration holds at its own time step only."""
    own_us = contents.get("data", {}).get("dt_us")
    if own_us and dt_us and not math.isclose(checks.number("data.dt_us", own_us), dt_us, rel_tol=0.02):
        raise QdotError(f"{path} describes samples {own_us:g} µs apart, not {dt_us:g} µs; use that time step")
