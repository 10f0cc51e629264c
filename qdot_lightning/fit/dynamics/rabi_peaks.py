"""A fast drive makes the dwell times oscillate. Their spectrum shows an Ω that the optimiser alone would never find."""

import numpy as np

from qdot_lightning.fit.model.trial import TrialFit

_PEAKS = 12  # So many peaks of the spectrum are tried as starts.
_MOST_JUMPS = 4000  # So many jumps are enough for a clear peak.
_MOST_PHASE = 0.8  # If a drive turns by more than this, in rad, during one block, the blocks are made finer.
_FEWEST_DWELLS = 3  # Any two dwells fit some frequency, so it takes at least this many.
_BEYOND_CHANCE = 3  # A peak is clear if its z² exceeds by this much the highest that chance would give.


def resolving(trial: TrialFit, frequency: float) -> TrialFit:
    """Return the trial fit in blocks that are short enough for `frequency`, which is in rad a sample."""
    if trial.block_samples > 1 and frequency * trial.block_samples > _MOST_PHASE:
        return trial.in_blocks_of(0.7 * _MOST_PHASE / frequency, most_blocks=2**18)
    return trial


def rabi_peaks(trial: TrialFit, level: int) -> tuple[np.ndarray, bool]:
    """Return the likeliest values of Ω, in rad a sample, and whether the first stands clear of chance.

    Under a fast drive the density of the level's dwells goes as 1 − cos Ωt, so Ω is a peak of −Σ cos Ωt.
    """
    dwells = _dwell_samples(trial, level)
    if len(dwells) < _FEWEST_DWELLS:
        return np.empty(0), False
    resolution = max(1.0, dwells.mean() / 2048)
    size = 2 ** int(np.log2(64 * dwells.mean() / resolution + 64))
    counts = np.bincount(np.rint(dwells / resolution).astype(int) % size, minlength=size)
    z = -np.fft.rfft(counts).real / np.sqrt(len(dwells) / 2)
    peaks = np.flatnonzero((z[1:-1] > z[:-2]) & (z[1:-1] >= z[2:])) + 1
    # The peaks are ranked by their likelihood under a prior that is flat in log Ω.
    best = peaks[np.argsort(np.log(peaks) - np.maximum(z[peaks], 0) ** 2 / 2)[:_PEAKS]]
    is_clear = len(best) > 0 and z[best[0]] > np.sqrt(2 * np.log(len(peaks)) + _BEYOND_CHANCE)
    return 2 * np.pi * best / (size * resolution), bool(is_clear)


def _dwell_samples(trial: TrialFit, level: int) -> np.ndarray:
    """Return the level's dwells in samples. Each jump is placed within its block, so that a faster drive shows too."""
    size, decoding = trial.block_samples, trial.decoding
    jumps = decoding.jumps[: min(_MOST_JUMPS, 2**20 // size + 8)]
    jumps = jumps[jumps < len(decoding.blocks) - 1]
    old, new = (trial.model.level_offsets[decoding.level[blocks], None] for blocks in (jumps - 1, jumps))
    around = (jumps[:, None] - 1) * size + np.arange(3 * size)
    from_middle = trial.signal.at(around) - (decoding.baseline[jumps, None] + (old + new) / 2)
    # The sum grows while the samples lie on the old level's side, so the jump is at its greatest value.
    times = around[:, 0] + np.cumsum(from_middle * (old - new), axis=1).argmax(axis=1)
    return np.diff(times)[decoding.level[jumps[:-1]] == level].clip(0)
