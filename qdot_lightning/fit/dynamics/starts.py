"""Where any system's parameters may lie, and starts among them that have the skeleton's rates between levels."""

import numpy as np

from qdot_lightning.fit.model.coordinates import Axis
from qdot_lightning.fit.model.model import SLOWEST, Model, resolvable
from qdot_lightning.physics.systems import System

_STARTS, _MAX_STARTS = 128, 768  # for each parameter that the rates between levels leave open, and in all
# An axis's shift by its power, over the rate that its parameter serves: about the least value that shows.
_SHIFTS = {1: 0.1, 2: 0.5}


def levels_of(system: System, name: str) -> list[int]:
    """The levels in which a parameter's terms act."""
    terms = system.hamiltonian.get(name) or system.jumps[name]
    return [system.states[term.get("from") or term.get("shifts") or term["couples"][0]] for term in terms]


def _serves(system: System, name: str) -> np.ndarray:
    """The rates between levels, (K, K), that a parameter bears on: its own, or all those out of its level."""
    joins = system.equation.joins
    served = np.zeros_like(joins)
    for level, term in zip(
        levels_of(system, name), system.hamiltonian.get(name) or system.jumps[name], strict=True
    ):
        target = system.states.get(term.get("to"), level)
        served[level] |= joins[level] if target == level else np.arange(len(joins)) == target
    return served


def is_mirrored(system: System, name: str) -> bool:
    """Whether `name` is the first shift, and turning all shifts over changes nothing that the sensor can see."""
    shifts = [each for each in system.parameters if system.is_shift(each) and system.fixed.get(each) != 0]
    one_signed = any(
        min(system.prior.get(each, [-1])) * max(system.prior.get(each, [1])) > 0 for each in shifts[1:]
    )
    if name not in shifts[:1] or one_signed:
        return False
    theta = np.sqrt(np.arange(2.0, 2 + len(system.parameters)))  # any unrelated numbers
    turned = theta * [-1 if system.is_shift(each) else 1 for each in system.parameters]
    dwells = system.equation.mean_dwells(np.array([theta, turned]))
    return bool(np.allclose(dwells[0], dwells[1], rtol=1e-8))


def limits(system: System, skeleton: Model, ranges: dict[str, np.ndarray]) -> tuple[Axis, ...]:
    def axis(name: str) -> Axis:
        widest, signed = resolvable(system, name), system.is_shift(name)
        low, high = -widest.high if signed else SLOWEST, widest.high
        if name in ranges:
            low, high = ranges[name][[0, -1]] * skeleton.average
        if low == high:
            return Axis(low, high, None)
        if signed and low < 0:
            if high <= 0 or not is_mirrored(system, name):
                return Axis(low, high, None)
            high = max(high, -low)
        usual = (_serves(system, name) * skeleton.traffic[1]).sum(axis=1).max()
        usual = max(usual, SLOWEST)  # a level that is never left
        shift = _SHIFTS[1 + signed] * usual * (signed or name in system.jumps)
        return Axis(max(low, 0.0 if signed else SLOWEST), high, shift, 1 + signed)

    return tuple(map(axis, system.parameters))


def draw_starts(model: Model, skeleton: Model, frequencies: np.ndarray) -> np.ndarray:
    """Coordinates with random ratios among each level's parameters. Half of them oscillate at `frequencies`."""
    system, rng, count = model.system, np.random.default_rng(0), len(model.rates)
    low, high = model.axes.low[:count], model.axes.high[:count]
    hidden = np.sum(low < high) - len(skeleton.rates)
    n = int(np.clip(_STARTS * hidden, _STARTS // 4, _MAX_STARTS))
    scales = np.array(
        [1 / skeleton.mean_dwells[levels_of(system, name)].mean() for name in system.parameters]
    )
    energies = np.arange(count) < len(system.hamiltonian)
    theta = scales * 10 ** np.where(
        energies, rng.uniform(0, 1.3, (n, count)), rng.uniform(-1.7, 1, (n, count))
    )
    theta *= np.where(low < 0, rng.choice([-1, 1], (n, count)), 1)
    anywhere = rng.uniform(model.axes.bounds[0], model.axes.bounds[1], (n, len(model.coordinates)))
    theta = np.where((low <= theta) & (theta <= high), theta, model.axes.decode(anywhere)[:, :count])
    held = np.tile(low == high, (n, 1))
    if len(frequencies):
        tuned = np.arange(0, n, 2)
        now = np.linalg.norm(system.equation.generator(theta[tuned] * energies), 2, axis=(1, 2))
        theta[tuned] *= np.where(
            energies, (rng.choice(frequencies, len(tuned)) / (now + SLOWEST))[:, None], 1
        )
        held[tuned] |= energies
    theta = np.clip(theta, low, high)
    if system.equation.recurs:  # or it has no rates in the long run
        theta = _matched(system, theta, skeleton, np.where(held, theta, low), np.where(held, theta, high))
    values = np.tile(model.axes.decode(model.coordinates), (n, 1))
    values[:, :count] = theta
    return model.axes.encode(values)


def _matched(
    system: System, theta: np.ndarray, skeleton: Model, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """Scale each parameter, within its bounds, by how far the rates between levels that it serves fall short."""
    equation = system.equation
    serves = np.array([_serves(system, name) for name in system.parameters], dtype=float)
    serves /= np.maximum(serves.sum(axis=(1, 2), keepdims=True), 1)
    for _ in range(4):
        generator = equation.generator(theta)
        rates = equation.occupations_and_rates(generator, equation.long_run(generator))[1]
        shortfall = np.log((skeleton.traffic[1] + SLOWEST) / (rates + SLOWEST))
        theta = np.clip(theta * np.exp(np.einsum("nij,pij->np", shortfall, serves)), low, high)
    return theta
