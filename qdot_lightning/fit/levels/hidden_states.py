"""Hidden states share a level, and make its dwell times a mixture of exponentials.

They are added in the form of a scheme, with a gateway and traps, which model/rate_matrices.py describes.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qdot_lightning.fit.model.compare import compare
from qdot_lightning.fit.model.maximum import ModelMaximum, fit_model
from qdot_lightning.fit.model.model import Model
from qdot_lightning.fit.model.needed_parts import NOISE_FITS, leftover_correlation
from qdot_lightning.fit.model.optimise import CLOSE
from qdot_lightning.fit.model.rate_matrices import STATE_LETTERS, scheme, state_counts
from qdot_lightning.fit.model.trial import TrialFit
from qdot_lightning.likelihood.observed import Observed
from qdot_lightning.physics.systems import MAX_STATES

_MOST_LEVELS = 4  # With more levels than this, a search for hidden states would take minutes.
_ENOUGH_JUMPS = 6000  # The choice is made on about so many jumps, since more would only cost time.
_FEWEST_DWELLS = 8  # It takes so many dwells to fit two exponentials.
_FEWEST_CYCLES = 3  # In pooled traces with fewer cycles each, a hidden state looks like shots that differ.
_PROMISING = 3.0  # A state is tried if a further exponential gains this log-likelihood on the decoded dwells,
_PROMISING_PER_DWELL = 0.005  # and this much for each dwell, which is half of what the state must gain.
_PLAIN = 15.0  # With this gain, the dwells are beyond doubt not those of the present states.
_BLURRED = 0.35  # If a gateway is left at a higher rate than this, in 1/block, the blocks are made finer.
_UNSEEN = 0.8  # If that rate times the resolution is above this even so, the state is given up.
_VISIBLE = 2.0  # Averaged over a mean stay at the gateway, the step must be so many times the noise.
_BINS = 48  # The dwells are put in so many bins by their length,
_ROUNDS = 60  # and their mixture is fitted in so many rounds of expectation-maximisation.


class _Mixture(NamedTuple):
    """A mixture of exponentials has the density Σ weight · rate · exp(−rate · t)."""

    weights: np.ndarray
    rates: np.ndarray
    log_likelihood: float


class _FurtherState(NamedTuple):
    """A proposal is a `start` for the fit with one more state at `level`, and the `gain` that the dwells promise."""

    gain: float
    level: int
    start: Model


def too_short_for_states(trial: TrialFit) -> bool:
    """Return whether the traces are pooled, and each too short to show hidden states."""
    return len(trial.decoding.jumps) < 2 * _FEWEST_CYCLES * trial.blocks.starts.sum()


def with_hidden_states(given: TrialFit) -> TrialFit:
    """Add one state after another to a rate matrix with all its levels joined, while the evidence pays for it."""
    if given.model.system.n_levels > _MOST_LEVELS or too_short_for_states(given):
        return given
    if given.decoding.share_off_levels(given.model):
        return given  # A level that the fit lacks would pass for a hidden state.
    trial = given
    if len(jumps := given.decoding.jumps) > 2 * _ENOUGH_JUMPS and asks_for_more_states(given):
        blocks = given.blocks[: jumps[_ENOUGH_JUMPS]]
        trial = TrialFit(given.signal, _fit_dot(blocks, given.model), blocks)
    while len(trial.model.system.states) < MAX_STATES and (better := _with_one_more_state(trial)):
        trial = better
    return given if trial.model.system is given.model.system else trial


def log_likelihood_with_states(trial: TrialFit) -> float:
    """Return the log-likelihood that hidden states reach on the trial fit's own blocks."""
    found = with_hidden_states(trial)
    return (found if found.blocks is trial.blocks else trial.adopting(found)).log_likelihood


def asks_for_more_states(trial: TrialFit) -> bool:
    """Return whether the dwells of some level plainly need one more state."""
    return any(proposal.gain > _PLAIN for proposal in _proposals(trial))


def _with_one_more_state(trial: TrialFit) -> TrialFit | None:
    proposals = sorted(_proposals(trial), key=lambda proposal: -proposal.gain)
    return next(filter(None, (_fit_if_it_pays(trial, proposal) for proposal in proposals)), None)


def _proposals(trial: TrialFit) -> list[_FurtherState]:
    return list(filter(None, (_proposal(trial, level) for level in range(trial.model.system.n_levels))))


def _proposal(trial: TrialFit, level: int) -> _FurtherState | None:
    """Fit the level's decoded dwells with one more exponential, and propose a state if that gains enough."""
    count, shortest = state_counts(trial.model.system)[level], trial.model.resolution
    whole, cut = (dwells[level] - shortest for dwells in (trial.decoding.dwells, trial.decoding.cut_dwells))
    whole, cut = whole[whole > 0], cut[cut > 0]
    if count == len(STATE_LETTERS) or len(whole) < _FEWEST_DWELLS:
        return None
    now, more = (_fit_mixture(whole, cut, n, 1 / shortest) for n in (count, count + 1))
    gain = more.log_likelihood - now.log_likelihood
    if gain < max(_PROMISING, _PROMISING_PER_DWELL * len(whole)):
        return None
    # This puts back the dwells that were too short to use.
    weights = more.weights * np.exp(more.rates * shortest)
    return _FurtherState(gain, level, _with_dwells(trial.model, level, weights / weights.sum(), more.rates))


def _fit_if_it_pays(present: TrialFit, proposal: _FurtherState) -> TrialFit | None:
    """Fit a proposal, and return it if the state pays its price and the detector resolves the stays at its gateway."""
    start, level = proposal.start, proposal.level
    dot_only = _fit_dot(present.blocks, start)
    n_dwells = len(present.decoding.dwells[level])
    if not compare("hidden state", dot_only.log_likelihood, present.log_likelihood, dwells=n_dwells).accepted:
        return None
    trial = present.refitted(replace(dot_only.model, held=()), CLOSE.at_most(5))
    if trial.block_samples > 1 and (rate := _gateway_rate(trial.model, level)) > _BLURRED:
        n_samples = len(trial.blocks) * trial.block_samples
        finer = trial.in_blocks_of(trial.block_samples * _BLURRED / rate / 2, min_samples=n_samples)
        if leftover_correlation(finer.blocks, finer.model) < NOISE_FITS:
            trial = finer
    model, rate = trial.model, _gateway_rate(trial.model, level)
    is_visible = model.step > _VISIBLE * np.sqrt(model.detector["white_variance"] * rate)
    return trial if is_visible and rate * model.resolution < _UNSEEN else None


def _fit_dot(blocks: Observed, model: Model) -> ModelMaximum:
    """Fit the dot behind a detector that is held."""
    detector = np.setdiff1d(model.free, model.indices("theta", "start_odds"))
    return fit_model(blocks, model, CLOSE.at_most(15), hold=detector)


def _gateway_rate(model: Model, level: int) -> float:
    """Return the rate at which the level's gateway is left for other levels, in 1/block."""
    n_others = model.system.n_levels - 1
    return float(model.theta[level * n_others : (level + 1) * n_others].sum())


def _fit_mixture(whole: np.ndarray, cut: np.ndarray, count: int, fastest: float) -> _Mixture:
    """Fit `count` exponentials, from three starts at once. The `cut` dwells are only known to have lasted longer."""
    times = np.append(whole, cut)
    edges = np.geomspace(times.min(), times.max() + 1e-9, _BINS)
    # Odd groups hold whole dwells.
    group = 2 * np.searchsorted(edges, times) + (np.arange(len(times)) < len(whole))
    sizes = np.bincount(group)
    used = np.flatnonzero(sizes)
    sizes, times, ended = sizes[used], np.bincount(group, times)[used] / sizes[used], used % 2
    shortest = np.quantile(whole, [0.15, 0.6, 0.15])
    longest = np.array([times.max(), times.max(), 2 * whole.mean()]) / 2
    rates = 1 / np.geomspace(shortest, longest, count).T[..., None]  # The shape is (starts, count, 1).
    weights = np.full_like(rates, 1 / count)
    for _ in range(_ROUNDS if count > 1 else 2):
        densities = weights * rates**ended * np.exp(-rates * times) + 1e-300
        total = densities.sum(axis=1, keepdims=True)
        shares = densities / total * sizes
        weights = shares.sum(axis=2, keepdims=True) / sizes.sum()
        rates = np.minimum((shares @ ended + 0.01) / (shares @ times + 1e-9), fastest)[..., None]
    log_likelihoods = np.log(total[:, 0]) @ sizes
    best = log_likelihoods.argmax()
    return _Mixture(weights[best, :, 0], rates[best, :, 0], float(log_likelihoods[best]))


def _with_dwells(model: Model, level: int, weights: np.ndarray, rates: np.ndarray) -> Model:
    """Give `level` one more trap, and the rates with which its dwells have the density Σ wλ·exp(−λt).

    That density's Laplace transform is Σ wλ/(s + λ) = a/(s + a + Σ k·s/(s + r)), for a gateway that is left at the rate
    a and traps that are entered at k and left at r. So the r are its zeros, and the k follow from its slopes there.
    """
    rates = rates * (1 + 1e-3 * np.arange(len(rates)))  # No two may be alike.
    flows, counts = weights * rates, list(state_counts(model.system))
    numerator = sum(flow * np.poly(np.delete(rates, i)) for i, flow in enumerate(flows))
    out_of_traps = np.sort(np.roots(numerator).real)[::-1]
    slopes = (flows / ((rates - out_of_traps[:, None]) ** 2 + 1e-30)).sum(axis=1)
    into_traps = flows.sum() / (out_of_traps * slopes)

    # A scheme's θ has the rates between the levels, and then for each level a pair of rates for each of its traps.
    n_others, theta = len(counts) - 1, model.theta.copy()
    theta[level * n_others : (level + 1) * n_others] *= flows.sum() / _gateway_rate(model, level)
    first = len(counts) * n_others + 2 * (sum(counts[:level]) - level)
    after = first + 2 * (counts[level] - 1)
    theta = np.concatenate([theta[:first], np.c_[into_traps, out_of_traps].ravel(), theta[after:]])
    counts[level] += 1
    return model.with_system(scheme(tuple(counts)), theta)
