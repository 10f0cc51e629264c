"""These callbacks keep the learning curves of a training."""

from pathlib import Path
from typing import Any

import pytorch_lightning as pl

from qdot_lightning.errors import QdotError
from qdot_lightning.files import atomic_write
from qdot_lightning.plots.curves import plot_curves, plot_distance_density
from qdot_lightning.plots.style import png_bytes
from qdot_lightning.training import rundir
from qdot_lightning.training.callbacks import just_validated
from qdot_lightning.training.module import EstimatorModule


class CurveTables(pl.Callback):
    """This callback writes the tables of `Curves` but no figures, which a run draws later with their limits."""

    def __init__(self, directory: str | Path | None = None) -> None:
        self.directory = directory
        self.history: list[dict[str, Any]] = []
        self._folder: Path | None = None

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if not isinstance(pl_module, EstimatorModule):
            raise QdotError(f"Curves needs an EstimatorModule, got {type(pl_module).__name__}")
        directory = self.directory
        if not directory and trainer.logger and trainer.logger.save_dir:
            directory = trainer.log_dir
        self._folder = Path(directory) if directory and trainer.is_global_zero else None
        self.history = pl_module.tally.history

    def on_validation_end(self, trainer: pl.Trainer, pl_module: Any) -> None:
        if self._folder and just_validated(trainer):
            write_curves(self._folder, pl_module)


class Curves(CurveTables):
    """This callback records the fidelity, the average distance in MHz and the loss against the step.

    Args:
        directory: Each validation writes curves.csv, distances.csv and history.json here, and the end of the training
            adds curves.png and distances.png. The default is the logger's directory. With neither, nothing is written.

    Attributes:
        history (list): It has a row for each validation, like the history of a run.

    Examples:
        >>> import pytorch_lightning as pl
        >>> import qdot_lightning as qdot
        >>> config, curves = qdot.compose("experiment=smoke"), qdot.Curves("curves")
        >>> trainer = pl.Trainer(max_steps=2, callbacks=[curves], enable_progress_bar=False, enable_model_summary=False)
        >>> trainer.fit(qdot.EstimatorModule(config), qdot.TraceDataModule(config))
        >>> curves.history[-1]["step"]
        2
    """

    def on_train_end(self, trainer: pl.Trainer, pl_module: Any) -> None:
        if self._folder and self.history:
            draw_curves(rundir.Run(self._folder, pl_module.settings.config, self.history, None))


def write_curves(folder: Path, module: EstimatorModule) -> None:
    tags = {"duration_us": module.settings.duration_us, "detector": module.settings.detector_name}
    rundir.write_history(folder, module.tally.history, tags)


def draw_curves(run: rundir.Run) -> None:
    for name, plot in (("curves.png", plot_curves), ("distances.png", plot_distance_density)):
        with atomic_write(run.path / name, expendable=True) as file:
            file.write(png_bytes(plot([run])))
