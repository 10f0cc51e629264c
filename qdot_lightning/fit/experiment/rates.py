"""A model's rates differ from set to set. The blocks and the detector go by those at which most jumps are made."""

from dataclasses import replace

import numpy as np

from qdot_lightning.fit.experiment.design import Blocked
from qdot_lightning.fit.experiment.model import ExperimentModel
from qdot_lightning.fit.model.rate_matrices import all_joined

RAREST = 0.1  # The dwells that count as the shortest are those that hold this share of the jumps.


def expected_jumps(model: ExperimentModel) -> tuple[np.ndarray, np.ndarray]:
    """Return the jumps from level i to level j that the model expects in each set, and their rates in 1/sample.

    Both have the shape (groups, stages, i, j). Jumps in a stage that the survey saw none in do not count.
    """
    design, equation, k = model.design, model.system.equation, model.system.n_levels
    values, groups = model.decode(model.coordinates[None]), np.arange(design.n_groups)
    generators = model.generators(values, groups)
    flat = generators.reshape(-1, *generators.shape[2:])
    entries = model.entries(values, groups, generators).reshape(len(flat), -1)
    lengths = design.spans.end - design.spans.begin
    samples, turns = (np.bincount(design.span_sets, each, len(flat)) for each in (lengths, None))
    blocks = (samples / np.maximum(turns, 1) / model.detector.block_samples)[:, None, None]
    mean = equation.mean_over(flat * blocks, entries, 1.0)
    shares, rates = equation.occupations_and_rates(flat, mean + 1e-12 * equation.trace)
    rates /= model.detector.block_samples
    shape = (design.n_groups, design.n_stages, k, k)
    jumps = (rates * (shares * samples[:, None])[..., None]).reshape(shape)
    jumps[:, list(model.unseen)] = 0
    return jumps, rates.reshape(shape)


def n_jumps(data: Blocked, model: ExperimentModel) -> float:
    """Return about how many jumps the chosen traces hold."""
    design = data.design
    chosen = np.bincount(design.group[data.traces], minlength=design.n_groups) / np.bincount(design.group)
    whole = len(replace(data, longest=len(data.row)))
    return float(expected_jumps(model)[0].sum(axis=(1, 2, 3)) @ chosen) * len(data) / whole


def typical_rates(jumps: np.ndarray, rates: np.ndarray, share: float = 1 - RAREST) -> np.ndarray:
    """Return for each pair of levels the rate below which this `share` of its jumps were made."""
    k = jumps.shape[-1]
    weights = jumps.reshape(-1, k, k) + 1e-12
    return np.quantile(rates.reshape(-1, k, k), share, axis=0, weights=weights, method="inverted_cdf") + 1e-12


def with_typical_rates(model: ExperimentModel, share: float = 1 - RAREST) -> ExperimentModel:
    """Give the detector's stand-in for the dot the rates that the model now has, by which its parts are judged."""
    rates = typical_rates(*expected_jumps(model), share)[all_joined(model.system.n_levels)]
    return replace(model, detector=model.detector.changed(theta=rates * model.detector.block_samples))
