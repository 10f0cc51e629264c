"""The simulator and the filter follow the stages of a pulse sequence."""

import numpy as np
import pytest
import qutip
from scipy.linalg import expm
from scipy.stats import norm

import qdot_lightning as qdot

DRIVEN_IN_BURSTS = {
    "states": {"empty": 0, "down": 1, "up": 1},
    "stages": {"load": "0.4 us", "turn": "0.355 us", "idle": "0.1 us", "read": "0.6 us"},
    "hamiltonian": {"omega": {"couples": ["down", "up"], "during": ["turn", "read"]}},
    "jumps": {
        "gamma_in": {"from": "empty", "to": "down", "during": "load"},
        "gamma_out": {"from": "up", "to": "empty", "during": "read"},
    },
    "start": {"empty": 1},
}
TWO_STAGES = {
    "states": {"empty": 0, "full": 1},
    "stages": {"fill": "0.3 us", "drain": "0.5 us"},
    "jumps": {
        "gamma_in": {"from": "empty", "to": "full", "during": "fill"},
        "gamma_out": {"from": "full", "to": "empty"},
    },
}


def test_the_mean_occupancy_is_qutips_also_where_a_coherence_lasts_from_stage_to_stage():
    rates = {"omega": 6, "gamma_in": 5, "gamma_out": 4}
    made = qdot.simulate(6000, duration_us=3, system=DRIVEN_IN_BURSTS, parameters=rates)
    empty, down, up = (qutip.basis(3, n) for n in range(3))

    def during(begin, end):
        return lambda t: float(begin <= t % 1.455 < end)

    drive = 3 * (up * down.dag() + down * up.dag())
    hamiltonian = [[drive, during(0.4, 0.755)], [drive, during(0.855, 1.455)]]
    jumps = [[5**0.5 * down * empty.dag(), during(0, 0.4)], [2 * empty * up.dag(), during(0.855, 1.455)]]
    times = np.append(0, (np.arange(300) + 0.5) * 0.01)
    solved = qutip.mesolve(
        hamiltonian, empty, times, jumps, e_ops=[1 - empty.proj()], options={"max_step": 0.005}
    )
    assert made.occupancy.mean(axis=0) == pytest.approx(solved.expect[0][1:], abs=0.022)


def test_a_steady_start_is_the_state_that_the_sequence_brings_back():
    made = qdot.simulate(
        8000, duration_us=0.81, system=TWO_STAGES, parameters={"gamma_in": 6, "gamma_out": 1}
    )
    kept, filled = np.exp(-7 * 0.3), 6 / 7 * (1 - np.exp(-7 * 0.3))
    expected = filled * np.exp(-0.5) / (1 - kept * np.exp(-0.5))
    assert made.occupancy[:, [0, 80]].mean(axis=0) == pytest.approx(expected + 0.01, abs=0.02)


def test_a_trace_does_not_depend_on_how_many_are_made():
    options = {"duration_us": 5, "system": TWO_STAGES, "parameters": {"gamma_in": 6, "gamma_out": 1}}
    assert np.array_equal(qdot.simulate(2, **options).traces, qdot.simulate(9, **options).traces[:2])


def test_the_filter_fed_in_pieces_agrees_with_a_plain_hidden_markov_model():
    detector, grid = (
        {"shot_noise": False, "amplifier_noise_na": 0.8},
        {"gamma_in": [2, 6], "gamma_out": [1, 3]},
    )
    trace = qdot.simulate(
        duration_us=20, system=TWO_STAGES, detector=detector, parameters={"gamma_in": 6, "gamma_out": 1}
    ).traces[0]
    bayes = qdot.bayes_filter(system=TWO_STAGES, grid=grid, detector=detector)
    for piece in np.array_split(trace, 7):
        bayes.update(piece)

    def plain(rate_in, rate_out):
        halves = [expm(0.005 * np.array([[-a, rate_out], [a, -rate_out]])) for a in (rate_in, 0)]
        whole = np.linalg.matrix_power(halves[1], 100) @ np.linalg.matrix_power(halves[0], 60)
        state, total = np.linalg.matrix_power(whole, 200)[:, 0], 0.0
        for n, sample in enumerate(trace):
            half = halves[n % 80 >= 30]
            state = half @ (norm.pdf(sample, [5, 4], 0.8) * (half @ state))
            state, total = state / state.sum(), total + np.log(state.sum())
        return total

    expected = np.array([plain(a, b) for a in grid["gamma_in"] for b in grid["gamma_out"]])
    # The plain model sees each sample at its middle, which costs all candidates about the same.
    assert np.diff(bayes.log_likelihood) == pytest.approx(np.diff(expected), abs=0.1)
    assert bayes.log_likelihood == pytest.approx(expected, abs=1)
