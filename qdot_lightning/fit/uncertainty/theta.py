"""The interval of each of the system's parameters is found in the quickest way that will do for it."""

import numpy as np

from qdot_lightning.fit.dynamics.choice import Choice
from qdot_lightning.fit.model.likelihood import objective_of
from qdot_lightning.fit.model.maximum import ModelMaximum
from qdot_lightning.fit.model.model import Model
from qdot_lightning.fit.model.objective import Objective
from qdot_lightning.fit.model.rate_matrices import is_only_way, leaves_lone_states, levels_of
from qdot_lightning.fit.uncertainty.omega import credible_ends
from qdot_lightning.fit.uncertainty.profile import profile_end
from qdot_lightning.results import Z_95

# With a smaller relative error than this, a log-likelihood is as good as a parabola. That comes soon for a rate that
# only counts jumps, and late for others, which may trade off against each other along a curve.
_PARABOLIC_COUNT, _PARABOLIC = 0.25, 0.03
_LOOSE = (
    1.0  # One parameter with a larger error than this, in its coordinate, may bend the profile of any other.
)
# The likelihood's approximations bias a rate by this share of the resolution over the shortest mean dwell, as seen in
# simulations. That outweighs chance only beyond some thousands of cycles.
_BIAS = 0.05
_ENERGY_BIAS = 0.3  # They bias a term of the Hamiltonian by this share of that.
_SLICE = np.geomspace(0.05, 12, 8)  # A slice tries so many standard errors more jumps, and so many fewer.


def contenders(choice: Choice) -> list[ModelMaximum]:
    """Return the solution's maximum, and the rivals that fit nearly as well."""
    best = choice.solution.maximum
    return [
        each for each in (best, *choice.rivals) if each.log_likelihood > best.log_likelihood - Z_95**2 / 2
    ]


def relative_bias(model: Model) -> float:
    """Return the relative error that the likelihood's approximations may leave in a rate, however long the trace."""
    return _BIAS * model.resolution / float(model.mean_dwells.min())


def theta_intervals(choice: Choice) -> np.ndarray:
    """Return the lower and the upper end of each parameter, in 1/block, with the shape (parameters, 2).

    They span all values that fit nearly as well as the solution, near any of the maxima, and allow for the bias.
    """
    best, drive = choice.solution.maximum, choice.unsettled_drive
    model, count = best.model, best.n_reported
    ends = np.tile(best.coordinates, (2, 1))

    def span(index: int, low: float, high: float) -> None:
        ends[:, index] = min(ends[0, index], low), max(ends[1, index], high)

    # If the posterior of Ω and γ↑ is sampled on the solution's own blocks, those two need no profile.
    n_sampled = (
        2 if drive and len(drive.telegraph.blocks) == len(choice.blocks) and not choice.searched else 0
    )
    for maximum in contenders(choice):
        z = np.sqrt(Z_95**2 - 2 * (best.log_likelihood - maximum.log_likelihood))
        objective = objective_of(choice.blocks, maximum.model)
        for index in maximum.reported[maximum.reported >= n_sampled]:
            span(index, *_ends(objective, maximum, index, z, choice.is_scheme))
    for index, (low, high) in enumerate(_known_ends(choice)):
        span(index, low, high)

    biases = relative_bias(model) * np.where(
        np.arange(count) < len(model.system.hamiltonian), _ENERGY_BIAS, 1
    )
    allowance = np.zeros(len(best.coordinates))
    allowance[:count] = Z_95 * biases * np.abs(model.theta) / model.scales.slopes(best.coordinates)[:count]
    ends = best.coordinates + np.hypot(ends - best.coordinates, allowance) * [[-1], [1]]
    return model.scales.decode(np.clip(ends, *best.bounds))[:, :count].T


def _known_ends(choice: Choice) -> np.ndarray:
    """Return ends, (n, 2), that the first n coordinates must span: those of a ridge, or of the posterior of a drive."""
    if not (drive := choice.unsettled_drive):
        return np.empty((0, 2)) if choice.ridge_ends is None else choice.ridge_ends
    # The scan is of the built-in driven dot, whose blocks and factors need not be those of the solution.
    model, system = choice.solution.model, choice.solution.model.system
    [coupling], [tunnelling] = system.hamiltonian[system.parameters[0]], system.jumps[system.parameters[1]]
    factors = (
        np.abs([coupling["factor"], tunnelling["factor"]])
        * drive.telegraph.block_samples
        / model.block_samples
    )
    values = np.tile(model.scales.decode(model.coordinates), (2, 1))
    values[:, :2] = np.exp(credible_ends(drive).T) / factors
    return model.scales.encode(values)[:, :2].T


def _ends(
    objective: Objective, maximum: ModelMaximum, index: int, z: float, is_scheme: bool
) -> tuple[float, float]:
    """Return where the profile of one coordinate has fallen by z²/2: by its error, by a slice, or by walking it."""
    model, system, errors = (
        maximum.model,
        maximum.model.system,
        dict(zip(maximum.free, maximum.errors, strict=True)),
    )
    parabola = maximum.coordinates[index] - z * errors[index], maximum.coordinates[index] + z * errors[index]
    if is_scheme and not maximum.converged:  # The user is warned of that, and no profile would mend it.
        return parabola
    may_trade_off = [i for i in maximum.reported if not is_only_way(system, system.parameters[i])]
    if all(errors[i] < _LOOSE for i in may_trade_off):
        slope = model.scales.slopes(maximum.coordinates)[index]
        relative_error = errors[index] * slope / (abs(model.theta[index]) + 1e-300)
        counts_jumps = is_scheme or leaves_lone_states(system, system.parameters[index])
        if relative_error < (_PARABOLIC_COUNT if counts_jumps else _PARABOLIC):
            return parabola
        if system.n_levels > 2 and index not in may_trade_off:
            return _ends_of_slice(objective, maximum, index, z)
    return profile_end(objective, maximum, index, -z), profile_end(objective, maximum, index, z)


def _ends_of_slice(objective: Objective, maximum: ModelMaximum, index: int, z: float) -> tuple[float, float]:
    """Find the ends for one of many rates between levels, which may well be zero, in one pass over the data.

    A slice changes that rate with all else held. Its fall in log-likelihood is then scaled down by as much as holding
    the rest shrinks the variance.
    """
    model, place = maximum.model, int(np.searchsorted(maximum.free, index))
    rate, level = model.theta[index], levels_of(model.system, model.system.parameters[index])[0]
    blocks_at_level = model.occupations[level] * objective.n_blocks
    counting_error = np.sqrt(rate * blocks_at_level + 1) / blocks_at_level
    changes = _SLICE * max(counting_error, rate * min(maximum.errors[place], 1) / 2)
    lower, higher = rate * np.exp(-np.minimum(changes / (rate + 1e-300), 50)), rate + changes

    values = np.tile(model.scales.decode(maximum.coordinates), (2 * len(_SLICE), 1))
    values[:, index] = np.append(lower, higher)
    falls = maximum.log_likelihood - objective.log_likelihoods(model.scales.encode(values))[0]
    falls /= maximum.covariance[place, place] * maximum.information[place, place]

    def end(rates: np.ndarray, own_falls: np.ndarray, if_never_reached: float | None) -> float:
        distances = np.maximum.accumulate(np.sqrt(2 * np.maximum(own_falls, 0)))
        return float(np.interp(z, np.append(0, distances), np.append(rate, rates), right=if_never_reached))

    falls_below, falls_above = np.split(falls, 2)
    values[:2, index] = end(lower, falls_below, model.scales.low[index]), end(higher, falls_above, None)
    low, high = model.scales.encode(values[:2])[:, index]
    return low, high
