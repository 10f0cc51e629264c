"""The random numbers of a trace are a pure function of the seed, the split and the trace's index.

The generator is Philox-4x32-10 (Salmon et al., SC 2011), keyed by the seed. Its counter holds the split, the trace's
index, the purpose and the position. Philox is a bijection of the counter, so no two traces or splits ever draw from the
same value of it. NumPy's and torch's generators cannot be addressed this way from vectorised code.
"""

import zlib
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numba import float32, int32, uint32, uint64

from qdot_lightning.physics.jit import inlined, kernel

SPLITS = ("train", "validation", "test", "export", "check")
# Normal deviates are drawn for so many values of the counter at a time. Another number would reorder them, and so
# change every trace.
_BATCH = 128


class Purpose(IntEnum):
    """Each use of random numbers has its own stream, so that switching one on leaves the others as they were."""

    PARAMETERS = 0
    JUMPS = 1
    RANGES = 2
    SENSOR = 3
    AMPLIFIER = 4
    CORRELATED = 5
    PINK = 6
    DRIFT = 7
    HUM = 8
    SPIKE_TIMES = 9
    SPIKE_HEIGHTS = 10
    RECORDING = 11
    SHUFFLE = 12
    CROP = 13
    DESTINATIONS = 14


@dataclass(frozen=True)
class Streams:
    """`Streams` gives the random numbers of the traces `indices`, with one row for each trace.

    A longer draw begins with the same numbers as a shorter one.
    """

    seed: int
    split: str
    indices: np.ndarray

    def _address(self, purpose: Purpose) -> tuple[int, int, np.ndarray]:
        return self.seed, SPLITS.index(self.split) << 16 | purpose, self.indices

    def uniform(self, purpose: Purpose, count: int) -> np.ndarray:
        """Return float64 deviates in the open interval (0, 1), with the shape (traces, count)."""
        out = np.empty((len(self.indices), count))
        _fill_uniform(*self._address(purpose), out)
        return out

    def normal(self, purpose: Purpose, count: int) -> np.ndarray:
        """Return float32 standard normal deviates, with the shape (traces, count)."""
        out = np.zeros((len(self.indices), count), dtype=np.float32)
        self.add_noise(purpose, out, np.ones(len(out)))
        return out

    def add_noise(self, purpose: Purpose, traces: np.ndarray, variance: np.ndarray, slope: float = 0) -> None:
        """Add white Gaussian noise to `traces` in place, with the variance `variance[row] + slope * sample`."""
        _add_noise(*self._address(purpose), traces, variance.astype(np.float32), np.float32(slope))

    def generator(self, row: int, name: str) -> np.random.Generator:
        """Return one of NumPy's generators for one trace, for the user's code that has this `name` in the config."""
        key = (SPLITS.index(self.split), zlib.crc32(name.encode()), int(self.indices[row]))
        return np.random.Generator(np.random.PCG64(np.random.SeedSequence(self.seed, spawn_key=key)))


@inlined
def philox(seed: int, position: int, stream: int, index: int) -> tuple[int, int, int, int]:
    """Return four random 32-bit words. They are held in 64-bit integers, so that the multiplications vectorise."""
    low, half = uint64(0xFFFFFFFF), uint64(32)
    k0, k1 = uint64(seed) & low, uint64(seed) >> half
    a, b, c, d = uint64(position) & low, uint64(stream) & low, uint64(index) & low, uint64(index) >> half
    for _ in range(10):
        p, q = uint64(0xD2511F53) * (a & low), uint64(0xCD9E8D57) * (c & low)
        a, b, c, d = (q >> half) ^ b ^ k0, q, (p >> half) ^ d ^ k1, p
        k0, k1 = k0 + uint64(0x9E3779B9), k1 + uint64(0xBB67AE85)
    return a & low, b & low, c & low, d & low


@kernel
def _fill_uniform(seed: int, stream: int, indices: np.ndarray, out: np.ndarray) -> None:
    """Fill `out`, (traces, count), with uniform deviates that each have 52 random bits."""
    for row in range(out.shape[0]):
        index, values = indices[row], out[row]
        for i in range(len(values)):
            a, b, _, _ = philox(seed, i, stream, index)
            values[i] = (np.int64(a << uint64(20) | b >> uint64(12)) + 0.5) * 2.0**-52


@inlined
def _gaussian_pair(radial: int, angular: int) -> tuple[float, float]:
    """Turn two random 32-bit words into two standard normal deviates, by the Box-Muller transform.

    Series stand in for log, sin and cos, which would not vectorise.
    """
    f = float32
    # This is 2^31 times a uniform deviate, so the tails reach 6.7σ.
    u = f(int32(radial >> uint32(1))) + f(0.5)
    bits = np.float32(u).view(np.int32)
    exponent = int32(bits - 0x3F3504F3) >> 23  # This leaves a mantissa between √½ and √2.
    mantissa = np.int32(bits - (exponent << 23)).view(np.float32)
    s = (mantissa - f(1)) / (mantissa + f(1))
    w = s * s
    log_mantissa = s * (f(2) + w * (f(2 / 3) + w * (f(2 / 5) + w * f(2 / 7))))
    radius = np.sqrt(abs(f(-2) * (log_mantissa + f(int32(exponent - 31)) * f(np.log(2)))))
    x = f(int32(angular)) * f(np.pi / 2**32)  # This is half of the angle.
    w = x * x
    sin = x * (
        f(1) - w * (f(1 / 6) - w * (f(1 / 120) - w * (f(1 / 5040) - w * (f(1 / 362880) - w * f(2.5e-8)))))
    )
    cos = f(1) - w * (f(1 / 2) - w * (f(1 / 24) - w * (f(1 / 720) - w * (f(1 / 40320) - w * f(2.71e-7)))))
    return radius * (cos * cos - sin * sin), radius * f(2) * sin * cos


@kernel
def _add_noise(
    seed: int, stream: int, indices: np.ndarray, traces: np.ndarray, variance: np.ndarray, slope: np.float32
) -> None:
    """Do the work of `Streams.add_noise`. Each value of the counter gives four words, and so four deviates."""
    words = np.empty(4 * _BATCH, dtype=np.uint32)
    normal = np.empty(4 * _BATCH, dtype=np.float32)
    for row in range(traces.shape[0]):
        index, floor = indices[row], variance[row]
        for start in range(0, traces.shape[1], 4 * _BATCH):
            first = start // 4
            for i in range(_BATCH):
                a, b, c, d = philox(seed, first + i, stream, index)
                words[i], words[_BATCH + i], words[2 * _BATCH + i], words[3 * _BATCH + i] = a, b, c, d
            for i in range(2 * _BATCH):
                normal[i], normal[2 * _BATCH + i] = _gaussian_pair(words[i], words[2 * _BATCH + i])
            piece = traces[row, start : start + 4 * _BATCH]
            for i in range(len(piece)):
                piece[i] += np.sqrt(abs(floor + slope * piece[i])) * normal[i]
