"""The user's samples in standard units, averaged in blocks without ever holding a full-precision copy."""

from dataclasses import dataclass

import numpy as np

_CHUNK = 2**20
_LIMIT = 1e3  # steps; beyond it every outlier is alike, and the filter's arithmetic stays in range


@dataclass(frozen=True)
class Signal:
    """(samples − origin) / unit."""

    samples: np.ndarray
    origin: float
    unit: float

    @classmethod
    def of(cls, samples: np.ndarray) -> "Signal":
        """Scaled to lie within ±1; `unit` is zero for a constant trace."""
        origin = float(np.median(samples[:: len(samples) // 1000 + 1].astype(float)))
        return cls(samples, origin, max(float(samples.max()) - origin, origin - float(samples.min())))

    def __len__(self) -> int:
        return len(self.samples)

    def rescaled(self, origin: float, unit: float) -> "Signal":
        """With a new origin and unit, given in the present ones."""
        return Signal(self.samples, self.origin + origin * self.unit, unit * self.unit)

    def standard(self, samples: np.ndarray) -> np.ndarray:
        return np.clip((samples.astype(float) - self.origin) / self.unit, -_LIMIT, _LIMIT)

    def blocks(self, average: int, limit: int | None = None) -> np.ndarray:
        """The means of the first `limit` whole blocks of `average` samples, or of all."""
        out = np.empty(min(len(self) // average, limit or len(self)), dtype=np.float32)
        size = max(1, _CHUNK // average)
        for start in range(0, len(out), size):
            stop = min(start + size, len(out))
            chunk = self.standard(self.samples[start * average : stop * average])
            out[start:stop] = chunk.reshape(-1, average) @ np.full(average, 1 / average)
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
