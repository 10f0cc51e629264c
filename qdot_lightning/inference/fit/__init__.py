"""Rates and detector from one trace by maximum likelihood, with no training. See docs/fit.md."""

from qdot_lightning.inference.fit.fitting import fit_trace
from qdot_lightning.inference.fit.result import Fit

__all__ = ["Fit", "fit_trace"]
