"""For any system, these functions say where its parameters may lie, and draw starts that have the measured rates."""

import numpy as np

from qdot_lightning.fit.model.coordinates import Scale
from qdot_lightning.fit.model.model import Model
from qdot_lightning.fit.model.rate_matrices import SLOWEST, ends_of, levels_of, resolvable_scale, terms_of
from qdot_lightning.physics.systems import System

_STARTS = 128  # So many starts are drawn for each parameter that the rates between levels leave open,
_MOST_STARTS = 768  # and at most so many in all.
# A scale's shift is about the least value that shows. It is this share of the rate that the parameter bears on.
_RATE_SHIFT, _DETUNING_SHIFT = 0.1, 0.5
# Starts are drawn between these powers of ten, times the rate of leaving the parameter's level.
_ENERGY_DECADES, _RATE_DECADES = (0, 1.3), (-1.7, 1)


def is_mirrored(system: System, name: str) -> bool:
    """Return whether `name` is the first shift, and reversing all shifts changes nothing that the sensor can see."""
    shifts = [each for each in system.parameters if system.is_shift(each) and system.fixed.get(each) != 0]
    priors = (system.prior.get(each, [-1, 1]) for each in shifts[1:])
    if name not in shifts[:1] or any(min(values) * max(values) > 0 for values in priors):
        return False
    theta = np.sqrt(np.arange(2.0, 2 + len(system.parameters)))  # Any unrelated numbers will do.
    mirrored = theta * [-1 if system.is_shift(each) else 1 for each in system.parameters]
    dwells = system.equation.mean_dwells(np.array([theta, mirrored]))
    return bool(np.allclose(dwells[0], dwells[1], rtol=1e-8))


def theta_scales(system: System, measured: Model, ranges: dict[str, np.ndarray]) -> tuple[Scale, ...]:
    """Return the scale of each parameter in the blocks of `measured`, a rate matrix. `ranges` are in 1/sample."""
    return tuple(_scale(system, name, measured, ranges.get(name)) for name in system.parameters)


def _scale(system: System, name: str, measured: Model, allowed: np.ndarray | None) -> Scale:
    is_shift, high = system.is_shift(name), resolvable_scale(system, name).high
    low = -high if is_shift else SLOWEST
    if allowed is not None:
        low, high = allowed[[0, -1]] * measured.block_samples
    if low == high:
        return Scale(low, high, None)
    if is_shift and low < 0:
        if high <= 0 or not is_mirrored(system, name):
            return Scale(low, high, None)
        high = max(high, -low)  # Only its size shows, so that is what is fitted.
    # A level that is never left would give a rate of zero.
    rate = max((_bears_on(system, name) * measured.level_rates).sum(axis=1).max(), SLOWEST)
    if is_shift:
        return Scale(max(low, 0.0), high, _DETUNING_SHIFT * rate, power=2)
    return Scale(max(low, SLOWEST), high, _RATE_SHIFT * rate if name in system.jumps else 0.0)


def _bears_on(system: System, name: str) -> np.ndarray:
    """Mark the rates between levels, (K, K), that a parameter bears on: its own jumps, or all out of its level."""
    joins = system.equation.joins
    marks = np.zeros_like(joins)
    for level, target in (ends_of(system, term) for term in terms_of(system, name)):
        marks[level] |= joins[level] if target == level else np.arange(len(joins)) == target
    return marks


def draw_starts(model: Model, measured: Model, frequencies: np.ndarray) -> np.ndarray:
    """Draw rows of coordinates with random ratios among each level's parameters, and the rates of `measured`.

    Half of them oscillate at one of the `frequencies`, if there are any.
    """
    system, rng, count = model.system, np.random.default_rng(0), len(model.theta)
    low, high = model.scales.low[:count], model.scales.high[:count]
    n_open = np.sum(low < high) - len(measured.theta)
    n = int(np.clip(_STARTS * n_open, _STARTS // 4, _MOST_STARTS))
    leaving = 1 / np.array(
        [measured.mean_dwells[levels_of(system, name)].mean() for name in system.parameters]
    )
    is_energy = np.arange(count) < len(system.hamiltonian)
    decades = rng.uniform(*_ENERGY_DECADES, (n, count)), rng.uniform(*_RATE_DECADES, (n, count))
    theta = leaving * 10 ** np.where(is_energy, *decades)
    theta *= np.where(low < 0, rng.choice([-1, 1], (n, count)), 1)
    anywhere = rng.uniform(model.scales.bounds[0], model.scales.bounds[1], (n, len(model.coordinates)))
    theta = np.where((low <= theta) & (theta <= high), theta, model.scales.decode(anywhere)[:, :count])
    held = np.tile(low == high, (n, 1))
    if len(frequencies):
        tuned = np.arange(0, n, 2)
        present = np.linalg.norm(system.equation.generator(theta[tuned] * is_energy), 2, axis=(1, 2))
        factors = rng.choice(frequencies, len(tuned)) / (present + SLOWEST)
        theta[tuned] *= np.where(is_energy, factors[:, None], 1)
        held[tuned] |= is_energy
    theta = np.clip(theta, low, high)
    if system.equation.recurs:  # Otherwise it has no rates in the long run.
        least, most = np.where(held, theta, low), np.where(held, theta, high)
        theta = _with_rates_of(measured, system, theta, least, most)
    values = np.tile(model.scales.decode(model.coordinates), (n, 1))
    values[:, :count] = theta
    return model.scales.encode(values)


def _with_rates_of(
    measured: Model, system: System, theta: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """Scale each parameter, within its bounds, by how far the rates that it bears on fall short of the measured."""
    equation = system.equation
    weights = np.array([_bears_on(system, name) for name in system.parameters], dtype=float)
    weights /= np.maximum(weights.sum(axis=(1, 2), keepdims=True), 1)
    for _ in range(4):
        generator = equation.generator(theta)
        rates = equation.occupations_and_rates(generator, equation.long_run(generator))[1]
        shortfall = np.log((measured.level_rates + SLOWEST) / (rates + SLOWEST))
        theta = np.clip(theta * np.exp(np.einsum("nij,pij->np", shortfall, weights)), low, high)
    return theta
