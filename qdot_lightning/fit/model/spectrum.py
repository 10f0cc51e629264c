"""A model predicts the spectrum of its blocks: that of the jumps behind the response, and that of the noise."""

import numpy as np

from qdot_lightning.fit.model.model import Model
from qdot_lightning.fit.samples.blocks import DITHER
from qdot_lightning.fit.samples.spectrum import sampled_lorentzian

_ALIASES = np.arange(-16, 17)  # Each frequency of the blocks collects these multiples of their rate.


def model_spectra(model: Model, frequencies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the power of the jumps alone and with the noise, at `frequencies` in periods a block.

    White noise with a variance of 1 in each block has a power of 1. With G the generator, x its steady state and S the
    signal of each coordinate, the jumps have the spectrum 2 Re[trace · S (iω − G)⁻¹ (S − ⟨S⟩) x].
    """
    equation, detector = model.system.equation, model.detector
    generator = equation.generator(model.theta)
    steady, signals = equation.long_run(generator)[0], model.level_offsets[equation.level]
    swings = signals - equation.trace @ (signals * steady)
    folded = frequencies[:, None] + _ALIASES
    angular = 2 * np.pi * folded
    matrices = 1j * angular[..., None, None] * np.eye(len(steady)) - generator[0]
    resolvents = np.linalg.solve(matrices, (swings * steady)[:, None])[..., 0]
    lorentzians = 2 * (resolvents @ (equation.trace * swings)).real
    # The pole acts in steps of one sample, and so spreads a jump a little further than its mean delay says.
    delay = detector["response_delay"]
    response = 1 / (1 + angular**2 * delay * (delay + 1 / model.block_samples))
    averaging = np.sinc(folded) ** 2
    jumps = np.sum(lorentzians * response * (1 if model.instant else averaging), axis=1)

    ratio, white = detector["sensor_noise_ratio"], model.occupations @ model.variances
    noise = white * (1 + ratio * np.sum(response * averaging, axis=1)) / (1 + ratio)
    noise += detector["correlated_variance"] * sampled_lorentzian(frequencies, detector["correlation_time"])
    noise += detector["drift_variance"] / (2 * np.sin(np.pi * frequencies)) ** 2
    noise += detector["spike_probability"] * detector["spike_rms"] ** 2
    return jumps, jumps + np.maximum(noise - DITHER**2 * model.kind.analogue, 0)
