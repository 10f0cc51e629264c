"""The LightningDataModule makes batches on the fly, and they do not depend on the number of workers or ranks."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pytorch_lightning as pl

from qdot_lightning.data.loading import Batches, BatchRequest, Loader, Workers
from qdot_lightning.data.settings import Settings
from qdot_lightning.errors import QdotError

# A validation or test batch holds about this many samples, so that it stays in the processor's cache.
EVALUATION_SAMPLES = 2**18


def fit_to_steps(settings: Settings, trainer: pl.Trainer) -> Settings:
    """Return the settings with the Trainer's `max_steps`. A Trainer that has none is given the config's."""
    if trainer.max_steps == -1:
        trainer.fit_loop.epoch_loop.max_steps = settings.schedule.max_steps
    return settings.with_trainer(max_steps=trainer.max_steps)


class TraceDataModule(pl.LightningDataModule):
    """This LightningDataModule gives labelled traces, simulated afresh for each step or read from `data.store`.

    A batch is a dict with `traces` (batch, samples), their `parameters` (batch, parameters) in MHz and their `classes`.
    An epoch is the stretch of steps between two validations. `predict` goes through the test traces.

    Args:
        config: The config comes from `compose`. Its batch size is that of a whole step, and is shared out among
            the devices and the accumulated batches.

    Examples:
        >>> import qdot_lightning as qdot
        >>> data = qdot.TraceDataModule(qdot.compose("data.short_samples=null", "data.batch_size=4"))
        >>> tuple(next(iter(data.train_dataloader()))["traces"].shape), data.n_outputs
        ((4, 5000), 216)
    """

    def __init__(self, config: Mapping[str, Any]) -> None:
        super().__init__()
        self.settings = Settings(config)
        self.source = self.settings.open_source()
        self.sizes = {split: self.source.size(split, n) for split, n in self.settings.split_sizes.items()}
        # Training starts at this trace index. The module moves it past the traces that its weights have seen.
        self.first_trace = 0
        self._workers = Workers(Batches(self.source, self.settings), self.settings.num_workers)

    @property
    def n_outputs(self) -> int:
        """A network must give this many logits for each trace."""
        return self.settings.n_outputs

    def setup(self, stage: str) -> None:
        if (trainer := self.trainer) is None:
            return
        self.require_enough(trainer.world_size)
        if stage != "fit":
            return
        self.settings = fit_to_steps(self.settings, trainer)
        if type(trainer.val_check_interval) is int:  # Each interval is turned into an epoch.
            steps = max(1, trainer.val_check_interval // trainer.accumulate_grad_batches)
            self.settings = self.settings.with_trainer(validate_every=steps)
            trainer.val_check_interval, trainer.check_val_every_n_epoch = 1.0, 1
        if (pieces := trainer.accumulate_grad_batches) > 1:
            self.settings = self.settings.with_trainer(accumulate_grad_batches=pieces)
        trainer.accumulate_grad_batches = self.settings.accumulation(trainer.world_size)
        trainer.reload_dataloaders_every_n_epochs = 1  # type: ignore[attr-defined]

    def restart(self, settings: Settings) -> None:
        """Take other sizes of the batches, after `setup` and before the first of them is drawn."""
        self.settings, self._workers = settings, Workers(Batches(self.source, settings), settings.num_workers)
        if self.trainer is not None and self.trainer.state.fn == "fit":
            self.trainer.accumulate_grad_batches = settings.accumulation(self.trainer.world_size)

    def require_enough(self, world_size: int) -> None:
        """Raise an error unless the validation and test splits each have two traces, and one for each device."""
        if min(self.sizes.values()) < max(2, world_size):
            raise QdotError(
                f"the splits have {self.sizes} traces; each needs at least 2, and one for each device"
            )

    def train_requests(self, steps: range, rank: int, world_size: int, accumulate: int) -> list[BatchRequest]:
        """List one rank's batches for these steps. Each step's traces are dealt out to all ranks and accumulations."""
        shares = world_size * accumulate
        start_over = steps.start if getattr(self.trainer, "overfit_batches", 0) else 0
        requests = []
        for step in steps:
            indices, n_samples = self.settings.schedule.batch(step - start_over)
            for share in range(rank, shares, world_size):
                mine = self.first_trace + indices[share::shares]
                weight = len(mine) * shares / len(indices)
                requests.append(BatchRequest("train", mine, n_samples, weight, step))
        return requests

    def evaluation_requests(self, split: str, rank: int, world_size: int) -> list[BatchRequest]:
        """List one rank's batches of a split. All ranks together see each trace exactly once, with no padding."""
        mine = np.arange(rank, self.sizes[split], world_size)
        n_samples = self.settings.n_samples
        size = max(1, EVALUATION_SAMPLES // n_samples)
        return [BatchRequest(split, mine[i : i + size], n_samples) for i in range(0, len(mine), size)]

    def _loader(self, requests: list[BatchRequest]) -> Loader:
        on_gpu = self.trainer is not None and self.trainer.strategy.root_device.type == "cuda"
        return Loader(self._workers, requests, pin_memory=on_gpu)

    @property
    def _rank_and_world_size(self) -> tuple[int, int]:
        return (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)

    def train_dataloader(self) -> Loader:
        """Return the batches from the Trainer's step up to the next validation, or all if there is no Trainer."""
        steps, accumulate = range(self.settings.schedule.max_steps), 1
        if self.trainer:
            start, accumulate = self.trainer.global_step, self.trainer.accumulate_grad_batches
            stop = min((step for step in self.settings.validation_steps if step > start), default=start + 1)
            steps = range(start, stop)
        return self._loader(self.train_requests(steps, *self._rank_and_world_size, accumulate))

    def val_dataloader(self) -> Loader:
        return self._loader(self.evaluation_requests("validation", *self._rank_and_world_size))

    def test_dataloader(self) -> Loader:
        return self._loader(self.evaluation_requests("test", *self._rank_and_world_size))

    def predict_dataloader(self) -> Loader:
        return self.test_dataloader()


def begin_an_epoch(checkpoint: dict[str, Any]) -> None:
    """Change a checkpoint's loop counters so that Lightning goes on from its step with a new epoch.

    Otherwise Lightning would go on within the old epoch, counting batches as if all epochs were equally long and the
    devices and accumulation had not changed.
    """
    loop = checkpoint["loops"]["fit_loop"]
    epochs, batches = loop["epoch_progress"], loop["epoch_loop.batch_progress"]
    begun = epochs["total"]["started"]
    for progress, total, current in (
        (epochs, begun, begun),
        (batches, batches["total"]["processed"], 0),
        (loop["epoch_loop.val_loop.batch_progress"], 0, 0),
    ):
        progress["total"] = dict.fromkeys(progress["total"], total)
        progress["current"] = dict.fromkeys(progress["current"], current)
        if "is_last_batch" in progress:
            progress["is_last_batch"] = False
    # This counter is the loggers' step. A restarted loop takes one empty turn, which Lightning counts.
    loop["epoch_loop.state_dict"]["_batches_that_stepped"] = checkpoint["global_step"] - 1
