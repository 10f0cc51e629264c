"""A training's losses, scores and history are gathered so that each rank holds the same and each trace counts once."""

import math
import time
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor

from qdot_lightning.data.own_batches import is_ours
from qdot_lightning.errors import QdotError
from qdot_lightning.physics.priors import Prior
from qdot_lightning.training.scores import METRICS, Scores

History = list[dict[str, Any]]
# On a CPU, the loss is checked for divergence once in this many batches.
_CHECK_EVERY = 50


def logged(metrics: dict[str, Any]) -> dict[str, float]:
    """Return a validation's metrics under the keys that every logger gets."""
    return {
        f"{'validation' if key in METRICS else 'detail'}/{key}": float(value)
        for key, value in metrics.items()
        if value is not None
    }


class Tally:
    """A `Tally` collects a training's results. Every rank must make the same calls, except those of `add_answers`."""

    def __init__(self, history: History) -> None:
        self.history = history
        self.scores: Scores | None = None  # These come from the latest validation or test.
        self._answers: list[list[np.ndarray]] = []
        self._losses: list[Tensor] = []
        self.start_clock()

    def start_clock(self) -> None:
        """Start timing, from the elapsed time of the last row of the history."""
        earlier_s = self.history[-1]["figures"]["elapsed_s"] if self.history else 0.0
        self._started = time.monotonic() - earlier_s

    def add_loss(self, trainer: pl.Trainer, loss: Tensor) -> None:
        self._losses.append(loss)
        # Looking at a loss would stall a GPU, so there the check waits for the end of the epoch.
        if loss.device.type == "cpu" and len(self._losses) % _CHECK_EVERY == 0:
            self.mean_loss(trainer, _CHECK_EVERY)

    def mean_loss(self, trainer: pl.Trainer, latest: int = 0) -> float | None:
        """Return the mean loss since the last validation, or over the `latest` batches. Raise if it is not finite."""
        if not self._losses:
            return None
        mean = float(trainer.strategy.reduce(torch.stack(self._losses[-latest:]).mean(), reduce_op="mean"))
        self._require_finite(trainer, mean)
        return mean

    def _require_finite(self, trainer: pl.Trainer, *values: float) -> None:
        if not all(map(math.isfinite, values)):
            step = self.history[-1]["step"] if self.history else None
            kept = "no checkpoint was saved" if step is None else f"the checkpoint of step {step} is kept"
            raise QdotError(
                f"the loss diverged by step {trainer.global_step} ({kept}); start a run with a lower optimizer.lr"
            )

    def add_answers(self, trainer: pl.Trainer, batch: dict[str, Any], log_marginals: list[Tensor]) -> None:
        """Keep the posteriors of a validation or test batch until `score` is called."""
        if is_ours(batch):
            indices = batch["indices"]
        else:  # A user's traces are numbered as they come, with the ranks taking turns.
            places = sum(len(kept[0]) for kept in self._answers) + torch.arange(len(batch["traces"]))
            indices = places * trainer.world_size + trainer.global_rank
        columns = [indices, batch["parameters"], *log_marginals]
        self._answers.append([column.cpu().numpy() for column in columns])

    def score(self, trainer: pl.Trainer, prior: Prior) -> Scores:
        """Gather the kept posteriors of all ranks, and score each trace once, in the order of the indices."""
        shares: list[Any] = [self._answers] * trainer.world_size
        if trainer.world_size > 1:
            torch.distributed.all_gather_object(shares, self._answers)
        self._answers = []
        batches = [batch for share in shares for batch in share]
        indices, truth, *log_marginals = (np.concatenate(column) for column in zip(*batches, strict=True))
        self._require_finite(trainer, *(float(log_p.max(axis=1).sum()) for log_p in log_marginals))
        _, first_rows = np.unique(indices, return_index=True)
        probabilities = [np.exp(log_p[first_rows].astype(float)) for log_p in log_marginals]
        self.scores = Scores(prior, probabilities, truth[first_rows].astype(float))
        return self.scores

    def extend_history(self, trainer: pl.Trainer, scores: Scores) -> dict[str, Any]:
        """Add a row for a validation within a training, and return its metrics."""
        elapsed_s = round(time.monotonic() - self._started, 1)
        metrics = scores.metrics() | {"train_loss": self.mean_loss(trainer), "elapsed_s": elapsed_s}
        self._losses = []
        self.history.append({"step": trainer.global_step, "figures": metrics, **scores.distance_histogram()})
        return metrics
