"""Oscillations in the dwell times, which show a drive that is too fast to find by climbing."""

import numpy as np

from qdot_lightning.fit.model.trial import Pilot

_PEAKS = 12  # that are tried as starts
_MAX_EDGES = 4000  # jumps, which are enough for a clear peak
_MAX_PHASE = 0.8  # rad a block, beyond which the blocks are made finer
_FEWEST_DWELLS = 3  # any two fit some frequency
_BEYOND_CHANCE = 3  # in z², over the highest that so many peaks reach by chance


def resolving(pilot: Pilot, frequency: float) -> Pilot:
    """In blocks that are short enough for `frequency`, in rad a sample."""
    if pilot.average > 1 and frequency * pilot.average > _MAX_PHASE:
        return pilot.reblocked(0.7 * _MAX_PHASE / frequency, most_blocks=2**18)
    return pilot


def rabi_peaks(pilot: Pilot, level: int) -> tuple[np.ndarray, bool]:
    """The likeliest Ω, in rad a sample, and whether the first stands clear of chance.

    Under a fast drive the density of the level's dwells goes as 1 − cos Ωt, so Ω is a peak of −Σ cos Ωt.
    """
    dwells = _dwells(pilot, level)
    if len(dwells) < _FEWEST_DWELLS:
        return np.empty(0), False
    resolution = max(1.0, dwells.mean() / 2048)
    size = 2 ** int(np.log2(64 * dwells.mean() / resolution + 64))
    counts = np.bincount(np.rint(dwells / resolution).astype(int) % size, minlength=size)
    z = -np.fft.rfft(counts).real / np.sqrt(len(dwells) / 2)
    peaks = np.flatnonzero((z[1:-1] > z[:-2]) & (z[1:-1] >= z[2:])) + 1
    best = peaks[np.argsort(np.log(peaks) - np.maximum(z[peaks], 0) ** 2 / 2)[:_PEAKS]]
    clear = len(best) > 0 and z[best[0]] > np.sqrt(2 * np.log(len(peaks)) + _BEYOND_CHANCE)
    return 2 * np.pi * best / (size * resolution), bool(clear)


def _dwells(pilot: Pilot, level: int) -> np.ndarray:
    """In samples, with each jump placed within its block, so that a drive faster than the blocks shows."""
    average, decoding = pilot.average, pilot.decoding
    jumps = decoding.jumps[: min(_MAX_EDGES, 2**20 // average + 8)]
    jumps = jumps[jumps < len(decoding.blocks) - 1]
    left, reached = (pilot.model.heights[decoding.level[places], None] for places in (jumps - 1, jumps))
    around = (jumps[:, None] - 1) * average + np.arange(3 * average)
    excess = pilot.signal.at(around) - (decoding.baseline[jumps, None] + (left + reached) / 2)
    before = np.cumsum(excess * (left - reached), axis=1)
    return np.diff(around[:, 0] + before.argmax(axis=1))[decoding.level[jumps[:-1]] == level].clip(0)
