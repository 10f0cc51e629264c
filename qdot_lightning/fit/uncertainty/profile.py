"""The profile likelihood of a coordinate is the best log-likelihood of any objective with that coordinate held.

An interval ends where the profile has fallen by z²/2 from the maximum. The *depth* of a point says how far along that
way it is: it is √(2 · fall) / z, which is 0 at the maximum and 1 at the end, and grows linearly on a parabola.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qdot_lightning.fit.model.objective import Objective
from qdot_lightning.fit.model.optimise import PROFILE, Maximum, maximise

_FIRST_STRIDE = 0.7  # The first stride along a profile is at most this long, in the coordinate.
_LEAST_STRIDE = 0.01  # An end that is known to within this distance is found.
_STRIDES = 24  # The walk gives up after so many strides.
_CLOSE = 0.1  # From a depth that is within this of 1, the end is extrapolated.
_ARRIVED = 1e-9  # Only rounding leaves so short a distance to a bound.


class _Outside(NamedTuple):
    """The end lies before this coordinate. It is either a point of the profile with a depth above 1, or the bound."""

    coordinate: float
    depth: float | None = None


def profile_ends(objective: Objective, best: Maximum, index: int, z: float) -> np.ndarray:
    """Return the least and the greatest coordinates, (2, coordinates), on the profile of coordinate `index`.

    For that coordinate they are the ends of its interval at `z` standard errors. The intervals of the others must span
    them too, since their own profiles can miss a ridge that begins only far from the maximum.
    """
    return spanning(best.coordinates, *_walk(objective, best, index, -z), *_walk(objective, best, index, z))


def spanning(*points: np.ndarray) -> np.ndarray:
    """Return the least and the greatest of each coordinate, over single points and rows of them."""
    rows = np.vstack(points)
    return np.array([rows.min(axis=0), rows.max(axis=0)])


def _walk(objective: Objective, best: Maximum, index: int, z: float) -> Iterator[np.ndarray]:
    """Yield points inside the interval of coordinate `index`, on the side of the sign of `z`, and last of all its end.

    The profile follows a ridge that may bend. So this walks along it, and starts each maximisation from the last point
    that was inside the interval, moved on in the direction in which the ridge ran there.
    """
    sign, place = np.sign(z), int(np.searchsorted(best.free, index))
    covariances, bound = best.covariance[place], _Outside(best.bounds[int(z > 0), index])
    direction = np.zeros(len(best.coordinates))
    direction[best.free] = sign * covariances / covariances[place]
    inside, inside_depth, outside = best.coordinates, 0.0, bound
    stride, held = min(abs(z) * best.errors[place], _FIRST_STRIDE), objective.holding(index)
    for _ in range(_STRIDES):
        gap = abs(outside.coordinate - inside[index])
        if outside.depth is not None:
            stride = _stride_within(gap, inside_depth, outside.depth)
        if (stride := min(stride, gap)) < _ARRIVED:
            break

        start = np.clip(inside + stride * direction, *best.bounds)
        point = maximise(held, start, PROFILE)
        depth = np.sqrt(max(2 * (best.log_likelihood - point.log_likelihood), 0.0)) / abs(z)
        stride_to_end = stride * (1 - inside_depth) / max(depth - inside_depth, 1e-9)
        if abs(depth - 1) < _CLOSE or (depth > 1 and stride <= _LEAST_STRIDE):
            outside = _Outside(inside[index] + sign * min(stride_to_end, 2 * stride))
            break

        if depth > 1:  # The point may have slid onto another ridge, so it sets no direction.
            outside = _Outside(start[index], depth)
            continue
        if stride == gap:  # What seemed to lie outside is inside when it is approached from nearby.
            outside = bound
        direction = (point.coordinates - inside) / stride
        inside, inside_depth, stride = point.coordinates, depth, min(stride_to_end - stride, 2 * stride)
        yield inside
    yield np.where(np.arange(len(inside)) == index, outside.coordinate, inside)


def _stride_within(gap: float, inside_depth: float, outside_depth: float) -> float:
    """Interpolate to a depth of 1 between two points. Once they are close, try the outer one again from the inner."""
    share = np.clip((1 - inside_depth) / (outside_depth - inside_depth), 0.25, 0.75)
    return gap * (share if gap > _LEAST_STRIDE else 1)
