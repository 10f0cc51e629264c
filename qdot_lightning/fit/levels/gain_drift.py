"""The step may change along the trace, as when the sensor slides off its working point. That gain is corrected here."""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from qdot_lightning.fit.model.trial import TrialFit
from qdot_lightning.fit.samples.blocks import GainCorrection, Signal

_MATTERS = 1.15  # The gain is corrected if the largest step is so many times the smallest,
_STILL_MATTERS = 1.07  # and corrected anew if this ratio is left after a correction.
_FINEST = 0.05  # A stretch is not cut in two for a smaller relative change of the step than this.
_BY_CHANCE = 25.0  # With a steady step, the χ² of the best cut exceeds this about once in 10⁴ traces.
_FEWEST_JUMPS = 6  # A stretch has at least so many jumps.
_LONGEST = 12  # A dwell of more blocks than this gives its level no better, since the baseline may drift.
_MOST_GAIN = 10.0  # A step that has shrunk by more than this factor is lost in the noise.


def with_gain_corrected(trial: TrialFit) -> Signal | None:
    """Return the signal with its step made the same all along, or None if it is the same already.

    The step is measured across each jump, so a drifting baseline does not disturb it.
    """
    if not trial.model.kind.analogue:
        return None
    _, steps = _steady_stretches(trial, trial.blocks.values)
    if steps.max() < (_STILL_MATTERS if trial.signal.gain_correction else _MATTERS) * steps.min():
        return None
    uncorrected = replace(trial.signal, gain_correction=None)
    values = uncorrected.blocks(trial.block_samples, len(trial.blocks)).values
    starts, steps = _steady_stretches(trial, values)
    steps = np.maximum(steps, steps.max() / _MOST_GAIN)
    settled, level_offsets = trial.decoding.settled, trial.model.level_offsets[trial.decoding.level]
    stretch = np.searchsorted(starts, np.flatnonzero(settled), side="right") - 1
    at_level_0 = values[settled] - steps[stretch] * level_offsets[settled]
    means = np.bincount(stretch, at_level_0) / np.bincount(stretch)
    baselines = uncorrected.origin + uncorrected.unit * means
    gains = steps.max() / steps
    offsets = baselines[steps.argmax()] - gains * baselines
    return replace(uncorrected, gain_correction=GainCorrection(starts * trial.block_samples, offsets, gains))


def _steady_stretches(trial: TrialFit, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the first block of each stretch with a steady step, and that step over the model's."""
    settled = np.flatnonzero(trial.decoding.settled)
    level = trial.decoding.level[settled]
    dwell_starts = np.flatnonzero(np.diff(level, prepend=-1))
    if len(dwell_starts) <= 2 * _FEWEST_JUMPS:
        return np.zeros(1, dtype=int), np.ones(1)
    dwell_blocks = np.diff(dwell_starts, append=len(settled))
    dwell_means = np.add.reduceat(values[settled].astype(float), dwell_starts) / dwell_blocks
    expected_jumps = np.diff(trial.model.level_offsets[level[dwell_starts]])
    sizes = np.diff(dwell_means) / expected_jumps
    # A rare further level gives a few jumps of quite another size, so sizes are clipped about their running median.
    padded = np.pad(sizes, _FEWEST_JUMPS - 1, "reflect")
    usual = np.median(sliding_window_view(padded, 2 * _FEWEST_JUMPS - 1), axis=1)
    limit = 4 * np.median(np.abs(sizes - usual))
    sizes = np.clip(sizes, usual - limit, usual + limit)
    dwell_variances = 1 / np.minimum(dwell_blocks, _LONGEST)
    weights = expected_jumps**2 / (dwell_variances[1:] + dwell_variances[:-1])
    # Neighbouring jumps share a dwell, which doubles the variance of a mean, and so the next but one is compared.
    variance = 2 * np.mean((sizes[2:] - sizes[:-2]) ** 2 / (1 / weights[2:] + 1 / weights[:-2]))
    cuts = [0, *_change_points(sizes, weights / (variance + 1e-12))]
    steps = np.add.reduceat(sizes * weights, cuts) / np.add.reduceat(weights, cuts)
    # A change is put in the middle of the dwell before the first jump that shows it.
    return np.append(0, settled[(dwell_starts + dwell_blocks // 2)[cuts[1:]]]), steps


def _change_points(sizes: np.ndarray, weights: np.ndarray) -> list[int]:
    """Find the indices at which the weighted mean of `sizes` changes, by binary segmentation."""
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
    later = _change_points(sizes[cut:], weights[cut:])
    return [*_change_points(sizes[:cut], weights[:cut]), cut, *(cut + each for each in later)]
