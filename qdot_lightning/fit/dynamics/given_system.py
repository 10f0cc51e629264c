"""The maxima of any system's likelihood, from many starts, in blocks that resolve it."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qdot_lightning.fit.dynamics.rabi_peaks import rabi_peaks, resolving
from qdot_lightning.fit.dynamics.starts import draw_starts, levels_of, limits
from qdot_lightning.fit.model.likelihood import log_likelihoods
from qdot_lightning.fit.model.model import Model
from qdot_lightning.fit.model.optimise import Optimum, maximise
from qdot_lightning.fit.model.trial import Pilot
from qdot_lightning.likelihood.observed import Observed
from qdot_lightning.physics.presets import is_built_in
from qdot_lightning.physics.systems import System

_CLIMBS = 8  # of the best starts
_SCANNED_BLOCKS = 2**15  # on which the starts are scored and first climbed
_GROWTH = 8  # of the stretch that is fitted, from one round to the next
_RIVAL = 6.0  # log-likelihood below the best, within which a maximum may yet win on more of the trace
_SAME = 2.0  # standard errors within which two maxima are one
_OUTSIDE = 3.3  # log-likelihood to be gained beyond the prior's ranges, which chance gives once in a hundred
_NEAR = 0.3  # in every coordinate; two such starts would climb the same maximum


class Scan(NamedTuple):
    """The distinct maxima on all `blocks` of the trace, the best first."""

    blocks: Observed
    maxima: list[Optimum]
    outside: bool = False  # whether the trace would not stay within the prior's ranges


def scan(pilot: Pilot, system: System, dt_s: float) -> Scan:
    """From the fit of the system's skeleton. The ranges in its prior hold, unless the trace is plainly outside."""
    per_sample = {name: np.array(values) * dt_s * 1e6 for name, values in system.prior.items()}
    # The priors of the built-in systems are for simulating, and say nothing of a user's time scale.
    ranges = {} if is_built_in(system) else per_sample
    fixed = {name: per_sample[name] for name in system.fixed}
    found = _within(pilot, system, ranges | fixed)
    if ranges.keys() - fixed.keys():
        unbounded = _within(pilot, system, fixed)
        if _advantage(unbounded, found) > _OUTSIDE:
            return unbounded._replace(outside=True)
    return found


def _advantage(unbounded: Scan, bounded: Scan) -> float:
    """In log-likelihood, on the same blocks."""
    best = unbounded.maxima[0]
    if best.model.average == bounded.maxima[0].model.average:
        return best.log_likelihood - bounded.maxima[0].log_likelihood
    finer, coarser = sorted((unbounded, bounded), key=lambda each: each.maxima[0].model.average)
    again = maximise(finer.blocks, coarser.maxima[0].model.in_blocks_of(finer.maxima[0].model.average))
    gain = finer.maxima[0].log_likelihood - again.log_likelihood
    return gain if finer is unbounded else -gain


def _within(pilot: Pilot, system: System, ranges: dict[str, np.ndarray]) -> Scan:
    driven = {level for name in system.hamiltonian for level in levels_of(system, name)}
    peaks = [rabi_peaks(pilot, level) for level in sorted(driven)]
    allowed = [np.abs(ranges[name]).max() for name in system.hamiltonian if name in ranges]
    pilot = resolving(pilot, max([math.hypot(*allowed), *(omegas[0] for omegas, clear in peaks if clear)]))
    frequencies = np.concatenate([np.empty(0), *(omegas[:3] for omegas, _ in peaks)])
    for _ in range(2):
        blocks = pilot.signal.blocks(pilot.average)
        model = pilot.model.of_system(system, 1.0, limits(system, pilot.model, ranges))
        if len(blocks) > 2 * len(pilot.blocks):
            model = model.allowing_drift(len(pilot.blocks))
        starts = draw_starts(model, pilot.model, frequencies * pilot.average)
        maxima = _climb(blocks[:_SCANNED_BLOCKS], model, starts)
        # A level's mean dwell may hide a state that is left much faster.
        finer = resolving(pilot, max(maxima[0].model.frequency, maxima[0].model.fastest_exit) / pilot.average)
        if finer is pilot:
            break
        pilot = finer
    length = _SCANNED_BLOCKS
    while length < len(blocks):
        length *= _GROWTH
        maxima = _distinct([maximise(blocks[:length], each.model) for each in maxima])
    return Scan(blocks, maxima)


def _climb(blocks: Observed, model: Model, starts: np.ndarray) -> list[Optimum]:
    heights = np.nan_to_num(log_likelihoods(blocks, model, starts)[0], nan=-np.inf)
    chosen = list(_spread(starts[np.argsort(-heights)]))[:_CLIMBS]
    return _distinct([maximise(blocks, model.at(start), max_steps=80) for start in chosen])


def _spread(rows: np.ndarray) -> Iterator[np.ndarray]:
    """The rows in order, but for those that lie near an earlier one."""
    while len(rows):
        yield rows[0]
        rows = rows[np.abs(rows - rows[0]).max(axis=1) > _NEAR]


def _distinct(maxima: list[Optimum]) -> list[Optimum]:
    kept: list[Optimum] = []
    for each in sorted(maxima, key=lambda optimum: -np.nan_to_num(optimum.log_likelihood, nan=-np.inf)):
        near = not kept or each.log_likelihood > kept[0].log_likelihood - _RIVAL
        if near and all(np.any(each.gaps(other) > _SAME) for other in kept):
            kept.append(each)
    return kept
