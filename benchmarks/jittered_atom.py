"""This is a user's own simulator for the benchmark of Rinaldi et al., whose record is the delays between clicks."""

import numpy as np


class Atom:
    """A driven two-level atom decays at the rate 1. Each delay gets Gaussian jitter."""

    prior = {"detuning": [0, 5]}  # noqa: RUF012

    def __init__(self, omega: float = 2.0, jitter: float = 0.7586) -> None:
        self.omega, self.jitter, self.times = omega, jitter, np.linspace(0, 20, 600) ** 2

    def __call__(self, parameters: dict, n_samples: int, rng: np.random.Generator) -> np.ndarray:
        damped = [[0, self.omega / 2], [self.omega / 2, parameters["detuning"] - 0.5j]]
        energies, modes = np.linalg.eig(damped)
        amplitudes = modes * np.linalg.inv(modes)[:, 0] @ np.exp(-1j * np.outer(energies, self.times))
        clicked = 1 - (np.abs(amplitudes) ** 2).sum(axis=0)
        delays = np.interp(rng.random(n_samples), clicked, self.times)
        return np.maximum(delays + rng.normal(0, self.jitter, n_samples), 0.001)
