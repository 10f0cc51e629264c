"""Weights & Biases: one run a job. Nothing that goes wrong here may stop a training."""

import netrc
import os
import secrets
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlparse

import numpy as np

from qdot_lightning.data.settings import Settings
from qdot_lightning.files import write_text
from qdot_lightning.plots.scores import plot_confusion
from qdot_lightning.plots.style import save_figure
from qdot_lightning.training import rundir
from qdot_lightning.training.scores import FIGURES, Scores

_CONNECT_S, _FINISH_S = 15, 120


def _has_key() -> bool:
    if os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"):
        return True
    with suppress(OSError, netrc.NetrcParseError):
        import wandb

        host = urlparse(wandb.setup().settings.base_url).netloc
        return netrc.netrc(os.environ.get("NETRC")).authenticators(host) is not None
    return False


def _without_recordings(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_recordings(item) for key, item in value.items()}
    return f"{len(value)} values" if isinstance(value, list) and len(value) > 100 else value


class Dashboard:
    """Logs against the learning step, under the same keys in every run, so that overlaid runs give Fig. 4."""

    def __init__(self, settings: Settings, folder: Path, references: dict[str, Scores]) -> None:
        self._folder, self._run = folder, None
        self._references = {
            f"{name}/{figure}": scores.figures()[figure]
            for name, scores in references.items()
            for figure in FIGURES
        }
        identity = folder / "wandb-id.txt"  # kept, so that a resumed training goes on in the same run
        if not identity.exists():
            write_text(identity, secrets.token_hex(8))
        with self._guard():
            self._run = self._start(settings, identity.read_text().strip())
            self._next_step = self._run.step

    def _start(self, settings: Settings, run_id: str) -> Any:
        import wandb

        logger, length = settings.config["logger"], f"T={settings.duration_us:g}us"
        options: dict[str, Any] = {key: logger.get(key) for key in ("project", "entity", "group")}
        options |= {
            "id": run_id,
            "dir": self._folder,
            "name": f"{settings.detector_name} {length}",
            "tags": [settings.detector_name[:64], length],
            "config": _without_recordings(settings.config),
            "reinit": "create_new",
            "settings": wandb.Settings(
                init_timeout=_CONNECT_S, login_timeout=1, finish_timeout=_FINISH_S, console="off", quiet=True
            ),
        }
        wanted = os.environ.get("WANDB_MODE", "online") if logger.get("mode", "auto") == "auto" else "offline"
        if wanted == "online" and _has_key():
            try:
                return wandb.init(mode="online", resume="allow", **options)
            except Exception as error:  # the client has many ways to say that it cannot connect
                _say(f"W&B cannot be reached ({type(error).__name__}), so this run is logged offline")
                wandb.teardown()  # its service would go on holding the run's id
        return wandb.init(mode="disabled" if wanted == "disabled" else "offline", **options)

    @contextmanager
    def _guard(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            _say(f"W&B logging failed ({' '.join(str(error).split())}); the CSV curves are complete")

    def log_history(self, history: list[dict[str, Any]]) -> None:
        """Send the rows that W&B lacks. After an offline resume that is all of them, so the record is whole."""
        if self._run is None:
            return
        import wandb

        with self._guard():
            for row in history:
                if row["step"] >= self._next_step:
                    histogram = wandb.Histogram(
                        np_histogram=(np.array(row["counts"]), np.array(row["edges_mhz"]))
                    )
                    values = {
                        f"{'validation' if key in FIGURES else 'detail'}/{key}": value
                        for key, value in row["figures"].items()
                    }
                    values |= self._references | {"distribution/distance_mhz": histogram}
                    self._run.log(values, step=row["step"], commit=True)
                    self._next_step = row["step"] + 1

    def log_test(self, metrics: dict[str, Any], scores: Scores) -> None:
        if self._run is None:
            return
        import wandb

        with self._guard():
            self._run.summary.update({f"test/{key}": value for key, value in metrics.items()})
            save_figure(plot_confusion(scores), self._folder / "confusion.png")
            self._run.log({"test/confusion": wandb.Image(str(self._folder / "confusion.png"))})
        with self._guard():
            artifact = wandb.Artifact(f"checkpoint-{self._run.id}", type="model")
            artifact.add_file(str(self._folder / rundir.BEST), skip_cache=True)
            self._run.log_artifact(artifact, aliases=["best"])

    def finish(self, failed: bool) -> None:
        if self._run is None:
            return
        with self._guard():
            offline, folder = self._run.offline, Path(self._run.dir).parent
            self._run.finish(exit_code=int(failed))
            if offline:
                _say(f"W&B logged offline; upload it with: wandb login && wandb sync {folder}")


def _say(message: str) -> None:
    print(message, file=sys.stderr)
