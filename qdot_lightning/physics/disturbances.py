"""What real set-ups add to a trace. Each function gives (traces, n_samples) at unit strength."""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from qdot_lightning.errors import QdotError
from qdot_lightning.physics import responses
from qdot_lightning.physics.randomness import Purpose, Streams


@lru_cache(maxsize=16)
def autoregressive_taps(coefficients: tuple[float, ...]) -> np.ndarray:
    """The impulse response of an autoregressive process, scaled so that it turns unit noise into unit noise."""
    from scipy import signal

    denominator = np.r_[1.0, -np.array(coefficients)]
    radius = np.abs(np.roots(denominator)).max(initial=0.1)
    if radius > 1 - 1e-5:
        raise QdotError(
            "detector.correlated_noise_ar is not stationary; use detector.drift_na for slow drift"
        )
    length = int(responses.SETTLING / -np.log(radius)) + len(denominator)
    weights = signal.lfilter([1.0], denominator, signal.unit_impulse(length))
    return weights / np.linalg.norm(weights)


def autoregressive(streams: Streams, n_samples: int, coefficients: ArrayLike | None) -> np.ndarray:
    weights = autoregressive_taps(tuple(np.asarray(coefficients, dtype=float)))
    return responses.convolve(
        streams.normal(Purpose.CORRELATED, n_samples + len(weights)), weights, n_samples
    )


def pink(streams: Streams, n_samples: int) -> np.ndarray:
    """1/f noise with unit variance in each decade, cut from twice the length so that it does not wrap round."""
    spectrum = np.fft.rfft(streams.normal(Purpose.PINK, 2 * n_samples))
    spectrum[:, 0] = 0
    spectrum[:, 1:] *= np.sqrt(n_samples / (np.log(10) * np.arange(1, n_samples + 1)))
    return np.fft.irfft(spectrum)[:, :n_samples]


def drift(streams: Streams, n_samples: int, time_bins: np.ndarray) -> np.ndarray:
    """A stationary Ornstein-Uhlenbeck process of unit variance."""
    kicks = streams.normal(Purpose.DRIFT, n_samples + 1)
    kicks[:, 1:] /= np.sqrt(np.tanh(0.5 / time_bins))[:, None]
    return responses.one_pole(kicks, time_bins, np.empty((len(kicks), n_samples), dtype=np.float32))


def hum(streams: Streams, n_samples: int, cycles_per_bin: np.ndarray) -> np.ndarray:
    """A sine of random phase, averaged over each bin."""
    cycles = cycles_per_bin[:, None]
    return np.sinc(cycles) * np.sin(
        2 * np.pi * (cycles * np.arange(n_samples) + streams.uniform(Purpose.HUM, 1))
    )


def spikes(streams: Streams, n_samples: int, probability: np.ndarray) -> np.ndarray:
    struck = streams.uniform(Purpose.SPIKE_TIMES, n_samples) < probability[:, None]
    return struck * streams.normal(Purpose.SPIKE_HEIGHTS, n_samples)


def cuttings(streams: Streams, n_samples: int, recording: ArrayLike | None) -> np.ndarray:
    """Stretches of a recording, less its mean, from random places."""
    noise = np.asarray(recording, dtype=float)
    if len(noise) < n_samples:
        raise QdotError(
            f"detector.recorded_noise has {len(noise)} samples and a trace needs {n_samples}; "
            "record more or shorten data.duration_us"
        )
    starts = (streams.uniform(Purpose.RECORDING, 1) * (len(noise) - n_samples + 1)).astype(int)
    return noise[starts + np.arange(n_samples)] - noise.mean()
