import tracemalloc

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm
from support import simulator

from qdot_lightning import QdotError, bayes_filter, simulate
from qdot_lightning.physics.jump_likelihood import JumpLikelihood
from qdot_lightning.physics.jumps import Paths
from qdot_lightning.physics.priors import Prior
from qdot_lightning.physics.systems import DRIVEN, TELEGRAPH
from qdot_lightning.training.scores import Scores


def oracle(samples, omega, gamma_up, gamma_down, slices=40):
    """The 3 × 3 density matrix, with one copy for each count of the bin's slices that were occupied."""
    one = np.eye(3)
    hamiltonian = omega / 2 * np.array([[0, 0, 0], [0, 0, 1], [0, 1, 0]])
    liouvillian = -1j * (np.kron(hamiltonian, one) - np.kron(one, hamiltonian))
    for c in (gamma_down**0.5 * np.outer(one[1], one[0]), gamma_up**0.5 * np.outer(one[0], one[2])):
        liouvillian += np.kron(c, c) - (np.kron(c.T @ c, one) + np.kron(one, c.T @ c)) / 2
    half = expm(liouvillian * 0.01 / slices / 2)
    empty = np.diag(np.kron(one[0], one[0]))
    by_count = np.zeros((slices + 1, 9, 9), dtype=complex)
    by_count[0] = np.eye(9)
    for _ in range(slices):
        by_count = half @ by_count
        by_count = half @ (empty @ by_count + np.roll((np.eye(9) - empty) @ by_count, 1, axis=0))
    rho, total = expm(liouvillian * 100)[:, 0], 0.0
    level = 5 - np.arange(slices + 1) / slices
    for weights in stats.norm.pdf(samples[:, None], level, np.sqrt(level * 1.602176634e-2)):
        rho = weights @ (by_count @ rho)
        total += np.log(trace := rho[::4].sum().real)
        rho /= trace
    return total, rho[::4].real


@pytest.mark.parametrize("slowest", [1, 0.01], ids=["float32", "float64"])
def test_likelihood_evidence_and_populations_match_a_density_matrix_oracle(slowest):
    samples = simulate(duration_us=15, parameters={"omega": 10, "gamma_up": 6, "gamma_down": 6}).traces[0]
    bayes = bayes_filter(grid={"omega": [2, 10], "gamma_up": [4, 6], "gamma_down": [slowest, 6]})
    bayes.update(samples)
    totals, populations = map(
        np.array, zip(*(oracle(samples, *t) for t in bayes.prior.joint_candidates), strict=True)
    )
    posterior = np.exp(totals - np.logaddexp.reduce(totals))
    # The shape of the occupied fraction is right to order rate · dt, which shows most in hopeless candidates.
    assert bayes.log_likelihood == pytest.approx(totals, abs=0.1)
    assert bayes.posterior.ravel() == pytest.approx(posterior, abs=0.005)
    assert bayes.log_evidence == pytest.approx(np.logaddexp.reduce(totals) - np.log(8), abs=0.06)
    assert bayes.populations == pytest.approx(posterior @ populations, abs=2e-3)


def test_streaming_threads_and_blocks_change_nothing():
    samples = simulate(duration_us=10).traces[0]
    bayes = bayes_filter(grid={"omega": np.linspace(4, 10, 11)})
    whole = bayes.score(samples[None])[0]
    for piece in np.array_split(samples, 7):
        bayes.update(piece, threads=3)
    assert bayes.log_likelihood == pytest.approx(whole, abs=1e-3)
    paper = bayes_filter().score(samples[None]).reshape(6, 6, 6)
    assert whole.reshape(11, 6, 6)[::2] == pytest.approx(paper, abs=1e-3)


def test_the_filter_is_calibrated_and_near_the_ceiling_from_exact_jump_times():
    model = simulator()
    made = model.simulate(range(1500), 2000)
    found = bayes_filter().score(made.traces), JumpLikelihood(DRIVEN, model.prior)(made.paths, 20)
    bayes, exact = (Scores(model.prior, model.prior.marginals(each), made.parameters) for each in found)
    for scores in (bayes, exact):
        assert scores.calibration_error < 0.025
        entropy = np.mean([stats.entropy(p, axis=1) for p in scores.probabilities])
        assert scores.figures()["loss"] == pytest.approx(entropy, abs=0.025)
    assert 0 < bayes.minus(exact)["loss"] < 0.1


def test_ten_million_samples_with_outliers_stay_finite_in_constant_memory():
    samples = simulate(duration_us=1e5, parameters={"omega": 5.2, "gamma_up": 3, "gamma_down": 3}).traces[0]
    samples[::9973], samples[5000:5100] = 1e30, -400
    bayes = bayes_filter(grid={"omega": [5, 5.2], "gamma_up": [3, 3.2], "gamma_down": [2.8, 3]})
    bayes.update(samples[:10])
    tracemalloc.start()
    bayes.update(samples[10:])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.isfinite(bayes.log_evidence)
    assert bayes.posterior[1, 0, 1] > 0.999
    assert peak < 0.8 * samples.nbytes


def test_the_filter_refuses_nan_and_a_detector_that_it_cannot_model():
    with pytest.raises(QdotError, match="NaN"):
        bayes_filter().update(np.array([4, np.nan]))
    with pytest.raises(QdotError, match="white noise"):
        bayes_filter(detector="non_markovian")


@pytest.mark.parametrize("starts_occupied", [False, True])
@pytest.mark.parametrize("n_jumps", [0, 1, 4, 5])
def test_the_telegraph_jump_likelihood_is_the_closed_form(starts_occupied, n_jumps):
    times = np.array([0.3, 0.5, 2.9, 3.0, 4.4])[:n_jumps]
    prior = Prior.papers(TELEGRAPH.parameters)
    rates = prior.joint_candidates
    charges = (np.arange(n_jumps + 1) + starts_occupied) % 2
    expected = np.log(rates[:, 1 - charges[0]] / rates.sum(axis=1)) + np.log(rates[:, charges[:-1]]).sum(
        axis=1
    )
    expected -= rates[:, charges] @ np.diff([0, *times, 5])
    paths = Paths(np.array([starts_occupied]), np.array([[*times, np.inf]]))
    assert JumpLikelihood(TELEGRAPH, prior)(paths, 5)[0] == pytest.approx(expected, abs=1e-6)


def test_the_driven_jump_likelihood_is_the_closed_form():
    prior = Prior({"omega": [1, 2, 9], "gamma_up": [1, 4], "gamma_down": [2, 3]})
    omega, up, down = prior.joint_candidates.T
    kappa, t = np.sqrt(omega**2 / 4 - up**2 / 16 + 0j), 1.7
    density = (up * omega**2 / 4 * (t * np.sinc(kappa * t / np.pi)) ** 2 * np.exp(-up * t / 2)).real
    empty = 1 / (1 + down * (2 * omega**2 + up**2) / (up * omega**2))
    paths = Paths(np.array([False]), np.array([[0.4, 0.4 + t, np.inf]]))
    expected = np.log(empty * down * density) - down * (3 - t)
    assert JumpLikelihood(DRIVEN, prior)(paths, 3)[0] == pytest.approx(expected, abs=1e-6)
