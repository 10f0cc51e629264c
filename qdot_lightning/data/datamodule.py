"""The LightningDataModule: batches made on the fly, the same whatever the workers and ranks."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader, Dataset

from qdot_lightning.data.settings import Settings
from qdot_lightning.data.sources import Source
from qdot_lightning.errors import QdotError

EVALUATION_SAMPLES = 2**18  # a batch of this size stays in the processor's cache


class Request(NamedTuple):
    split: str
    indices: np.ndarray
    n_samples: int
    weight: float = 1.0  # makes up for uneven shares of a batch


class Batches(Dataset[dict[str, Any]]):
    """Maps a `Request` to a batch. Workers hold no state, so their number cannot matter."""

    def __init__(self, source: Source, settings: Settings) -> None:
        self.source, self.prior, self.soft_targets = source, settings.prior, settings.soft_targets

    def __getitem__(self, request: Request) -> dict[str, Any]:
        with_jumps = self.soft_targets and request.split == "train"
        try:
            drawn = self.source.draw(request.split, request.indices, request.n_samples, with_jumps)
        except QdotError as error:  # raised from a worker, it would come wrapped in a traceback
            return {"error": str(error)}
        batch = {
            "traces": torch.from_numpy(drawn.traces),
            "parameters": torch.from_numpy(drawn.parameters.astype(np.float32)),
            "classes": torch.from_numpy(self.prior.classes(drawn.parameters)),
            "indices": torch.from_numpy(request.indices),
            "weight": request.weight,
        }
        if drawn.jump_log_likelihood is not None:
            relative = drawn.jump_log_likelihood - drawn.jump_log_likelihood.max(axis=1, keepdims=True)
            # The floor keeps denormal numbers, which are slow, out of the gradients.
            batch["jump_log_likelihood"] = torch.from_numpy(np.maximum(relative, -40).astype(np.float32))
        return batch


class TraceDataModule(pl.LightningDataModule):
    """An epoch is the stretch of steps between two validations, and each rank takes its share of each step."""

    def __init__(self, settings: Settings, source: Source, accumulate: int = 1) -> None:
        super().__init__()
        self.settings, self.source, self.accumulate = settings, source, accumulate
        self.batches = Batches(source, settings)

    def train_requests(self, steps: range, rank: int, world_size: int) -> list[Request]:
        shares = world_size * self.accumulate
        requests = []
        for step in steps:
            indices, n_samples = self.settings.schedule.batch(step)
            for share in range(rank, shares, world_size):
                mine = indices[share::shares].copy()
                requests.append(Request("train", mine, n_samples, len(mine) * shares / len(indices)))
        return requests

    def evaluation_requests(self, split: str, rank: int, world_size: int) -> list[Request]:
        """Every trace of the split exactly once over all ranks, with no padding."""
        mine = np.arange(rank, self.source.size(split, self.settings.split_sizes[split]), world_size)
        size = max(1, EVALUATION_SAMPLES // self.settings.n_samples)
        return [
            Request(split, mine[i : i + size], self.settings.n_samples) for i in range(0, len(mine), size)
        ]

    def _loader(self, requests: Sequence[Request]) -> DataLoader[Any]:
        workers = self.settings.num_workers
        return DataLoader(self.batches, batch_size=None, sampler=requests, num_workers=workers)

    @property
    def _place(self) -> tuple[int, int]:
        return (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)

    def train_dataloader(self) -> DataLoader[Any]:
        start = self.trainer.global_step if self.trainer else 0
        stop = min((step for step in self.settings.validation_steps if step > start), default=start + 1)
        return self._loader(self.train_requests(range(start, stop), *self._place))

    def val_dataloader(self) -> DataLoader[Any]:
        return self._loader(self.evaluation_requests("validation", *self._place))

    def test_dataloader(self) -> DataLoader[Any]:
        return self._loader(self.evaluation_requests("test", *self._place))

    def on_before_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        if "error" in batch:
            raise QdotError(batch["error"])
        return batch
