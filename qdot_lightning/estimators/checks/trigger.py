"""A trigger with hysteresis is the quickest way from traces to dwells. It finds the levels in each trace itself.

It misses brief dwells and invents a few. The check can bear that, since simulated traces pass through it too.
"""

from dataclasses import dataclass

import numpy as np

from qdot_lightning.physics.jit import inlined, kernel

BINS = 256  # A level's dwell lengths are counted in so many bins, of which the last holds all longer ones.
JUMP_STATISTICS = ("number of jumps", "direction of the jumps", "correlation of successive dwells")
_HYSTERESIS = 0.7  # The signal must cover this share of the way to the next level to count as a jump.
# This share of the samples at either end of the histogram is ignored in the first guess of the levels.
_TAIL = 0.005
_NEAR = 0.22  # Samples within this share of the spacing of the levels count towards a level's centre.
_CODES = 128  # The signal is rounded to so many integer codes, as by a digitiser.
_FULL_SCALE = 5.0  # The codes reach so many standard deviations to either side of the mean.


@dataclass(frozen=True)
class Trigger:
    """A `Trigger` finds the jumps in the means of blocks of `block_samples` samples.

    `levels_by_signal` lists the levels by rising signal. A bin of the dwell lengths is `bin_blocks` blocks wide.
    """

    levels_by_signal: np.ndarray
    block_samples: int
    bin_blocks: int

    def __call__(self, z: np.ndarray, owners: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Return the JUMP_STATISTICS of each standardised row of `z`, and count its dwells.

        The dwells of a row are added to `counts[owners[row], level, bin]`.
        """
        statistics = np.zeros((len(z), len(JUMP_STATISTICS)))
        _tally(z, self.levels_by_signal, self.block_samples, self.bin_blocks, owners, counts, statistics)
        return statistics


@inlined
def _find_centres(histogram: np.ndarray, centres: np.ndarray) -> None:
    """Fill `centres` with the position of each level in the histogram of the signal.

    The centres start evenly spread over all but the tails, and each moves to the mean of what lies near it. Plain
    k-means would split a common level in two rather than find a rare one.
    """
    total, seen, low, high = histogram.sum(), 0, 0, 0
    for code in range(len(histogram)):
        low, high = code if seen <= _TAIL * total else low, code if seen < (1 - _TAIL) * total else high
        seen += histogram[code]
    spacing = (high - low) / (len(centres) - 1)
    for k in range(len(centres)):
        centre = low + k * spacing
        for _ in range(2):
            weight, moment = 1e-9, 1e-9 * centre
            for code in range(max(0, round(centre - _NEAR * spacing)), len(histogram)):
                if code > centre + _NEAR * spacing:
                    break
                weight, moment = weight + histogram[code], moment + histogram[code] * code
            centre = moment / weight
        centres[k] = centre


@kernel
def _tally(
    z: np.ndarray,
    levels_by_signal: np.ndarray,
    block_samples: int,
    bin_blocks: int,
    owners: np.ndarray,
    counts: np.ndarray,
    statistics: np.ndarray,
) -> None:
    """Run the trigger over each row of `z`, and fill `counts` and `statistics` as `Trigger.__call__` describes."""
    n_levels = len(levels_by_signal)
    sums, codes = (
        np.empty(z.shape[1] // block_samples, np.float32),
        np.empty(z.shape[1] // block_samples, np.uint8),
    )
    histogram, centres, last = np.empty(_CODES, np.int64), np.empty(n_levels), np.empty(n_levels)
    gain, middle = np.float32(_CODES / (2 * _FULL_SCALE * block_samples)), np.float32(_CODES / 2)
    for row in range(len(z)):
        samples, sums[:], histogram[:], last[:] = z[row], 0, 0, -1
        for i in range(block_samples):
            for block in range(len(sums)):
                sums[block] += samples[np.uint64(block * block_samples + i)]
        for block in range(len(sums)):
            codes[block] = np.int32(min(max(sums[block] * gain + middle, np.float32(0)), 2 * middle - 1))
        for code in codes:
            histogram[code] += 1
        _find_centres(histogram, centres)

        rank, start, jumps, pairs, change, below, above = 0, 0, -1, 1, 0.0, _CODES, 0
        for block in range(len(codes)):
            if below <= codes[block] <= above:
                continue
            if jumps > 0:  # The first dwell is cut by the start.
                counts[
                    owners[row], levels_by_signal[rank], min((block - start - 1) // bin_blocks, BINS - 1)
                ] += 1
                # Bunched dwells are more like the last one at their level than chance would have it.
                if last[rank] > 0:
                    pairs, change = (
                        pairs + 1,
                        change + abs(block - start - last[rank]) / (block - start + last[rank]),
                    )
                last[rank] = block - start
            before, rank, start, jumps = rank, 0, block, jumps + 1
            while rank + 1 < n_levels and 2 * codes[block] > centres[rank] + centres[rank + 1]:
                rank += 1
            # The directions add up if the dot runs round three levels.
            statistics[row, 1] += np.sign(rank - before)
            centre, below, above = centres[rank], 0, _CODES
            if rank > 0:
                below = int(centre - _HYSTERESIS * (centre - centres[rank - 1])) + 1
            if rank + 1 < n_levels:
                above = int(centre + _HYSTERESIS * (centres[rank + 1] - centre))
        statistics[row, 0], statistics[row, 2] = np.sqrt(max(jumps, 0)), change / pairs
