"""Dwells far shorter than the mean one, which the blocks would hide.

A burst of them passes for one dwell at a noisy level, and a single one for a spike towards another level.
"""

from dataclasses import replace

import numpy as np

from qdot_lightning.fit.levels.hidden_states import is_scheme, with_states_height
from qdot_lightning.fit.levels.resolved import FAINT, separation
from qdot_lightning.fit.model.detector_parts import MISFIT, leftover_correlation
from qdot_lightning.fit.model.model import UNEVEN
from qdot_lightning.fit.model.optimise import maximise
from qdot_lightning.fit.model.trial import Pilot, climb

_FINER = 4  # from one block length to the next
_BLOCKS, _CYCLES = (2**13, 2**17), 100  # so many cycles are looked at, within these limits
_BURST_DWELL = 4.0  # blocks, from which a fit starts
_HIDDEN_SHARE = 0.15  # unseen jumps over the seen ones; the blocks are chosen to hide about half as many
_MORE_JUMPS = 1.25  # that the finer blocks must show
_EVIDENCE = 10.0  # log-likelihood that they must gain, well beyond what chance gives
_FEWEST_FOR_A_VARIANCE = 30  # blocks, which give it to a quarter
_BY_CHANCE = 3  # standard deviations that noise seldom reaches


def through_bursts(pilot: Pilot) -> Pilot:
    """The skeleton in finer blocks, if those show many more jumps and explain the trace better."""
    average = pilot.average
    while True:
        average = pilot.signal.readings.suited(average // _FINER)
        if _hides_jumps(pilot, average):
            finer = _with_even_noise(pilot, average)
            pilot = finer or pilot
        if average == 1:
            break
    return pilot


def _hides_jumps(pilot: Pilot, average: int) -> bool:
    """Whether, between the jumps, finer blocks are noisier at one level or reach for another."""
    decoding, heights = pilot.decoding, pilot.model.heights
    fine, within = pilot.finer_blocks(average, _BLOCKS[1])
    usable = decoding.settled[within] & fine.exact
    level = decoding.level[within][usable]
    residual = (fine.values - decoding.baseline[within])[usable] - heights[level]
    counts = np.bincount(level, minlength=len(heights))
    variances = (np.bincount(level, residual**2, len(heights)) / np.maximum(counts, 1))[
        counts >= _FEWEST_FOR_A_VARIANCE
    ]
    if not len(variances):
        return False
    if variances.max() > UNEVEN * variances.min() and not pilot.model.counting:
        return True
    far = np.abs(residual) > max(pilot.model.step / 2, _BY_CHANCE * np.sqrt(variances.min()))
    far[1:] &= ~far[:-1]  # each excursion counts once
    outward = np.where(residual > 0, heights[level] == heights.max(), heights[level] == heights.min())
    excess = far.sum() - 2 * np.sum(far & outward)
    return bool(
        excess
        > max(_BY_CHANCE * np.sqrt(far.sum()), _HIDDEN_SHARE / 2 * np.sum(decoding.jumps <= within[-1]))
    )


def _with_even_noise(pilot: Pilot, average: int) -> Pilot | None:
    """A fit that may not take jumps for noise or spikes, if it beats the one that does."""
    model = pilot.model.in_blocks_of(average)
    blocks = pilot.signal.blocks(average, int(np.clip(_CYCLES * model.cycle, *_BLOCKS)))
    variances, quietest = model.variances, model.variances.min()
    start = model.keeping(model.extras - {"spikes"}, contrast=1.0, noise=quietest)
    start = start.changed(wander=min(start.values["wander"], quietest), wander_time=_BURST_DWELL)
    if variances.max() > UNEVEN * variances.min():
        start = start.changed(rates=model.rates * max(model.mean_dwells.min() / _BURST_DWELL, 1))
    even = climb(blocks, replace(start, held=("contrast",)), tolerance=0.3, max_steps=8)
    if (
        even.model.cycle * _MORE_JUMPS > model.cycle
        or separation(even.model) < FAINT
        or leftover_correlation(blocks, even.model) > MISFIT
    ):
        return None  # nothing new, or the noise is beginning to pass for jumps
    finer = Pilot(pilot.signal, blocks, even)
    # The old rates are held, or this fit would find the same jumps.
    before = maximise(blocks, model, hold=model.indices("rates"), tolerance=0.3, max_steps=6)
    needed = before.log_likelihood + _EVIDENCE
    if even.log_likelihood > needed:
        return finer
    # One rate cannot serve both within the bursts and between them.
    return finer if is_scheme(model.system) and with_states_height(finer) > needed else None
