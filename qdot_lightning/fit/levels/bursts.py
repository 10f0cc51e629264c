"""Dwells that are far shorter than the mean one are hidden by the blocks, so finer blocks are tried for them.

A burst of such dwells passes for one dwell at a noisy level, and a single one for a spike towards another level.
"""

from dataclasses import replace

import numpy as np

from qdot_lightning.fit.levels.hidden_states import log_likelihood_with_states
from qdot_lightning.fit.model.compare import compare
from qdot_lightning.fit.model.maximum import fit_model, fit_with_either_sampling
from qdot_lightning.fit.model.model import FAINT, UNEVEN_NOISE
from qdot_lightning.fit.model.needed_parts import NOISE_MISFIT, leftover_correlation
from qdot_lightning.fit.model.optimise import GLANCE
from qdot_lightning.fit.model.rate_matrices import is_scheme
from qdot_lightning.fit.model.trial import TrialFit

_FINER = 4  # Each block length that is tried is so many times shorter than the last.
_CYCLES = 100  # The finer blocks cover about so many cycles,
_FEWEST_BLOCKS, _MOST_BLOCKS = 2**13, 2**17  # within these numbers of blocks.
_BURST_DWELL = 4.0  # A fit to bursts starts from dwells of so many blocks.
_HIDDEN_SHARE = 0.075  # The usual blocks hide at most about so many excursions for each jump that is seen.
_MORE_JUMPS = 1.25  # The finer blocks must show so many times the jumps.
_FEWEST_FOR_A_VARIANCE = 30  # It takes so many blocks to know a variance to a quarter.
_BY_CHANCE = 3  # Noise seldom reaches so many standard deviations.


def resolving_bursts(trial: TrialFit) -> TrialFit:
    """Return the rate matrix in finer blocks, if those show many more jumps and explain the trace better."""
    block_samples = trial.block_samples
    while True:
        block_samples = trial.signal.raw.allowed_block(block_samples // _FINER)
        if _hides_jumps(trial, block_samples):
            trial = _with_even_noise(trial, block_samples) or trial
        if block_samples == 1:
            return trial


def _hides_jumps(trial: TrialFit, block_samples: int) -> bool:
    """Return whether, between the jumps, finer blocks are noisier at one level or often stray towards another."""
    decoding, offsets = trial.decoding, trial.model.level_offsets
    fine, within = trial.finer_blocks(block_samples, _MOST_BLOCKS)
    usable = decoding.settled[within] & fine.exact
    level = decoding.level[within][usable]
    residual = (fine.values - decoding.baseline[within])[usable] - offsets[level]
    counts = np.bincount(level, minlength=len(offsets))
    variances = np.bincount(level, residual**2, len(offsets)) / np.maximum(counts, 1)
    variances = variances[counts >= _FEWEST_FOR_A_VARIANCE]
    if not len(variances):
        return False
    if variances.max() > UNEVEN_NOISE * variances.min() and trial.model.kind.analogue:
        return True
    is_excursion = np.abs(residual) > max(trial.model.step / 2, _BY_CHANCE * np.sqrt(variances.min()))
    is_excursion[1:] &= ~is_excursion[:-1]  # Each excursion counts once.
    # Spikes go as often away from the other levels as towards them, whereas hidden dwells go only towards them.
    is_outward = np.where(residual > 0, offsets[level] == offsets.max(), offsets[level] == offsets.min())
    inward_excess = is_excursion.sum() - 2 * np.sum(is_excursion & is_outward)
    jumps_seen = np.sum(decoding.jumps <= within[-1])
    return bool(inward_excess > max(_BY_CHANCE * np.sqrt(is_excursion.sum()), _HIDDEN_SHARE * jumps_seen))


def _with_even_noise(trial: TrialFit, block_samples: int) -> TrialFit | None:
    """Fit finer blocks with no spikes and the same noise at all levels, so that jumps cannot pass for either.

    Return that fit if it beats the present model on those blocks.
    """
    model = trial.model.in_blocks_of(block_samples)
    most = _MOST_BLOCKS // (model.system.n_levels - 1) ** 2  # That is how the cost of a block grows.
    blocks = trial.signal.blocks(block_samples, int(max(min(_CYCLES * model.cycle, most), _FEWEST_BLOCKS)))
    quietest = model.variances.min()
    start = model.with_parts(model.parts - {"spikes"}, variance_ratios=1.0, white_variance=quietest)
    correlated_variance = min(start.detector["correlated_variance"], quietest)
    start = start.changed(correlated_variance=correlated_variance, correlation_time=_BURST_DWELL)
    if model.variances.max() > UNEVEN_NOISE * quietest:
        start = start.changed(theta=model.theta * max(model.mean_dwells.min() / _BURST_DWELL, 1))
    even = fit_with_either_sampling(blocks, replace(start, held=("variance_ratios",)), GLANCE)
    if even.model.cycle * _MORE_JUMPS > model.cycle:
        return None
    if even.model.separation < FAINT or leftover_correlation(blocks, even.model) > NOISE_MISFIT:
        return None  # The noise is beginning to pass for jumps.
    finer = TrialFit(trial.signal, even, blocks)
    # The old rates are held, or this fit would find the same jumps.
    to_beat = fit_model(blocks, model, GLANCE.at_most(6), hold=model.indices("theta")).log_likelihood
    if compare("bursts", finer.log_likelihood, to_beat).accepted:
        return finer
    # One rate cannot serve both within the bursts and between them, so hidden states get their chance.
    if is_scheme(model.system) and compare("bursts", log_likelihood_with_states(finer), to_beat).accepted:
        return finer
    return None
