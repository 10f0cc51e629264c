"""The LightningModule: a network under per-parameter cross-entropy."""

from contextlib import nullcontext
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.utilities.types import OptimizerLRScheduler
from torch import Tensor
from torch.nn import functional

from qdot_lightning.data.settings import Settings
from qdot_lightning.networks.base import marginalise
from qdot_lightning.networks.build import build_network
from qdot_lightning.training.optimizer import build_optimizer, rate_factor


class EstimatorModule(pl.LightningModule):
    """`config` is plain data, so that the checkpoints load with `weights_only=True`."""

    def __init__(self, config: dict[str, Any]) -> None:
        super().__init__()
        self.save_hyperparameters({"config": config}, logger=False)
        self.settings = Settings(config)
        self.network = build_network(self.settings)
        self.record: dict[str, Any] = {}  # what a checkpoint holds beyond Lightning's own entries

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(self.record)

    def forward(self, traces: Tensor) -> list[Tensor]:
        """Each parameter's log-probabilities, (n, classes)."""
        return self.network.log_marginals(self.network(traces))

    def loss(self, batch: dict[str, Any]) -> tuple[Tensor, Tensor]:
        """The objective, and the mean per-parameter cross-entropy within it.

        Where the simulator gives the posterior from the true jump times, that is the target. Its mean given
        the trace is the true posterior, as a one-hot label's is, but it is far less noisy. A joint network
        also pays the joint cross-entropy, which is what lets evidence add up over time.
        """
        logits, classes = self.network(batch["traces"]), batch["classes"]
        if "jump_log_likelihood" in batch:
            targets = [t.exp() for t in marginalise(batch["jump_log_likelihood"], self.network.shape)]
            joint_target = batch["jump_log_likelihood"].softmax(dim=1)
        else:
            targets = [functional.one_hot(c, n) for c, n in zip(classes.T, self.network.shape, strict=True)]
            joint_target = classes[:, 0]
            for column, size in zip(classes.T[1:], self.network.shape[1:], strict=True):
                joint_target = joint_target * size + column
        pairs = zip(targets, self.network.log_marginals(logits), strict=True)
        per_parameter = -torch.stack([(target * log_p).sum(dim=1) for target, log_p in pairs]).mean()
        if not self.network.joint:
            return per_parameter, per_parameter
        return per_parameter + functional.cross_entropy(logits, joint_target) / len(targets), per_parameter

    def training_step(self, batch: dict[str, Any], batch_idx: int) -> dict[str, Tensor]:
        # Dropout follows from the seed and the place in the run, because checkpoints hold no generator state.
        place = (self.settings.seed, self.global_step, int(batch["indices"][0]))
        seed_dropout(self.device, hash(place) % 2**63)
        # Rounded weights shift the evidence of every sample alike, which adds up over a long trace. So mixed
        # precision ends with the short traces, and the weights settle in the float32 that inference uses.
        schedule = self.settings.schedule
        settling = len(schedule.shapes) > 1 and self.global_step >= schedule.short_steps
        with torch.autocast(self.device.type, enabled=False) if settling else nullcontext():
            objective, per_parameter = self.loss(batch)
        return {
            "loss": objective * batch["weight"],
            "cross_entropy": per_parameter.detach() * batch["weight"],
        }

    def validation_step(self, batch: dict[str, Any], batch_idx: int) -> dict[str, Any]:
        with torch.autocast(self.device.type, enabled=False):
            return {"log_marginals": self(batch["traces"])}

    def test_step(self, batch: dict[str, Any], batch_idx: int) -> dict[str, Any]:
        return self.validation_step(batch, batch_idx)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        config, max_steps = self.settings.config["optimizer"], self.settings.schedule.max_steps
        optimizer = build_optimizer(self.network, config)
        scheduler = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: rate_factor(step, max_steps, config["decay_fraction"])
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}


def seed_dropout(device: torch.device, seed: int) -> None:
    """Seed one device only: torch.manual_seed visits every backend, which is too slow for each step."""
    if device.type == "cpu":
        torch.default_generator.manual_seed(seed)
    else:
        torch.get_device_module(device).manual_seed(seed)
