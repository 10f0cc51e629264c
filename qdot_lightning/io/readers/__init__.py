"""The readers turn the files that labs save into traces.

The folders are the stages, and none imports a later one: `core` has the shared types, `channels` tells signals from
times and swept quantities, `text` and `formats` list the channels of a file, and `recording` turns one channel into a
`Recording`. A heavy library is imported only for a format that needs it.
"""

from qdot_lightning.io.readers.core.recording import Recording, Swept
from qdot_lightning.io.readers.describe import describe_file
from qdot_lightning.io.readers.read import common_axis, from_array, read_traces

__all__ = ["Recording", "Swept", "common_axis", "describe_file", "from_array", "read_traces"]
