import numpy as np
import pytest
from scipy.signal import lfilter

from qdot_lightning.fit.levels.gaussian import gaussian_log_likelihood, persistence_of_noise

N = 200_000


def test_the_rival_reaches_the_entropy_of_a_lorentzian_in_white_noise():
    """Faint jumps gain under 10⁻⁴ for each sample, so the rival must be closer than that to the exact likelihood."""
    rng, kept = np.random.default_rng(0), np.exp(-1 / 20)
    values = 0.3 * lfilter([np.sqrt(1 - kept**2)], [1, -kept], rng.standard_normal(N)) + rng.standard_normal(
        N
    )
    variance = 0.09
    for _ in range(500):  # This is the Kalman filter's steady state.
        variance = kept**2 * variance / (variance + 1) + 0.09 * (1 - kept**2)
    gain = kept * variance / (variance + 1)
    errors = values - lfilter([0, gain], [1, gain - kept], values)
    assert gaussian_log_likelihood(values) == pytest.approx(
        -N / 2 * np.log(2 * np.pi * np.e * errors.var()), abs=10
    )


@pytest.mark.parametrize("shape", [np.positive, np.exp, np.tanh])
def test_the_persistence_of_noise_is_its_mutual_information_whatever_its_shape(shape):
    values = lfilter([0.8], [1, -0.6], np.random.default_rng(0).standard_normal(N))
    assert persistence_of_noise(shape(values)) / N == pytest.approx(-np.log(0.8), rel=0.02)
