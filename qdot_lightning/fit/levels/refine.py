"""The fit with one state a level: from a guess to the block length and the parts of the detector that suit it."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from qdot_lightning.fit.levels.guess import Guess
from qdot_lightning.fit.levels.resolved import MIN_SEPARATION, resolved, separation, suits_counts
from qdot_lightning.fit.model.detector_parts import MISFIT, hinted_extras, leftover_correlation, with_extras
from qdot_lightning.fit.model.model import Model, skeleton
from qdot_lightning.fit.model.optimise import climbed
from qdot_lightning.fit.model.trial import FEW_STEPS, Pilot, fit_pilot, simplified
from qdot_lightning.fit.samples.blocks import Signal

# Coarser blocks lose short dwells; finer ones cost time and expose the response's shape.
BLOCKS_PER_DWELL = 12
_MIN_BLOCKS = 256  # in a trace, for the scores of its parts to give the information
_DIMMEST = 0.02  # of the step: the least mean count that a fit starts from
SAME_BLOCKS = (0.6, 2.5)  # ratios of two block lengths, between which fitting again would change little
_BRIEFEST = 0.7  # samples in a mean dwell; a fit with less is describing white noise


def find_levels(
    signal: Signal,
    guesses: Iterable[Guess],
    joins: np.ndarray,
    may_be: Callable[[Pilot], bool] = lambda _: True,
) -> Pilot | None:
    """The skeleton of `joins`, or None if its levels are not resolved. `may_be` judges its fit in white noise."""
    stepped, direction = None, -1 if signal.falls else 1
    for guess in guesses:
        pilot = _fitted(signal, guess, joins, may_be)
        if pilot is None:
            continue
        jumps = len(pilot.decoding.jumps)
        if jumps and resolved(pilot, guess):
            if pilot.model.counting == "poisson" and not suits_counts(pilot):
                return None
            if len(joins) == 2 and direction * pilot.model.heights[1] < 0:
                pilot = pilot.refitted(pilot.model.swapped())
            if np.diff(direction * pilot.model.heights).min() < 0:
                continue
            if jumps > 2:
                return pilot
            stepped = stepped or pilot  # perhaps only the baseline, with tunnelling on another scale
    return stepped


def _average_for(dwell_samples: float, signal: Signal) -> int:
    return signal.readings.suited(min(round(dwell_samples / BLOCKS_PER_DWELL), len(signal) // _MIN_BLOCKS))


def _fitted(signal: Signal, guess: Guess, joins: np.ndarray, may_be: Callable[[Pilot], bool]) -> Pilot | None:
    """In blocks that suit the dwells, with the extras that the trace needs."""
    signal, start = _start(signal, guess, joins)
    drift = guess.drift * start.average / guess.average
    # White noise is far quicker to fit, and is often enough.
    drifting = bool(drift) and len(joins) > 2 and not start.counting
    plain = start.keeping(frozenset({"drift"}), drift=drift / 4) if drifting else start
    white = fit_pilot(signal, plain, length=guess.length, max_steps=FEW_STEPS)
    if not may_be(white):
        return None
    hinted = white.model.extras | hinted_extras(white.blocks, white.optimum)
    if not hinted and _suited(white) and white.optimum.converged:
        pilot = replace(white, optimum=climbed(white.blocks, white.optimum))
        return pilot if _promising(pilot) else None
    # Correlated noise may have led that fit astray, so this one starts afresh.
    pilot = fit_pilot(
        signal, with_extras(start, drift, hinted if len(joins) > 2 else None), length=guess.length
    )
    return simplified(_settled(pilot, guess.length)) if _promising(pilot) else None


def _promising(pilot: Pilot) -> bool:
    dwell_samples = min(pilot.model.mean_dwells) * pilot.average
    return separation(pilot.model) >= MIN_SEPARATION / 2 and dwell_samples >= _BRIEFEST


def _suited(pilot: Pilot) -> bool:
    best = _average_for(min(pilot.model.mean_dwells) * pilot.average, pilot.signal)
    return SAME_BLOCKS[0] < best / pilot.average < SAME_BLOCKS[1]


def _start(signal: Signal, guess: Guess, joins: np.ndarray) -> tuple[Signal, Model]:
    order, readings = slice(None, None, -1 if signal.falls else 1), signal.readings
    heights, rates = guess.heights[order], guess.rates[order, order]
    average = _average_for(guess.average / (rates * joins).sum(axis=1).max(), signal)
    plain = {
        "rates": rates[joins],
        "empty": heights[0],
        "step": heights[1:] - heights[0],
        "noise": guess.noise,
    }
    if readings.counting:
        least = _DIMMEST * guess.step
        means = np.maximum(guess.low + guess.step * heights, least)
        plain["brightness"] = means / (np.maximum(1 - means, least) if readings.counting == "binary" else 1)
    else:
        signal = signal.in_steps(guess.low, guess.step)
    span = len(signal) / len(readings.starts) if readings.grain else None
    model = Model.of(skeleton(joins), plain, average=guess.average, counting=readings.counting, span=span)
    return signal, model.in_blocks_of(average)


def _settled(pilot: Pilot, length: int) -> Pilot:
    """Refit until the blocks suit the dwells, and average the noise into a kind that the model has."""
    for _ in range(3):
        if _suited(pilot):
            break
        suited = _average_for(min(pilot.model.mean_dwells) * pilot.average, pilot.signal)
        pilot = fit_pilot(
            pilot.signal,
            with_extras(pilot.model.in_blocks_of(suited), 0.0, pilot.model.extras),
            length=length,
        )
    for _ in range(4):
        room = (
            min(pilot.model.mean_dwells) > BLOCKS_PER_DWELL / 2
            and len(pilot.signal) // pilot.average > _MIN_BLOCKS
        )
        room = room and pilot.signal.readings.suited(2 * pilot.average) > pilot.average
        if not room or leftover_correlation(pilot.blocks, pilot.model) < MISFIT / 2:
            break
        pilot = pilot.reblocked(2 * pilot.average, length=length)
    return pilot
