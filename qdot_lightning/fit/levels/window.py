"""A window is the start of a trace on one time scale, prepared for the quick model."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qdot_lightning.fit.levels.gaussian import gaussian_log_likelihood
from qdot_lightning.fit.samples.blocks import DITHER, OUTLIER_SHARE, Signal, as_gaussian
from qdot_lightning.fit.samples.raw import CHUNK

MIN_BLOCKS = 32  # It takes so many blocks to tell two levels from noise.
NEIGHBOURING_CODES = 1.5  # A step of fewer codes of the digitiser than this is a step of just one.
_SPIKE = 4  # A block is a spike if it lies so many median differences, about 4σ, beyond both its neighbours.


@dataclass(frozen=True, eq=False)
class Window:
    """A window covers the first blocks of a `signal`. It has the `values` of those that are `present`."""

    signal: Signal
    block_samples: int
    values: np.ndarray
    present: np.ndarray

    @classmethod
    def of(cls, signal: Signal, block_samples: int, n_blocks: int, despike: bool = True) -> "Window | None":
        """Take at most `n_blocks`, or return None if they are too few or all alike."""
        blocks = signal.blocks(block_samples, n_blocks)
        values, code = as_gaussian(blocks), signal.raw.digitiser_step / signal.unit
        if len(values) < MIN_BLOCKS or not np.ptp(values):
            return None
        # A little noise keeps the values from piling up, on the codes of a digitiser or in a trace that has no noise.
        low, high = np.quantile(values, (OUTLIER_SHARE, 1 - OUTLIER_SHARE))
        width = max(code / block_samples, DITHER * (high - low or np.ptp(values)))
        values += np.random.default_rng(0).uniform(-width / 2, width / 2, len(values))
        return cls(signal, block_samples, _without_spikes(values) if despike else values, blocks.present)

    @property
    def least_step(self) -> float:
        """Return the step below which two levels would be neighbouring codes of the digitiser."""
        raw = self.signal.raw
        shows_codes = raw.kind.analogue and self.block_samples == 1
        return NEIGHBOURING_CODES * raw.digitiser_step / self.signal.unit if shows_codes else 0.0

    @cached_property
    def as_noise(self) -> float:
        """Return the log-likelihood of the values under the best Gaussian process."""
        return gaussian_log_likelihood(self.values)

    @cached_property
    def scatter(self) -> np.ndarray:
        """Return the variance of the samples within each of the first blocks. Very long blocks get none."""
        size = self.block_samples
        if not 1 < size <= CHUNK // MIN_BLOCKS:
            return np.empty(0)
        n = min(len(self.present), CHUNK // size)
        return self.signal.means(1, 0, n * size).reshape(n, size).var(axis=1)[self.present[:n]]


def _without_spikes(blocks: np.ndarray) -> np.ndarray:
    padded = np.pad(blocks, 1, mode="reflect")
    median = np.clip(blocks, np.minimum(padded[:-2], padded[2:]), np.maximum(padded[:-2], padded[2:]))
    return np.where(np.abs(blocks - median) > _SPIKE * np.median(np.abs(np.diff(blocks))), median, blocks)
