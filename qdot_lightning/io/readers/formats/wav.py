"""This module reads WAV files, as sound cards and software radios write them."""

import io
import struct
import warnings
from pathlib import Path

import numpy as np
from scipy.io import wavfile

from qdot_lightning.io.readers.core import Channel, Label, Matrix, Metadata, Options
from qdot_lightning.io.readers.core.lazy_array import require_loadable


def read_wav(path: Path, options: Options) -> list[Channel]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            rate, samples = wavfile.read(path, mmap=True)
        except ValueError:  # Samples of 24 bits, and files that were cut short, cannot be mapped.
            require_loadable(2 * path.stat().st_size)
            rate, samples = wavfile.read(_with_true_byte_rate(path))
    is_cut = any("EOF" in str(warning.message) for warning in caught)
    notes = ["the file is shorter than its header says"] if is_cut else []
    metadata: Metadata = [("sample rate (Hz)", rate)]
    return [
        Channel(Label(f"channel {number}", text=str(number)), Matrix.of(column), (), metadata, notes)
        for number, column in enumerate(np.atleast_2d(samples.T), start=1)
    ]


def _with_true_byte_rate(path: Path) -> io.BytesIO:
    """Load the file with its bytes a second worked out anew, since SciPy refuses the wrong one of Red Pitaya."""
    data = bytearray(path.read_bytes())
    if data.startswith(b"RIFF") and data[12:16] == b"fmt ":
        rate, _, frame_bytes = struct.unpack_from("<IIH", data, 24)
        struct.pack_into("<I", data, 28, rate * frame_bytes % 2**32)
    return io.BytesIO(data)
