"""The fit finds the rates and the detector by maximum likelihood, with no training. pipeline.py lists its stages."""

from qdot_lightning.fit.calibration.detector import Calibration, calibrate_trace
from qdot_lightning.fit.experiment.pipeline import fit_in_bins, fit_with_conditions
from qdot_lightning.fit.output.result import Fit
from qdot_lightning.fit.pipeline import checked_levels, fit_pooled, fit_trace, pooled_task
from qdot_lightning.fit.samples.joined import EVENED, evened

__all__ = [
    "EVENED",
    "Calibration",
    "Fit",
    "calibrate_trace",
    "checked_levels",
    "evened",
    "fit_in_bins",
    "fit_pooled",
    "fit_trace",
    "fit_with_conditions",
    "pooled_task",
]
