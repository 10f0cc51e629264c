"""A level may be visited too seldom or too briefly for the initial guesses, which see only the start of a trace."""

import numpy as np

from qdot_lightning.fit.levels.guess import Guess
from qdot_lightning.fit.model.decode import OFF_LEVEL_STEPS, SIGMA_PER_MEDIAN
from qdot_lightning.fit.model.trial import TrialFit
from qdot_lightning.spans import runs

_FINER = 4  # The search uses blocks so many times shorter than the fit's,
_MOST_BLOCKS = 2**18  # and at most so many of them, which bounds the memory.
_FAR = 4.0  # A block is off the levels if it lies so many standard deviations from each.
_NEAR = 3.0  # Two blocks are at one signal if they lie within so many standard deviations.
_FEWEST_VISITS = 4  # It takes so many visits to believe in a level,
_ENOUGH_VISITS = 30  # and its fit covers so many, if the trace has them.
_CLUSTERED = 0.5  # At least this share of the blocks that rest off the levels must lie at one signal.


def with_rare_level(trial: TrialFit) -> Guess | None:
    """Guess the fitted levels and one more, if the signal keeps coming to rest at one value away from them all."""
    model, decoding, offsets = trial.model, trial.decoding, trial.model.level_offsets
    if not model.kind.analogue:
        return None
    block_samples = trial.signal.raw.allowed_block(trial.block_samples // _FINER)
    fine, within = trial.finer_blocks(block_samples, _MOST_BLOCKS)
    values = fine.values - decoding.baseline[within]
    settled = decoding.settled[within] & fine.exact
    if settled.sum() < _ENOUGH_VISITS:
        return None
    sigma = SIGMA_PER_MEDIAN * float(np.median(np.abs(values - offsets[decoding.level[within]])[settled]))
    limit = max(_FAR * sigma, OFF_LEVEL_STEPS * model.step)
    off_levels = np.all([np.abs(values - offset) > limit for offset in offsets], axis=0)
    # Between the levels, a slow edge would look the same.
    off_levels &= settled | (values < offsets.min()) | (values > offsets.max())
    resting = np.append(off_levels[1:] & off_levels[:-1] & (np.abs(np.diff(values)) < _NEAR * sigma), False)
    if len(runs(resting)) < _FEWEST_VISITS:
        return None
    new_offset = float(np.median(values[resting]))
    at_new_level = resting & (np.abs(values - new_offset) < _NEAR * sigma)
    visits = runs(at_new_level)
    if len(visits) < _FEWEST_VISITS or at_new_level.sum() < _CLUSTERED * resting.sum():
        return None

    n_levels, offsets = model.system.n_levels, np.append(offsets, new_offset)
    rates = np.pad(model.level_rates * block_samples / trial.block_samples, (0, 1))
    rates[:-1, -1], rates[-1, :-1] = len(visits) / len(values), 1 / (np.diff(visits).mean() + 2) / n_levels
    order, step = np.argsort(offsets), float(np.ptp(offsets)) / n_levels
    return Guess(
        block_samples=block_samples,
        low=model.detector["baseline"] + offsets.min(),
        step=step,
        level_offsets=(offsets[order] - offsets.min()) / step,
        white_variance=(sigma / step) ** 2,
        drift_variance=model.detector["drift_variance"] * block_samples / trial.block_samples / step**2,
        rates=rates[np.ix_(order, order)],
        min_samples=int(visits[:_ENOUGH_VISITS][-1, 1] + _ENOUGH_VISITS) * block_samples,
    )
