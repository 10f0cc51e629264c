"""Rates and detector from one trace by maximum likelihood, with no training. See docs/fit.md."""

from qdot_lightning.fit.calibration.detector import Calibration, calibrate_trace
from qdot_lightning.fit.output.result import Fit
from qdot_lightning.fit.pipeline import fit_pooled, fit_trace

__all__ = ["Calibration", "Fit", "calibrate_trace", "fit_pooled", "fit_trace"]
