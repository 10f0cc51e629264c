import numpy as np
import pytest
from scipy import stats

from qdot_lightning.likelihood.sampled import sampled_marginals
from qdot_lightning.physics.priors import Prior


@pytest.mark.parametrize("count", [5, 2000])
def test_eight_counted_rates_have_their_gamma_posteriors(count):
    rates = np.linspace(2, 9, 8)
    prior = Prior({f"r{i}": [0.02, 60] for i in range(8)} | {"fixed": [3]}, bins=2000)

    def log_likelihood(theta):
        return (count * np.log(theta[:, :8]) - theta[:, :8] * count / rates).sum(axis=1)

    *marginals, fixed = sampled_marginals(prior, log_likelihood, np.random.default_rng(0))
    assert fixed == pytest.approx([1])
    for rate, p, values in zip(rates, marginals, prior.candidates, strict=False):
        exact = stats.gamma(count, scale=rate / count).cdf(values)
        assert np.abs(p.cumsum() - p / 2 - exact).max() < 0.07


def test_two_peaks_on_a_grid_keep_their_weights():
    prior = Prior({"a": list(range(1, 41)), "b": [1, 2]})
    weights = (
        np.exp(-((np.arange(1, 41) - 8) ** 2) / 2) + 3 * np.exp(-((np.arange(1, 41) - 30) ** 2) / 2) + 1e-30
    )
    a, b = sampled_marginals(
        prior, lambda theta: np.log(weights[theta[:, 0].astype(int) - 1]), np.random.default_rng(0)
    )
    assert a == pytest.approx(weights / weights.sum(), abs=0.04)
    assert b == pytest.approx([0.5, 0.5], abs=0.06)
