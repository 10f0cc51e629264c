"""These callbacks save a run and show its progress."""

import sys
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import Checkpoint
from pytorch_lightning.plugins.io import TorchCheckpointIO
from tqdm import tqdm

from qdot_lightning.errors import QdotError
from qdot_lightning.files import atomic_write
from qdot_lightning.training import rundir
from qdot_lightning.training.record import read_contents

# Only resuming needs these entries of a checkpoint, so best.ckpt leaves them out.
_FOR_RESUMING = ("optimizer_states", "lr_schedulers", "callbacks")


def just_validated(trainer: pl.Trainer) -> bool:
    """Return whether the validation that is ending is part of a training, and so has a row in the history."""
    return trainer.state.fn == "fit" and not trainer.sanity_checking


class Saver(Checkpoint):
    """This callback writes a run's two checkpoints.

    It writes best.ckpt when the validation loss is the lowest yet, and last.ckpt once all callbacks have seen the
    epoch. A kill between the two does no harm, since resuming replays from last.ckpt to the same numbers.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def on_validation_end(self, trainer: pl.Trainer, pl_module: Any) -> None:
        history = pl_module.tally.history
        if just_validated(trainer) and history[-1]["figures"]["loss"] <= rundir.best_loss(history):
            # With weights_only, Lightning would not ask the callbacks, one of which may hold averaged weights.
            path = self.folder / rundir.BEST
            trainer.save_checkpoint(path, weights_only=False, storage_options=_FOR_RESUMING)

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        trainer.save_checkpoint(self.folder / rundir.LAST, weights_only=False)


class AtomicCheckpointIO(TorchCheckpointIO):
    """This writer streams to the disk and then renames. Lightning's own first builds the whole file in memory."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        """Write the checkpoint without the entries that `storage_options` lists."""
        checkpoint = {key: value for key, value in checkpoint.items() if key not in (storage_options or ())}
        with atomic_write(Path(path)) as file:
            torch.save(checkpoint, file)
            file.flush()
            # Refuse an unloadable file now, and not on the day that the run must be resumed.
            if objects := torch.serialization.get_unsafe_globals_in_checkpoint(file.name):
                raise QdotError(
                    f"{path} would hold {', '.join(sorted(objects))} and so could not be loaded safely; "
                    "keep only tensors and plain data in the state_dict of your callback or network"
                )

    def load_checkpoint(
        self, path: Any, map_location: Any = None, weights_only: Any = None
    ) -> dict[str, Any]:
        return read_contents(Path(path))


class Progress(pl.Callback):
    """This callback shows one bar over all steps in a terminal, and one line for each validation in a log."""

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        hidden = not (trainer.is_global_zero and sys.stderr.isatty())
        self._bar = tqdm(total=trainer.max_steps, initial=trainer.global_step, unit="step", disable=hidden)

    def on_train_batch_end(self, trainer: pl.Trainer, *_: Any) -> None:
        self._bar.update(trainer.global_step - self._bar.n)

    def on_validation_end(self, trainer: pl.Trainer, pl_module: Any) -> None:
        if not just_validated(trainer):
            return
        metrics = pl_module.tally.history[-1]["figures"]
        text = "fidelity {fidelity:.3f}, distance {distance_mhz:#.3g} MHz, loss {loss:.3f}".format(**metrics)
        self._bar.set_postfix_str(text)
        if self._bar.disable and trainer.is_global_zero:
            print(f"step {trainer.global_step}/{trainer.max_steps}: {text}", file=sys.stderr, flush=True)

    def on_train_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._bar.close()
        if trainer.global_step < trainer.max_steps and trainer.is_global_zero:
            print(f"stopped early, at step {trainer.global_step}", file=sys.stderr, flush=True)
