"""The fit finds the rates and the detector by maximum likelihood, with no training. pipeline.py lists its stages."""

from qdot_lightning.fit.calibration.detector import Calibration, calibrate_trace
from qdot_lightning.fit.output.result import Fit
from qdot_lightning.fit.pipeline import checked_levels, fit_pooled, fit_trace
from qdot_lightning.fit.samples.joined import EVENED, evened

__all__ = [
    "EVENED",
    "Calibration",
    "Fit",
    "calibrate_trace",
    "checked_levels",
    "evened",
    "fit_pooled",
    "fit_trace",
]
