"""The maxima of any system's likelihood are found from many starts, in blocks that resolve its dynamics."""

import math
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from qdot_lightning.fit.dynamics.rabi_peaks import rabi_peaks, resolving
from qdot_lightning.fit.dynamics.starts import draw_starts, theta_scales
from qdot_lightning.fit.model.compare import compare
from qdot_lightning.fit.model.likelihood import log_likelihoods
from qdot_lightning.fit.model.maximum import ModelMaximum, fit_model
from qdot_lightning.fit.model.model import Model
from qdot_lightning.fit.model.optimise import FINAL, distinct_maxima
from qdot_lightning.fit.model.rate_matrices import levels_of
from qdot_lightning.fit.model.trial import TrialFit
from qdot_lightning.likelihood.observed import Observed
from qdot_lightning.physics.systems import System

_FITTED_STARTS = 8  # So many of the best starts are fitted.
_FIRST_BLOCKS = 2**15  # The starts are scored and first fitted on so many blocks.
_GROWTH = 8  # From one round to the next, the fitted stretch grows by this factor.
_MAY_YET_WIN = 6.0  # A maximum within this much log-likelihood of the best may yet win on more of the trace.
_NEAR = 0.3  # Two starts within this distance in every coordinate would lead to the same maximum.


class Maxima(NamedTuple):
    """These are the distinct maxima on all the `blocks` of the trace, the best first.

    `outside_prior` says that the trace would not stay within the ranges of the prior, which were therefore dropped.
    """

    blocks: Observed
    maxima: list[ModelMaximum]
    outside_prior: bool = False


def find_maxima(trial: TrialFit, system: System, prior: dict[str, np.ndarray]) -> Maxima:
    """Find the maxima of `system`, given the trial fit of its rate matrix.

    `prior` has values in 1/sample. One value fixes a parameter, and a range holds unless the trace is plainly outside.
    """
    bounded = _maxima_within(trial, system, prior)
    fixed = {name: values for name, values in prior.items() if len(values) == 1}
    if len(fixed) < len(prior):
        unbounded = _maxima_within(trial, system, fixed)
        if compare("beyond the prior", *_on_common_blocks(unbounded, bounded)).accepted:
            return unbounded._replace(outside_prior=True)
    return bounded


def _on_common_blocks(*searches: Maxima) -> list[float]:
    """Return the best log-likelihood of each search, on the finest blocks that any of them used."""
    finest = min(searches, key=lambda search: search.maxima[0].model.block_samples)
    size = finest.maxima[0].model.block_samples

    def on_finest(best: ModelMaximum) -> ModelMaximum:
        if best.model.block_samples == size:
            return best
        return fit_model(finest.blocks, best.model.in_blocks_of(size))

    return [on_finest(search.maxima[0]).log_likelihood for search in searches]


def _maxima_within(trial: TrialFit, system: System, ranges: dict[str, np.ndarray]) -> Maxima:
    driven_levels = {level for name in system.hamiltonian for level in levels_of(system, name)}
    peaks = [rabi_peaks(trial, level) for level in sorted(driven_levels)]
    limits = [np.abs(ranges[name]).max() for name in system.hamiltonian if name in ranges]
    clear_peaks = [omegas[0] for omegas, is_clear in peaks if is_clear]
    trial = resolving(trial, max([math.hypot(*limits), *clear_peaks]))
    frequencies = np.concatenate([np.empty(0), *(omegas[:3] for omegas, _ in peaks)])
    for _ in range(2):
        blocks = trial.signal.blocks(trial.block_samples)
        model = trial.model.with_system(system, 1.0, theta_scales(system, trial.model, ranges))
        if len(blocks) > 2 * len(trial.blocks):
            model = model.allowing_drift(len(trial.blocks))
        starts = draw_starts(model, trial.model, frequencies * trial.block_samples)
        maxima = _fit_best_starts(blocks[:_FIRST_BLOCKS], model, starts)
        # A level's mean dwell may hide a state that is left much faster, and then the search is repeated.
        best = maxima[0].model
        finer = resolving(trial, max(best.frequency, best.exit_rates.max()) / trial.block_samples)
        if finer is trial:
            break
        trial = finer
    n_blocks = _FIRST_BLOCKS
    while n_blocks < len(blocks):
        n_blocks *= _GROWTH
        maxima = distinct_maxima([fit_model(blocks[:n_blocks], each.model) for each in maxima], _MAY_YET_WIN)
    return Maxima(blocks, maxima)


def _fit_best_starts(blocks: Observed, model: Model, starts: np.ndarray) -> list[ModelMaximum]:
    ranked = starts[np.argsort(-log_likelihoods(blocks, model, starts))]
    chosen = islice(_well_apart(ranked), _FITTED_STARTS)
    maxima = [fit_model(blocks, model.at(start), FINAL.at_most(80)) for start in chosen]
    return distinct_maxima(maxima, _MAY_YET_WIN)


def _well_apart(rows: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the rows in order, but for those that lie near an earlier one."""
    while len(rows):
        yield rows[0]
        rows = rows[np.abs(rows - rows[0]).max(axis=1) > _NEAR]
