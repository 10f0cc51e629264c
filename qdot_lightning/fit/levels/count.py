"""How many levels there are: more than two only if each stands apart and the evidence pays for them."""

from collections.abc import Container

import numpy as np

from qdot_lightning.fit.levels.guess import Guess, clear_guesses, guesses_beyond_two
from qdot_lightning.fit.levels.hidden_states import with_states_height
from qdot_lightning.fit.levels.rare import rare_level
from qdot_lightning.fit.levels.refine import SAME_BLOCKS, find_levels
from qdot_lightning.fit.levels.resolved import FAINT, are_codes, separation
from qdot_lightning.fit.model.detector_parts import MISFIT, hinted_extras, leftover_correlation
from qdot_lightning.fit.model.model import UNEVEN, all_joined
from qdot_lightning.fit.model.trial import Pilot
from qdot_lightning.fit.samples.blocks import Signal
from qdot_lightning.fit.samples.raw import Readings

MOST_LEVELS = 6  # that are looked for unasked, since the cost grows as their square
_TRIES = 3  # guesses that are fitted before a number of levels is given up
_SURE = 8.0  # separation, beyond which no level is one that drift or a response has split off
_FEWEST_VISITS = 3  # fewer may be jumps of the baseline
_FEWEST_VISITS_LEVELLED = 10  # a change of the step is placed no better than to some jumps
_EDGE = 2.0  # times the response; a level that is left sooner is the edge between two others
_SLOW = 0.5  # blocks of response
_IN_WHITE_NOISE = 0.7  # share of these marks that a fit with no extras must reach
_EVIDENCE = 10.0  # log-likelihood, beyond the price of the parameters


def more_levels(signal: Signal, two: Pilot | None, doubted: bool) -> Pilot | None:
    """The fit with more than two levels that beats those with fewer and more, if there is one.

    A fit with too few levels or too many is slow. So it begins with the most, if white noise explains the rest,
    and otherwise with those that stand furthest apart.
    """
    guesses = []
    if two is None or doubted or _may_hide_levels(two):
        guesses = [guess for guess in guesses_beyond_two(signal, MOST_LEVELS) if not _of_codes(signal, guess)]
        guesses.sort(key=lambda guess: -guess.clarity)

    def fitted(counts: Container[int]) -> Pilot | None:
        chosen = [guess for guess in guesses if len(guess.heights) in counts][:_TRIES]
        for guess in chosen:
            guesses.remove(guess)
            if pilot := _fitted(signal, guess):
                return pilot
        return None

    most = max(guesses, key=lambda guess: len(guess.heights), default=None)
    best = (most and _fitted(signal, most, white_only=True)) or fitted(range(MOST_LEVELS + 1))
    if best and best.model.extras - {"spikes"} and separation(best.model) < _SURE:
        fewer = fitted([best.model.system.n_levels - 1])
        best = fewer if fewer and not _beats(best, fewer) else best
    if two and not (best and _beats(best, two)):
        best = two
    while best and (count := best.model.system.n_levels) < MOST_LEVELS:
        hopeful = best is not two and any(len(guess.heights) > count for guess in guesses)
        more = fitted(range(count + 1, MOST_LEVELS + 1)) if hopeful and _may_hide_levels(best) else None
        if not (more and _beats(more, best)):
            rare = rare_level(best.wide)
            more = _fitted(best.signal, rare) if rare else None
            if not (more and _beats(more, best)):
                break
        best = more
    return None if best is two else best


def _may_hide_levels(pilot: Pilot) -> bool:
    """A further level shows as more noise at one of the others, or as jumps in what is left over."""
    decoding, model = pilot.wide.decoding, pilot.model
    variances = model.variances
    if model.counting or decoding.stray(model) or variances.max() > UNEVEN * variances.min():
        return True
    if not pilot.wide.model.extras & {"wander", "spikes"} and "drift" not in model.extras:
        return False
    left_over = (
        decoding.blocks.values[decoding.settled & (decoding.level == k)] for k in range(len(variances))
    )
    return any(len(own) and np.ptp(own) and clear_guesses(Signal.of(Readings(own)), 2) for own in left_over)


def _of_codes(signal: Signal, guess: Guess) -> bool:
    step, variance = np.diff(guess.heights).min() * guess.step, guess.noise * guess.step**2 * guess.average
    return are_codes(signal, step, variance * (guess.average > 1))


def _fitted(signal: Signal, guess: Guess, white_only: bool = False) -> Pilot | None:
    def may_be(white: Pilot) -> bool:
        if not _distinct(white, _IN_WHITE_NOISE):
            return False
        return not white_only or not (white.model.extras or hinted_extras(white.blocks, white.optimum))

    pilot = find_levels(signal, [guess], all_joined(len(guess.heights)), may_be)
    if pilot is None or not _distinct(pilot):
        return None
    # Behind a steep filter, false levels stand in for what one pole lacks.
    steep = (
        pilot.model.values["response"] > _SLOW and leftover_correlation(pilot.blocks, pilot.model) > MISFIT
    )
    return None if steep else pilot


def _distinct(pilot: Pilot, leniency: float = 1.0) -> bool:
    model, decoding = pilot.model, pilot.decoding
    crossings = np.zeros((n_levels := model.system.n_levels,) * 2, dtype=int)
    np.add.at(crossings, (decoding.level[decoding.jumps - 1], decoding.level[decoding.jumps]), 1)
    # Levels that are never left for each other again and again are the same ones after a jump of the baseline.
    fewest = _FEWEST_VISITS_LEVELLED if pilot.signal.levelling else _FEWEST_VISITS
    linked = (crossings + crossings.T >= fewest) | np.eye(n_levels, dtype=bool)
    recurring = crossings.sum(axis=0).min() >= fewest and np.linalg.matrix_power(linked, n_levels).all()
    edge = max(1.0, _EDGE * model.values["response"])
    return bool(
        recurring and separation(model) > leniency * FAINT and model.mean_dwells.min() > leniency * edge
    )


def _beats(more: Pilot, fewer: Pilot) -> bool:
    """By the Bayesian information criterion, on the finer blocks of the two, with the jumps as the observations."""
    if fewer.average < more.average * SAME_BLOCKS[0]:
        more = more.reblocked(fewer.average, length=len(more.blocks) * more.average)
    rival = more.adopting(fewer)
    # With bursts, one state a level does the rival no justice.
    height = with_states_height(rival) if rival.model.held else rival.optimum.log_likelihood
    added = len(more.model.rates) - len(fewer.model.rates) + 2
    price = _EVIDENCE + added / 2 * np.log(len(more.decoding.jumps) + 1)
    return bool(more.optimum.log_likelihood > height + price)
