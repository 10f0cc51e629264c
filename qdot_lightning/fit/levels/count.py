"""A trace has more than two levels only if each of them stands apart, and the evidence pays for them all."""

from collections.abc import Container

import numpy as np

from qdot_lightning.fit.levels.guess import Guess, clear_guesses, guesses_beyond_two
from qdot_lightning.fit.levels.hidden_states import log_likelihood_with_states
from qdot_lightning.fit.levels.rare import with_rare_level
from qdot_lightning.fit.levels.refine import SAME_BLOCKS, fit_levels
from qdot_lightning.fit.levels.resolved import FAINT, are_digitiser_codes, separation
from qdot_lightning.fit.model.compare import compare
from qdot_lightning.fit.model.model import UNEVEN_NOISE
from qdot_lightning.fit.model.needed_parts import NOISE_MISFIT, leftover_correlation
from qdot_lightning.fit.model.rate_matrices import all_joined
from qdot_lightning.fit.model.trial import TrialFit
from qdot_lightning.fit.samples.blocks import Signal
from qdot_lightning.fit.samples.raw import RawSamples
from qdot_lightning.physics.levels import reachable

MOST_LEVELS = 6  # At most so many levels are looked for unasked, since the cost grows as their square.
_TRIES = 3  # A number of levels is given up after so many of its guesses have failed.
_SURE = 8.0  # Beyond this separation, no level is one that drift or a response has split off another.
_FEWEST_VISITS = 3  # A level with fewer visits than this may be a jump of the baseline.
_FEWEST_VISITS_IF_GAIN_CHANGES = (
    10  # A change of the gain is placed no better than to some jumps, so it takes more.
)
_EDGE = 2.0  # A level that is left within so many delays of the response is the edge between two others.
_SLOW_RESPONSE = (
    0.5  # A response with a delay of over so many blocks may be steeper than the model's one pole.
)
_IN_WHITE_NOISE = (
    0.7  # A fit in white noise is refined if it reaches this share of the separation and dwell needed.
)


class _UntriedGuesses:
    """These are the guesses with more than two levels, the clearest first. Each is fitted at most once."""

    def __init__(self, signal: Signal, guesses: list[Guess]) -> None:
        self._signal = signal
        real = [guess for guess in guesses if not _is_of_digitiser_codes(signal, guess)]
        self._guesses = sorted(real, key=lambda guess: -guess.step_over_noise)

    def has_more_levels_than(self, count: int) -> bool:
        return any(guess.n_levels > count for guess in self._guesses)

    def most_levels_in_white_noise(self) -> TrialFit | None:
        """Fit the guess with the most levels, but only if white noise explains all that it leaves."""
        most = max(self._guesses, key=lambda guess: guess.n_levels, default=None)
        return _fit_distinct_levels(self._signal, most, white_only=True) if most else None

    def next_fit(self, counts: Container[int]) -> TrialFit | None:
        """Fit the clearest guesses with these numbers of levels, until one gives distinct levels."""
        for guess in [guess for guess in self._guesses if guess.n_levels in counts][:_TRIES]:
            self._guesses.remove(guess)
            if trial := _fit_distinct_levels(self._signal, guess):
                return trial
        return None


def more_levels(signal: Signal, two: TrialFit | None, doubted: bool) -> TrialFit | None:
    """Return the fit with more than two levels that beats those with fewer and with more, if there is one.

    `two` is the fit with two levels, if there is one. Unless it is `doubted`, guesses with more levels are made only
    where it shows a sign of them.
    """
    worth_guessing = two is None or doubted or _may_hide_levels(two)
    guesses = _UntriedGuesses(signal, guesses_beyond_two(signal, MOST_LEVELS) if worth_guessing else [])
    best = _first_fit(guesses)
    if two and not (best and _beats(best, two)):
        best = two
    while best and (more := _with_more_levels(best, guesses, use_guesses=best is not two)):
        best = more
    return None if best is two else best


def _first_fit(guesses: _UntriedGuesses) -> TrialFit | None:
    """Begin with the likeliest number of levels, since a fit with too few or too many is slow."""
    first = guesses.most_levels_in_white_noise() or guesses.next_fit(range(MOST_LEVELS + 1))
    if first and first.model.parts - {"spikes"} and separation(first.model) < _SURE:
        # Drift or a response may have split one level in two, so one level fewer gets its chance.
        fewer = guesses.next_fit([first.model.system.n_levels - 1])
        if fewer and not _beats(first, fewer):
            return fewer
    return first


def _with_more_levels(best: TrialFit, guesses: _UntriedGuesses, use_guesses: bool) -> TrialFit | None:
    """Return a fit with more levels that beats `best`: from a guess that is left, or else with a rare level added."""
    count = best.model.system.n_levels
    if count >= MOST_LEVELS:
        return None
    if use_guesses and guesses.has_more_levels_than(count) and _may_hide_levels(best):
        more = guesses.next_fit(range(count + 1, MOST_LEVELS + 1))
        if more and _beats(more, best):
            return more
    guess = with_rare_level(best.wide)
    more = _fit_distinct_levels(best.signal, guess) if guess else None
    return more if more and _beats(more, best) else None


def _may_hide_levels(trial: TrialFit) -> bool:
    """Look for the signs of a further level: more noise at one of the others, or jumps in what is left over."""
    decoding, model = trial.wide.decoding, trial.model
    uneven_noise = model.variances.max() > UNEVEN_NOISE * model.variances.min()
    if not model.kind.analogue or decoding.share_off_levels(model) or uneven_noise:
        return True
    # Only these parts of the detector could have absorbed the jumps of a further level.
    if not trial.wide.model.parts & {"correlated_noise", "spikes"} and "drift" not in model.parts:
        return False
    levels = range(model.system.n_levels)
    by_level = (decoding.blocks.values[decoding.settled & (decoding.level == level)] for level in levels)
    return any(len(own) and np.ptp(own) and clear_guesses(Signal.of(RawSamples(own)), 2) for own in by_level)


def _is_of_digitiser_codes(signal: Signal, guess: Guess) -> bool:
    step = np.diff(guess.level_offsets).min() * guess.step
    # Single samples lie exactly on the codes, so the variance that a guess finds in them says nothing.
    variance = guess.white_variance * guess.step**2 * guess.block_samples if guess.block_samples > 1 else 0.0
    return are_digitiser_codes(signal, step, variance)


def _fit_distinct_levels(signal: Signal, guess: Guess, white_only: bool = False) -> TrialFit | None:
    """Fit one guess. Return None if its levels are not distinct, or with `white_only` if it needs a detector part."""

    def worth_refining(white: TrialFit) -> bool:
        if not _are_distinct(white, _IN_WHITE_NOISE):
            return False
        return not white_only or not (white.model.parts or white.hinted_parts())

    trial = fit_levels(signal, [guess], all_joined(guess.n_levels), worth_refining)
    if trial is None or not _are_distinct(trial):
        return None
    # Behind a steep filter, false levels stand in for what one pole lacks.
    is_slow = trial.model.detector["response_delay"] > _SLOW_RESPONSE
    return None if is_slow and leftover_correlation(trial.blocks, trial.model) > NOISE_MISFIT else trial


def _are_distinct(trial: TrialFit, leniency: float = 1.0) -> bool:
    """Return whether every level is visited again and again, stands out of the noise, and outlasts an edge."""
    model, decoding = trial.model, trial.decoding
    n_jumps = np.zeros((model.system.n_levels,) * 2, dtype=int)
    np.add.at(n_jumps, (decoding.level[decoding.jumps - 1], decoding.level[decoding.jumps]), 1)
    # Groups of levels with hardly a jump between them are the same levels before and after a jump of the baseline.
    fewest = _FEWEST_VISITS_IF_GAIN_CHANGES if trial.signal.gain_correction else _FEWEST_VISITS
    recur = n_jumps.sum(axis=0).min() >= fewest and reachable(n_jumps + n_jumps.T >= fewest).all()
    edge_blocks = max(1.0, _EDGE * model.detector["response_delay"])
    return bool(
        recur and separation(model) > leniency * FAINT and model.mean_dwells.min() > leniency * edge_blocks
    )


def _beats(more: TrialFit, fewer: TrialFit) -> bool:
    """Return whether the fit with more levels pays for them, on the finer blocks of the two."""
    if fewer.block_samples < more.block_samples * SAME_BLOCKS[0]:
        more = more.in_blocks_of(fewer.block_samples, min_samples=len(more.blocks) * more.block_samples)
    rival = more.adopting(fewer)
    # Only a fit to bursts holds a parameter, and one state for each level does bursts no justice.
    to_beat = log_likelihood_with_states(rival) if rival.model.held else rival.log_likelihood
    added = len(more.model.theta) - len(fewer.model.theta) + 2
    n_jumps = len(more.decoding.jumps)
    return compare(
        "more levels", more.log_likelihood, to_beat, added_parameters=added, jumps=n_jumps
    ).accepted
