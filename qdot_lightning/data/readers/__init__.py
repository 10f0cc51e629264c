"""Traces from the files that labs save."""

from qdot_lightning.data.readers.recording import Recording

__all__ = ["Recording"]
