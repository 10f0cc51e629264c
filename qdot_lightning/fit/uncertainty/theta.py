"""The interval of each of the system's parameters is found in the quickest way that will do for it."""

import numpy as np

from qdot_lightning.fit.dynamics.choice import Choice
from qdot_lightning.fit.model.likelihood import changes_of_dot, objective_of
from qdot_lightning.fit.model.maximum import ModelMaximum
from qdot_lightning.fit.model.model import Model
from qdot_lightning.fit.model.optimise import Maximum
from qdot_lightning.fit.model.rate_matrices import is_only_way, leaves_lone_states, levels_of
from qdot_lightning.fit.uncertainty.omega import credible_ends
from qdot_lightning.fit.uncertainty.profile import profile_ends, spanning
from qdot_lightning.likelihood.observed import Observed
from qdot_lightning.results import Z_95

# With a smaller relative error than this, a log-likelihood is as good as a parabola. That comes soon for a rate that
# only counts jumps, and late for others, which may trade off against each other along a curve.
_PARABOLIC_COUNT, _PARABOLIC = 0.25, 0.03
_LOOSE = 1.0  # One parameter with a larger error in its coordinate may bend the profile of any other.
# The likelihood's approximations bias a rate by this share of the resolution over the shortest mean dwell, as seen in
# simulations. That outweighs chance only beyond some thousands of cycles.
_BIAS = 0.05
_ENERGY_BIAS = 0.3  # They bias a term of the Hamiltonian by this share of that.
# A *slice* changes one rate and holds all else. It tries changes of so many standard errors, either way.
_SLICE = np.geomspace(0.05, 12, 8)


def contenders(choice: Choice) -> list[ModelMaximum]:
    """Return the solution's maximum, and the rivals that fit nearly as well."""
    best = choice.solution.maximum
    return [each for each in (best, *choice.rivals) if fits_nearly_as_well(each, best)]


def fits_nearly_as_well(rival: Maximum, best: Maximum) -> bool:
    """Return whether the rival lies within the 95% region of the best maximum."""
    return rival.log_likelihood > best.log_likelihood - Z_95**2 / 2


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
    # If the posterior of Ω and γ↑ is sampled on the solution's own blocks, those two need no profile.
    is_sampled = drive and len(drive.telegraph.blocks) == len(choice.blocks) and not choice.searched
    n_sampled = 2 if is_sampled else 0
    for maximum in contenders(choice):
        z = np.sqrt(Z_95**2 - 2 * (best.log_likelihood - maximum.log_likelihood))
        indices = maximum.reported[maximum.reported >= n_sampled]
        own = _ends(choice.blocks, maximum, indices, z, choice.is_scheme)
        ends[:, indices] = spanning(ends[:, indices], own[:, indices])
    known = _known_ends(choice).T
    ends[:, : known.shape[1]] = spanning(ends[:, : known.shape[1]], known)

    is_energy = np.arange(count) < len(model.system.hamiltonian)
    biases = relative_bias(model) * np.where(is_energy, _ENERGY_BIAS, 1)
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
    factors = np.abs([coupling["factor"], tunnelling["factor"]])
    factors = factors * drive.telegraph.block_samples / model.block_samples
    values = np.tile(model.scales.decode(model.coordinates), (2, 1))
    values[:, :2] = np.exp(credible_ends(drive).T) / factors
    return model.scales.encode(values)[:, :2].T


def _ends(
    blocks: Observed, maximum: ModelMaximum, indices: np.ndarray, z: float, is_scheme: bool
) -> np.ndarray:
    """Return where each profile has fallen by z²/2, as (2, coordinates): by its error, by a slice, or by walking it."""
    model, system = maximum.model, maximum.model.system
    errors = dict(zip(maximum.free, maximum.errors, strict=True))
    slopes = model.scales.slopes(maximum.coordinates)
    may_trade_off = [i for i in maximum.reported if not is_only_way(system, system.parameters[i])]
    is_firm = all(errors[i] < _LOOSE for i in may_trade_off)
    objective, found = objective_of(blocks, model), np.tile(maximum.coordinates, (2, 1))
    sliced, walked = [], []
    for index in indices:
        relative_error = errors[index] * slopes[index] / (abs(model.theta[index]) + 1e-300)
        counts_jumps = is_scheme or leaves_lone_states(system, system.parameters[index])
        is_parabolic = is_firm and relative_error < (_PARABOLIC_COUNT if counts_jumps else _PARABOLIC)
        # The user is warned of a scheme that has not converged, and no profile would mend it.
        if is_parabolic or (is_scheme and not maximum.converged):
            middle, reach = maximum.coordinates[index], z * errors[index]
            found[:, index] = middle - reach, middle + reach
        elif (is_firm or is_scheme) and system.n_levels > 2 and index not in may_trade_off:
            sliced.append(index)
        else:
            walked.append(profile_ends(objective, maximum, index, z))
    if sliced:
        slices = [_slice(maximum, index, len(blocks)) for index in sliced]
        falls = np.split(-changes_of_dot(blocks, model, model.scales.encode(np.vstack(slices))), len(sliced))
        for index, values, own_falls in zip(sliced, slices, falls, strict=True):
            found[:, index] = _ends_of_slice(maximum, index, values, own_falls, z)
    return spanning(found, *walked)


def _slice(maximum: ModelMaximum, index: int, n_blocks: int) -> np.ndarray:
    """Return rows of values in which one of many rates between levels, which may well be zero, falls and then rises."""
    model, place = maximum.model, int(np.searchsorted(maximum.free, index))
    rate, level = model.theta[index], levels_of(model.system, model.system.parameters[index])[0]
    blocks_at_level = model.occupations[level] * n_blocks
    counting_error = np.sqrt(rate * blocks_at_level + 1) / blocks_at_level
    changes = _SLICE * max(counting_error, rate * min(maximum.errors[place], 1) / 2)
    values = np.tile(model.scales.decode(maximum.coordinates), (2 * len(_SLICE), 1))
    values[:, index] = np.append(rate * np.exp(-np.minimum(changes / (rate + 1e-300), 50)), rate + changes)
    return values


def _ends_of_slice(
    maximum: ModelMaximum, index: int, values: np.ndarray, falls: np.ndarray, z: float
) -> tuple[float, float]:
    """Find the ends from the `falls` of a slice, scaled down by as much as holding all else shrinks the variance."""
    model, place = maximum.model, int(np.searchsorted(maximum.free, index))
    falls = falls / (maximum.covariance[place, place] * maximum.information[place, place])
    ends = values[:2].copy()
    for side, if_never_reached in enumerate((model.scales.low[index], None)):
        rates, own_falls = np.split(values[:, index], 2)[side], np.split(falls, 2)[side]
        distances = np.maximum.accumulate(np.sqrt(2 * np.maximum(own_falls, 0)))
        distances, rates = np.append(0, distances), np.append(model.theta[index], rates)
        ends[side, index] = np.interp(z, distances, rates, right=if_never_reached)
    low, high = model.scales.encode(ends)[:, index]
    return low, high
