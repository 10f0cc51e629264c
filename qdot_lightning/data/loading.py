"""Requests become batches of tensors here, in this process or in workers that last as long as the training."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.utils.data import DataLoader, Dataset

from qdot_lightning.data.settings import Settings
from qdot_lightning.data.sources import Source
from qdot_lightning.errors import QdotError

TensorBatch = dict[str, Any]


class BatchRequest(NamedTuple):
    """A `BatchRequest` names the traces of one batch by their split, their indices and their length."""

    split: str
    indices: np.ndarray
    n_samples: int
    weight: float = 1.0  # This factor on the loss makes up for uneven shares of a step's traces.
    step: int = 0


class Batches(Dataset[TensorBatch]):
    """This dataset maps a `BatchRequest` to a batch. Workers hold no state, so their number cannot matter."""

    def __init__(self, source: Source, settings: Settings) -> None:
        self.source, self.prior, self.soft_targets = source, settings.prior, settings.soft_targets
        self.teacher = settings.teacher

    def __getitem__(self, request: BatchRequest) -> TensorBatch:
        with_truth = self.soft_targets and request.split == "train"
        try:
            drawn = self.source.draw(request.split, request.indices, request.n_samples, with_truth)
        except QdotError as error:  # Raised from a worker, it would come wrapped in a traceback.
            return {"error": str(error)}
        batch = {
            "traces": torch.from_numpy(drawn.traces),
            "parameters": torch.from_numpy(drawn.parameters.astype(np.float32)),
            "classes": torch.from_numpy(self.prior.classes(drawn.parameters)),
            "indices": torch.from_numpy(request.indices),
            # Python's numbers stay on the host, so a step can read them without waiting for a GPU.
            "weight": request.weight,
            "step": request.step,
            "first_index": int(request.indices[0]),
        }
        truth = drawn.truth | (self.teacher(drawn) if self.teacher and with_truth else {})
        return batch | {key: torch.from_numpy(values) for key, values in truth.items()}


class Workers:
    """One set of workers serves every epoch and split in turn, since Windows and macOS take seconds to start one."""

    def __init__(self, batches: Batches, count: int) -> None:
        self._batches, self._count = batches, count
        self._idle: dict[bool, tuple[list[BatchRequest], DataLoader[TensorBatch]]] = {}

    def _start(self, pinned: bool) -> tuple[list[BatchRequest], DataLoader[TensorBatch]]:
        queue: list[BatchRequest] = []
        return queue, DataLoader(
            self._batches,
            batch_size=None,
            sampler=queue,
            num_workers=self._count,
            persistent_workers=self._count > 0,
            pin_memory=pinned,
            generator=torch.Generator(),  # Without its own, the loader would draw from the global one.
        )

    def serve(self, requests: list[BatchRequest], pinned: bool) -> Iterator[TensorBatch]:
        """Yield the batch for each request, from idle workers if there are any and from new ones otherwise."""
        queue, loader = self._idle.pop(pinned) if pinned in self._idle else self._start(pinned)
        queue[:] = requests
        for number, batch in enumerate(loader, 1):
            if number == len(requests):  # Lightning does not ask beyond the last batch.
                self._idle[pinned] = queue, loader
            if "error" in batch:
                raise QdotError(batch["error"])
            yield batch

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_idle": {}}


@dataclass(frozen=True, eq=False)
class Loader:
    """A `Loader` yields one rank's batches. It is no DataLoader, so Lightning cannot share them out a second time."""

    workers: Workers
    requests: list[BatchRequest]
    pin_memory: bool

    def __len__(self) -> int:
        return len(self.requests)

    def __iter__(self) -> Iterator[TensorBatch]:
        return self.workers.serve(self.requests, self.pin_memory)

    def state_dict(self) -> dict[str, Any]:
        """Return no state, since the step determines the batch.

        Lightning takes a loader to be resumable only if it has this method and `load_state_dict`.
        """
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        pass
