"""The checkpoint format: a Lightning checkpoint of plain data, with a format version.

`hyper_parameters.config` is the run's whole config; `history` holds the validation curves; `fingerprints`
describe the training traces. Only last.ckpt has the optimiser's state.
"""

import json
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from qdot_lightning.data.fingerprint import FEATURES
from qdot_lightning.data.settings import Settings
from qdot_lightning.errors import QdotError
from qdot_lightning.files import PRETRAINED, require_version
from qdot_lightning.networks.base import Network
from qdot_lightning.networks.build import build_network
from qdot_lightning.version import __version__

FORMAT_VERSION = 1
HEADER = {
    "format": "qdot-lightning checkpoint",
    "format_version": FORMAT_VERSION,
    "package_version": __version__,
}
MAX_FINE_WINDOWS = 4
_CHECKSUM_BYTES = 2**28  # torch does not check its archive's checksums, so we do where that is quick
_BATCH_SAMPLES = 2**17


@dataclass(frozen=True, eq=False, repr=False)
class Checkpoint:
    """A trained network on the CPU, with its `config`, its `step` and its validation `history`."""

    path: Path
    network: Network
    step: int
    history: list[dict[str, Any]]
    settings: Settings
    fingerprints: np.ndarray

    def __repr__(self) -> str:
        return f"Checkpoint({self.path.name}: {self.settings.label}, step {self.step})"

    @property
    def config(self) -> dict[str, Any]:
        return self.settings.config

    @property
    def filters(self) -> np.ndarray:
        """The first convolution's weights, (filters, samples)."""
        return self.network.first_filters().numpy()

    @property
    def lengths(self) -> tuple[int, int]:
        """The shortest and the longest trace that it was trained on, in samples."""
        return self.settings.schedule.shapes[0][1], self.settings.n_samples

    def windows(self, n_samples: int) -> tuple[int, int]:
        """Into how many windows of what trained length a trace is cut. A remainder is left out."""
        shortest, longest = self.lengths
        if n_samples < shortest:
            dt_us = self.settings.dt_us
            raise QdotError(
                f"the trace lasts {n_samples * dt_us:g} µs and {self.path.name} needs at least "
                f"{shortest * dt_us:g} µs; use --method fit, or train with a shorter data.duration_us"
            )
        count = -(-n_samples // longest)
        return (
            (count, n_samples // count) if n_samples // count >= shortest else (n_samples // longest, longest)
        )

    @torch.inference_mode()
    def probabilities(self, traces: np.ndarray, sign: int = 1) -> list[np.ndarray]:
        """Each parameter's posterior, (n, classes), for `sign * traces` (n, samples) at the trained time step.

        Windows of a long trace are all but independent, so their log-likelihoods add.
        """
        count, length = self.windows(traces.shape[1])
        windows = traces[:, : count * length].reshape(-1, length)
        size = max(1, _BATCH_SAMPLES // length)
        parts = [self.network(sign * _centred(windows[i : i + size])) for i in range(0, len(windows), size)]
        logits = torch.cat(parts).double().unflatten(0, (len(traces), count))
        # On fine bins a sum would grow sharper than the network's own bias, which does not average out.
        evidence = count if self.settings.prior.is_grid else min(count, MAX_FINE_WINDOWS)
        return [p.exp().numpy() for p in self.network.log_marginals(logits.mean(dim=1) * evidence)]

    def describe(self) -> dict[str, Any]:
        dt_us = self.settings.dt_us
        return {
            "kind": "checkpoint",
            "format_version": FORMAT_VERSION,
            "step": self.step,
            "weights": sum(weight.numel() for weight in self.network.parameters()),
            "dt_s": dt_us / 1e6,
            "trained_durations_us": [round(length * dt_us, 9) for length in self.lengths],
            "validation": self.history[-1]["figures"] if self.history else None,
            "config": self.config,
        }


def _centred(windows: np.ndarray) -> torch.Tensor:
    """To unit range in float64 first, so that float32 loses nothing to a large offset or a tiny unit."""
    values = windows - windows.mean(axis=1, keepdims=True, dtype=np.float64)
    values /= np.maximum(np.ptp(values, axis=1, keepdims=True), np.finfo(float).tiny)
    return torch.from_numpy(values.astype(np.float32))


def pretrained_names() -> list[str]:
    return sorted(path.stem for path in PRETRAINED.glob("*.ckpt"))


def locate(source: str | Path) -> Path:
    """The file for a checkpoint's path, a run directory or a pretrained model's name."""
    path = Path(source)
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


def read_contents(path: Path) -> dict[str, Any]:
    """The checkpoint's dictionary. Nothing in the file is ever run."""
    try:
        with zipfile.ZipFile(path) as archive:
            if path.stat().st_size < _CHECKSUM_BYTES and archive.testzip() is not None:
                raise zipfile.BadZipFile
        contents = torch.load(
            path, map_location="cpu", weights_only=True, mmap=path.stat().st_size > _CHECKSUM_BYTES
        )
    except zipfile.BadZipFile as error:
        raise QdotError(f"{path} is truncated, damaged or not a checkpoint; copy it again") from error
    except OSError as error:
        raise QdotError(f"{path} cannot be read ({error.strerror}); check its permissions") from error
    except Exception as error:  # torch reports a foreign archive with many types
        raise QdotError(
            f"{path} is not a qdot checkpoint (it does not load as plain data); give one from qdot train"
        ) from error
    if not isinstance(contents, dict) or contents.get("format") != HEADER["format"]:
        raise QdotError(f"{path} is not a qdot checkpoint; give one from qdot train")
    require_version(path, contents.get("format_version"), FORMAT_VERSION)
    return contents


def load_checkpoint(source: "str | Path | Checkpoint") -> Checkpoint:
    """Open a checkpoint file, a run directory's best checkpoint, or "markovian" or "non_markovian"."""
    if isinstance(source, Checkpoint):
        return source
    path = locate(source)
    contents = read_contents(path)
    try:
        settings = Settings(contents["hyper_parameters"]["config"])
        with torch.device("meta"):  # no memory is spent before the shapes are known to match
            network = build_network(settings)
        weights = {
            key.removeprefix("network."): value.float() for key, value in contents["state_dict"].items()
        }
        network.load_state_dict(weights, assign=True)
        step, history = int(contents["global_step"]), list(contents["history"])
        fingerprints = contents["fingerprints"].numpy().reshape(-1, len(FEATURES))
        json.dumps([settings.config, [row["figures"] for row in history]])  # plain data, or a TypeError
    except (ValueError, KeyError, TypeError, AttributeError, RuntimeError) as error:
        cause = " ".join(str(error).split())[:200]
        raise QdotError(f"{path} is a damaged checkpoint ({cause}); train it again") from error
    if not all(weight.sum().isfinite() for weight in weights.values()):
        raise QdotError(f"{path} has weights that are not finite; train it again")
    return Checkpoint(path, network.eval().requires_grad_(False), step, history, settings, fingerprints)
