"""These tests tell whether fitted levels are real, or only a way of describing noise."""

import numpy as np

from qdot_lightning.fit.levels.gaussian import gaussian_log_likelihood
from qdot_lightning.fit.levels.guess import Guess
from qdot_lightning.fit.levels.window import NEIGHBOURING_CODES
from qdot_lightning.fit.model.compare import compare
from qdot_lightning.fit.model.maximum import fit_model
from qdot_lightning.fit.model.model import FAINT, Model
from qdot_lightning.fit.model.needed_parts import NOISE_MISFIT, leftover_correlation, with_parts_started
from qdot_lightning.fit.model.optimise import RIVAL
from qdot_lightning.fit.model.trial import TrialFit
from qdot_lightning.fit.samples.blocks import as_gaussian

PLAIN_ADVANTAGE = 100.0  # Levels that beat a Gaussian process by this much need no second look.
_POISSON_SCATTER = 1.25  # Samples with over so many times the variance of Poisson counts are something else,
_SCATTER_BY_CHANCE = 5.0  # and chance adds this much, divided by the root of the number of blocks.
_BRIGHT = 20.0  # With so many counts in a block at every level, Gaussian noise with the detector's parts serves better.
_EDGE = 2.0  # A level that is left within so many delays of the response is the edge between two others.
_QUIET_CODES = 0.4  # Noise with an rms of fewer codes than this seldom reaches a third code.
_MOST_GROWTH = 1.5  # On more of the trace, real levels gain as the root of its length, or by this factor.


def suits_poisson(trial: TrialFit) -> bool:
    """Return whether the samples scatter about their levels as counts do, and are dim enough for that to matter."""
    decoding, means = trial.decoding, trial.model.detector["baseline"] + trial.model.level_offsets
    usable = decoding.settled
    squares = np.sum(decoding.residual[usable] ** 2 * decoding.blocks.trials[usable])
    scatter = squares / (means[decoding.level[usable]].sum() + 1e-9)
    allowed = _POISSON_SCATTER + _SCATTER_BY_CHANCE / np.sqrt(usable.sum() + 1)
    return bool(scatter < allowed and means.min() * trial.block_samples < _BRIGHT)


def are_resolved(trial: TrialFit, guess: Guess) -> bool:
    """Return whether the levels stand apart, last, and explain the trace better than noise does."""
    model = trial.model
    if model.is_too_faint_to_decode or min(model.mean_dwells) < (1 / 2 if model.instant else 1):
        return False
    sample_variance = model.detector["white_variance"] * trial.block_samples
    code = trial.signal.raw.digitiser_step / trial.signal.unit * model.kind.analogue
    if model.step < NEIGHBOURING_CODES * code and sample_variance < (_QUIET_CODES * code) ** 2:
        return False  # A quiet signal flickers between two codes of the digitiser.
    if guess.advantage > PLAIN_ADVANTAGE and (_has_a_density(trial) or model.system.n_levels > 2):
        return True
    cycles = len(trial.blocks) / model.cycle if model.has_slow_noise else 0
    # Only with parts can the model follow a spectrum as the Gaussian process does.
    paid = charge_for_parameters(model) if model.parts and _has_a_density(trial) else 0
    as_noise = without_levels(trial)
    decision = compare("levels", trial.log_likelihood - paid, as_noise, cycles_in_slow_noise=cycles)
    if not decision.accepted or decision.gain > PLAIN_ADVANTAGE or trial.wide is trial:
        return decision.accepted
    # Of several tries on the start of a trace, one may win by chance. Real levels gain more from more of it.
    wanted = decision.gain * min(np.sqrt(len(trial.wide.blocks) / len(trial.blocks)), _MOST_GROWTH)
    return bool(trial.wide.log_likelihood - paid - without_levels(trial.wide) > wanted)


def charge_for_parameters(model: Model) -> int:
    """Return the log-likelihood that a model pays, as the Gaussian process does: 1 for each parameter beyond two."""
    return len(model.free) - 2


def are_distinct(trial: TrialFit) -> bool:
    """Return whether each of several levels still stands out, and outlasts an edge, behind the full detector."""
    model, delay = trial.model, trial.model.detector["response_delay"]
    if model.separation < FAINT or model.mean_dwells.min() < _EDGE * delay:
        return False
    # Behind a steep filter, false levels stand in for what one pole lacks.
    return _EDGE * delay < 1 or leftover_correlation(trial.blocks, model) < NOISE_MISFIT


def _has_a_density(trial: TrialFit) -> bool:
    """Return whether the blocks can be set against a Gaussian process.

    Counts and clipped samples have probabilities and no density. Clipping also makes noise look like two levels.
    """
    return trial.model.kind.analogue and not trial.blocks.sides.any()


def without_levels(trial: TrialFit) -> float:
    """Return the log-likelihood of the best account of the blocks that has no levels."""
    model = trial.model
    gaussian = gaussian_log_likelihood(as_gaussian(trial.blocks)) if _has_a_density(trial) else -np.inf
    if _has_a_density(trial) and "spikes" not in model.parts:
        return gaussian
    # Spikes alone would beat a Gaussian process. This rival has them too, and correlated noise in place of the jumps.
    occupations, rates = model.occupations, model.level_rates
    mean = occupations @ model.level_offsets
    flat = with_parts_started(model, 4 * model.detector["drift_variance"]).changed(
        correlated_variance=occupations @ (model.level_offsets - mean) ** 2,
        correlation_time=1 / rates.sum(),
        level_offsets=0.0,
        baseline=model.detector["baseline"] + mean,
        theta=np.tril(np.ones_like(rates))[model.system.equation.joins],  # The dot is stuck at level 0.
        start_odds=0.0,
        brightness=1.0 if model.kind.analogue else occupations @ model.values["brightness"],
    )
    fitted = fit_model(trial.blocks, flat, RIVAL, hold=flat.indices("theta", "start_odds", "level_offsets"))
    return max(gaussian, fitted.log_likelihood)
