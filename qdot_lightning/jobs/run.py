"""This module runs one training, from a config to a finished run directory."""

import sys
from contextlib import ExitStack, chdir
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import pytorch_lightning as pl

from qdot_lightning import targets
from qdot_lightning.data.datamodule import TraceDataModule
from qdot_lightning.data.settings import Settings
from qdot_lightning.data.sources import Source
from qdot_lightning.errors import QdotError
from qdot_lightning.files import write_json
from qdot_lightning.jobs.curves import CurveTables, draw_curves, write_curves
from qdot_lightning.jobs.dashboard import Dashboard
from qdot_lightning.jobs.trainer import build_trainer, refusals_in_one_line
from qdot_lightning.training import rundir
from qdot_lightning.training.checkpoint import load_checkpoint, require_same_code
from qdot_lightning.training.comparison import beside, comparison
from qdot_lightning.training.devices import describe_hardware, hardware_text
from qdot_lightning.training.evaluation import network_scores
from qdot_lightning.training.memory import require_memory
from qdot_lightning.training.module import EstimatorModule
from qdot_lightning.training.record import read_record
from qdot_lightning.training.references import reference_scores
from qdot_lightning.training.scores import Scores

# A training waits this many seconds for its directory's lock, since the loader workers of a killed run take up to 5 s
# to notice and let go of it.
_LOCK_S = 6


def train(config: dict[str, Any], folder: Path, work_in_folder: bool = False) -> dict[str, Any] | None:
    """Train, from last.ckpt if the folder has one, and then test the best checkpoint.

    The caller vouches for the classes that the config names, since they are imported. Every rank calls this function.
    Rank 0 alone writes files and returns the test's metrics, and the others return None. With `work_in_folder`,
    callbacks and loggers have the folder as their working directory, but the config's own paths keep their meaning.
    """
    data = TraceDataModule(config)
    settings, folder = data.settings, folder.absolute() if work_in_folder else folder
    for name in sorted(targets.named_in(config)):
        targets.locate(name)
    workplace = folder if work_in_folder else Path.cwd()
    dashboard = Dashboard(settings, folder) if settings.uses_wandb else None
    with chdir(workplace):
        trainer = build_trainer(settings, folder, [CurveTables(folder)], [dashboard] if dashboard else [])
    data.require_enough(trainer.world_size)
    shares = settings.accumulation(trainer.world_size) * trainer.world_size
    require_memory(settings, shares, trainer.strategy.root_device, trainer.num_devices)
    last = folder / rundir.LAST if (folder / rundir.LAST).exists() else None
    module, trained = _resume(last, settings) if last else (EstimatorModule(config), False)
    _try_own_code(module, data)

    with ExitStack() as stack:
        references = {}
        if trainer.is_global_zero:
            stack.enter_context(_claim(folder, settings.config))
            hardware = describe_hardware(trainer)
            print(hardware_text(**hardware), file=sys.stderr)
            references = reference_scores(settings, data.source, "validation", data.sizes["validation"])
            if dashboard:
                stack.enter_context(dashboard.running(module, references))
            if module.tally.history:
                write_curves(folder, module)
        with chdir(workplace), refusals_in_one_line():
            if not trained:
                trainer.fit(module, datamodule=data, ckpt_path=last, weights_only=True)
            step = _test_best(trainer, module, data, folder)
        if not trainer.is_global_zero:
            return None

        metrics: dict[str, Any] = {"format_version": rundir.FORMAT_VERSION, "step": step}
        metrics |= _metrics(module, data, references, folder) | {"hardware": hardware}
        if settings.schedule.steps_per_batch > 1:
            metrics["final_weights"] = _memorisation(folder, settings, data.source, data.sizes["test"])
        draw_curves(rundir.Run(folder, settings.config, module.tally.history, metrics))
        if dashboard:
            dashboard.log_test(metrics)
        write_json(folder / rundir.METRICS, metrics)  # This comes last, because it marks the run as finished.
    return metrics


def _try_own_code(module: EstimatorModule, data: TraceDataModule) -> None:
    """Try the user's simulator, parts, optimiser and scheduler, so that a mistake in one leaves no run behind."""
    settings = data.settings
    if settings.has_own_code:
        for _, n_samples in settings.schedule.shapes:
            data.source.draw("validation", np.arange(1), n_samples, False)
    if targets.named_in([settings.config["optimizer"], settings.config.get("scheduler")]):
        module.configure_optimizers()


def _resume(last: Path, settings: Settings) -> tuple[EstimatorModule, bool]:
    """Return the module as it was saved, and whether its training is over."""
    saved = read_record(last)
    if conflict := rundir.first_conflict(saved.config, settings.config):
        raise QdotError(
            f"{last} was trained under another config ({conflict}); restore the run's config.yaml"
        )
    module, max_steps = EstimatorModule.restored(settings.config, saved), settings.schedule.max_steps
    require_same_code(saved, module.network)
    stopped_early = saved.stopped and saved.settings.schedule.max_steps == max_steps
    return module, saved.step >= max_steps or stopped_early


def _claim(folder: Path, config: dict[str, Any]) -> filelock.AcquireReturnProxy:
    """Take the directory for this process alone. The system drops the lock if the process is killed."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(folder / ".lock", timeout=_LOCK_S).acquire()
    except filelock.Timeout as error:
        raise QdotError(f"{folder} is in use by another training; wait for it, or stop it") from error
    except OSError as error:
        raise QdotError(f"{folder} cannot be written ({error.strerror}); choose another out=") from error
    if (folder / rundir.CONFIG).exists():
        rundir.extend(folder, config)
    else:
        rundir.write_config(folder, config)
    (folder / rundir.ERROR).unlink(missing_ok=True)
    return lock


def _test_best(trainer: pl.Trainer, module: EstimatorModule, data: TraceDataModule, folder: Path) -> int:
    """Test best.ckpt, and return its step."""
    if not module.tally.history:
        raise QdotError("the training ended before its first validation; check the flags under trainer")
    trainer.strategy.optimizers, trainer.strategy.lr_scheduler_configs = [], []  # This frees their memory.
    best = read_record(folder / rundir.BEST)
    module.take_weights(best)
    trainer.test(module, datamodule=data, verbose=False)
    return best.step


def _metrics(
    module: EstimatorModule, data: TraceDataModule, references: dict[str, Scores], folder: Path
) -> dict[str, Any]:
    """Return the network's metrics on the test traces, beside those of the references on the same traces.

    If the Trainer limits the number of batches, only the first traces of a split were scored, so the references are
    held to those.
    """
    settings, tested, validated = data.settings, module.tally.scores, module.tally.history[-1]["figures"]
    assert tested is not None
    on_test = reference_scores(settings, data.source, "test", len(tested.truth))
    metrics = {"training_s": validated["elapsed_s"]} | comparison(settings, tested, on_test)
    if metrics["limit"]:
        if validated["n_traces"] != data.sizes["validation"]:
            references = reference_scores(settings, data.source, "validation", validated["n_traces"])
        limit = references[metrics["limit"]]
        metrics["validation_limit"] = limit.metrics()
        if len(limit.truth) < validated["n_traces"]:
            best = load_checkpoint(folder / rundir.BEST, allow=targets.named_in(settings.config))
            indices = np.arange(validated["n_traces"])
            network = network_scores(best, data.source, "validation", indices, settings.n_samples)
            metrics["validation_limit"] = beside(network, limit)
    return metrics


def _memorisation(folder: Path, settings: Settings, source: Source, n_test: int) -> dict[str, Any]:
    """Score the final weights on the last batch that they saw, and on fresh traces.

    Where a batch is reused for several steps, the difference shows how much of it the network has memorised.
    """
    final = load_checkpoint(folder / rundir.LAST, allow=targets.named_in(settings.config))
    indices, n_samples = final.settings.schedule.batch(final.step - 1)
    if len(indices) < 2:
        return {}
    seen = network_scores(final, source, "train", final.first_trace + indices, n_samples)
    fresh = network_scores(final, source, "test", np.arange(n_test), n_samples)
    return {"trained_batch": seen.metrics(), "fresh_traces": fresh.metrics()}
