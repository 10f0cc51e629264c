"""This package estimates the Rabi frequency and the tunnelling rates of a quantum dot from a charge-sensor trace.

The names in `__all__` are the public interface; every submodule is private. Each is imported on first use,
so that nobody waits for torch who does not need it.
"""

import importlib
from typing import TYPE_CHECKING, Any

from qdot_lightning.errors import QdotError
from qdot_lightning.version import __version__

if TYPE_CHECKING:
    from qdot_lightning.cli.python_api import compose, train
    from qdot_lightning.data.datamodule import TraceDataModule
    from qdot_lightning.data.simulation import simulate
    from qdot_lightning.estimators.api import decode, estimate
    from qdot_lightning.estimators.calibrate import calibrate
    from qdot_lightning.estimators.inspect import inspect
    from qdot_lightning.estimators.methods.bayes import bayes_filter
    from qdot_lightning.estimators.outputs.columns import to_dataframe
    from qdot_lightning.estimators.plan import plan
    from qdot_lightning.jobs.curves import Curves
    from qdot_lightning.physics.systems import System
    from qdot_lightning.plots.curves import plot_curves, plot_distance_density
    from qdot_lightning.plots.estimate import plot_estimate
    from qdot_lightning.plots.physics import plot_bayes, plot_traces
    from qdot_lightning.plots.report import report
    from qdot_lightning.plots.scores import plot_calibration, plot_confusion
    from qdot_lightning.results import Estimate, Parameter
    from qdot_lightning.training.checkpoint import load_checkpoint
    from qdot_lightning.training.evaluation import evaluate
    from qdot_lightning.training.module import EstimatorModule
    from qdot_lightning.training.rundir import load_runs

_HOMES = {
    "cli.python_api": ["compose", "train"],
    "data.datamodule": ["TraceDataModule"],
    "data.simulation": ["simulate"],
    "estimators.methods.bayes": ["bayes_filter"],
    "estimators.calibrate": ["calibrate"],
    "estimators.api": ["decode", "estimate"],
    "estimators.inspect": ["inspect"],
    "estimators.outputs.columns": ["to_dataframe"],
    "estimators.plan": ["plan"],
    "jobs.curves": ["Curves"],
    "results": ["Estimate", "Parameter"],
    "physics.systems": ["System"],
    "plots.curves": ["plot_curves", "plot_distance_density"],
    "plots.estimate": ["plot_estimate"],
    "plots.physics": ["plot_bayes", "plot_traces"],
    "plots.report": ["report"],
    "plots.scores": ["plot_calibration", "plot_confusion"],
    "training.checkpoint": ["load_checkpoint"],
    "training.evaluation": ["evaluate"],
    "training.module": ["EstimatorModule"],
    "training.rundir": ["load_runs"],
}
__all__ = [
    "Curves", "Estimate", "EstimatorModule", "Parameter", "QdotError", "System", "TraceDataModule", "__version__",
    "bayes_filter", "calibrate", "compose", "decode", "estimate", "evaluate", "inspect", "load_checkpoint",
    "load_runs", "plan", "plot_bayes", "plot_calibration", "plot_confusion", "plot_curves", "plot_distance_density",
    "plot_estimate", "plot_traces", "report", "simulate", "to_dataframe", "train",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            found = getattr(importlib.import_module(f"{__name__}.{module}"), name)
            if not isinstance(found, type):
                found.__module__ = __name__  # A user's pickle of a function then names its public home.
            return globals().setdefault(name, found)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
