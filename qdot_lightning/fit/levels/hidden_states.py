"""Hidden states: several that share a level, and make its dwells a mixture of exponentials.

Many schemes give the same dwells, and no trace can tell them apart. The one reported has a gateway, state a,
through which the level is entered and left, and up to two traps, b and c, that are reached only from there.
"""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from qdot_lightning.fit.model.detector_parts import MISFIT, leftover_correlation
from qdot_lightning.fit.model.model import Model, all_joined, skeleton
from qdot_lightning.fit.model.optimise import maximise
from qdot_lightning.fit.model.trial import Pilot, climb
from qdot_lightning.physics.systems import MAX_STATES, System

_LETTERS = "abc"
_ENOUGH_JUMPS = 6000  # to choose by; more would only cost time
_FEWEST_DWELLS = 8  # to fit two exponentials to
_PROMISING = 3.0  # log-likelihood that a further exponential gains on the decoded dwells
_PLAIN = 15.0  # the same, beyond doubt
_FEWEST_CYCLES = 3  # in a pooled trace; in shorter ones, a hidden state looks like shots that differ
_EVIDENCE = 1.0  # that the full model must gain beyond the price of two parameters
_MATTERS = 0.01  # and for each dwell; in a long trace, no real device is without a smaller departure
_BLURRED, _UNSEEN = 0.35, 0.8  # the gateway's rate times the resolution: for finer blocks, and for giving up
_VISIBLE = 2.0  # the step over the noise, in a mean stay at the gateway
_BINS, _ROUNDS = 48, 60  # of the dwells by length, and of expectation-maximisation


class _Mixture(NamedTuple):
    weights: np.ndarray
    rates: np.ndarray
    log_likelihood: float


@lru_cache(maxsize=64)
def scheme(counts: tuple[int, ...]) -> System:
    """So many states at each level. The rates between the levels come first, as in the skeleton."""
    plain = skeleton(all_joined(len(counts)))
    if max(counts) == 1:
        return plain
    names = [[f"{level}{letter * (n > 1)}" for letter in _LETTERS[:n]] for level, n in enumerate(counts)]
    pairs = [(names[i][0], names[j][0]) for i, j in np.argwhere(all_joined(len(counts)))]
    for gateway, *traps in names:
        pairs += [pair for trap in traps for pair in ((gateway, trap), (trap, gateway))]
    return System(
        name=plain.name,
        states={name: level for level, own in enumerate(names) for name in own},
        jumps={f"rate_{a}_{b}": {"from": a, "to": b} for a, b in pairs},
    )


def state_counts(system: System) -> tuple[int, ...]:
    return tuple(np.bincount(list(system.states.values())).tolist())


def is_scheme(system: System) -> bool:
    counts = state_counts(system)
    return max(counts) <= len(_LETTERS) and system == scheme(counts)


def too_short_for_states(pilot: Pilot) -> bool:
    return len(pilot.decoding.jumps) < 2 * _FEWEST_CYCLES * pilot.blocks.starts.sum()


def with_hidden_states(pilot: Pilot) -> Pilot:
    """From a skeleton with all its levels joined, add one state after another while the evidence pays for it."""
    # A level that the fit lacks would pass for a hidden state.
    if too_short_for_states(pilot) or pilot.decoding.stray(pilot.model):
        return pilot
    given = pilot
    if len(jumps := pilot.decoding.jumps) > 2 * _ENOUGH_JUMPS and unexplained_levels(pilot):
        blocks = pilot.blocks[: jumps[_ENOUGH_JUMPS]]
        pilot = Pilot(pilot.signal, blocks, maximise(blocks, pilot.model, tolerance=0.1))
    while len(pilot.model.system.states) < MAX_STATES:
        offers = [_offer(pilot, level) for level in range(pilot.model.system.n_levels)]
        for _, level, start in sorted(filter(None, offers), key=lambda offer: -offer[0]):
            if better := _tried(pilot, level, start):
                pilot = better
                break
        else:
            break
    return given if pilot.model.system is given.model.system else pilot


def with_states_height(pilot: Pilot) -> float:
    """The log-likelihood that hidden states reach on the pilot's own blocks."""
    found = with_hidden_states(pilot)
    return (found if found.blocks is pilot.blocks else pilot.adopting(found)).optimum.log_likelihood


def unexplained_levels(pilot: Pilot) -> list[int]:
    """Those whose dwells ask for one more state."""
    offers = (_offer(pilot, level) for level in range(pilot.model.system.n_levels))
    return [level for gain, level, _ in filter(None, offers) if gain > _PLAIN]


def _offer(pilot: Pilot, level: int) -> tuple[float, int, Model] | None:
    """What one more state at `level` promises, and a start for it."""
    count, shortest = state_counts(pilot.model.system)[level], pilot.model.resolution
    whole, cut = (dwells[level] - shortest for dwells in (pilot.decoding.dwells, pilot.decoding.cut_dwells))
    whole, cut = whole[whole > 0], cut[cut > 0]
    if count == len(_LETTERS) or len(whole) < _FEWEST_DWELLS:
        return None
    now, more = (_mixture(whole, cut, n, 1 / shortest) for n in (count, count + 1))
    if (gain := more.log_likelihood - now.log_likelihood) < max(_PROMISING, _MATTERS / 2 * len(whole)):
        return None
    weights = more.weights * np.exp(more.rates * shortest)  # with the dwells that were too short to use
    return gain, level, _rebuilt(pilot.model, level, weights / weights.sum(), more.rates)


def _tried(pilot: Pilot, level: int, start: Model) -> Pilot | None:
    detector = np.setdiff1d(start.free, [*start.indices("rates"), *start.indices("odds")])
    trial = replace(pilot, optimum=maximise(pilot.blocks, start, hold=detector, tolerance=0.1, max_steps=15))
    n_dwells = len(pilot.decoding.dwells[level])
    gain = trial.optimum.log_likelihood - pilot.optimum.log_likelihood
    if not gain > max(_EVIDENCE + np.log(n_dwells), _MATTERS * n_dwells):
        return None
    trial = replace(
        pilot, optimum=climb(pilot.blocks, replace(trial.model, held=()), tolerance=0.1, max_steps=5)
    )
    if trial.average > 1 and (fastest := _gateway_rate(trial.model, level)) > _BLURRED:
        finer = trial.reblocked(
            trial.average * _BLURRED / fastest / 2, length=len(trial.blocks) * trial.average
        )
        if leftover_correlation(finer.blocks, finer.model) < MISFIT / 2:
            trial = finer
    model, fastest = trial.model, _gateway_rate(trial.model, level)
    visible = model.step > _VISIBLE * np.sqrt(model.values["noise"] * fastest)
    return trial if visible and fastest * model.resolution < _UNSEEN else None


def _gateway_rate(model: Model, level: int) -> float:
    others = model.system.n_levels - 1
    return float(model.rates[level * others : (level + 1) * others].sum())


def _mixture(whole: np.ndarray, cut: np.ndarray, count: int, fastest: float) -> _Mixture:
    """So many exponentials by expectation-maximisation, the best from several starts. `cut` dwells lasted longer."""
    times = np.append(whole, cut)
    edges = np.geomspace(times.min(), times.max() + 1e-9, _BINS)
    group = 2 * np.searchsorted(edges, times) + (np.arange(len(times)) < len(whole))
    sizes = np.bincount(group)
    used = np.flatnonzero(sizes)
    sizes, times, ended = sizes[used], np.bincount(group, times)[used] / sizes[used], used % 2
    shortest = np.quantile(whole, [0.15, 0.6, 0.15])
    longest = np.array([times.max(), times.max(), 2 * whole.mean()]) / 2
    rates = 1 / np.geomspace(shortest, longest, count).T[..., None]  # (starts, count, 1)
    weights = np.full_like(rates, 1 / count)
    for _ in range(_ROUNDS if count > 1 else 2):
        parts = weights * rates**ended * np.exp(-rates * times) + 1e-300
        total = parts.sum(axis=1, keepdims=True)
        shares = parts / total * sizes
        weights = shares.sum(axis=2, keepdims=True) / sizes.sum()
        rates = np.minimum((shares @ ended + 0.01) / (shares @ times + 1e-9), fastest)[..., None]
    heights = np.log(total[:, 0]) @ sizes
    best = heights.argmax()
    return _Mixture(weights[best, :, 0], rates[best, :, 0], float(heights[best]))


def _rebuilt(model: Model, level: int, weights: np.ndarray, rates: np.ndarray) -> Model:
    """With the gateway and traps at `level` whose dwells have the density Σ wλ·exp(−λt).

    Its Laplace transform is Σ wλ/(s + λ) = a/(s + a + Σ k·s/(s + r)), for a gateway that is left at the rate a and
    traps that are entered at k and left at r. So the r are its zeros, and the k follow from its slopes there.
    """
    rates = rates * (1 + 1e-3 * np.arange(len(rates)))  # no two alike
    flows, counts = weights * rates, list(state_counts(model.system))
    numerator = sum(flow * np.poly(np.delete(rates, i)) for i, flow in enumerate(flows))
    back = np.sort(np.roots(numerator).real)[::-1]
    into = flows.sum() / (back * (flows / ((rates - back[:, None]) ** 2 + 1e-30)).sum(axis=1))
    others = len(counts) - 1
    theta = model.rates.copy()
    theta[level * others : (level + 1) * others] *= flows.sum() / _gateway_rate(model, level)
    first = len(counts) * others + 2 * (sum(counts[:level]) - level)
    theta = np.concatenate(
        [theta[:first], np.c_[into, back].ravel(), theta[first + 2 * (counts[level] - 1) :]]
    )
    counts[level] += 1
    return model.of_system(scheme(tuple(counts)), theta)
