from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import multivariate_normal, norm

from qdot_lightning.fit.model.decode import decode
from qdot_lightning.fit.model.likelihood import (
    chain_and_state_space,
    changes_of_dot,
    log_likelihood,
    log_likelihoods,
    objective_of,
)
from qdot_lightning.fit.model.maximum import fit_model
from qdot_lightning.fit.model.model import Model
from qdot_lightning.fit.model.optimise import FINAL
from qdot_lightning.fit.model.rate_matrices import all_joined, rate_matrix
from qdot_lightning.likelihood.observed import Observed
from qdot_lightning.likelihood.recursion import Recursion
from qdot_lightning.physics.presets import load_system
from qdot_lightning.physics.threads import thread_map
from qdot_lightning.progress import THREADS, setting

DRIVEN, TELEGRAPH = load_system("driven"), load_system("telegraph")
PLAIN = {"baseline": 0.2, "level_offsets": 1.0, "white_variance": 0.2}
RATES = {"driven": (0.3, 0.1, 0.05), "telegraph": (0.05, 0.1)}
BLOCKS = (0.2 + np.arange(300) // 17 % 2 + np.random.default_rng(0).normal(0, 0.45, 300)).astype(np.float32)


def plain(system, instant=True):
    return replace(Model.of(system, PLAIN | {"theta": RATES[system.name]}), instant=instant)


def hidden_markov(model):
    """Run the textbook forward pass for a charge that is sampled at instants, for its likelihood and its states."""
    equation = model.system.equation
    transition = expm(equation.generator(model.theta)[0])
    state, trace = np.linalg.matrix_power(transition, 2000)[:, 0], equation.trace
    levels = 0.2 + (np.arange(len(state)) > 0)
    total, states = 0.0, []
    for block in BLOCKS:
        state = norm.pdf(block, levels, np.sqrt(0.2)) * (transition @ state)
        total += np.log(state @ trace)
        state = state / (state @ trace)
        states.append(state)
    return total, np.array(states), transition


@pytest.mark.parametrize("system", [TELEGRAPH, DRIVEN], ids=lambda system: system.name)
def test_in_white_noise_the_filter_is_the_hidden_markov_forward_pass(system):
    model = plain(system)
    assert log_likelihood(BLOCKS, model) == pytest.approx(hidden_markov(model)[0], abs=0.02)


def test_the_decoded_charge_is_that_of_the_forward_backward_algorithm():
    model = plain(TELEGRAPH)
    _, states, transition = hidden_markov(model)
    for index in range(len(states) - 2, -1, -1):
        states[index] *= transition.T @ (states[index + 1] / (transition @ states[index]))
    assert np.array_equal(decode(Observed(BLOCKS), model).level, states[:, 1] > 0.5)


def test_with_no_step_the_filter_gives_the_exact_gaussian_likelihood():
    noise = {"response_delay": 2.0, "sensor_noise_ratio": 3.0, "drift_variance": 1e-3}
    noise |= {"correlated_variance": 0.1, "correlation_time": 7.0}
    values = PLAIN | noise | {"level_offsets": 0.0, "theta": RATES["telegraph"]}
    model = Model.of(
        TELEGRAPH, values, frozenset({"response", "correlated_noise", "drift"}), block_samples=16
    )
    n, fine, past = 60, 16, 30
    times = np.arange(n)
    # White noise through the pole sample by sample, then averaged over each block. Its mean delay is 2 blocks.
    delays, kept = np.subtract.outer(np.arange(n * fine), np.arange(-past * fine, n * fine)), 32 / 33
    sensor = np.where(delays >= 0, (1 - kept) * kept ** np.abs(delays), 0).reshape(n, fine, -1).mean(axis=1)
    covariance = 0.05 * np.eye(n) + 0.15 * fine * sensor @ sensor.T
    covariance += 0.1 * np.exp(-np.abs(np.subtract.outer(times, times)) / 7)
    covariance += 1e-3 * (100 + np.minimum.outer(times, times))
    blocks = np.random.default_rng(1).multivariate_normal(np.full(n, 0.2), covariance).astype(np.float32)
    expected = multivariate_normal(np.full(n, 0.2), covariance).logpdf(blocks)
    assert log_likelihood(blocks, model) == pytest.approx(expected, abs=0.01)


def test_a_model_has_the_same_likelihood_in_any_lane_and_any_number_of_segments():
    model = plain(DRIVEN, instant=False)
    rows = np.tile(model.coordinates, (21, 1))
    rows[:, 0] += np.linspace(-1, 1, 21)
    alone = [log_likelihood(BLOCKS, model.at(row)) for row in rows]
    assert objective_of(BLOCKS, model).log_likelihoods(rows, segments=7).sum(axis=0) == pytest.approx(
        alone, abs=1e-8
    )


def test_the_survival_of_driven_dwells_follows_the_closed_form_waiting_time():
    model = plain(DRIVEN)
    times = np.linspace(0, 80, 4001)
    kappa = np.sqrt(0.3**2 / 4 - 0.1**2 / 16)
    density = 0.1 * 0.3**2 / (4 * kappa**2) * np.sin(kappa * times) ** 2 * np.exp(-0.1 * times / 2)
    assert -np.gradient(model.survival(1, times), times) == pytest.approx(density, abs=1e-5)


def four_levels(**changes):
    rng = np.random.default_rng(0)
    blocks = Observed.of(
        np.cumsum(rng.choice(4, 50_000, p=[0.85, 0.09, 0.02, 0.04])) % 4 + rng.normal(0, 0.2, 50_000)
    )
    values = {
        "theta": 0.05,
        "baseline": 0,
        "level_offsets": (1, 2, 3),
        "white_variance": 0.04,
        "drift_variance": 1e-6,
    }
    return blocks, replace(Model.of(rate_matrix(all_joined(4)), values, frozenset({"drift"})), **changes)


@pytest.mark.parametrize("instant", [False, True])
def test_the_backward_pass_gives_the_slopes_and_the_errors_that_finite_differences_do(instant):
    blocks, model = four_levels(instant=instant)
    found = fit_model(blocks, model.changed(theta=0.04), FINAL.at_most(2))
    rows = found.coordinates + 1e-6 * np.vstack(
        [np.zeros(len(found.coordinates)), np.eye(len(found.coordinates))[found.free]]
    )
    parts = Recursion(*chain_and_state_space(found.model, rows)).advance(blocks, len(found.scores))
    plain = replace(found, scores=(parts[:, 1:] - parts[:, :1]) / 1e-6)
    assert found.log_likelihood == pytest.approx(parts[:, 0].sum(), abs=1e-6)
    assert (found.scores - plain.scores).sum(axis=0) * found.errors == pytest.approx(0, abs=0.1)
    assert found.errors == pytest.approx(plain.errors, rel=0.06)


def test_shared_densities_give_what_another_rate_gains():
    blocks, model = four_levels()
    rows = model.coordinates + np.outer([-0.3, 0.1, 0.5], np.arange(len(model.coordinates)) == 2)
    exact = log_likelihoods(blocks, model, rows) - log_likelihood(blocks, model)
    assert changes_of_dot(blocks, model, rows) == pytest.approx(exact, rel=0.01, abs=0.05)


def test_threads_share_a_long_fit_and_change_no_digit(monkeypatch):
    blocks, model = four_levels()
    alone, asked = fit_model(blocks, model, FINAL.at_most(1)), []

    def spy(work, items, threads):
        asked.append(min(threads, len(items)))
        return thread_map(work, items, threads)

    monkeypatch.setattr("qdot_lightning.likelihood.recursion.thread_map", spy)
    with setting(THREADS, 2):
        shared = fit_model(blocks, model, FINAL.at_most(1))
    assert 2 in asked
    assert np.array_equal(alone.coordinates, shared.coordinates)
