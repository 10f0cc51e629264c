"""This package describes the charge sensor and its amplifiers once, for the simulator, the filter and the fit."""

from qdot_lightning.physics.detector.chain import Detector

__all__ = ["Detector"]
