"""A sample is an analogue value with Gaussian noise, a Poisson count, or one of two outcomes."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from qdot_lightning.likelihood.counts import Counter


class SampleKind(ABC):
    """A kind of sample says how the signal of a level turns into the numbers in the trace.

    Only `analogue` samples have noise added to them, so only they can have a response, hum, drift, spikes or a changing
    gain. For counted samples, one brightness for each level sets both the mean and the noise.
    """

    analogue: bool

    @abstractmethod
    def counter(self, means: np.ndarray, instant: bool) -> Counter | None:
        """Return what replaces the Gaussian density in the likelihood, for levels with these `means`."""

    @abstractmethod
    def implied(self, brightness: np.ndarray, block_samples: int) -> dict[str, np.ndarray]:
        """Return the parameters of a model that follow from each level's `brightness`, (..., levels)."""

    @abstractmethod
    def brightness(self, means: np.ndarray, least: float) -> np.ndarray:
        """Return the brightness that gives these means, after keeping them `least` away from impossible values."""


@dataclass(frozen=True)
class Gaussian(SampleKind):
    """Each sample is the signal plus noise. The levels have no brightness."""

    analogue = True

    def counter(self, means: np.ndarray, instant: bool) -> None:
        return None

    def implied(self, brightness: np.ndarray, block_samples: int) -> dict[str, np.ndarray]:
        return {}

    def brightness(self, means: np.ndarray, least: float) -> np.ndarray:
        return np.empty(0)


@dataclass(frozen=True)
class Poisson(SampleKind):
    """Each sample counts photons or the like. A level's brightness is its mean count in one sample."""

    analogue = False

    def counter(self, means: np.ndarray, instant: bool) -> Counter:
        return Counter(False, means, instant)

    def implied(self, brightness: np.ndarray, block_samples: int) -> dict[str, np.ndarray]:
        return _signals_and_noise(brightness, brightness, block_samples)

    def brightness(self, means: np.ndarray, least: float) -> np.ndarray:
        return np.maximum(means, least)


@dataclass(frozen=True)
class Binary(SampleKind):
    """Each sample is a readout that gave 0 or 1. A level's brightness is its odds of reading 1."""

    analogue = False

    def counter(self, means: np.ndarray, instant: bool) -> Counter:
        return Counter(True, means, instant)

    def implied(self, brightness: np.ndarray, block_samples: int) -> dict[str, np.ndarray]:
        means = brightness / (1 + brightness)
        return _signals_and_noise(means, means / (1 + brightness), block_samples)

    def brightness(self, means: np.ndarray, least: float) -> np.ndarray:
        means = np.maximum(means, least)
        return means / np.maximum(1 - means, least)


def _signals_and_noise(means: np.ndarray, variances: np.ndarray, block_samples: int) -> dict[str, np.ndarray]:
    return {
        "baseline": means[..., :1],
        "level_offsets": means[..., 1:] - means[..., :1],
        "white_variance": np.mean(variances, axis=-1, keepdims=True) / block_samples,
    }


GAUSSIAN, POISSON, BINARY = Gaussian(), Poisson(), Binary()
