"""This module gives the likelihood of a list of jumps, in which dwells briefer than a dead time τ went unseen.

A listed dwell has lasted τ at its level, and goes on through any brief visits to others until one of those lasts τ too.
Hawkes, Jalali and Colquhoun (1990) give its Laplace transform, in which the visits add a term H(s) to the level's own
generator W. Here H(s) is taken as H(0) − sM. That keeps the probability of each next level, and between two levels the
mean dwell, exact for any τ. With no dead time, all of it is exact.
"""

import numpy as np

from qdot_lightning.likelihood.events import NOTHING, OUTLIER_RATE, START, EventRecursion, Events
from qdot_lightning.physics.master_equation import MasterEquation, exponential


def resolved(times: np.ndarray, levels: np.ndarray, dead_time: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the list without the dwells that are briefer than `dead_time`, whose time goes to the dwell before.

    Each row has a time and the level from then on. The last stays, since it may repeat a level to mark the end.
    """
    is_jump = np.append(True, np.diff(levels) != 0)
    is_jump[-1] = True
    times, levels = times[is_jump], levels[is_jump]
    # A dwell of just the dead time counts as seen, whatever the rounding of the times.
    is_seen = np.append(np.diff(times) >= dead_time * (1 - 1e-6), True)
    return (times, levels) if is_seen.all() else resolved(times[is_seen], levels[is_seen], dead_time)


def listed_events(times: np.ndarray, levels: np.ndarray, dead_time: float) -> Events:
    """Return the events of a `resolved` list. The jump to level k is of the kind k + 1."""
    kinds = np.where(np.diff(levels) != 0, levels[1:] + 1, NOTHING)
    waits = np.maximum(np.diff(times) - dead_time, 0)
    return Events(np.append(0.0, waits), np.append(levels[0], levels[:-1]), np.append(START, kinds))


def listed_recursion(
    equation: MasterEquation, theta: np.ndarray, dead_time: float, longest: float
) -> EventRecursion:
    """Return the recursion for the candidates `theta`, (n, parameters), in the inverse unit of the times."""
    generator, size = equation.generator(theta), len(equation.trace)
    within, identity = equation.within_levels(generator), np.eye(size)
    jumps = (generator - within)[:, None]
    # One exponential gives exp(Wτ), and the integrals of exp(Ws) and of (τ − s)·exp(Ws) up to τ.
    larger = np.tile(np.eye(3 * size, k=size), (len(generator), 1, 1))
    larger[:, :size, :size] = within
    lasting, brief, rest = np.split(exponential(larger * dead_time)[:, None, :size], 3, axis=3)
    at = (equation.level == np.arange(equation.n_levels)[:, None])[:, None] * identity
    away = identity - at
    onward, back = away @ jumps @ away, at @ jumps @ away
    arrivals = np.linalg.solve(identity - onward @ brief, away @ jumps @ at)
    visiting = back @ np.linalg.solve(identity - brief @ onward, (dead_time * brief - rest) @ arrivals)
    slowed = np.linalg.inv(identity + visiting)
    waiting = (at @ within[:, None] + back @ brief @ arrivals) @ slowed
    # The other levels' coordinates are empty, and must not seem to decay the most slowly.
    waiting += away * np.einsum("nkii->nki", waiting).min(axis=2)[..., None, None]
    entering = at @ lasting
    outliers = OUTLIER_RATE * np.abs(generator).max(axis=(1, 2))[:, None, None, None, None]
    anyhow = equation.level_traces[:, :, None] * equation.level_traces[:, None, None, :]
    to_level = entering[:, None] @ (arrivals @ slowed)[:, :, None] + outliers * anyhow
    start = equation.start(generator)
    # A steady list begins with a jump, and its first level is taken as given.
    first = (at @ jumps if equation.is_steady else at) @ start[:, None, :, None]
    floor = OUTLIER_RATE * (np.abs(first).max(axis=(1, 2), keepdims=True) + 1e-100)
    first = first + floor * equation.level_traces[..., None]
    if equation.is_steady:
        first = first / (equation.trace @ (lasting @ first))[..., None]
    begun = (entering @ first * equation.trace)[:, :, None]
    return EventRecursion(waiting, np.concatenate([begun, to_level], axis=2), equation.trace, start, longest)
