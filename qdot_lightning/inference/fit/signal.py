"""The user's samples in standard units, averaged in blocks without ever holding a full-precision copy."""

from dataclasses import dataclass

import numpy as np

# So little noise hides no jump. Without it, a noiseless trace has no likelihood to speak of, and in a very
# clean one the exact shape of the edges, which the model only approximates, would outweigh the rates.
DITHER = 0.03
_CHUNK = 2**18
_LIMIT = 1e3  # steps; beyond it every outlier is alike, and the filter's arithmetic stays in range


@dataclass(frozen=True)
class Signal:
    """(samples − origin) / unit, with white noise of rms `dither` added to each block."""

    samples: np.ndarray
    origin: float
    unit: float
    dither: float = 0.0

    @classmethod
    def of(cls, samples: np.ndarray) -> "Signal":
        """Scaled to lie within ±1; `unit` is zero for a constant trace."""
        origin = float(np.median(samples[:: len(samples) // 1000 + 1].astype(float)))
        return cls(samples, origin, max(float(samples.max()) - origin, origin - float(samples.min())))

    def __len__(self) -> int:
        return len(self.samples)

    def in_steps(self, low: float, step: float) -> "Signal":
        """With the levels, given in the present units, at 0 and 1."""
        return Signal(self.samples, self.origin + low * self.unit, step * self.unit, DITHER)

    def digitiser_step(self) -> float:
        """The spacing of the samples, in their own unit, if they fill three or more even steps, or 0."""
        some = self.samples[:: len(self) // 2**14 + 1].astype(float)
        values, counts = np.unique(some, return_counts=True)
        gaps = np.diff(values[counts > counts.max() / 100])
        if not 2 <= len(gaps) < len(some) / 8:
            return 0.0
        gap = float(np.median(gaps))
        return gap if np.mean(np.abs(gaps / gap - 1) < 0.1) > 0.7 else 0.0

    def standard(self, samples: np.ndarray) -> np.ndarray:
        return np.clip((samples.astype(float) - self.origin) / self.unit, -_LIMIT, _LIMIT)

    def blocks(self, average: int, limit: int | None = None) -> np.ndarray:
        """The means of the first `limit` whole blocks of `average` samples, or of all."""
        out = np.empty(min(len(self) // average, limit or len(self)), dtype=np.float32)
        size, rng = max(1, _CHUNK // average), np.random.default_rng(0)
        for start in range(0, len(out), size):
            stop = min(start + size, len(out))
            chunk = self.standard(self.samples[start * average : stop * average])
            out[start:stop] = chunk.reshape(-1, average) @ np.full(average, 1 / average)
            if self.dither:
                out[start:stop] += self.dither * rng.standard_normal(stop - start, dtype=np.float32)
        return out


def running_mean(values: np.ndarray, width: int) -> np.ndarray:
    """The mean of the `width` values around each, or of as many as the ends leave."""
    total = np.concatenate([[0.0], np.cumsum(values, dtype=float)])
    first = np.arange(len(values)) - width // 2
    low, high = np.maximum(first, 0), np.minimum(first + width, len(values))
    return (total[high] - total[low]) / (high - low)


def autocovariance(values: np.ndarray, lags: int) -> np.ndarray:
    """About zero, at lags 0 to `lags`."""
    return np.array([values[lag:] @ values[: len(values) - lag] for lag in range(lags + 1)]) / len(values)
