"""The LightningModule trains a network on the cross-entropy of each parameter."""

from collections.abc import Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any, Self

import numpy as np
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import StochasticWeightAveraging
from pytorch_lightning.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn

from qdot_lightning import targets
from qdot_lightning.data import own_batches
from qdot_lightning.data.datamodule import TraceDataModule, begin_an_epoch, fit_to_steps
from qdot_lightning.data.fingerprint import fingerprint
from qdot_lightning.data.loading import Loader
from qdot_lightning.data.settings import Settings
from qdot_lightning.errors import QdotError
from qdot_lightning.networks.base import Network, full_precision, standardised
from qdot_lightning.networks.build import build_network
from qdot_lightning.networks.compiled import named_as_in, uncompiled
from qdot_lightning.networks.custom import CustomNetwork
from qdot_lightning.training import rundir
from qdot_lightning.training.callbacks import just_validated
from qdot_lightning.training.checkpoint import restore_network
from qdot_lightning.training.devices import describe_hardware, seed_device
from qdot_lightning.training.loss import OwnLoss, losses
from qdot_lightning.training.optimizer import OurSchedule, build_optimizer, build_own_scheduler, rate_factor
from qdot_lightning.training.record import HEADER, Record, network_weights, read_record
from qdot_lightning.training.references import pieces
from qdot_lightning.training.tally import Tally, logged

# These sections of the config say what a logit means.
_CLASS_SECTIONS = ("system", "prior")
# These sections determine the training traces.
_TRACE_SECTIONS = (*_CLASS_SECTIONS, "detector", "simulator", "data", "seed")
# These sections say how the weights are learnt.
_LEARNING_SECTIONS = ("optimizer", "scheduler", "loss")
# A checkpoint holds the fingerprints of at most this many validation traces.
_FINGERPRINTS = 256


class EstimatorModule(pl.LightningModule):
    """This LightningModule holds a network with its loss and optimiser, and works with any Trainer.

    It logs `train/loss`, `validation/loss`, `validation/fidelity` and `validation/distance_mhz`, the same under
    `test/`, and each parameter's metrics under `detail/`. Its checkpoints open with `load_checkpoint`.

    It learns from a `TraceDataModule`, or from any DataLoader of (traces, parameters in MHz). A subclass may override
    `loss` and `configure_optimizers`.

    Args:
        config: The config comes from `compose`. The classes that it names are imported. The first weights follow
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
            loss = self.settings.config.get("loss")
            self._own_loss = None if loss is None else OwnLoss(loss)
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
        if own_batches.has_own_traces(record.config):
            module._fingerprints = torch.from_numpy(record.fingerprints)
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
        # The module will import all of these, once it trains or saves.
        sections = [record.config.get(name) for name in (*_TRACE_SECTIONS, *_LEARNING_SECTIONS)]
        targets.require_allowed(record.path, sections, allow)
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
            sections = _TRACE_SECTIONS if stage == "fit" else _CLASS_SECTIONS
            self._require_same("the data", self._data.settings.config, sections)
        if stage == "fit" and (steps := self._steps_of_own_loader()):
            self.settings = self.settings.with_trainer(max_steps=steps)
        elif stage == "fit":
            self.settings = fit_to_steps(self.settings, self.trainer)

    def _steps_of_own_loader(self) -> int | None:
        """Return the steps in `max_epochs` passes over a user's loader, if that is what ends the training."""
        if self._data or self.trainer.max_steps != -1 or self.trainer.max_epochs == -1:
            return None
        steps = int(self.trainer.estimated_stepping_batches)  # This is -1 for a loader with no length.
        return steps if steps > 0 and not isinstance(self.trainer.train_dataloader, Loader) else None

    def _require_average_kept(self) -> None:
        """Refuse a `StochasticWeightAveraging` that waits for an epoch which the training will never reach."""
        if not self._data:
            return
        epochs, last = len(self._data.settings.validation_steps), self.trainer.max_epochs or 0
        for each in self.trainer.callbacks:  # type: ignore[attr-defined]
            if isinstance(each, StochasticWeightAveraging) and max(last, each.swa_start + 1) > epochs:
                raise QdotError(
                    f"StochasticWeightAveraging would lose its average, since the training ends after {epochs} "
                    "epochs; set an earlier swa_epoch_start and no max_epochs, or use WeightAveraging"
                )

    def on_fit_start(self) -> None:
        self._require_average_kept()
        if self.trainer.ckpt_path is None and self.global_step == 0:  # A new training gets new traces.
            self._first_trace, self.tally = self._next_trace, Tally([])
        if self._data:
            self._data.first_trace = self._first_trace
        for logger in self.loggers if self.trainer.enable_autolog_hparams else ():
            logger.log_hyperparams(rundir.without_recordings(self.settings.config))

    def on_train_start(self) -> None:
        self.tally.start_clock()
        # A restored optimiser has the rate of the schedule that it was saved under, which may have been shorter.
        for each in self.trainer.lr_scheduler_configs if self.global_step else ():
            if isinstance(each.scheduler, OurSchedule):
                for group in each.scheduler.optimizer.param_groups:
                    group["lr"] = group["initial_lr"] * self._rate_factor(self.global_step)

    def on_train_epoch_start(self) -> None:
        """Show a resumed `ReduceLROnPlateau` the validation that Lightning has kept from it.

        Lightning saves before it steps such a scheduler, and does not step it after the first resumed epoch either.
        """
        history = self.tally.history
        if self.trainer.ckpt_path is None or not history:
            return
        metrics = logged(history[-1]["figures"]) | self.trainer.callback_metrics
        for each in self.trainer.lr_scheduler_configs:
            due = min(len(history), self.current_epoch) // each.frequency
            if each.reduce_on_plateau and each.scheduler.last_epoch < due and each.monitor in metrics:
                self.lr_scheduler_step(each.scheduler, torch.as_tensor(metrics[each.monitor]))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self._fingerprints is None:
            source = self._data.source if self._data else self.settings.open_source()
            count = source.size("validation", min(_FINGERPRINTS, self.settings.split_sizes["validation"]))
            drawn = pieces(source, "validation", np.arange(count), self.settings.n_samples, with_truth=False)
            statistics = np.concatenate([fingerprint(piece.traces) for piece in drawn])
            self._fingerprints = torch.from_numpy(statistics).float()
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
        config = checkpoint["hyper_parameters"]["config"]
        if own_batches.has_own_traces(config) and not self._data:
            self.settings = own_batches.for_own_traces(self.settings)
            self._fingerprints = checkpoint["fingerprints"]
        if "time_scale" not in config["data"] and self.settings.time_scale != 1:
            self._leave_time_scale(config)
        sections = (*_TRACE_SECTIONS, *_LEARNING_SECTIONS) if fitting else _CLASS_SECTIONS
        self._require_same(str(self.trainer.ckpt_path), config, (*sections, "model"))
        checkpoint["state_dict"] = named_as_in(self, checkpoint["state_dict"])
        self.tally, self._first_trace = Tally(checkpoint["history"]), checkpoint.get("first_trace", 0)
        self._next_trace = self._first_trace + self.settings.schedule.indices_used(checkpoint["global_step"])
        if fitting and self._data:
            begin_an_epoch(checkpoint)

    def _leave_time_scale(self, stored: dict[str, Any]) -> None:
        """Go back to the unscaled recipe for a checkpoint of version 1 or 2, whose config is `stored`.

        The overrides that made it now give a scaled recipe, and must still resume it.
        """

        def unscaled(own: dict[str, Any]) -> Settings:
            data = own["data"] | {"time_scale": 1, "short_samples": stored["data"]["short_samples"]}
            model = own["model"] | {key: stored["model"][key] for key in {"frame"} & stored["model"].keys()}
            return Settings(own | {"data": data, "model": model})

        self.settings = unscaled(self.settings.config)
        if not isinstance(uncompiled(self.network), CustomNetwork):
            self.network = build_network(self.settings)
        if self._data:
            self._data.restart(unscaled(self._data.settings.config))

    def forward(self, traces: Tensor) -> list[Tensor]:
        """Return each parameter's log-probabilities, (n, classes)."""
        return self.network.log_marginals(self.network(traces))

    def loss(self, batch: dict[str, Any]) -> Tensor | tuple[Tensor, Tensor]:
        """Return the objective to minimise, or a pair of that and the number to log as `train/loss`."""
        if self._own_loss is not None:
            return self._own_loss(self.network, batch)
        return losses(self.network, batch, self.settings.time_scale)

    def _note_own_traces(self, traces: Tensor) -> None:
        """Keep the checkpoints true to the traces of a user's loader, by which `estimate` judges later ones."""
        if traces.shape[1] != self.settings.n_samples:
            raise QdotError(
                f"a batch has traces of {traces.shape[1]} samples, and the config has {self.settings.n_samples}; "
                f"set data.duration_us={traces.shape[1] * self.settings.dt_us:.12g}, or data.dt_us"
            )
        if not own_batches.has_own_traces(self.settings.config):
            self.settings, self._fingerprints = own_batches.for_own_traces(self.settings), None
        kept = torch.empty(0) if self._fingerprints is None else self._fingerprints
        if not len(kept) or (len(kept) < _FINGERPRINTS and self.current_epoch == 0):
            new = fingerprint(traces[: _FINGERPRINTS - len(kept)].detach().cpu().numpy())
            self._fingerprints = torch.cat([kept, torch.from_numpy(new).float()])

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        if not own_batches.is_ours(batch):
            return
        if batch["step"] != self.global_step:  # Going on would repeat traces.
            raise QdotError(
                f"step {self.global_step} got the batch of step {batch['step']}; give the Trainer the "
                "TraceDataModule itself, and do not change its accumulation while it trains"
            )
        self._next_trace = self._first_trace + self.settings.schedule.indices_used(self.global_step + 1)

    def training_step(self, batch: Any, batch_idx: int) -> dict[str, Tensor]:
        if not own_batches.is_ours(batch):
            batch = own_batches.labelled(batch, self.settings)
            self._note_own_traces(batch["traces"])
        # Dropout follows from the seed and the place in the run, because checkpoints hold no generator state.
        place = batch["first_index"] if own_batches.is_ours(batch) else (batch_idx, self.global_rank)
        seed_device(self.device, hash((self.settings.seed, self.global_step, place)) % 2**63)
        # Rounded weights shift the evidence of every sample alike, which adds up over a long trace. So mixed
        # precision ends with the short traces, and the weights settle in the float32 that inference uses.
        schedule = self.settings.schedule
        settling = len(schedule.shapes) > 1 and self.global_step >= schedule.short_steps
        with full_precision(self.device) if settling else nullcontext():
            loss = self.loss(batch)
        objective, per_parameter = (loss, loss) if isinstance(loss, Tensor) else loss
        self._log_loss(per_parameter.detach(), len(batch["traces"]))
        weight = batch["weight"]
        return {"loss": objective * weight, "cross_entropy": per_parameter.detach() * weight}

    @torch.compiler.disable  # Torch cannot trace Lightning's `log`.
    def _log_loss(self, loss: Tensor, n_traces: int) -> None:
        self.log("train/loss", loss, batch_size=n_traces)

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        self.tally.add_loss(self.trainer, outputs["cross_entropy"])

    def on_train_epoch_end(self) -> None:
        # This raises an error for a diverged loss before a checkpoint is written, even if no validation has run.
        self.tally.mean_loss(self.trainer)

    def validation_step(self, batch: Any, batch_idx: int) -> dict[str, Any]:
        if not own_batches.is_ours(batch):
            batch = own_batches.labelled(batch, self.settings)
        with full_precision(self.device):
            log_marginals = self(batch["traces"])
        self.tally.add_answers(self.trainer, batch, log_marginals)
        return {"log_marginals": log_marginals}

    def test_step(self, batch: Any, batch_idx: int) -> dict[str, Any]:
        return self.validation_step(batch, batch_idx)

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> dict[str, Tensor]:
        """Return each parameter's probabilities by name, (n, classes), for a batch of ours or for bare traces."""
        if not isinstance(batch, Tensor):
            batch = batch["traces"] if isinstance(batch, Mapping) else batch[0]
        with full_precision(self.device):
            batch = batch if batch.is_floating_point() else batch.float()
            log_marginals = self(batch.float() if self.network.absolute else standardised(batch))
        return {name: p.exp() for name, p in zip(self.settings.prior.names, log_marginals, strict=True)}

    def on_validation_epoch_end(self) -> None:
        scores = self.tally.score(self.trainer, self.settings.prior)
        in_training = just_validated(self.trainer)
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
        config = self.settings.config
        optimizer = build_optimizer(uncompiled(self.network), config["optimizer"], clipped=bool(self._clip))
        if config.get("scheduler") is not None:
            own = build_own_scheduler(optimizer, config["scheduler"])
            return {"optimizer": optimizer, "lr_scheduler": own}
        # A method would be pickled into the checkpoint, and a lambda is not.
        scheduler = OurSchedule(optimizer, lambda step: self._rate_factor(step))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}

    def configure_gradient_clipping(
        self, optimizer: Any, gradient_clip_val: Any = None, gradient_clip_algorithm: Any = None
    ) -> None:
        self.clip_gradients(optimizer, self._clip, gradient_clip_algorithm)
