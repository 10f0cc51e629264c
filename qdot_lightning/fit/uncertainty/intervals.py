"""95% intervals for the system's parameters."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qdot_lightning.fit.dynamics.starts import levels_of
from qdot_lightning.fit.levels.hidden_states import is_scheme
from qdot_lightning.fit.model.likelihood import log_likelihoods
from qdot_lightning.fit.model.model import Model, counts_jumps, is_direct
from qdot_lightning.fit.model.optimise import Optimum, maximise
from qdot_lightning.likelihood.observed import Observed
from qdot_lightning.results import Z_95

# With a smaller relative error, a log-likelihood is as good as a parabola. That comes soon for a rate that only
# counts jumps or belongs to a gateway and its traps, and late for others, which may trade off along a curve.
_PARABOLIC, _PARABOLIC_COUNT = 0.03, 0.25
_LOOSE = 1.0  # but one parameter with such an error may bend the profile of any other
# Along a profile: their longest and least length, and number.
_FIRST_STRIDE, _LEAST_STRIDE, _STRIDES = 0.7, 0.01, 24
_FREQUENCY_ERROR = 0.3  # the filter's error in a term of the Hamiltonian, over that in a rate
_SLICE = np.geomspace(0.05, 12, 8)  # jumps added and taken away in a slice, in standard errors of their count
_CLOSE = 0.1  # share of z within which a profile's end is extrapolated
_ARRIVED = 1e-9  # the distance from a bound that only rounding leaves


class KnownEnds(NamedTuple):
    """Ends that the intervals of the first coordinates must span. If `complete`, those need no profile."""

    ends: np.ndarray  # (coordinates, 2)
    complete: bool = False


def contenders(maxima: Sequence[Optimum]) -> list[Optimum]:
    """Those that fit nearly as well as the first."""
    return [each for each in maxima if each.log_likelihood > maxima[0].log_likelihood - Z_95**2 / 2]


def intervals(blocks: Observed, maxima: Sequence[Optimum], known: KnownEnds | None = None) -> np.ndarray:
    """(parameters, 2), per block: all values that fit nearly as well as the first maximum, near any of them."""
    model, count = maxima[0].model, len(maxima[0].model.rates)
    ends, first = np.tile(model.coordinates, (2, 1)), len(known.ends) if known and known.complete else 0
    for optimum in contenders(maxima):
        z = np.sqrt(Z_95**2 - 2 * (maxima[0].log_likelihood - optimum.log_likelihood))
        for index in optimum.free[(first <= optimum.free) & (optimum.free < count)]:
            low, high = _ends(blocks, optimum, index, z)
            ends[:, index] = min(ends[0, index], low), max(ends[1, index], high)
    for index, (low, high) in enumerate(known.ends if known else ()):
        ends[:, index] = min(ends[0, index], low), max(ends[1, index], high)
    allowance = np.zeros(len(model.coordinates))
    errors = filter_error(model) * np.where(
        np.arange(count) < len(model.system.hamiltonian), _FREQUENCY_ERROR, 1
    )
    allowance[:count] = Z_95 * errors * np.abs(model.rates) / slopes(model)[:count]
    ends = model.coordinates + np.hypot(ends - model.coordinates, allowance) * [[-1], [1]]
    return model.axes.decode(np.clip(ends, *model.axes.bounds))[:, :count].T


def slopes(model: Model) -> np.ndarray:
    """How fast each value changes with its coordinate."""
    here, further = model.axes.decode(model.coordinates + np.array([[0], [1e-6]]))
    return (further - here) / 1e-6 + 1e-300


def filter_error(model: Model) -> float:
    """The relative error that the filter's approximations may leave in a rate, at any length.

    It grows with the share of dwells that are too short to resolve. The factor is the size of the bias
    seen in simulations; it outweighs chance only beyond some thousands of cycles.
    """
    return 0.05 * model.resolution / float(model.mean_dwells.min())


def _ends(blocks: Observed, optimum: Optimum, index: int, z: float) -> tuple[float, float]:
    """Where the profile log-likelihood of one coordinate has fallen by z²/2, by the quickest way that will do."""
    model, system, place = optimum.model, optimum.model.system, int(np.searchsorted(optimum.free, index))
    errors = np.sqrt(np.diag(optimum.covariance))
    error, here = errors[place], model.coordinates[index]
    relative = error * slopes(model)[index] / (abs(model.rates[index]) + 1e-300)
    others = [i for i in optimum.free if i < len(model.rates) and not is_direct(system, system.parameters[i])]
    firm = errors[np.searchsorted(optimum.free, others)].max(initial=0) < _LOOSE
    counted = counts_jumps(system, system.parameters[index]) or is_scheme(system)
    if is_scheme(system) and not optimum.converged:  # which is warned of, and no profile would mend
        return here - z * error, here + z * error
    if firm and relative < (_PARABOLIC_COUNT if counted else _PARABOLIC):
        return here - z * error, here + z * error
    if firm and system.n_levels > 2 and index not in others:
        return _sliced(blocks, optimum, place, z)
    return _end(blocks, optimum, index, -z), _end(blocks, optimum, index, z)


def _sliced(blocks: Observed, optimum: Optimum, place: int, z: float) -> tuple[float, float]:
    """For one of many rates between levels, which may well be zero: with all else held, in one pass.

    The fall is then scaled down by as much as holding the rest shrinks the variance.
    """
    model, index = optimum.model, optimum.free[place]
    rate, level = model.rates[index], levels_of(model.system, model.system.parameters[index])[0]
    exposure = model.traffic[0][level] * len(blocks)
    shifts = _SLICE * max(
        np.sqrt(rate * exposure + 1) / exposure, rate * min(np.sqrt(optimum.covariance[place, place]), 1) / 2
    )
    values = np.tile(model.axes.decode(model.coordinates), (2 * len(_SLICE), 1))
    values[:, index] = np.append(rate * np.exp(-np.minimum(shifts / (rate + 1e-300), 50)), rate + shifts)
    rows = model.axes.encode(values)
    falls = optimum.log_likelihood - log_likelihoods(blocks, model, rows)[0]
    falls /= optimum.covariance[place, place] * optimum.information[place, place]
    ends = []
    for side, bound in zip(np.split(np.arange(len(rows)), 2), (model.axes.low[index], None), strict=True):
        depths = np.maximum.accumulate(np.sqrt(2 * np.maximum(falls[side], 0)))
        ends.append(np.interp(z, np.append(0, depths), np.append(rate, values[side, index]), right=bound))
    values[:2, index] = ends
    low, high = model.axes.encode(values[:2])[:, index]
    return low, high


def _end(blocks: Observed, optimum: Optimum, index: int, z: float) -> float:
    """The end on the side of z's sign.

    The profile follows a ridge that may bend, so each stride starts from the last point found on it.
    """
    model, place, sign = optimum.model, int(np.searchsorted(optimum.free, index)), np.sign(z)
    covariance, bounds = optimum.covariance[place], model.axes.bounds
    error = np.sqrt(covariance[place])
    direction = np.zeros(len(model.coordinates))
    direction[optimum.free] = sign * covariance / covariance[place]
    inside, depth, stride = model.coordinates, 0.0, min(abs(z) * error, _FIRST_STRIDE)
    bound = bounds[int(z > 0), index]
    beyond, overshoot = bound, None  # the last place found to lie outside, and its depth
    for _ in range(_STRIDES):
        gap = abs(beyond - inside[index])
        if overshoot:  # by interpolation, until `beyond` is near enough to be tried again from here
            share = np.clip((1 - depth) / (overshoot - depth), 0.25, 0.75)
            stride = gap * (share if gap > _LEAST_STRIDE else 1)
        if (stride := min(stride, gap)) < _ARRIVED:
            break
        start = model.at(np.clip(inside + stride * direction, *bounds))
        profile = maximise(blocks, start, hold=index, tolerance=0.03, max_steps=12)
        reached = np.sqrt(max(2 * (optimum.log_likelihood - profile.log_likelihood), 0.0)) / abs(z)
        needed = stride * (1 - depth) / max(reached - depth, 1e-9)
        if abs(reached - 1) < _CLOSE or (reached > 1 and stride <= _LEAST_STRIDE):
            return float(inside[index] + sign * min(needed, 2 * stride))
        if reached > 1:  # it may have slid onto another ridge, so it sets no direction
            beyond, overshoot = start.coordinates[index], reached
            continue
        direction = (profile.model.coordinates - inside) / stride
        if stride == gap:
            beyond, overshoot = bound, None
        inside, depth, stride = profile.model.coordinates, reached, min(needed - stride, 2 * stride)
    return float(beyond)
