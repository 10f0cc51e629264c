"""Mains hum and carriers are narrow lines in the spectrum. Here they are found, and followed along the trace.

Tunnelling has a smooth spectrum. Even a fast drive only ripples it, by a factor near two over a width of γ↑.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qdot_lightning.findings import Finding
from qdot_lightning.fit.samples.blocks import HumLine, Signal, block_gain
from qdot_lightning.fit.samples.raw import RawSamples

LINE_CONTRAST = 40.0  # A line has so many times the median power beside it, as one bin in 10⁶ has by chance.
FEWEST_BANDS = 8  # A trace must be so many bands long for a line to have a noise floor on both sides.
_BAND = 16  # The noise floor is the median of a band of at least so many spectral bins.
_FEWEST_BINS = 4  # The median on one side of a line counts only if that side has so many bins.
_SPECTRUM_BLOCKS = 2**14  # Each spectrum is taken of at most so many blocks.
_SCALE_RATIO = 32  # Each spectrum has blocks so many times as long as the one before.
_MIN_PERIODS = 8  # Anything with fewer periods in the trace is drift.
_NEGLIGIBLE = 0.05  # A line is ignored if its amplitude is below this share of the rms of the rest.
_MAX_LINES = 16  # So many lines are enough for the mains and its harmonics.
_SMOOTHED_TOGETHER = 2**11  # So many stretches of a line are smoothed at a time.
_PROBED_TRACES = 6  # Of many pooled traces, so many are searched for hum before all are.
_NARROWEST = 3.0  # The smoothing window has an rms width of at least so many stretches.


def without_hum(signal: Signal) -> Signal:
    """Return the signal with its spectral lines subtracted. The strongest comes first in its `hum`."""
    bulk = signal.in_bulk_units()
    if bulk is None:
        return signal
    bulk = replace(bulk, limit=3.0)  # One spike would raise the floor of the whole spectrum.
    while len(bulk.hum) < _MAX_LINES and (frequency := _strongest_frequency(bulk)):
        bulk = replace(bulk, hum=(*bulk.hum, _followed(bulk, frequency)))
    return replace(signal, hum=bulk.hum)


def each_without_hum(
    raw: RawSamples, traces: Sequence[range | np.ndarray], step_s: float
) -> tuple[RawSamples, list[Finding]]:
    """Subtract its own lines from each of the pooled `traces`, which share no clock, if a few of them show any."""

    def lines_of(trace: range | np.ndarray) -> tuple[HumLine, ...]:
        signal = Signal.of(RawSamples(raw.read(trace[0], trace[-1] + 1), finite=raw.is_complete))
        return without_hum(signal).hum if signal.unit else ()

    probes = [lines_of(trace) for trace in traces[:: -(-len(traces) // _PROBED_TRACES)]]
    if raw.is_clipped or raw.wrap or sum(map(bool, probes)) <= len(probes) / 3:
        return raw, []
    samples = raw.samples.copy()
    for trace in traces:
        own = samples[trace[0] : trace[-1] + 1]
        for line in lines_of(trace):
            own -= line.at(np.arange(len(own)))
    frequency = np.median([lines[0].frequency for lines in probes if lines]) / step_s
    text = f"subtracted a periodic signal at {frequency:.4g} Hz from each trace that shows it"
    return replace(raw, samples=samples), [Finding.of("pickup", text)]


def _strongest_frequency(signal: Signal) -> float | None:
    """Return the strongest line's periods a sample. Short blocks show the fast lines, and long ones the slow."""
    if len(signal) < FEWEST_BANDS * _BAND:
        return None
    longest, block_samples, lines = -(-len(signal) // _SPECTRUM_BLOCKS), 1, []
    while True:
        count = min(len(signal) // block_samples, _SPECTRUM_BLOCKS)
        if line := strongest_line(signal.means(block_samples, 0, count), averaged=block_samples > 1):
            lines.append((line[0], line[1] / block_samples))
        if block_samples == longest:
            return max(lines)[1] if lines else None
        block_samples = min(block_samples * _SCALE_RATIO, longest)


def strongest_line(blocks: np.ndarray, averaged: bool) -> tuple[float, float] | None:
    """Return the amplitude of the strongest line and its periods a block, or None if there is no line.

    In `averaged` blocks the upper half of the spectrum is skipped. A line there may be an alias, and a spectrum of
    shorter blocks has seen it anyway.
    """
    window = np.hanning(len(blocks))
    power = np.abs(np.fft.rfft((blocks - blocks.mean()) * window)) ** 2 * (2 / window.sum()) ** 2
    medians = np.sort(power[: len(power) // _BAND * _BAND].reshape(-1, _BAND))[:, _BAND // 2]
    # A rough floor comes from a band some way off, since a line whose frequency drifts may fill its own.
    aside = np.arange(len(medians)) * 33 // 32 + 1
    floor = np.repeat(medians[np.minimum(aside, len(medians) - 1)], _BAND)
    floor = np.concatenate([floor, np.full(len(power) - len(floor), floor[-1])])
    least_power = _NEGLIGIBLE**2 * power[_MIN_PERIODS // 2 :].sum() / 3
    mirrored = np.append(power, power[-2])
    is_peak = (power > np.roll(power, 1)) & (power >= mirrored[1:])
    peaks = np.flatnonzero(is_peak & (power > np.maximum(LINE_CONTRAST / 2 * floor, least_power)))
    peaks = peaks[(peaks >= _MIN_PERIODS) & (peaks < len(power) / (2 if averaged else 1))]
    for peak in peaks[np.argsort(-power[peaks])][:_BAND]:
        width = max(2 * _BAND, peak // 8)
        sides = power[max(peak - width, 1) : peak - 2], power[peak + 3 : peak + width]
        if power[peak] > LINE_CONTRAST * max(np.median(side) for side in sides if len(side) >= _FEWEST_BINS):
            periods = peak + _peak_offset(mirrored[peak - 1 : peak + 2])
            return float(np.sqrt(power[peak])), periods / len(blocks)
    return None


def _peak_offset(powers: np.ndarray) -> float:
    """Return how many bins a peak lies from the middle one of its three highest, by a Gaussian through them."""
    left, top, right = np.log(powers + 1e-300)
    return float((right - left) / (2 * (2 * top - left - right) + 1e-12))


def _followed(signal: Signal, frequency: float) -> HumLine:
    """Fit a sine to every stretch of a few periods, and smooth its complex amplitude as far as its drift allows."""
    block_samples = max(1, int(1 / (16 * frequency)))
    period, n_blocks = 1 / (frequency * block_samples), len(signal) // block_samples
    stretch_blocks = round(period * max(1, min(round(48 / period), int(n_blocks / period / 16))))
    angles = 2 * np.pi / period * (np.arange(stretch_blocks) - (stretch_blocks - 1) / 2)
    design = np.column_stack([np.cos(angles), -np.sin(angles), np.ones(stretch_blocks)])
    to_quadratures = np.linalg.pinv(design, rcond=0.05)[:2].T
    n_stretches = n_blocks // stretch_blocks
    times, envelopes = [], []
    for stretches in np.array_split(np.arange(n_stretches), -(-n_stretches // _SMOOTHED_TOGETHER)):
        start, stop = stretches[0] * stretch_blocks, (stretches[-1] + 1) * stretch_blocks
        means = signal.means(block_samples, start, stop)
        amplitudes = means.reshape(-1, stretch_blocks) @ to_quadratures @ (1, 1j)
        centres = (stretches + 0.5) * stretch_blocks * block_samples - 0.5
        kept, envelope = _smoothed(amplitudes * np.exp(-2j * np.pi * frequency * centres))
        times.append(centres[kept])
        envelopes.append(envelope)
    time, envelope = np.concatenate(times), np.concatenate(envelopes)
    phases = np.unwrap(np.angle(envelope)) + 2 * np.pi * frequency * time
    # The sine runs on beyond the middle of the first and the last stretch.
    before, after = 2 * np.pi * frequency * np.array([1 + time[0], len(signal) - time[-1]])
    return HumLine(
        times=np.r_[-1.0, time, len(signal)],
        amplitudes=np.pad(np.abs(envelope), 1, "edge") * signal.unit / block_gain(frequency, block_samples),
        phases=np.r_[phases[0] - before, phases, phases[-1] + after],
    )


def _smoothed(amplitudes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Smooth a line's complex amplitudes, and return every other index with the smoothed amplitude there.

    The width of the window is chosen by the squared error plus a price for each degree of freedom. That price is high,
    because whatever follows the line also removes the tunnelling's own power near it.
    """
    n, index = len(amplitudes), np.arange(len(amplitudes))
    # A small error in the frequency shows as a steady rotation, which is taken out first.
    power = np.abs(np.fft.fft(amplitudes, 8 * n)) ** 2
    top = int(power.argmax())
    turns = (top + _peak_offset(power[np.arange(top - 1, top + 2) % (8 * n)])) / (8 * n)
    rotation = np.exp(2j * np.pi * turns * index)
    steady = amplitudes / rotation
    window = np.hanning(n + 2)[1:-1]
    spectrum = np.abs(np.fft.fft((steady - steady.mean()) * window)) ** 2
    noise_variance = np.median(spectrum) / (window @ window * np.log(2))
    best = np.full(n, steady.mean())
    least_cost, width = np.sum(np.abs(steady - best) ** 2), n / 2
    while width >= _NARROWEST:
        fitted, freedom = _local_regression(steady, width)
        cost = np.sum(np.abs(steady - fitted) ** 2) + 4 * noise_variance * (freedom - 1)
        if cost < least_cost:
            best, least_cost = fitted, cost
        width /= 2
    kept = np.r_[0 : n - 1 : 2, n - 1]
    return kept, (best * rotation)[kept]


def _local_regression(values: np.ndarray, width: float) -> tuple[np.ndarray, float]:
    """Fit straight lines under a moving Gaussian, which suits the ends too. Also return the degrees of freedom."""
    n = len(values)
    size = 2 ** int(np.log2(2 * n - 1) + 1)
    lags = np.fft.fftfreq(size, 1 / size) / width
    kernels = np.fft.fft(np.exp(-(lags**2) / 2) * lags ** np.arange(3)[:, None])
    s0, s1, s2 = np.fft.ifft(kernels * np.fft.fft(np.ones(n), size))[:, :n].real
    v0, v1 = np.fft.ifft(kernels[:2] * np.fft.fft(values, size))[:, :n]
    determinant = s0 * s2 - s1**2
    return (s2 * v0 - s1 * v1) / determinant, float(np.sum(s2 / determinant))
