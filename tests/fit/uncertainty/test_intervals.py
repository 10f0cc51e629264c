"""The intervals cover the truth, and are as wide as the trace leaves them."""

import numpy as np
import pytest
from fit.shared import DT_S, errors_in_sigmas, fitted, like
from support import warning_codes

import qdot_lightning as qdot
from qdot_lightning.fit import fit_trace


def holds(interval, mhz):
    return (interval.low < mhz * 1e6) & (mhz * 1e6 < interval.high)


def test_a_clean_trace_gives_jumps_over_time_with_the_poisson_error(simulate):
    occupied = simulate((0.5, 1.0), 100_000, shot_noise=False)[0] < 4.5
    cycles = np.count_nonzero(np.diff(occupied)) / 2
    gamma_in = fit_trace(~occupied, DT_S).estimate.parameters["gamma_in"]
    assert gamma_in.value == pytest.approx(cycles / (np.sum(~occupied) * DT_S), rel=0.04)
    assert np.log(gamma_in.high / gamma_in.low) == pytest.approx(3.92 / np.sqrt(cycles), rel=0.15)


@pytest.mark.slow
def test_intervals_cover_the_truth_and_good_traces_seldom_warn(simulate):
    estimates = [fit_trace(trace, DT_S).estimate for trace in simulate((2.0, 3.0), 5000, count=60)]
    telegraph = [estimate for estimate in estimates if estimate.system == "telegraph"]
    sigmas = np.array([errors_in_sigmas(estimate, (2, 3)) for estimate in telegraph])
    assert len(telegraph) >= 57
    assert 0.8 < np.sqrt(np.mean(sigmas**2)) < 1.2
    assert sum(bool(warning_codes(estimate)) for estimate in estimates) <= 3


@pytest.mark.slow
def test_intervals_of_short_driven_traces_take_in_the_rival_peaks(simulate):
    """The Bayes filter gives the exact posterior, for the true detector and a prior that is flat in the logarithms."""
    grid = {"omega": np.geomspace(1, 60, 260), "gamma_up": np.geomspace(0.3, 30, 16)}
    truth = {"omega": 7.6, "gamma_up": 1.0}
    at_highest_peak, within, covered = [], [], []
    for trace in simulate((*truth.values(), 5.0), 3000, count=12):  # Each has about ten cycles.
        bayes = qdot.bayes_filter(
            grid={name: mhz.tolist() for name, mhz in grid.items()} | {"gamma_down": [5.0]}
        )
        bayes.update(trace)
        posterior = {"omega": bayes.posterior.sum(axis=(1, 2)), "gamma_up": bayes.posterior.sum(axis=(0, 2))}
        mode = grid["omega"][posterior["omega"].argmax()]
        at_highest_peak.append(posterior["omega"] @ (np.abs(np.log(grid["omega"] / mode)) < 0.2))

        found = fit_trace(trace, DT_S, system="driven").estimate.parameters
        within.append([posterior[name] @ holds(found[name], grid[name]) for name in truth])
        covered.append([holds(found[name], truth[name]) for name in truth])
    # In most of these traces the rivals outweigh the highest peak, so an interval around that alone would fail.
    assert np.median(at_highest_peak) < 0.5
    assert np.min(within) > 0.8
    assert np.mean(within, axis=0).min() > 0.9
    assert np.sum(covered, axis=0).min() >= 11


def test_an_interval_is_not_cut_short_by_a_lower_ridge_beside_the_maximum():
    prior = {"omega": [2, 14], "detuning": [1, 8], "gamma_up": [1, 6], "gamma_down": [1, 6], "gamma_phi": 0.6}
    truth = {"omega": 3.20998126, "detuning": 4.05816507, "gamma_down": 3.20384384, "gamma_up": 1.22135314}
    omega = fitted(like("detuned", prior=prior), truth).parameters["omega"]
    assert omega.high > 1.05 * omega.value  # Fifty cycles cannot fix it any better.
