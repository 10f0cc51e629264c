"""The LightningModule trains a network on the cross-entropy of each parameter."""

from collections.abc import Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any, Self

import numpy as np
import pytorch_lightning as pl
import torch
from pytorch_lightning.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn

from qdot_lightning import targets
from qdot_lightning.data.datamodule import TraceDataModule, begin_an_epoch, fit_to_steps
from qdot_lightning.data.fingerprint import fingerprint
from qdot_lightning.data.settings import Settings
from qdot_lightning.errors import QdotError
from qdot_lightning.networks.base import Network, full_precision, standardised
from qdot_lightning.networks.build import build_network
from qdot_lightning.networks.compiled import named_as_in, uncompiled
from qdot_lightning.networks.custom import CustomNetwork
from qdot_lightning.training import rundir
from qdot_lightning.training.checkpoint import restore_network
from qdot_lightning.training.devices import describe_hardware, seed_device
from qdot_lightning.training.loss import losses
from qdot_lightning.training.optimizer import build_optimizer, rate_factor
from qdot_lightning.training.record import HEADER, Record, network_weights, read_record
from qdot_lightning.training.references import pieces
from qdot_lightning.training.tally import Tally, logged

# These sections of the config say what a logit means.
_CLASS_SECTIONS = ("system", "prior")
# These sections determine the training traces.
_TRACE_SECTIONS = (*_CLASS_SECTIONS, "detector", "data", "seed")
# A checkpoint holds the fingerprints of at most this many validation traces.
_FINGERPRINTS = 256


class EstimatorModule(pl.LightningModule):
    """This LightningModule holds a network with its loss and optimiser, and works with any Trainer.

    It logs `train/loss`, `validation/loss`, `validation/fidelity` and `validation/distance_mhz`, the same under
    `test/`, and each parameter's metrics under `detail/`. Its checkpoints open with `load_checkpoint`.

    Args:
        config: The config comes from `compose`. Its `model._target_`, if any, is imported. The first weights follow
            from its `seed` or its `init`.
        network: This module replaces the config's model. It must map (batch, samples) to (batch, n_outputs) logits.

    Examples:
        >>> import torch
        >>> import qdot_lightning as qdot
        >>> module = qdot.EstimatorModule(qdot.compose("experiment=smoke"))
        >>> [tuple(log_p.shape) for log_p in module(torch.from_numpy(qdot.simulate(2).traces))]
        [(2, 6), (2, 6), (2, 6)]
    """

    def __init__(self, config: Mapping[str, Any], network: nn.Module | None = None) -> None:
        super().__init__()
        self.settings = Settings(config)
        self.tally = Tally([])
        self._first_trace = self._next_trace = 0
        self._fingerprints: Tensor | None = None
        with torch.random.fork_rng(devices=[]):
            seed_device(torch.device("cpu"), self.settings.seed)
            self.network = self._adopt(network)
            if isinstance(self.network, CustomNetwork):
                lengths = [n_samples for _, n_samples in self.settings.schedule.shapes]
                self.network.require_logits(lengths, self.settings.n_outputs)
        if self.settings.config["init"] is not None:
            self.take_weights(read_record(str(self.settings.config["init"])))

    def _adopt(self, network: nn.Module | None) -> Network:
        """Return the network to train. A user's own is named in the config, which a checkpoint will need."""
        given = None if network is None else uncompiled(network)
        if isinstance(given, CustomNetwork):  # It comes from `load_checkpoint`, which freezes it.
            network = given.module.train().requires_grad_(True)
            given = uncompiled(network)
        elif isinstance(given, Network):
            raise QdotError(
                "to start from one of our networks, put init=CHECKPOINT in the config; drop network="
            )
        built = build_network(self.settings, network)
        name = f"{type(given).__module__}.{type(given).__qualname__}"
        if network is not None and self.settings.config["model"].get(targets.KEY) != name:
            self.settings = Settings(self.settings.config | {"model": {"name": "custom", targets.KEY: name}})
        return built

    def take_weights(self, record: Record) -> None:
        """Load a checkpoint's weights, and go on with traces that those weights have not seen."""
        try:
            self.network.load_state_dict(named_as_in(self.network, record.weights))
        except RuntimeError as error:
            raise QdotError(f"{record.path} has another model or number of classes; match them") from error
        self._next_trace = record.next_trace

    @classmethod
    def restored(cls, config: Mapping[str, Any], record: Record, network: nn.Module | None = None) -> Self:
        """Build the module as it was when `record` was saved.

        The file that `init` names may be gone by now, and is not needed.
        """
        module = cls({**config, "init": None}, network)
        module.settings = Settings(module.settings.config | {"init": config["init"]})
        module.take_weights(record)
        module.tally, module._first_trace = Tally(record.history), record.first_trace
        return module

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: str | Path,
        map_location: str | torch.device | None = None,
        *,
        allow: targets.Allow = None,
        network: nn.Module | None = None,
        weights_only: bool | None = True,
    ) -> Self:
        """Load the module as it was saved. Lightning's own method would import whatever the file names.

        Args:
            checkpoint_path: Give a file, a run directory or a pretrained network's name, as to `load_checkpoint`.
            map_location: The module is put on this device, which by default is the CPU.
            allow: The checkpoint may import these classes.
            network: This custom module is used in place of importing one.
            weights_only: This argument is ignored, since the file is always read as plain data.
        """
        record = read_record(checkpoint_path)
        checked = restore_network(record, allow, network)
        custom = isinstance(checked, CustomNetwork) and network is not None
        return cls.restored(record.config, record, network if custom else None).to(map_location or "cpu")

    @property
    def _data(self) -> TraceDataModule | None:
        data = getattr(self.trainer, "datamodule", None)
        return data if isinstance(data, TraceDataModule) else None

    def _require_same(self, what: str, config: dict[str, Any], sections: tuple[str, ...]) -> None:
        if conflict := rundir.first_conflict(config, self.settings.config, sections):
            raise QdotError(f"{what} has another config than the module ({conflict}); give both the same")

    def setup(self, stage: str) -> None:
        if self.trainer.precision in ("16-true", "bf16-true", "64-true"):
            raise QdotError(
                f"precision={self.trainer.precision} is not supported; use 32-true or a mixed one"
            )
        if self._data:
            self._require_same(
                "the data", self._data.settings.config, _TRACE_SECTIONS if stage == "fit" else _CLASS_SECTIONS
            )
        if stage == "fit":
            self.settings = fit_to_steps(self.settings, self.trainer)

    def on_fit_start(self) -> None:
        if self.trainer.ckpt_path is None and self.global_step == 0:  # A new training gets new traces.
            self._first_trace, self.tally = self._next_trace, Tally([])
        if self._data:
            self._data.first_trace = self._first_trace
        for logger in self.loggers if self.trainer.enable_autolog_hparams else ():
            logger.log_hyperparams(rundir.without_recordings(self.settings.config))

    def on_train_start(self) -> None:
        self.tally.start_clock()
        # A restored optimiser has the rate of the schedule that it was saved under, which may have been shorter.
        for group in self.trainer.optimizers[0].param_groups if self.global_step else ():
            group["lr"] = group["initial_lr"] * self._rate_factor(self.global_step)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self._fingerprints is None:
            source = self._data.source if self._data else self.settings.open_source()
            count = source.size("validation", min(_FINGERPRINTS, self.settings.split_sizes["validation"]))
            drawn = pieces(source, "validation", np.arange(count), self.settings.n_samples, with_truth=False)
            self._fingerprints = torch.from_numpy(
                np.concatenate([fingerprint(p.traces) for p in drawn])
            ).float()
        checkpoint.setdefault("hyper_parameters", {})["config"] = self.settings.config
        checkpoint |= HEADER | {
            "history": self.tally.history,
            "fingerprints": self._fingerprints,
            "first_trace": self._first_trace if self.global_step else self._next_trace,
            "stopped": bool(self.trainer.should_stop),
            "hardware": describe_hardware(self.trainer),
        }
        if isinstance(network := uncompiled(self.network), CustomNetwork):
            weights = network_weights(checkpoint)  # A callback may have put in weights of its own.
            checkpoint["signature"] = network.signature(self.settings.n_samples, weights)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if checkpoint.get("format") != HEADER["format"]:
            raise QdotError(f"{self.trainer.ckpt_path} is not a qdot checkpoint; give one from this module")
        fitting = self.trainer.state.fn == "fit"
        sections = (*_TRACE_SECTIONS, "model", "optimizer") if fitting else (*_CLASS_SECTIONS, "model")
        self._require_same(str(self.trainer.ckpt_path), checkpoint["hyper_parameters"]["config"], sections)
        self.tally, self._first_trace = Tally(checkpoint["history"]), checkpoint.get("first_trace", 0)
        self._next_trace = self._first_trace + self.settings.schedule.indices_used(checkpoint["global_step"])
        if fitting and self._data:
            begin_an_epoch(checkpoint)

    def forward(self, traces: Tensor) -> list[Tensor]:
        """Return each parameter's log-probabilities, (n, classes)."""
        return self.network.log_marginals(self.network(traces))

    def loss(self, batch: dict[str, Any]) -> tuple[Tensor, Tensor]:
        return losses(self.network, batch, self.settings.time_scale)

    def on_train_batch_start(self, batch: dict[str, Any], batch_idx: int) -> None:
        if batch.get("step") != self.global_step:  # Going on would repeat traces.
            raise QdotError(
                f"step {self.global_step} got the batch of step {batch.get('step')}; give the Trainer the "
                "TraceDataModule itself, and do not change its accumulation while it trains"
            )
        self._next_trace = self._first_trace + self.settings.schedule.indices_used(self.global_step + 1)

    def training_step(self, batch: dict[str, Any], batch_idx: int) -> dict[str, Tensor]:
        # Dropout follows from the seed and the place in the run, because checkpoints hold no generator state.
        seed_device(self.device, hash((self.settings.seed, batch["step"], batch["first_index"])) % 2**63)
        # Rounded weights shift the evidence of every sample alike, which adds up over a long trace. So mixed
        # precision ends with the short traces, and the weights settle in the float32 that inference uses.
        schedule = self.settings.schedule
        settling = len(schedule.shapes) > 1 and batch["step"] >= schedule.short_steps
        with full_precision(self.device) if settling else nullcontext():
            objective, per_parameter = self.loss(batch)
        self.log("train/loss", per_parameter.detach(), batch_size=len(batch["traces"]))
        return {
            "loss": objective * batch["weight"],
            "cross_entropy": per_parameter.detach() * batch["weight"],
        }

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        self.tally.add_loss(self.trainer, outputs["cross_entropy"])

    def on_train_epoch_end(self) -> None:
        # This raises an error for a diverged loss before a checkpoint is written, even if no validation has run.
        self.tally.mean_loss(self.trainer)

    def validation_step(self, batch: dict[str, Any], batch_idx: int) -> dict[str, Any]:
        with full_precision(self.device):
            log_marginals = self(batch["traces"])
        self.tally.add_answers(batch, log_marginals)
        return {"log_marginals": log_marginals}

    def test_step(self, batch: dict[str, Any], batch_idx: int) -> dict[str, Any]:
        return self.validation_step(batch, batch_idx)

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> dict[str, Tensor]:
        """Return each parameter's probabilities by name, (n, classes), for a batch of ours or for bare traces."""
        if not isinstance(batch, Tensor):
            batch = batch["traces"] if isinstance(batch, Mapping) else batch[0]
        with full_precision(self.device):
            log_marginals = self(standardised(batch if batch.is_floating_point() else batch.float()))
        return {name: p.exp() for name, p in zip(self.settings.prior.names, log_marginals, strict=True)}

    def on_validation_epoch_end(self) -> None:
        scores = self.tally.score(self.trainer, self.settings.prior)
        in_training = self.trainer.state.fn == "fit" and not self.trainer.sanity_checking
        metrics = self.tally.extend_history(self.trainer, scores) if in_training else scores.metrics()
        for key, value in logged(metrics).items():
            self.log(key, value, prog_bar=key.startswith("validation/"), sync_dist=True)

    def on_test_epoch_end(self) -> None:
        for key, value in self.tally.score(self.trainer, self.settings.prior).metrics().items():
            self.log(f"test/{key}", float(value), sync_dist=True)

    def _rate_factor(self, step: int) -> float:
        decay_fraction = self.settings.config["optimizer"]["decay_fraction"]
        return rate_factor(step, self.settings.schedule.max_steps, decay_fraction)

    @property
    def _clip(self) -> float | None:
        """Gradients are clipped at the Trainer's `gradient_clip_val`, or else at the config's `clip_norm`."""
        own = self.trainer.gradient_clip_val if self._trainer else None
        return self.settings.config["optimizer"]["clip_norm"] if own is None else own

    def configure_optimizers(self) -> OptimizerLRScheduler:
        optimizer = build_optimizer(self.network, self.settings.config["optimizer"], clipped=bool(self._clip))
        # A method would be pickled into the checkpoint, and a lambda is not.
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: self._rate_factor(step))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}

    def configure_gradient_clipping(
        self, optimizer: Any, gradient_clip_val: Any = None, gradient_clip_algorithm: Any = None
    ) -> None:
        self.clip_gradients(optimizer, self._clip, gradient_clip_algorithm)
