"""Missing, clipped and counted samples are checked against a textbook forward pass for a level seen at instants."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import expm
from scipy.stats import binom, multivariate_normal, norm, poisson

from qdot_lightning.likelihood.branches import chain
from qdot_lightning.likelihood.counts import Counter
from qdot_lightning.likelihood.observed import Observed
from qdot_lightning.likelihood.recursion import Recursion
from qdot_lightning.likelihood.smoothing import Filtered
from qdot_lightning.likelihood.state_space import state_space
from qdot_lightning.physics.detector import Detector
from qdot_lightning.physics.presets import load_system

N, SIGMA, LEVELS = 200, 0.4, np.array([0.2, 1.2])
RNG = np.random.default_rng(0)
VALUES = (LEVELS[np.arange(N) // 13 % 2] + RNG.normal(0, SIGMA, N)).astype(np.float32)
DOT = chain(load_system("telegraph").equation, np.array([0.05, 0.1]))
STEP = expm(np.array([[-0.05, 0.05], [0.1, -0.1]]))


def form(levels=LEVELS, branches=DOT.branches, instant=True, **keys):
    keys = {"shot_noise": False, "levels_na": list(levels), "amplifier_noise_na": SIGMA} | keys
    return state_space(Detector.from_config(keys).middle(), branches, 1.0, instant=instant)


def ours(observed, space=None):
    return Recursion(DOT, space or form()).advance(observed)[0, 0]


def textbook(densities, state=(2 / 3, 1 / 3)):
    total = 0.0
    for density in densities:
        state = state @ STEP * density
        total, state = total + np.log(state.sum()), state / state.sum()
    return total


def gaussian(values, sigmas=SIGMA):
    return norm.pdf(values[:, None], LEVELS, np.reshape(sigmas, (-1, 1)))


def test_a_missing_sample_is_summed_over():
    values = np.where(RNG.random(N) < 0.3, np.nan, VALUES)
    assert ours(Observed(values)) == pytest.approx(textbook(np.nan_to_num(gaussian(values), nan=1)), abs=1e-3)


def test_correlated_noise_is_carried_across_a_gap():
    kept, lags = np.arange(N) % 7 < 4, np.abs(np.subtract.outer(np.arange(N), np.arange(N)))
    covariance = (SIGMA**2 * np.eye(N) + 0.25 * np.exp(-lags / 5))[np.ix_(kept, kept)]
    space = form((0.7, 0.7 + 1e-9), drift_na=0.5, drift_time_us=5)
    expected = multivariate_normal(np.full(kept.sum(), 0.7), covariance).logpdf(VALUES[kept])
    assert ours(Observed(np.where(kept, VALUES, np.nan)), space) == pytest.approx(expected, abs=1e-2)


def test_a_clipped_sample_counts_with_the_probability_of_lying_beyond_its_rail():
    values = np.clip(VALUES, 0.25, 1.0)
    sides = (values == 1).astype(np.int8) - (values == 0.25)
    beyond = norm.cdf(sides[:, None] * (LEVELS - values[:, None]) / SIGMA)
    expected = textbook(np.where(sides[:, None], beyond, gaussian(values)))
    assert ours(Observed(values, sides=sides)) == pytest.approx(expected, abs=0.02)


def test_a_sample_may_have_more_noise_than_the_rest():
    spreads = RNG.uniform(1, 4, N).astype(np.float32)
    expected = textbook(gaussian(VALUES, SIGMA * np.sqrt(spreads)))
    assert ours(Observed(VALUES, spreads=spreads)) == pytest.approx(expected, abs=1e-3)


def test_pooled_traces_add_their_log_likelihoods_and_each_has_its_own_origin():
    starts, space = np.isin(np.arange(N), [0, 5, 80]), form(drift_na=0.2, drift_time_us=30)
    pieces = np.split(VALUES, [5, 80])
    assert ours(Observed(VALUES, starts), space) == pytest.approx(sum(ours(piece, space) for piece in pieces))
    origins = Filtered.of(Observed(VALUES, starts), DOT, form()).origins()
    for origin, piece in zip(origins, pieces, strict=True):
        weights = np.exp([textbook(gaussian(piece), start) for start in np.eye(2)]) * (2, 1)
        assert origin == pytest.approx(weights / weights.sum(), abs=1e-4)


@pytest.mark.parametrize("lengths", [(60, 90), (90, 60)], ids=str)
def test_a_shot_with_a_blip_more_than_its_system_can_make_still_has_an_origin(lengths):
    """Either blip makes the other a run of outliers, whose probability lies far below the range of a float."""
    readout = load_system("spin_readout")
    down, up = np.eye(3)[1:]
    dot = chain(readout.equation, np.array([0.05, 0.05, 0.001]), start=(down + up)[None] / 2)
    values = np.repeat([1.0, 0.0, 1.0, 0.0, 1.0], [10, lengths[0], 150, lengths[1], 10])
    space = form((0, 1), dot.branches, amplifier_noise_na=0.1)
    passed = Filtered.of(Observed(values.astype(np.float32), np.arange(len(values)) == 0), dot, space)
    assert passed.origins()[0] == pytest.approx(up, abs=1e-6)
    assert np.isfinite(passed.probabilities()).all()


@pytest.mark.parametrize("binary", [False, True])
def test_counts_have_their_own_probabilities_also_while_the_level_changes(binary):
    def mass(total, mean):
        return binom.pmf(total, 6, mean) if binary else poisson.pmf(total, 6 * mean)

    means, totals = np.array([[0.05, 0.8]]), RNG.integers(0, 7, N)
    observed = Observed((totals / 6).astype(np.float32), trials=np.full(N, 6, np.int32))
    space = form()._replace(counter=Counter(binary, means, instant=True))
    assert ours(observed, space) == pytest.approx(textbook(mass(totals[:, None], means)), abs=0.01)
    masses = Counter(binary, means).masses(np.array([2]), np.array([6]), DOT.branches)[0, 0]
    assert masses[DOT.branches.moves] == pytest.approx(quad(lambda f: mass(2, 0.05 + 0.75 * f), 0, 1)[0])


def test_a_detour_has_the_weight_and_the_moments_of_two_jumps_in_one_sample():
    rates = np.array([0.03, 0.02, 0.01, 0.04, 0.001, 0.02])
    dot = chain(load_system("double_dot").equation, rates, detours=True)
    [branch] = np.flatnonzero((np.transpose(dot.branches.levels) == (1, 2, 0)).all(axis=1))
    assert dot.transfers[0, branch, 0, 0] == pytest.approx(0.02 * 0.01 / 2, rel=0.06)
    space = form((0, 1, 3), dot.branches, instant=False)
    means = RNG.dirichlet(np.ones(3), 10**5) @ (0, 1, 3)
    assert space.mean[0, branch, 0] == pytest.approx(means.mean(), rel=0.01)
    assert space.covariance[0, branch, 0, 0] == pytest.approx(means.var() + SIGMA**2, rel=0.01)
