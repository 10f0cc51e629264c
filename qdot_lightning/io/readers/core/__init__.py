"""These are the types and tools that every stage of reading a file uses."""

from qdot_lightning.io.readers.core.channel import Channel, Coordinate, Metadata
from qdot_lightning.io.readers.core.labels import Label
from qdot_lightning.io.readers.core.lazy_array import Matrix
from qdot_lightning.io.readers.core.options import Options

__all__ = ["Channel", "Coordinate", "Label", "Matrix", "Metadata", "Options"]
