"""These functions give an experiment's unknowns, and what is derived from them, their 95% intervals."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from qdot_lightning.fit.experiment.model import ExperimentModel
from qdot_lightning.fit.experiment.rates import expected_jumps
from qdot_lightning.fit.experiment.solve import Solved
from qdot_lightning.fit.model.coordinates import nudged
from qdot_lightning.fit.uncertainty.profile import profile_ends, spanning
from qdot_lightning.fit.uncertainty.theta import fits_nearly_as_well, relative_bias
from qdot_lightning.results import Z_95, Parameter

# A straight line serves for a profile if its depth, as uncertainty/profile.py defines it, is near 1 at both ends.
_STRAIGHT = 0.12  # The mean of the two depths must lie within this of 1,
_SKEWED = 0.3  # and each of them within this.
_PARABOLIC = 0.06  # If no end lies further off in any coordinate, the profiles are parabolas without a test.
_SLOPE_STEP = 1e-5  # The slopes of a derived quantity are measured over this step of the coordinates.


def coordinate_ends(best: Solved, indices: np.ndarray, roughly: bool = False) -> np.ndarray:
    """Return the lower and the upper end of the coordinates with these `indices`, with the shape (2, indices).

    One pass tries the ends that the information predicts. Only where those fail is the profile walked, and never
    if it is enough to know them `roughly`.
    """
    maximum = best.maximum
    gradients = (maximum.free == indices[:, None]).astype(float)
    points, is_straight = _ends_along_lines(best, gradients)
    ends = points[:, np.arange(len(indices)), indices]
    # With so few jumps that a profile bends, the many samples have long since settled the detector.
    of_dot = np.isin(maximum.free, best.model.indices("unknowns", "factors", "start_weights"))
    held = replace(maximum, scores=maximum.scores[:, of_dot], free=maximum.free[of_dot])
    objective = replace(best.objective, free=held.free)
    here = maximum.coordinates[indices]
    if not roughly:
        walked = (profile_ends(objective, held, index, Z_95)[:, indices] for index in indices[~is_straight])
        ends = spanning(np.where(is_straight, ends, here), *walked)
    ends = here + np.hypot(ends - here, Z_95 * _bias(best.model)) * [[-1], [1]]
    return np.clip(ends, *maximum.bounds[:, indices])


def _ends_along_lines(best: Solved, gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the ends of functions that have these `gradients` in the free coordinates, if the profiles are straight.

    The first result, (2, functions, coordinates), has the points at the ends. The second says for which it holds.
    """
    maximum = best.maximum
    pulls = gradients @ maximum.covariance
    moves = np.zeros((2, len(gradients), len(maximum.coordinates)))
    moves[:, :, maximum.free] = pulls / np.sqrt(np.sum(pulls * gradients, axis=1, keepdims=True) + 1e-300)
    moves *= np.array([-Z_95, Z_95])[:, None, None]
    if np.abs(moves[..., best.model.indices("unknowns", "factors")]).max(initial=0) < _PARABOLIC:
        return np.clip(maximum.coordinates + moves, *maximum.bounds), np.ones(len(gradients), dtype=bool)
    rows = np.clip(maximum.coordinates + moves, *maximum.bounds).reshape(-1, moves.shape[2])
    falls = maximum.log_likelihood - best.objective.log_likelihoods(rows)[0].reshape(2, -1)
    depths = np.sqrt(2 * np.maximum(np.nan_to_num(falls, nan=np.inf), 0)) / Z_95
    is_straight = (np.abs(depths.mean(axis=0) - 1) < _STRAIGHT) & (np.abs(depths - 1) < _SKEWED).all(axis=0)
    points = maximum.coordinates + moves / np.clip(depths, 1 - _SKEWED, 1 + _SKEWED)[..., None]
    return np.clip(points, *maximum.bounds), is_straight


def _bias(model: ExperimentModel) -> float:
    """Return the relative error that the likelihood's approximations may leave, however many traces there are.

    Beside that of any fit, the blocks move the edges of the stages, and with them the time until the first jump.
    """
    design, size = model.design, model.detector.block_samples
    exact = np.cumsum(design.durations_s[design.group, :-1], axis=1) / design.step_s / size
    moved = np.abs(np.mean(np.rint(exact) - exact, axis=0)).max(initial=0)
    jumps, rates = expected_jumps(model)
    mean_rate = np.sum(jumps * np.minimum(rates * size, 1)) / (jumps.sum() + 1e-300)
    return float(np.hypot(relative_bias(model.detector), moved * mean_rate))


def parameters_of(
    best: Solved, rivals: list[Solved], constants: Mapping[str, float], roughly: bool
) -> tuple[dict[str, Parameter], np.ndarray]:
    """Return all that the fit reports, and each one's gradient in the free coordinates.

    The intervals take in the `rivals`, which are other maxima that fit as well. `constants` are the conditions that all
    traces share. A derived quantity that needs any other is left out.
    """
    model, maximum, laws = best.model, best.maximum, best.model.system.formulas
    names, free = model.unknowns.names, maximum.reported
    ends = np.tile(maximum.coordinates, (2, 1))
    ends[:, free] = coordinate_ends(best, free, roughly)

    def value(name: str, rows: np.ndarray, of: ExperimentModel = model) -> np.ndarray:
        given = dict(zip(names, of.decode(rows)["unknowns"].T, strict=True))
        return np.broadcast_to(laws.value(name, {**constants, **given}), len(rows))

    nearby = nudged(maximum.coordinates, maximum.free, _SLOPE_STEP)
    parameters, gradients = {}, []
    for name in (*names, *laws.derived):
        inputs = laws.inputs([name])
        if inputs - {*names, *constants} or not np.isfinite(values := value(name, nearby)).all():
            continue
        gradients.append((values[1:] - values[0]) / _SLOPE_STEP)
        places = [place for place in free if names[place] in inputs]
        reached = value(name, _points_within(best, ends, places, gradients[-1]))
        others = [value(name, rival.model.coordinates[None], rival.model)[0] for rival in rivals]
        spanned = np.nan_to_num(np.r_[values[0], reached, others], nan=values[0])
        if name in names and _may_be_zero(model, names.index(name), ends[0]):
            spanned = np.append(spanned, 0.0)
        unit = None if laws.is_rate(name) else laws.units[name]
        parameters[name] = Parameter(float(values[0]), float(spanned.min()), float(spanned.max()), unit=unit)
    return parameters, np.array(gradients)


def _may_be_zero(model: ExperimentModel, place: int, low_ends: np.ndarray) -> bool:
    """Return whether an unknown's interval reaches down to the tiny value that stands for zero."""
    scale = model.unknowns.scales[place]
    reaches_zero = scale.shift and scale.low <= scale.shift / 1e5
    return bool(reaches_zero and low_ends[place] < model.scales.bounds[0, place] + 1e-6)


def _points_within(best: Solved, ends: np.ndarray, places: list[int], gradient: np.ndarray) -> np.ndarray:
    """Return points over which a function of the unknowns at these `places` ranges through its whole interval."""
    maximum = best.maximum
    if len(places) > 1:
        [low, high], is_straight = _ends_along_lines(best, gradient[None])
        if is_straight.all():
            return np.linspace(low[0], high[0], 9)
    # Otherwise each unknown may lie anywhere within its own interval. For just one unknown, that is exact.
    n_points = 2 ** min(4 + 2 * len(places), 12)
    shares = np.random.default_rng(0).choice(np.linspace(0, 1, 5), (n_points, len(places)))
    points = np.tile(maximum.coordinates, (len(shares), 1))
    points[:, places] = ends[0, places] + shares * (ends[1, places] - ends[0, places])
    return points


def contenders(maxima: list[Solved]) -> list[Solved]:
    """Return those of the lower maxima that fit nearly as well as the first."""
    return [each for each in maxima[1:] if fits_nearly_as_well(each.maximum, maxima[0].maximum)]
