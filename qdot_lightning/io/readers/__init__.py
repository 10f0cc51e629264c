"""Traces from the files that labs save.

A format's module lists a file's channels (`formats` picks the module), and `assemble` turns one channel into
a `Recording`. Heavy libraries are imported only for the formats that need them.
"""

from qdot_lightning.io.readers.core.recording import Recording, Swept
from qdot_lightning.io.readers.read import common_axis, describe_file, from_array, read_traces

__all__ = ["Recording", "Swept", "common_axis", "describe_file", "from_array", "read_traces"]
