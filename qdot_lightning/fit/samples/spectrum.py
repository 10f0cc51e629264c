"""The spectrum of the whole trace shows jumps long after none can be seen: they give it a corner."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qdot_lightning.fit.samples.blocks import Signal
from qdot_lightning.fit.samples.raw import CHUNK

_MOST_BLOCKS = 2**24  # A longer trace is first averaged down to so many blocks.
_BANDS_PER_OCTAVE = 4  # The periodogram is averaged in so many bands for each octave.
_ROUNDS = 150  # The weights of a spectrum's parts are fitted in so many rounds.
_BY_CHANCE = 12.0  # A corner is believed if it gains this much log-likelihood.
_FEWEST_TIMES = 50  # The trace must last so many correlation times for a corner to have a plateau below it.


class Spectrum(NamedTuple):
    """Each band has its mean frequency, in periods a sample, and the mean `power` of its `counts` Fourier components.

    White noise with a variance of 1 in each sample has a power of 1.
    """

    frequencies: np.ndarray
    power: np.ndarray
    counts: np.ndarray


class Corner(NamedTuple):
    """A corner is that of a signal with this `variance` and correlation `time`, in samples, above `white` noise."""

    time: float
    variance: float
    white: float


def spectrum_of(signal: Signal) -> Spectrum:
    """Return the mean periodogram of the signal's stretches. Missing samples count as the mean of the others."""
    size = -(-len(signal) // _MOST_BLOCKS)
    n_stretches = -(-len(signal) // size // CHUNK)
    length = len(signal) // size // n_stretches
    power, n_present = np.zeros(length // 2), 0
    for first in range(0, n_stretches * length, length):
        blocks = signal.blocks(size, length, first)
        values, present = blocks.values.astype(float), blocks.present
        if present.any():
            power += np.abs(np.fft.rfft(np.where(present, values - values[present].mean(), 0))[1:]) ** 2
            n_present += present.sum()
    numbers = np.arange(1, len(power) + 1)
    band = np.unique((np.log2(numbers) * _BANDS_PER_OCTAVE).astype(int), return_inverse=True)[1]
    counts = np.bincount(band)
    frequencies = np.bincount(band, numbers) / counts / (length * size)
    return Spectrum(frequencies, np.bincount(band, power) / counts * size / n_present, counts * n_stretches)


def sampled_lorentzian(frequencies: np.ndarray, time: ArrayLike) -> np.ndarray:
    """Return the power of samples with a variance of 1, whose correlation decays exponentially over so much `time`."""
    kept = np.exp(np.divide(-1, time))
    return (1 - kept**2) / ((1 - kept) ** 2 + kept * (2 * np.sin(np.pi * frequencies)) ** 2)


def corner_of(spectrum: Spectrum, faster: Corner | None = None) -> Corner | None:
    """Return the Lorentzian that best adds to white noise, 1/f noise and drift, if the spectrum needs one.

    Given a `faster` corner, such as that of the detector's filter, look only below it.
    """
    known = faster.time if faster else 1 / (2 * np.pi)
    frequencies, power, counts = (each[spectrum.frequencies < 1 / (2 * np.pi * known)] for each in spectrum)
    longest = 2 * spectrum.counts.sum() / _FEWEST_TIMES
    times = 2.0 ** np.arange(max(np.log2(2 * known), 0), np.log2(longest), 1 / _BANDS_PER_OCTAVE)
    if not len(times) or len(power) < 2 * _BANDS_PER_OCTAVE or not power.min() > 0:
        return None
    lorentzians = sampled_lorentzian(frequencies, np.append(known, times)[:, None])
    sines = 2 * np.sin(np.pi * frequencies)
    # The first row has no new Lorentzian. The shape is (rows, parts, bands).
    parts = np.stack(np.broadcast_arrays(lorentzians, lorentzians[0], 1.0, 1 / sines, 1 / sines**2), axis=1)
    weights = np.min(power / parts, axis=2, keepdims=True) / 2
    # These multiplicative steps climb Whittle's likelihood, and keep every weight positive.
    for _ in range(_ROUNDS):
        fitted = np.sum(weights * parts, axis=1, keepdims=True)
        weights *= ((parts * power / fitted**2) @ counts / ((parts / fitted) @ counts))[..., None]
    log_likelihoods = -(np.log(fitted) + power / fitted)[:, 0] @ counts
    best = log_likelihoods.argmax()
    if log_likelihoods[best] - log_likelihoods[0] < _BY_CHANCE:
        return None
    return Corner(times[best - 1], weights[best, 0, 0], weights[best, 1:3, 0] @ parts[best, 1:3, 0])
