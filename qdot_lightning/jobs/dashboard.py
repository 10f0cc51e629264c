"""This module logs each job to a Weights & Biases run of its own. No failure here may stop a training."""

import secrets
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from pytorch_lightning.loggers import Logger

from qdot_lightning.data.settings import Settings
from qdot_lightning.files import write_text
from qdot_lightning.plots.scores import plot_confusion
from qdot_lightning.plots.style import save_figure
from qdot_lightning.training import rundir
from qdot_lightning.training.module import EstimatorModule
from qdot_lightning.training.scores import METRICS, Scores
from qdot_lightning.training.tally import logged

_CONNECT_S = 15  # If W&B has not answered after this many seconds, the run is logged offline.
_FINISH_S = 120  # The last upload is cut short after this many seconds.
_LONGEST_TAG = 64  # W&B refuses a tag of more characters.
_PROJECT = "qdot-lightning"


class Dashboard(Logger):
    """A `Dashboard` is the Lightning logger for W&B.

    It logs against the learning step, under the same keys in every run, so that overlaid runs give the paper's Fig. 4.
    Every rank has one, and it does nothing outside `running`.
    """

    name, version = "wandb", ""

    def __init__(self, settings: Settings, folder: Path) -> None:
        self._settings, self._folder = settings, folder.absolute()
        self._run: Any = None

    @property
    def save_dir(self) -> str:
        return str(self._folder)

    @property
    def experiment(self) -> Any:
        """Return the wandb run for a user's callbacks. It is None on every rank but the first."""
        return self._run

    @contextmanager
    def running(self, module: EstimatorModule, references: dict[str, Scores]) -> Iterator[None]:
        """Keep a W&B run open within this context. The scores of `references` are logged beside each validation."""
        self._module = module
        self._references = {
            f"{name}/{metric}": scores.metrics()[metric]
            for name, scores in references.items()
            for metric in METRICS
        }
        with _guard():
            run = self._start()
            self._run, self._next_step = run, run and run.step
        self.log_metrics({})
        failed = True
        try:
            yield
            failed = False
        finally:
            self._finish(failed)

    def _options(self, theirs: Any) -> dict[str, Any]:
        """Return the arguments of `wandb.init`.

        The config takes precedence over `theirs`, the settings that wandb has found in its own variables and files.
        """
        import wandb

        # The id is kept in a file, so that a resumed training goes on in the same run.
        identity = self._folder / "wandb-id.txt"
        if not identity.exists():  # Under a W&B sweep agent, the run exists already and its id is taken over.
            write_text(identity, (theirs.sweep_id and theirs.run_id) or secrets.token_hex(8))
        logger, detector = self._settings.config["logger"], self._settings.detector_name
        length = f"T={self._settings.duration_us:g}us"
        tags = [detector, length, *logger.get("tags", ()), *(theirs.run_tags or ())]
        return {
            "id": identity.read_text(encoding="utf-8").strip(),
            "project": logger.get("project") or theirs.project or _PROJECT,
            "entity": logger.get("entity"),
            "group": logger.get("group"),
            "name": str(logger.get("run_name") or theirs.run_name or f"{detector} {length}"),
            "tags": list(dict.fromkeys(str(tag)[:_LONGEST_TAG] for tag in tags)),
            "dir": self._folder,
            "config": rundir.without_recordings(self._settings.config),
            "reinit": "create_new",
            "settings": wandb.Settings(
                init_timeout=_CONNECT_S,
                finish_timeout=_FINISH_S,
                finish_timeout_raises=True,
                console="off",
                quiet=True,
            ),
        }

    def _start(self) -> Any:
        """Start the run online if possible, and otherwise offline. Return None if W&B is disabled."""
        import wandb

        theirs = wandb.setup().settings
        if theirs.mode == "disabled":
            _say("W&B is disabled by its own settings, so nothing is logged to it")
            return None
        options, reason = self._options(theirs), "as asked"
        wants_offline = self._settings.config["logger"].get("mode") == "offline"
        if not wants_offline and theirs.mode not in ("offline", "dryrun"):
            try:
                if wandb.login(prompt=False, verify=False):
                    run = wandb.init(resume="allow", **options)
                    _say(f"W&B is online: {run.url}")
                    return run
                reason = "since it finds no key; wandb login stores one"
            except Exception as error:  # The client has many ways to say that it cannot connect.
                reason = f"since it cannot be reached or refuses the key ({type(error).__name__})"
                wandb.teardown()  # Its service would otherwise go on holding the run's id.
        _say(f"W&B is offline, {reason}")
        return wandb.init(mode="offline", **options)

    def log_hyperparams(self, params: Any, *args: Any, **kwargs: Any) -> None:
        """Do nothing, since the config was sent at the start of the run."""

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        """Log the rows of the history that W&B lacks, and whatever else the module or a callback has logged.

        After an offline resume W&B lacks all rows, so the newest offline record holds the whole history.
        """
        if self._run is None:
            return
        import wandb

        history = self._module.tally.history
        in_rows = {"epoch", *(logged(history[-1]["figures"]) if history else ())}
        others = {key: value for key, value in metrics.items() if key not in in_rows}
        with _guard():
            if tested := {key: others.pop(key) for key in list(others) if key.startswith("test/")}:
                self._run.summary.update(tested)
            if others:  # Lightning counts steps from 0, and the history counts them from 1.
                self._run.log(others, step=max((step or 0) + 1, self._next_step), commit=False)
            for row in history:
                if row["step"] >= self._next_step:
                    bars = np.array(row["counts"]), np.array(row["edges_mhz"])
                    values = logged(row["figures"]) | self._references
                    histogram = {"distribution/distance_mhz": wandb.Histogram(np_histogram=bars)}
                    self._run.log(values | histogram, step=row["step"], commit=True)
                    self._next_step = row["step"] + 1

    def log_test(self, metrics: dict[str, Any]) -> None:
        """Log the test's metrics and confusion matrices, and add the best checkpoint as an artifact."""
        if self._run is None or (scores := self._module.tally.scores) is None:
            return
        import wandb

        with _guard():
            self._run.summary.update({f"test/{key}": value for key, value in metrics.items()})
            save_figure(plot_confusion(scores), self._folder / "confusion.png")
            self._run.log({"test/confusion": wandb.Image(str(self._folder / "confusion.png"))})
        with _guard():
            artifact = wandb.Artifact(f"checkpoint-{self._run.id}", type="model")
            # Without these options wandb would stage a copy in the home directory, which a later sync may lack.
            artifact.add_file(str(self._folder / rundir.BEST), skip_cache=True, policy="immutable")
            self._run.log_artifact(artifact, aliases=["best"])

    def _finish(self, failed: bool) -> None:
        run, self._run = self._run, None
        if run is None:
            return
        with _guard():
            offline, folder = run.offline, Path(run.dir).parent
            try:
                run.finish(exit_code=int(failed))
            except Exception as error:  # The upload timed out, or wandb's own process has ended.
                timed_out = isinstance(error, TimeoutError)
                cause = f"after {_FINISH_S} s" if timed_out else f"by {type(error).__name__}"
                _say(f"the upload to W&B was cut short {cause}; finish it with: wandb sync {folder}")
            else:
                if offline:
                    _say(f"to upload the run: wandb login && wandb sync {folder}")


@contextmanager
def _guard() -> Iterator[None]:
    """Within this context, an error is printed and the training goes on."""
    try:
        yield
    except Exception as error:
        _say(f"W&B logging failed ({' '.join(str(error).split())}); the CSV curves are complete")


def _say(message: str) -> None:
    print(message, file=sys.stderr)
