"""This module samples the jumps of a dot under a pulse sequence, one turn of a stage after the other."""

import itertools
from dataclasses import replace

import numpy as np

from qdot_lightning.errors import QdotError
from qdot_lightning.physics.jumps import Paths, paths_from
from qdot_lightning.physics.master_equation import MasterEquation, exponential
from qdot_lightning.physics.randomness import Streams
from qdot_lightning.physics.stages import stage_entries

_MOST_TURNS = 10**6  # More turns than this are refused, since the stages are then surely in the wrong unit.


def sample_sequences(
    equation: MasterEquation,
    theta: np.ndarray,
    durations_us: np.ndarray,
    streams: Streams,
    n_samples: int,
    dt_us: float,
) -> Paths:
    """Draw a path of `n_samples` steps for each row of `theta`, under stages of `durations_us`, (n, stages)."""
    total_us, n_stages = n_samples * dt_us, durations_us.shape[1]
    if total_us * n_stages > _MOST_TURNS * durations_us.sum(axis=1).min():
        raise QdotError(f"a trace would hold over {_MOST_TURNS} stages; check their units and the duration")
    generators = equation.stage_generators(theta)
    state, now_us = stage_entries(equation, generators, durations_us)[:, 0], np.zeros(len(theta))
    levels, ends_us = [], []
    for turn in itertools.count():
        generator = generators[:, turn % n_stages].copy()
        length_us = np.clip(total_us - now_us, 0, durations_us[:, turn % n_stages])
        # Each turn has random numbers of its own, which still follow from the seed, the split and the trace's index.
        seed = int(np.random.SeedSequence([streams.seed, turn]).generate_state(1, np.uint64)[0]) >> 1
        paths, entered = paths_from(equation, generator, state, replace(streams, seed=seed), length_us, dt_us)
        has_jumped = np.isfinite(paths.times_us)
        last_us = np.max(paths.times_us, axis=1, where=has_jumped, initial=0.0)
        # The next stage takes over the state in which the dot has then rested since its last jump.
        resting = exponential(equation.within_levels(generator) * (length_us - last_us)[:, None, None])
        state = (resting @ entered[..., None])[..., 0]
        state /= (state @ equation.trace)[:, None]
        levels.append(paths.levels)
        is_last = ~has_jumped & (np.cumsum(~has_jumped, axis=1) == 1)
        ends_us.append(now_us[:, None] + np.where(is_last, length_us[:, None], paths.times_us))
        if (now_us := now_us + length_us).min() >= total_us * (1 - 1e-12):
            break
    return _joined(np.hstack(levels), np.hstack(ends_us))


def _joined(levels: np.ndarray, ends_us: np.ndarray) -> Paths:
    """Join stays at these `levels`, which end at `ends_us`, into paths. A stay with an infinite end is only padding."""
    row, column = np.nonzero(np.isfinite(ends_us))
    level, end_us = levels[row, column], ends_us[row, column]
    is_last = np.append(np.diff(row) != 0, True)
    kept = is_last | np.append(np.diff(level) != 0, True)
    row, level, end_us = row[kept], level[kept], np.where(is_last, np.inf, end_us)[kept]
    place = np.arange(len(row)) - np.searchsorted(row, row)
    paths = Paths.empty(len(levels), int(place.max()) + 2)
    paths.levels[row, place], paths.times_us[row, place] = level, end_us
    return paths
