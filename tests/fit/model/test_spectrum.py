"""The spectra of a trace and of its fit agree with Welch's and with each other."""

import numpy as np
import pytest
from fit.shared import DT_S
from scipy.signal import welch

from qdot_lightning.fit import fit_trace
from qdot_lightning.fit.model.spectrum import model_spectra
from qdot_lightning.fit.samples.blocks import Signal
from qdot_lightning.fit.samples.raw import RawSamples
from qdot_lightning.fit.samples.spectrum import corner_of, spectrum_of


def test_the_spectrum_of_a_telegraph_signal_has_its_closed_form_and_its_corner(dot):
    clean, rng = dot("telegraph", (1, 3), 600_000)
    spectrum = spectrum_of(Signal(RawSamples(clean + rng.normal(0, 2, len(clean))), 0.0, 1.0))
    frequencies, power, counts = spectrum
    expected = 4 + 3 / 16 * 2 * 0.04 / (0.04**2 + (2 * np.pi * frequencies) ** 2)
    assert np.abs((power / expected - 1) * np.sqrt(counts))[counts > 20].max() < 4
    assert corner_of(spectrum) == pytest.approx((25, 3 / 16, 4), rel=0.15)


@pytest.mark.parametrize(
    ("rates", "detector"),
    [
        ((9, 3, 4), {}),
        ((2, 3), {"response": "one_pole", "time_constant_us": 0.05, "amplifier_noise_na": 0.1}),
        ((2, 3), {"correlated_noise_na": 0.15, "correlated_noise_ar": [0.8]}),
    ],
    ids=["driven", "slow detector", "correlated noise"],
)
def test_the_fit_predicts_the_spectrum_of_its_blocks(simulate, rates, detector):
    solution = fit_trace(simulate(rates, 150_000, **detector)[0], DT_S).solution
    blocks = solution.signal.means(solution.block_samples, 0, len(solution.signal) // solution.block_samples)
    frequencies, density = (each[2:-1] for each in welch(blocks, nperseg=128))
    jumps, whole = model_spectra(solution.model, frequencies)
    assert np.sqrt(np.mean(np.log(2 * whole / density) ** 2)) < 0.1
    assert (jumps < whole).all()
