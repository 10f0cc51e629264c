"""One training, from a config to a finished run directory."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import pytorch_lightning as pl
import torch
from pytorch_lightning.strategies import DDPStrategy
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from qdot_lightning.data.datamodule import TraceDataModule
from qdot_lightning.data.fingerprint import fingerprint
from qdot_lightning.data.settings import Settings
from qdot_lightning.data.sources import Source
from qdot_lightning.errors import QdotError
from qdot_lightning.files import write_json
from qdot_lightning.jobs.dashboard import Dashboard
from qdot_lightning.plots.curves import plot_curves, plot_distance_density
from qdot_lightning.plots.style import save_figure
from qdot_lightning.training import rundir
from qdot_lightning.training.callbacks import AtomicCheckpointIO, Curves, Progress, Saver
from qdot_lightning.training.checkpoint import load_checkpoint
from qdot_lightning.training.evaluation import network_scores
from qdot_lightning.training.memory import require_memory
from qdot_lightning.training.module import EstimatorModule
from qdot_lightning.training.references import comparison, pieces, reference_scores

_LOCK_S = 6  # the loader workers of a killed run take up to 5 s to notice


def train(config: dict[str, Any], folder: Path) -> dict[str, Any] | None:
    """Train, from last.ckpt if the folder has one, and test.

    Every rank calls this; rank 0 alone writes, and gets the test figures.
    """
    settings = Settings(config)
    source = settings.open_source()
    curves = Curves(settings)
    trainer = _build_trainer(settings)
    accumulate = trainer.accumulate_grad_batches = settings.accumulation(trainer.world_size)
    require_memory(
        settings, accumulate * trainer.world_size, trainer.strategy.root_device, trainer.num_devices
    )
    sizes = {split: source.size(split, wanted) for split, wanted in settings.split_sizes.items()}
    if min(sizes.values()) < max(2, trainer.world_size):
        raise QdotError(f"the splits have {sizes} traces; each needs at least 2, and one for each device")
    last = folder / rundir.LAST if (folder / rundir.LAST).exists() else None
    if last:
        curves.restore(_resumable_history(last, settings))
    module = _build_module(config, start_from=None if last else config["init"])
    data = TraceDataModule(settings, source, accumulate)
    fingerprints = _fingerprints(settings, source, min(256, sizes["validation"]))

    with ExitStack() as stack:
        dashboard, references = None, {}
        if trainer.is_global_zero:
            stack.enter_context(_claim(folder, config))
            references = reference_scores(settings, source, "validation", sizes["validation"])
            if config["logger"]["name"] == "wandb":
                dashboard = Dashboard(settings, folder, references)
                stack.push(lambda kind, *_: dashboard.finish(failed=kind is not None) if dashboard else None)
        saver = Saver(folder, curves, fingerprints, [dashboard.log_history] if dashboard else [])
        trainer.callbacks += [curves, *([Progress(curves)] if config["trainer"]["progress"] else []), saver]  # type: ignore[attr-defined]
        if last and trainer.is_global_zero:
            saver.publish()
        if not last or curves.history[-1]["step"] < settings.schedule.max_steps:
            trainer.fit(module, datamodule=data, ckpt_path=last, weights_only=True)
        trainer.strategy.optimizers, trainer.strategy.lr_scheduler_configs = [], []  # frees their memory
        best = load_checkpoint(folder / rundir.BEST)
        module.network.load_state_dict(best.network.state_dict())
        trainer.test(module, datamodule=data, verbose=False)
        if not trainer.is_global_zero:
            return None

        assert curves.latest is not None
        metrics: dict[str, Any] = {"format_version": rundir.FORMAT_VERSION, "step": best.step}
        metrics |= {"training_s": curves.history[-1]["figures"]["elapsed_s"]}
        metrics |= comparison(
            settings, curves.latest, reference_scores(settings, source, "test", sizes["test"])
        )
        if metrics["limit"]:
            metrics["validation_limit"] = references[metrics["limit"]].figures()
        if settings.schedule.steps_per_batch > 1:
            metrics["final_weights"] = _memorisation(folder, source, sizes["test"])
        run = rundir.Run(folder, config, curves.history, metrics)
        save_figure(plot_curves([run]), folder / "curves.png")
        save_figure(plot_distance_density([run]), folder / "distances.png")
        if dashboard:
            dashboard.log_test(metrics, curves.latest)
        write_json(folder / rundir.METRICS, metrics)  # last, because it marks the run as finished
    return metrics


def _build_trainer(settings: Settings) -> pl.Trainer:
    config = settings.config["trainer"]
    accelerator, devices, precision = config["accelerator"], config["devices"], config["precision"]
    if accelerator == "auto":
        accelerator = "gpu" if torch.cuda.is_available() else "cpu"
    if precision in ("auto", "fastest"):
        if accelerator == "gpu":
            fast = torch.cuda.is_available() and torch.cuda.is_bf16_supported(including_emulation=False)
        else:  # without Intel's matrix extensions, bfloat16 is slower than float32
            fast = precision == "fastest" and getattr(torch.cpu, "_is_amx_tile_supported", bool)()
        precision = "bf16-mixed" if fast else "32-true"
    single = config["num_nodes"] == 1 and (devices == 1 or (isinstance(devices, list) and len(devices) == 1))
    try:
        return pl.Trainer(
            accelerator=accelerator,
            devices=devices,
            num_nodes=config["num_nodes"],
            strategy="auto" if single else DDPStrategy(gradient_as_bucket_view=True),
            precision=precision,
            plugins=[AtomicCheckpointIO()],
            max_steps=settings.schedule.max_steps,
            max_epochs=-1,
            gradient_clip_val=settings.config["optimizer"]["clip_norm"],
            reload_dataloaders_every_n_epochs=1,
            use_distributed_sampler=False,
            num_sanity_val_steps=0,
            inference_mode=False,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
    except (MisconfigurationException, ValueError, TypeError) as error:
        raise QdotError(
            f"trainer.accelerator={accelerator} with trainer.devices={devices} cannot run here "
            f"({str(error).splitlines()[0]}); use trainer=cpu or trainer=ddp_cpu"
        ) from error


def _build_module(config: dict[str, Any], start_from: str | None) -> EstimatorModule:
    torch.manual_seed(config["seed"])
    module = EstimatorModule(config)
    if start_from is not None:
        start = load_checkpoint(str(start_from))
        try:
            module.network.load_state_dict(start.network.state_dict())
        except RuntimeError as error:
            raise QdotError(
                f"init={start_from} has another model or number of classes; match them"
            ) from error
    return module


def _resumable_history(last: Path, settings: Settings) -> list[dict[str, Any]]:
    saved = load_checkpoint(last)
    if conflict := rundir.first_conflict(saved.config, settings.config):
        raise QdotError(
            f"{last} was trained under another config ({conflict}); restore the run's config.yaml"
        )
    return saved.history


def _claim(folder: Path, config: dict[str, Any]) -> filelock.AcquireReturnProxy:
    """Take the directory for this process alone. The system drops the lock if the process is killed."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(folder / ".lock", timeout=_LOCK_S).acquire()
    except filelock.Timeout as error:
        raise QdotError(f"{folder} is in use by another training; wait for it, or stop it") from error
    except OSError as error:
        raise QdotError(f"{folder} cannot be written ({error.strerror}); choose another out=") from error
    if not (folder / rundir.CONFIG).exists():
        rundir.write_config(folder, config)
    (folder / rundir.ERROR).unlink(missing_ok=True)
    return lock


def _fingerprints(settings: Settings, source: Source, n_traces: int) -> np.ndarray:
    drawn = pieces(source, "validation", np.arange(n_traces), settings.n_samples, with_jumps=False)
    return np.concatenate([fingerprint(piece.traces) for piece in drawn])


def _memorisation(folder: Path, source: Source, n_test: int) -> dict[str, Any]:
    """Where batches are reused: the final weights on the last batch that they saw, and on fresh traces."""
    final = load_checkpoint(folder / rundir.LAST)
    schedule = final.settings.schedule
    indices, n_samples = schedule.batch(schedule.max_steps - 1)
    if len(indices) < 2:
        return {}
    return {
        "trained_batch": network_scores(final, source, "train", indices, n_samples).figures(),
        "fresh_traces": network_scores(final, source, "test", np.arange(n_test), n_samples).figures(),
    }
