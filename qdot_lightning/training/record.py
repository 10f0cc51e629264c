"""Our checkpoint is a Lightning checkpoint that holds only plain data, and has a format version.

`hyper_parameters.config` is the run's whole config, `history` holds the validation curves, and `fingerprints` describe
the training traces. best.ckpt lacks the optimiser's state.

Version 2 adds four entries. `first_trace` is the index at which the training's traces began, and is 0 in version 1.
`hardware` names the device and the precision. `stopped` is true once a callback has ended the training. `signature`
holds a custom network's logits for two fixed traces.

Version 3 has the same entries. Its config may have `data.time_scale`, which is 1 in earlier versions, and
`model.scaling`. It may also name a user's simulator, detector parts, optimiser, scheduler and loss.
"""

import json
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from qdot_lightning import checks
from qdot_lightning.data.fingerprint import FEATURES
from qdot_lightning.data.settings import Settings
from qdot_lightning.errors import QdotError
from qdot_lightning.files import PRETRAINED, require_version
from qdot_lightning.version import __version__

FORMAT_VERSION = 3
HEADER = {
    "format": "qdot-lightning checkpoint",
    "format_version": FORMAT_VERSION,
    "package_version": __version__,
}
# Torch does not check its archive's checksums, so we do for a file under this many bytes, where that is quick.
_CHECKSUM_BYTES = 2**28


@dataclass(frozen=True, eq=False, repr=False)
class Record:
    """A `Record` holds the checked contents of a checkpoint. No network is built for it, so nothing is imported."""

    path: Path
    format_version: int
    settings: Settings
    weights: dict[str, Any]
    step: int
    history: list[dict[str, Any]]
    fingerprints: np.ndarray
    first_trace: int
    stopped: bool
    hardware: dict[str, Any] | None
    signature: torch.Tensor | None

    @property
    def config(self) -> dict[str, Any]:
        return self.settings.config

    @property
    def next_trace(self) -> int:
        """From this index on, the training traces are new to these weights."""
        return self.first_trace + self.settings.schedule.indices_used(self.step)

    @property
    def lengths(self) -> tuple[int, int]:
        """Return the lengths, in samples, of the shortest and the longest training traces."""
        return self.settings.schedule.shapes[0][1], self.settings.n_samples

    def describe(self) -> dict[str, Any]:
        dt_us = self.settings.dt_us
        return {
            "kind": "checkpoint",
            "format_version": self.format_version,
            "step": self.step,
            "weights": sum(weight.numel() for weight in self.weights.values() if torch.is_tensor(weight)),
            "dt_s": dt_us / 1e6,
            "trained_durations_us": [round(length * dt_us, 9) for length in self.lengths],
            "validation": self.history[-1]["figures"] if self.history else None,
            "hardware": self.hardware,
            "config": self.config,
        }


def pretrained_names() -> list[str]:
    return sorted(path.stem for path in PRETRAINED.glob("*.ckpt"))


def locate(source: str | Path) -> Path:
    """Find the file for a checkpoint's path, a run directory or a pretrained model's name."""
    path = checks.path("a checkpoint", source)
    for candidate in (path, path / "checkpoints" / "best.ckpt"):
        if candidate.is_file():
            if str(source) in pretrained_names():
                raise QdotError(
                    f"{source} is both a pretrained model and a path here; write ./{source} for the path"
                )
            return candidate
    if str(source) in pretrained_names():
        return PRETRAINED / f"{source}.ckpt"
    raise QdotError(
        f"{source} is no checkpoint file, no run directory with one, and none of {', '.join(pretrained_names())}; "
        "check the path"
    )


def read_contents(path: Path, mapped: bool = False) -> dict[str, Any]:
    """Read the checkpoint's dictionary. Nothing in the file is ever run.

    With `mapped`, a large file is read only as it is used. Copy what you keep: Windows cannot replace a file
    while any tensor maps it.
    """
    try:
        with zipfile.ZipFile(path) as archive:
            if path.stat().st_size < _CHECKSUM_BYTES and archive.testzip() is not None:
                raise zipfile.BadZipFile
        mapped = mapped and path.stat().st_size > _CHECKSUM_BYTES
        contents = torch.load(path, map_location="cpu", weights_only=True, mmap=mapped)
    except zipfile.BadZipFile as error:
        raise QdotError(f"{path} is truncated, damaged or not a checkpoint; copy it again") from error
    except OSError as error:
        raise QdotError(f"{path} cannot be read ({error.strerror}); check its permissions") from error
    except Exception as error:  # Torch reports a foreign archive with many types of exception.
        raise QdotError(
            f"{path} is not a qdot checkpoint (it does not load as plain data); give one from qdot train"
        ) from error
    if not isinstance(contents, dict) or contents.get("format") != HEADER["format"]:
        raise QdotError(f"{path} is not a qdot checkpoint; give one from qdot train")
    require_version(path, contents.get("format_version"), FORMAT_VERSION)
    return contents


def network_weights(contents: dict[str, Any]) -> dict[str, Any]:
    """Return the network's weights, without any that a subclass of the module has added beside them."""
    prefix, weights = "network.", contents["state_dict"]
    return {key.removeprefix(prefix): value for key, value in weights.items() if key.startswith(prefix)}


def _copy(value: Any) -> Any:
    """Copy a tensor out of the mapped file, with floats as float32. Any other value is returned as it is."""
    if not torch.is_tensor(value):
        return value
    return value.to(torch.float32 if value.is_floating_point() else value.dtype, copy=True)


def damaged(path: Path, error: Exception) -> QdotError:
    """Make the error for a checkpoint whose contents cannot be used."""
    return QdotError(f"{path} is a damaged checkpoint ({' '.join(str(error).split()):.200}); train it again")


def read_record(source: str | Path) -> Record:
    path = locate(source)
    contents = read_contents(path, mapped=True)
    try:
        record = Record(
            path,
            contents["format_version"],
            Settings(contents["hyper_parameters"]["config"]),
            weights={key: _copy(value) for key, value in network_weights(contents).items()},
            step=int(contents["global_step"]),
            history=list(contents["history"]),
            fingerprints=_copy(contents["fingerprints"]).numpy().reshape(-1, len(FEATURES)),
            first_trace=checks.whole("first_trace", contents.get("first_trace", 0), at_least=0),
            stopped=bool(contents.get("stopped")),
            hardware=contents.get("hardware"),
            signature=_copy(contents.get("signature")),
        )
        # This raises a TypeError unless all of these are plain data.
        json.dumps([record.config, record.hardware, [row["figures"] for row in record.history]])
    except (ValueError, KeyError, TypeError, AttributeError, RuntimeError) as error:
        raise damaged(path, error) from error
    return record
