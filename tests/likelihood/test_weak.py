import numpy as np
import pytest
import qutip
from quantum import operators, random_system, smesolve_records, superoperators
from scipy import linalg, stats

import qdot_lightning as qdot


def sensor(sigma, **more):
    return {"empty_na": 0, "occupied_na": 1, "shot_noise": False, "sensor_noise_na": sigma, **more}


def values(system, theta):
    return dict(zip(system.parameters, theta.tolist(), strict=True))


@pytest.mark.parametrize("seed", range(3))
def test_the_filter_follows_the_state_of_smesolve_from_its_record(seed):
    system, theta = random_system(seed, clicks=False)
    [samples], [populations] = smesolve_records(system, theta, 5, 0.002, 1500, 1, seed)
    bayes = qdot.bayes_filter(system=system, grid=values(system, theta), detector=sensor(5), dt_us=0.002)
    ours = []
    for piece in samples.reshape(-1, 50):
        bayes.update(piece)
        ours.append(bayes.populations)
    assert np.array(ours) == pytest.approx(populations[50::50], abs=0.02)
    # Each sample is nearly a Gaussian about the level that was expected before it.
    expected = populations[:-1] @ list(system.states.values())
    plain, flat = (stats.norm.logpdf(samples, mean, 5).sum() for mean in (expected, 0))
    assert abs(bayes.log_likelihood[0] - plain) < 0.3 < abs(plain - flat) / 4


@pytest.mark.parametrize(("seed", "sigma", "later"), [(0, 2, 0), (1, 0.5, 0), (2, 0.27, 0), (0, 1, 0.7)])
def test_the_likelihood_of_long_samples_is_that_of_continuous_measurement(seed, sigma, later):
    """The exact density of the mean of a continuous record is the Fourier transform of a tilted master equation."""
    system, theta = random_system(seed, clicks=False)
    detector, dt = sensor(sigma, amplifier_noise_na=later), 0.05
    [samples] = qdot.simulate(
        system=system, parameters=values(system, theta), detector=detector, dt_us=dt, duration_us=5
    ).traces
    whole, _, rho, trace = superoperators(system, theta)
    levels, variance = np.array(list(system.states.values())), sigma**2 + later**2
    middle, gap = (np.add.outer(levels, sign * levels).ravel() for sign in (1, -1))
    waves = np.linspace(-8, 8, 161) / np.sqrt(variance)
    tilted = [linalg.expm(whole * dt - np.diag(gap**2 / (8 * sigma**2) + 0.5j * k * middle)) for k in waves]
    for sample in samples:
        weights = np.exp(1j * waves * sample - waves**2 * variance / 2) * (waves[1] - waves[0]) / (2 * np.pi)
        rho = np.tensordot(weights, tilted, 1) @ rho
    bayes = qdot.bayes_filter(system=system, grid=values(system, theta), detector=detector, dt_us=dt)
    assert bayes.score([samples]).item() == pytest.approx(np.log(trace @ rho).real, abs=0.1)


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2))])
def test_the_simulated_records_are_distributed_as_those_of_smesolve(seed):
    system, theta = random_system(seed, clicks=False)
    theirs, populations = smesolve_records(system, theta, 1.2, 0.025, 40, 150, seed, substeps=8)
    made = qdot.simulate(
        4000,
        system=system,
        parameters=values(system, theta),
        detector=sensor(1.2),
        dt_us=0.025,
        duration_us=1,
    )
    levels = list(system.states.values())
    assert stats.ks_2samp(theirs.mean(axis=1), made.traces.mean(axis=1)).pvalue > 0.01
    assert stats.ks_2samp(populations[:, -1] @ levels, made.occupancy[:, -1]).pvalue > 0.01
    hamiltonian, _, jumps = operators(system, theta)
    level = qutip.qdiags(levels, 0)
    watched = [*jumps, level / (2 * 1.2 * np.sqrt(0.025))]
    mean = qutip.mesolve(
        hamiltonian, qutip.fock_dm(3, 0), np.arange(41) * 0.025, watched, e_ops=[level]
    ).expect[0]
    assert made.occupancy.mean(axis=0) == pytest.approx(mean[1:], abs=0.03)


def test_shot_noise_dephases_as_counting_electrons_does_and_later_noise_adds_nothing():
    keys = {"states": {"left": 0, "right": 1}, "hamiltonian": {"omega": {"couples": ["left", "right"]}}}
    qubit = qdot.System(**keys, jumps={}, start={"left": 1})
    made, behind = (
        qdot.simulate(1500, system=qubit, parameters={"omega": 20}, detector=detector, duration_us=0.4)
        for detector in ({}, {"amplifier_noise_na": 0.5})
    )
    decay = (np.sqrt(5) - np.sqrt(4)) ** 2 / 2 / 1.602176634e-4
    inversion = [linalg.expm(np.array([[0, -20], [20, -decay]]) * time)[0, 0] for time in (0.1, 0.4)]
    assert made.occupancy[:, [9, 39]].mean(axis=0) == pytest.approx((1 - np.array(inversion)) / 2, abs=0.03)
    assert np.array_equal(made.occupancy, behind.occupancy)
    assert made.traces[:, 0].var() == pytest.approx(5 * 1.602176634e-2, rel=0.1)


def test_a_pulse_of_the_coupling_turns_the_qubit_only_during_its_stage():
    keys = {
        "states": {"left": 0, "right": 1},
        "stages": {"turn": "0.3 us", "rest": "0.7 us"},
        "start": {"left": 1},
    }
    qubit = qdot.System(
        **keys, hamiltonian={"omega": {"couples": ["left", "right"], "during": "turn"}}, jumps={}
    )
    bayes = qdot.bayes_filter(system=qubit, grid={"omega": 7}, detector=sensor(300))
    made = qdot.simulate(200, system=qubit, parameters={"omega": 7}, detector=sensor(300), duration_us=1)
    bayes.update(made.traces[0])
    assert made.occupancy[:, [29, 99]].mean(axis=0) == pytest.approx(np.sin(1.05) ** 2, abs=0.002)
    assert bayes.populations[1] == pytest.approx(made.occupancy[0, -1], abs=1e-4)


def test_a_trace_does_not_depend_on_those_beside_it_behind_any_detector():
    detector = {"occupied_na": [4.8, 4.9], "response": "bessel", "drift_na": 0.1}
    few, many = (qdot.simulate(n, system="charge_qubit", detector=detector, duration_us=2) for n in (2, 5))
    assert np.array_equal(few.traces, many.traces[:2])
    with pytest.raises(qdot.QdotError, match="has no jump times"):
        _ = few.paths
