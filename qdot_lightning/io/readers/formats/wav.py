"""This module reads WAV files, as sound cards and software radios write them."""

import warnings
from pathlib import Path

import numpy as np
from scipy.io import wavfile

from qdot_lightning.io.readers.core.channel import Channel, Metadata
from qdot_lightning.io.readers.core.labels import Label
from qdot_lightning.io.readers.core.lazy_array import Matrix, require_loadable
from qdot_lightning.io.readers.core.options import Options


def read_wav(path: Path, options: Options) -> list[Channel]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            rate, samples = wavfile.read(path, mmap=True)
        except ValueError:  # Samples of 24 bits, and files that were cut short, cannot be mapped.
            require_loadable(2 * path.stat().st_size)
            rate, samples = wavfile.read(path)
    is_cut = any("EOF" in str(warning.message) for warning in caught)
    notes = ["the file is shorter than its header says"] if is_cut else []
    metadata: Metadata = [("sample rate (Hz)", rate)]
    return [
        Channel(Label(f"channel {number}", text=str(number)), Matrix.of(column), None, metadata, notes)
        for number, column in enumerate(np.atleast_2d(samples.T), start=1)
    ]
