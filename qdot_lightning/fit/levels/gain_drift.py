"""A step that changes along the trace, as when the sensor slides off its working point."""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from qdot_lightning.fit.model.trial import Pilot
from qdot_lightning.fit.samples.blocks import Levelling, Signal

_MATTERS, _LEFT_OVER = 1.15, 1.07  # the largest step over the smallest: as it came, and once levelled
_FINEST = 0.05  # relative change of the step, below which a stretch is not cut in two
_BY_CHANCE = 25.0  # χ² of the best cut, which a steady step exceeds about once in 10⁴ traces
_FEWEST_JUMPS = 6  # in a stretch
_LONGEST = 12  # blocks; a longer dwell gives its level no better, since the baseline may drift
_MOST_GAIN = 10.0  # a step that has shrunk further is lost in the noise


def levelled(pilot: Pilot) -> Signal | None:
    """The signal with its step made the same all along, or None if it is that already.

    The step is measured across each jump, so a drifting baseline does not disturb it.
    """
    if pilot.model.counting:
        return None
    _, steps = _stretches(pilot, pilot.blocks.values)
    if steps.max() < (_LEFT_OVER if pilot.signal.levelling else _MATTERS) * steps.min():
        return None
    raw = replace(pilot.signal, levelling=None)
    values = raw.blocks(pilot.average, len(pilot.blocks)).values
    starts, steps = _stretches(pilot, values)
    steps = np.maximum(steps, steps.max() / _MOST_GAIN)
    settled, heights = pilot.decoding.settled, pilot.model.heights[pilot.decoding.level]
    stretch = np.searchsorted(starts, np.flatnonzero(settled), side="right") - 1
    baselines = np.bincount(stretch, values[settled] - steps[stretch] * heights[settled]) / np.bincount(
        stretch
    )
    baselines, gains = raw.origin + raw.unit * baselines, steps.max() / steps
    offsets = baselines[steps.argmax()] - gains * baselines
    return replace(raw, levelling=Levelling(starts * pilot.average, offsets, gains))


def _stretches(pilot: Pilot, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first block of each stretch with a steady step, and that step over the model's."""
    places = np.flatnonzero(pilot.decoding.settled)
    level = pilot.decoding.level[places]
    firsts = np.flatnonzero(np.diff(level, prepend=-1))
    if len(firsts) <= 2 * _FEWEST_JUMPS:
        return np.zeros(1, dtype=int), np.ones(1)
    counts = np.diff(firsts, append=len(places))
    rises = np.diff(pilot.model.heights[level[firsts]])
    sizes = np.diff(np.add.reduceat(values[places].astype(float), firsts) / counts) / rises
    # A rare further level gives a few jumps of quite another size.
    usual = np.median(
        sliding_window_view(np.pad(sizes, _FEWEST_JUMPS - 1, "reflect"), 2 * _FEWEST_JUMPS - 1), axis=1
    )
    reach = 4 * np.median(np.abs(sizes - usual))
    sizes = np.clip(sizes, usual - reach, usual + reach)
    doubts = 1 / np.minimum(counts, _LONGEST)
    weights = rises**2 / (doubts[1:] + doubts[:-1])
    # Neighbouring jumps share a dwell, which doubles the variance of a mean, and so the next but one is compared.
    variance = 2 * np.mean((sizes[2:] - sizes[:-2]) ** 2 / (1 / weights[2:] + 1 / weights[:-2]))
    cuts = [0, *_cuts(sizes, weights / (variance + 1e-12))]
    steps = np.add.reduceat(sizes * weights, cuts) / np.add.reduceat(weights, cuts)
    # A change is put in the middle of the dwell before the first jump that shows it.
    return np.append(0, places[(firsts + counts // 2)[cuts[1:]]]), steps


def _cuts(sizes: np.ndarray, weights: np.ndarray) -> list[int]:
    """Where the weighted mean changes, by binary segmentation."""
    if len(sizes) < 2 * _FEWEST_JUMPS:
        return []
    inner = slice(_FEWEST_JUMPS - 1, -_FEWEST_JUMPS)
    weight, total = np.cumsum(weights), np.cumsum(weights * sizes)
    before, after = weight[inner], weight[-1] - weight[inner]
    change = total[inner] / before - (total[-1] - total[inner]) / after
    chi_squared = change**2 * before * after / weight[-1]
    best = int(chi_squared.argmax())
    if chi_squared[best] < _BY_CHANCE or abs(change[best]) < _FINEST * total[-1] / weight[-1]:
        return []
    cut = best + _FEWEST_JUMPS
    return [
        *_cuts(sizes[:cut], weights[:cut]),
        cut,
        *(cut + each for each in _cuts(sizes[cut:], weights[cut:])),
    ]
