"""Callbacks that score, save and guard a run."""

import math
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import Checkpoint
from pytorch_lightning.plugins.io import TorchCheckpointIO
from tqdm import tqdm

from qdot_lightning.data.settings import Settings
from qdot_lightning.errors import QdotError
from qdot_lightning.files import atomic_write
from qdot_lightning.training import checkpoint, rundir
from qdot_lightning.training.scores import Scores

History = list[dict[str, Any]]


class Curves(pl.Callback):
    """Fidelity, average distance and loss against the step, and the distribution of distances.

    Predictions are gathered from all ranks, so each rank holds the same figures and each trace counts once.
    """

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.history: History = []
        self.latest: Scores | None = None
        self._outputs: list[list[np.ndarray]] = []
        self._losses: list[torch.Tensor] = []
        self._earlier_s, self._started = 0.0, time.monotonic()

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._started = time.monotonic()

    def on_train_batch_end(
        self, trainer: pl.Trainer, _: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        self._losses.append(outputs["cross_entropy"])
        # Looking at every loss would stall a GPU, and ranks must agree before one of them stops.
        if len(self._losses) % 50 == 0:
            self._require_finite(trainer, _mean_over_ranks(trainer, self._losses[-50:]))

    def _require_finite(self, trainer: pl.Trainer, *values: float) -> None:
        if not all(map(math.isfinite, values)):
            kept = (
                f"the checkpoint of step {self.history[-1]['step']} is kept"
                if self.history
                else "none was saved"
            )
            raise QdotError(
                f"the loss diverged by step {trainer.global_step} ({kept}); start a run with a lower optimizer.lr"
            )

    def on_validation_batch_end(
        self, trainer: pl.Trainer, _: Any, outputs: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        columns = [batch["indices"], batch["parameters"], *outputs["log_marginals"]]
        self._outputs.append([column.cpu().numpy() for column in columns])

    def on_test_batch_end(self, *arguments: Any, **keywords: Any) -> None:
        self.on_validation_batch_end(*arguments, **keywords)

    def _score(self, trainer: pl.Trainer) -> Scores:
        shares: list[Any] = [self._outputs] * trainer.world_size
        if trainer.world_size > 1:
            torch.distributed.all_gather_object(shares, self._outputs)
        self._outputs = []
        batches = [batch for share in shares for batch in share]
        indices, truth, *log_marginals = (np.concatenate(column) for column in zip(*batches, strict=True))
        self._require_finite(trainer, *(float(log_p.max(axis=1).sum()) for log_p in log_marginals))
        order = np.argsort(indices)
        probabilities = [np.exp(log_p[order].astype(float)) for log_p in log_marginals]
        self.latest = Scores(self.settings.prior, probabilities, truth[order].astype(float))
        return self.latest

    def on_validation_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        train_loss = _mean_over_ranks(trainer, self._losses)
        self._losses = []
        self._require_finite(trainer, train_loss)
        scores = self._score(trainer)
        elapsed_s = round(self._earlier_s + time.monotonic() - self._started, 1)
        figures = scores.figures() | {"train_loss": train_loss, "elapsed_s": elapsed_s}
        self.history.append({"step": trainer.global_step, "figures": figures, **scores.distance_histogram()})

    def on_test_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._score(trainer)

    def restore(self, history: History) -> None:
        self.history = history
        self._earlier_s = history[-1]["figures"]["elapsed_s"]


def _mean_over_ranks(trainer: pl.Trainer, losses: list[torch.Tensor]) -> float:
    return float(trainer.strategy.reduce(torch.stack(losses).mean(), reduce_op="mean"))


class Saver(Checkpoint):
    """After each validation: best.ckpt if the loss is the lowest yet, last.ckpt, then the curves.

    A kill between any two of these is mended by resuming, which replays from last.ckpt to the same numbers.
    """

    def __init__(
        self,
        folder: Path,
        curves: Curves,
        fingerprints: np.ndarray,
        listeners: Sequence[Callable[[History], None]],
    ) -> None:
        self.folder, self.curves, self.listeners = folder, curves, listeners
        self.fingerprints = torch.from_numpy(fingerprints.astype(np.float32))

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: Any) -> None:
        # Through the module, because Lightning asks no callback when it saves weights only.
        pl_module.record = {
            **checkpoint.HEADER,
            "history": self.curves.history,
            "fingerprints": self.fingerprints,
        }
        losses = [row["figures"]["loss"] for row in self.curves.history]
        if losses[-1] <= min(losses):
            trainer.save_checkpoint(self.folder / rundir.BEST, weights_only=True)
        trainer.save_checkpoint(self.folder / rundir.LAST, weights_only=False)
        if trainer.is_global_zero:
            self.publish()

    def publish(self) -> None:
        settings = self.curves.settings
        tags = {"duration_us": settings.duration_us, "detector": settings.detector_name}
        rundir.write_history(self.folder, self.curves.history, tags)
        for listener in self.listeners:
            listener(self.curves.history)


class AtomicCheckpointIO(TorchCheckpointIO):
    """Streams to the disk and renames. Lightning's own writer first builds the whole file in memory."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        with atomic_write(Path(path)) as file:
            torch.save(checkpoint, file)

    def load_checkpoint(
        self, path: Any, map_location: Any = None, weights_only: Any = None
    ) -> dict[str, Any]:
        return checkpoint.read_contents(Path(path))


class Progress(pl.Callback):
    """One bar over all steps in a terminal, and one line for each validation in a log."""

    def __init__(self, curves: Curves) -> None:
        self.curves = curves

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        hidden = not (trainer.is_global_zero and sys.stderr.isatty())
        self._bar = tqdm(total=trainer.max_steps, initial=trainer.global_step, unit="step", disable=hidden)

    def on_train_batch_end(self, trainer: pl.Trainer, *_: Any) -> None:
        self._bar.update(trainer.global_step - self._bar.n)

    def on_validation_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        figures = self.curves.history[-1]["figures"]
        text = "fidelity {fidelity:.3f}, distance {distance_mhz:#.3g} MHz, loss {loss:.3f}".format(**figures)
        self._bar.set_postfix_str(text)
        if self._bar.disable and trainer.is_global_zero:
            print(f"step {trainer.global_step}/{trainer.max_steps}: {text}", file=sys.stderr, flush=True)

    def on_train_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._bar.close()
