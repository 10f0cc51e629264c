"""The quickest way from traces to dwells: a trigger with hysteresis, on levels that each trace gives by itself.

It misses brief dwells and invents a few. The check can bear that, since simulated traces pass through it too.
"""

from dataclasses import dataclass

import numpy as np

from qdot_lightning.physics.jit import inlined, kernel

BINS = 256  # of a level's dwell lengths; the last holds all longer ones
FIGURES = ("number of jumps", "direction of the jumps", "correlation of successive dwells")
_HYSTERESIS = 0.7  # of the way to the next level, which the signal must cover
_TAIL, _NEAR = 0.005, 0.22  # shares of the samples, and of the spacing of the levels
_HEIGHTS, _SPAN = 128, 5.0  # the signal is rounded to so many heights, within so many deviations of its mean


@dataclass(frozen=True)
class Trigger:
    """`order` lists the levels by rising signal. It sees means of `average` samples, and a bin holds `width` means."""

    order: np.ndarray
    average: int
    width: int

    def __call__(self, z: np.ndarray, owners: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """The FIGURES of each standardised row of `z`. Its dwells are added to `counts[owner, level, bin]`."""
        figures = np.zeros((len(z), len(FIGURES)))
        _tally(z, self.order, self.average, self.width, owners, counts, figures)
        return figures


@inlined
def _find_centres(histogram: np.ndarray, centres: np.ndarray) -> None:
    """From an even spread over all but the tails, each centre moves to the mean of what lies near it.

    Plain k-means would split a common level in two rather than find a rare one.
    """
    total, seen, low, high = histogram.sum(), 0, 0, 0
    for height in range(len(histogram)):
        low, high = height if seen <= _TAIL * total else low, height if seen < (1 - _TAIL) * total else high
        seen += histogram[height]
    spacing = (high - low) / (len(centres) - 1)
    for k in range(len(centres)):
        centre = low + k * spacing
        for _ in range(2):
            weight, moment = 1e-9, 1e-9 * centre
            for height in range(max(0, round(centre - _NEAR * spacing)), len(histogram)):
                if height > centre + _NEAR * spacing:
                    break
                weight, moment = weight + histogram[height], moment + histogram[height] * height
            centre = moment / weight
        centres[k] = centre


@kernel
def _tally(
    z: np.ndarray,
    order: np.ndarray,
    average: int,
    width: int,
    owners: np.ndarray,
    counts: np.ndarray,
    figures: np.ndarray,
) -> None:
    n_levels = len(order)
    sums, heights = np.empty(z.shape[1] // average, np.float32), np.empty(z.shape[1] // average, np.uint8)
    histogram, centres, last = np.empty(_HEIGHTS, np.int64), np.empty(n_levels), np.empty(n_levels)
    gain, middle = np.float32(_HEIGHTS / (2 * _SPAN * average)), np.float32(_HEIGHTS / 2)
    for row in range(len(z)):
        samples, sums[:], histogram[:], last[:] = z[row], 0, 0, -1
        for i in range(average):
            for block in range(len(sums)):
                sums[block] += samples[np.uint64(block * average + i)]
        for block in range(len(sums)):
            heights[block] = np.int32(min(max(sums[block] * gain + middle, np.float32(0)), 2 * middle - 1))
        for height in heights:
            histogram[height] += 1
        _find_centres(histogram, centres)

        rank, start, jumps, pairs, change, below, above = 0, 0, -1, 1, 0.0, _HEIGHTS, 0
        for block in range(len(heights)):
            if below <= heights[block] <= above:
                continue
            if jumps > 0:  # the first dwell is cut by the start
                counts[owners[row], order[rank], min((block - start - 1) // width, BINS - 1)] += 1
                if last[rank] > 0:  # bunched dwells are more like the last at their level than chance has it
                    pairs, change = (
                        pairs + 1,
                        change + abs(block - start - last[rank]) / (block - start + last[rank]),
                    )
                last[rank] = block - start
            before, rank, start, jumps = rank, 0, block, jumps + 1
            while rank + 1 < n_levels and 2 * heights[block] > centres[rank] + centres[rank + 1]:
                rank += 1
            figures[row, 1] += np.sign(rank - before)  # which adds up where the dot runs round three levels
            centre, below, above = centres[rank], 0, _HEIGHTS
            if rank > 0:
                below = int(centre - _HYSTERESIS * (centre - centres[rank - 1])) + 1
            if rank + 1 < n_levels:
                above = int(centre + _HYSTERESIS * (centres[rank + 1] - centre))
        figures[row, 0], figures[row, 2] = np.sqrt(max(jumps, 0)), change / pairs
