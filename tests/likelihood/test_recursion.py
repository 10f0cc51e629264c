from itertools import product

import numpy as np
import oracles
import pytest
from scipy import linalg, signal, stats

from qdot_lightning import bayes_filter, simulate
from qdot_lightning.likelihood.branches import chain
from qdot_lightning.likelihood.recursion import Recursion
from qdot_lightning.likelihood.smoothing import Filtered
from qdot_lightning.likelihood.state_space import state_space
from qdot_lightning.physics.presets import load_detector, load_system

TIMES = np.arange(120)
LAGS = np.abs(np.subtract.outer(TIMES, TIMES))


def prepared(system, values, detector):
    system = load_system(system)
    dot = chain(system.equation, np.array([values[name] for name in system.parameters]) * 0.01)
    return dot, state_space(load_detector(detector).middle(), dot.branches, 0.01)


@pytest.mark.parametrize("start", ["steady", {"s0": 0.3, "s1": 0.7}], ids=["steady", "given"])
@pytest.mark.parametrize("seed", range(3))
def test_both_kernels_match_the_density_matrix_of_a_random_system(seed, start):
    system, values = oracles.random_system(seed, start)
    values = {name: value / 3 for name, value in values.items()}  # the error is of order rate · dt
    samples = simulate(system=system, parameters=values, duration_us=12, seed=seed).traces[0]
    expected, populations = oracles.white_noise(samples, system, values, slices=16)
    white = bayes_filter(system=system, grid=values)
    white.update(samples)
    assert white.log_likelihood[0] == pytest.approx(expected, abs=0.15)
    assert white.populations == pytest.approx(populations, abs=5e-3)
    # The general kernel takes a bin with a jump in it for a Gaussian, which it is not quite.
    assert Recursion(*prepared(system, values, "markovian")).advance(samples)[0, 0] == pytest.approx(
        expected, abs=1.0
    )


def filtered_noise(weights):
    return linalg.toeplitz(np.correlate(np.pad(weights, (0, len(TIMES))), weights)[: len(TIMES)])


@pytest.mark.parametrize(
    ("keys", "covariance"),
    [
        ({"drift_na": 0.5, "drift_time_us": 0.3}, 0.25 * np.exp(-LAGS / 30)),
        ({"hum_na": 2, "hum_hz": 5e6}, 2 * np.sinc(0.05) ** 2 * np.cos(2 * np.pi * 0.05 * LAGS)),
        ({"digitiser_step_na": 0.6}, 0.03 * (LAGS == 0)),
        ({"response": "one_pole", "sensor_noise_na": 1}, np.tanh(0.05) * np.exp(-LAGS / 10)),
        (
            {"response": "measured", "impulse_response": [2, 5, 3], "sensor_noise_na": 1},
            filtered_noise(np.array([0.2, 0.5, 0.3])),
        ),
        (
            {"correlated_noise_na": 1, "correlated_noise_ar": [1.2, -0.6]},
            (both := filtered_noise(signal.lfilter([1], [1, -1.2, 0.6], signal.unit_impulse(200))))
            / both[0, 0],
        ),
    ],
    ids=["drift", "hum", "digitiser", "one pole", "measured", "autoregressive"],
)
def test_with_the_dot_at_rest_each_part_has_its_exact_gaussian_likelihood(keys, covariance):
    resting = {"states": {"a": 0, "b": 1}, "jumps": {"rate": {"from": "a", "to": "b"}}, "start": {"a": 1}}
    exact = stats.multivariate_normal(np.full(len(TIMES), 5.0), covariance + 0.04 * np.eye(len(TIMES)))
    samples = exact.rvs(random_state=0)
    dot, form = prepared(resting, {"rate": 1e-9}, {"shot_noise": False, "amplifier_noise_na": 0.2} | keys)
    assert Recursion(dot, form).advance(samples)[0, 0] == pytest.approx(exact.logpdf(samples), abs=2e-3)


def test_the_backward_pass_is_the_sum_over_all_paths_of_a_system_with_hidden_states():
    values = {"gamma_in": 40, "gamma_out": 60, "gamma_block": 30, "gamma_unblock": 10}
    dot, form = prepared("blockade", values, {"shot_noise": False, "sensor_noise_na": 0.5})
    samples, n_branches = np.array([4.2, 4.9, 4.4, 3.8]), len(dot.branches.source)
    densities = stats.norm.pdf(samples[:, None], form.mean[0, :, 0], np.sqrt(form.covariance[0, :, 0, 0]))
    matrices = np.zeros((n_branches, 3, 3))
    for matrix, transfer, source, target in zip(
        matrices, dot.transfers[0], *dot.branches.levels[:2], strict=True
    ):
        matrix[target : 1 + 2 * target, source : 1 + 2 * source] = transfer[: 1 + target, : 1 + source]
    weights = np.zeros((n_branches,) * len(samples))
    for path in product(range(n_branches), repeat=len(samples)):
        moved = np.linalg.multi_dot([*matrices[list(path[::-1])], dot.start[0]])
        weights[path] = moved.sum() * densities[range(len(samples)), path].prod()

    passed = Filtered.of(samples, dot, form)
    assert passed.log_likelihood == pytest.approx(np.log(weights.sum()), abs=1e-4)
    weights /= weights.sum()
    marginals = [np.moveaxis(weights, t, 0).reshape(n_branches, -1).sum(axis=1) for t in range(len(samples))]
    assert passed.probabilities() == pytest.approx(np.array(marginals), abs=1e-4)
    rng, counts = np.random.default_rng(0), np.zeros_like(weights)
    for _ in range(4000):
        counts[tuple(passed.draw(rng))] += 1 / 4000
    assert not counts[weights == 0].any()
    assert counts == pytest.approx(weights, abs=0.02)
