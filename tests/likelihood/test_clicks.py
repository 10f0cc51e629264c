import numpy as np
import pytest
from quantum import mcsolve_clicks, random_system, superoperators
from scipy import linalg, stats

import qdot_lightning as qdot
from qdot_lightning.fit.records.measurements import TimedClicks
from qdot_lightning.likelihood.grid import BayesFilter
from qdot_lightning.physics.detector import Detector
from qdot_lightning.physics.presets import load_system
from qdot_lightning.physics.priors import Prior

PULSED = {
    "stages": {"pump": "0.6 us", "dark": "0.9 us"},
    "hamiltonian": {
        "omega": {"couples": ["a", "b"], "during": "pump"},
        "mixing": {"couples": ["b", "c"]},
        "detuning": {"shifts": "b"},
    },
}


def values(system, theta):
    return dict(zip(system.parameters, theta.tolist(), strict=True))


def timed(system, theta, times, dark=0.0, **keys):
    return TimedClicks(system=system, runs=[times], **keys).gains(theta[None], np.array([[dark]]), 1).item()


@pytest.mark.parametrize("seed", range(3))
def test_the_likelihood_of_the_times_is_that_of_qutips_superoperators(seed):
    system, theta = random_system(seed, clicks=True)
    dark, dead = 0.1 * seed, 0.02 * seed
    [times] = mcsolve_clicks(system, theta, 150, 1, seed)
    times = times[np.diff(times, prepend=-1) > dead]
    whole, clicking, rho, trace = superoperators(system, theta, dark)
    for number, delay in enumerate(np.diff(times, prepend=0)):
        waiting = linalg.expm((whole - clicking) * (delay - dead * (number > 0)))
        rho = linalg.expm(whole * dead) @ clicking @ waiting @ rho
    assert len(times) > 15
    assert timed(system, theta, times, dark, dead_time_us=dead) == pytest.approx(
        np.log(trace @ rho).real, abs=1e-5
    )


def test_the_times_of_clicks_under_pulses_have_qutips_likelihood():
    system, theta = random_system(3, clicks=True, **PULSED)
    [times] = qdot.simulate(system=system, parameters=values(system, theta), duration_us=45).clicks_us
    parts = {stage: superoperators(system, theta, stage=stage) for stage in system.stages}
    edges, (_, _, rho, trace), now = np.cumsum([0.6, 0.9] * 30), parts["pump"], 0
    for then in np.sort(np.append(times, edges[edges < times[-1]])):
        whole, clicking, *_ = parts["pump" if (now + then) / 2 % 1.5 < 0.6 else "dark"]
        rho, now = linalg.expm((whole - clicking) * (then - now)) @ rho, then
        rho = clicking @ rho if then in times else rho
    assert timed(system, theta, times) == pytest.approx(np.log(trace @ rho).real, abs=1e-5)


@pytest.mark.parametrize("more", [{}, PULSED], ids=["steady", "pulsed"])
def test_the_likelihood_of_counts_is_that_of_a_master_equation_that_counts(more):
    system, theta = random_system(4, clicks=True, **more)
    keys = {"dark_counts_mhz": 1.0}
    [counts] = qdot.simulate(system=system, parameters=values(system, theta), detector=keys, dt_us=0.3).traces
    counts[[5, 40]] = np.nan
    parts = [superoperators(system, theta, 1.0, stage) for stage in system.stages or [None]]
    ladders = [np.kron(np.eye(8), g - c) + np.kron(np.eye(8, k=-1), c) for g, c, *_ in parts]
    by_count, (_, _, rho, trace) = (
        [linalg.expm(0.3 * each)[:, :9].reshape(8, 9, 9) for each in ladders],
        parts[0],
    )
    for number, count in enumerate(counts):
        stage = int(bool(more) and number % 5 >= 2)
        rho = (linalg.expm(0.3 * parts[stage][0]) if np.isnan(count) else by_count[stage][int(count)]) @ rho
    bayes = BayesFilter(system, Prior.of(system, values(system, theta)), Detector.from_config(keys), 0.3)
    for piece in np.split(counts, [1, 33]):
        bayes.update(piece)
    assert np.nanmax(counts) > 1
    assert [*bayes.log_likelihood, *bayes.score([counts, counts]).ravel()] == pytest.approx(
        [np.log(trace @ rho).real] * 3
    )
    assert bayes.populations == pytest.approx((rho[::4] / (trace @ rho)).real)


def test_a_wait_of_a_million_lifetimes_costs_its_exact_likelihood():
    poisson = qdot.System(states={"on": 0}, jumps={"rate": {"from": "on", "to": "on", "detected": 1}})
    assert timed(poisson, np.array([2.0]), np.array([1, 1e6])) == pytest.approx(2 * np.log(2) - 2e6, abs=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_the_simulated_clicks_are_distributed_as_those_of_mcsolve(seed):
    system, theta = random_system(seed, clicks=True)
    theirs = mcsolve_clicks(system, theta, 40, 60, seed)
    made = qdot.simulate(2000, system=system, parameters=values(system, theta), duration_us=40, dt_us=0.5)
    delays = [
        np.concatenate([np.diff(each, prepend=0) for each in runs]) for runs in (theirs, made.clicks_us)
    ]
    assert stats.ks_2samp(*delays).pvalue > 0.01 > 100 * stats.ks_2samp(delays[0], 1.25 * delays[1]).pvalue
    assert np.array_equal(made.traces[7], np.histogram(made.clicks_us[7], 80, (0, 40))[0])


def test_dark_counts_dead_time_and_jitter_act_as_their_closed_forms_say():
    poisson = {"states": {"on": 0}, "jumps": {"rate": {"from": "on", "to": "on", "detected": 0.5}}}

    def clicks(**detector):
        return qdot.simulate(
            system=poisson, parameters={"rate": 4}, duration_us=2e4, dt_us=1, detector=detector
        ).clicks_us[0]

    delays = np.diff(clicks(dark_counts_mhz=1, dead_time_us=0.2))
    assert stats.kstest(delays, "expon", (0.2, 1 / 3)).pvalue > 0.01
    assert np.std(clicks(jitter_us=1e-4) - clicks()) == pytest.approx(1e-4, rel=0.03)


def test_the_filter_gives_the_exact_posterior_mean_on_rinaldis_benchmark():
    detunings = (np.arange(250) + 0.5) / 50
    atom = {"omega": 2, "gamma": 1}
    made = qdot.simulate(
        6, system="fluorescence", parameters=atom | {"detuning": [0, 1, 2]}, duration_us=600, dt_us=1
    )
    delays = np.array([np.diff(each[:48], prepend=0) for each in made.clicks_us])
    found = qdot.estimate(
        delays,
        events="delays",
        time_unit="us",
        system="fluorescence",
        method="bayes",
        grid=atom | {"detuning": detunings},
    )
    root = np.sqrt(4 + (detunings - 0.5j) ** 2)
    densities = np.abs(2 / root * np.sin(root * delays[..., None] / 2) * np.exp(-delays[..., None] / 4)) ** 2
    exact = densities.prod(axis=1) @ detunings / densities.prod(axis=1).sum(axis=1)
    assert [each.parameters["detuning"].value / 1e6 for each in found] == pytest.approx(exact, abs=1e-5)
    assert (found[0].events, found[0].n_samples, found[0].assumed[0]) == (
        "clicks",
        48,
        load_system("fluorescence"),
    )
