"""Hum and carriers: narrow lines in the spectrum, found and followed along the trace.

Tunnelling has a smooth spectrum. Even a fast drive only ripples it, by a factor near two over a width of γ↑.
"""

from dataclasses import replace

import numpy as np

from qdot_lightning.fit.samples.blocks import Line, Signal, block_gain

_WINDOW = 2**14  # blocks in each spectrum
_SCALES = 32  # from one block length to the next
_BAND = 16  # bins, the fewest that give a floor
_MIN_PERIODS = 8  # anything slower is drift
LINE_CONTRAST = 40.0  # power over the median on either side, which chance gives one bin in a million
_NEGLIGIBLE = 0.05  # amplitude over the rms of the rest
_MAX_LINES = 16  # enough for mains and its harmonics
_PIECE = 2**11  # stretches that are smoothed together
_NARROWEST = 3.0  # stretches, rms
FEWEST_BANDS = 8  # times the band in a trace, for a line to have a floor on both sides
_FEWEST_BINS = 4  # on a side, for its median to count


def without_lines(signal: Signal) -> Signal:
    """The signal with its spectral lines subtracted, the strongest first."""
    bulk = signal.in_bulk()
    if bulk is None:
        return signal
    bulk = replace(bulk, reach=3.0)  # one spike would raise the floor of the whole spectrum
    while len(bulk.lines) < _MAX_LINES and (frequency := _strongest(bulk)):
        bulk = replace(bulk, lines=(*bulk.lines, _followed(bulk, frequency)))
    return replace(signal, lines=bulk.lines)


def _strongest(signal: Signal) -> float | None:
    """In cycles a sample. Short blocks show the fast lines, and long ones the slow."""
    if len(signal) < FEWEST_BANDS * _BAND:
        return None
    coarsest, average, lines = -(-len(signal) // _WINDOW), 1, []
    while True:
        count = min(len(signal) // average, _WINDOW)
        # Above a few periods of the finer spectrum, which saw them all, a line here may be an alias.
        lines += [
            (height, place / average)
            for height, place in _lines(signal.means(average, 0, count), average > 1)
        ]
        if average == coarsest:
            return max(lines)[1] if lines else None
        average = min(average * _SCALES, coarsest)


def _lines(blocks: np.ndarray, averaged: bool) -> list[tuple[float, float]]:
    """The amplitude and frequency of the strongest line, in a list that is empty if there is none."""
    window = np.hanning(len(blocks))
    power = np.abs(np.fft.rfft((blocks - blocks.mean()) * window)) ** 2 * (2 / window.sum()) ** 2
    bands = np.sort(power[: len(power) // _BAND * _BAND].reshape(-1, _BAND))[:, _BAND // 2]
    # A band some way off, since a line that wanders may fill its own.
    aside = np.arange(len(bands)) * 33 // 32 + 1
    rough = np.repeat(bands[np.minimum(aside, len(bands) - 1)], _BAND)
    rough = np.concatenate([rough, np.full(len(power) - len(rough), rough[-1])])
    least = _NEGLIGIBLE**2 * power[_MIN_PERIODS // 2 :].sum() / 3
    mirrored = np.append(power, power[-2])
    summits = (power > np.roll(power, 1)) & (power >= mirrored[1:])
    places = np.flatnonzero(summits & (power > np.maximum(LINE_CONTRAST / 2 * rough, least)))
    places = places[(places >= _MIN_PERIODS) & (places < len(power) / (2 if averaged else 1))]
    for place in places[np.argsort(-power[places])][:_BAND]:
        width = max(2 * _BAND, place // 8)
        sides = power[max(place - width, 1) : place - 2], power[place + 3 : place + width]
        if power[place] > LINE_CONTRAST * max(np.median(side) for side in sides if len(side) >= _FEWEST_BINS):
            frequency = (place + _offset(mirrored[place - 1 : place + 2])) / len(blocks)
            return [(float(np.sqrt(power[place])), frequency)]
    return []


def _offset(powers: np.ndarray) -> float:
    """Where a peak lies, in bins from the middle of its three highest."""
    left, top, right = np.log(powers + 1e-300)
    return float((right - left) / (2 * (2 * top - left - right) + 1e-12))


def _followed(signal: Signal, frequency: float) -> Line:
    """Fit a sine to every stretch of a few periods, and smooth the results as far as the wander allows."""
    average = max(1, int(1 / (16 * frequency)))
    period, count = 1 / (frequency * average), len(signal) // average
    size = round(period * max(1, min(round(48 / period), int(count / period / 16))))
    angles = 2 * np.pi / period * (np.arange(size) - (size - 1) / 2)
    solver = np.linalg.pinv(np.column_stack([np.cos(angles), -np.sin(angles), np.ones(size)]), rcond=0.05)
    stretches = count // size
    times, envelopes = [], []
    for piece in np.array_split(np.arange(stretches), -(-stretches // _PIECE)):
        parts = (
            signal.means(average, piece[0] * size, (piece[-1] + 1) * size).reshape(-1, size) @ solver[:2].T
        )
        centres = (piece + 0.5) * size * average - 0.5
        places, envelope = _smoothed((parts @ (1, 1j)) * np.exp(-2j * np.pi * frequency * centres))
        times.append(centres[places])
        envelopes.append(envelope)
    time, envelope = np.concatenate(times), np.concatenate(envelopes)
    phases = np.unwrap(np.angle(envelope)) + 2 * np.pi * frequency * time
    # The sine runs on beyond the middle of the first and the last stretch.
    time, beyond = (
        np.r_[-1.0, time, len(signal)],
        2 * np.pi * frequency * np.array([1 + time[0], len(signal) - time[-1]]),
    )
    phases = np.r_[phases[0] - beyond[0], phases, phases[-1] + beyond[1]]
    return Line(
        time, np.pad(np.abs(envelope), 1, "edge") * signal.unit / block_gain(frequency, average), phases
    )


def _smoothed(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Some of the indices, and there the complex amplitude that best explains `values` for its freedom.

    Whatever follows the line also takes the tunnelling's own power near it, so freedom is costly.
    """
    n, index = len(values), np.arange(len(values))
    power = np.abs(np.fft.fft(values, 8 * n)) ** 2
    top = int(power.argmax())
    turns = (top + _offset(power[np.arange(top - 1, top + 2) % (8 * n)])) / (8 * n)
    turning = np.exp(2j * np.pi * turns * index)
    values = values / turning
    window = np.hanning(n + 2)[1:-1]
    noise = np.median(np.abs(np.fft.fft((values - values.mean()) * window)) ** 2) / (
        window @ window * np.log(2)
    )
    best = np.full(n, values.mean())
    least = np.sum(np.abs(values - best) ** 2)
    width = n / 2
    while width >= _NARROWEST:
        fitted, freedom = _local_line(values, width)
        cost = np.sum(np.abs(values - fitted) ** 2) + 4 * noise * (freedom - 1)
        if cost < least:
            best, least = fitted, cost
        width /= 2
    places = np.r_[0 : n - 1 : 2, n - 1]
    return places, (best * turning)[places]


def _local_line(values: np.ndarray, width: float) -> tuple[np.ndarray, float]:
    """Straight lines under a moving Gaussian, which stay true at the ends; and their degrees of freedom."""
    n = len(values)
    size = 2 ** int(np.log2(2 * n - 1) + 1)
    lags = np.fft.fftfreq(size, 1 / size) / width
    kernels = np.fft.fft(np.exp(-(lags**2) / 2) * lags ** np.arange(3)[:, None])
    s0, s1, s2 = np.fft.ifft(kernels * np.fft.fft(np.ones(n), size))[:, :n].real
    v0, v1 = np.fft.ifft(kernels[:2] * np.fft.fft(values, size))[:, :n]
    determinant = s0 * s2 - s1**2
    return (s2 * v0 - s1 * v1) / determinant, float(np.sum(s2 / determinant))
