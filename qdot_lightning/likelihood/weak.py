"""This module gives the likelihood of a trace whose sensor acts back, in white noise.

The factor √(p_i p_j) on ρ_ij is the average dephasing, times a Gaussian midway between the two levels. So a coherence
acts as a level of its own, and a sample is the mean position over its substeps, plus noise. Each value that this mean
can take is a branch of the shared recursion. Noise that comes after the sensor widens the Gaussians and adds no
dephasing.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qdot_lightning.errors import QdotError
from qdot_lightning.likelihood.branches import Chain
from qdot_lightning.likelihood.events import segment_ends
from qdot_lightning.likelihood.recursion import OUTLIER_DENSITY
from qdot_lightning.likelihood.white import SharedRecursion
from qdot_lightning.physics.back_action import NoiseUnits, dephasing, measured_start
from qdot_lightning.physics.master_equation import MasterEquation, exponential
from qdot_lightning.physics.stages import stage_of_samples

_MOST_BRANCHES = 600  # With more branches than this, each sample would take too long.
_FINE = 840 * 2**20  # This divides evenly among the equal steps of up to eight levels.
_FARTHEST = 100.0  # Beyond so many σ from level 0, all samples look alike.


class WeakRecursion(SharedRecursion):
    """A `WeakRecursion` advances the candidates `theta`, (n, parameters) in inverse samples, behind one sensor.

    `positions` has each level in the `units` of all white noise, and `sensed` has it in those of the sensor's own.
    `durations` has the length of each stage in samples, and a sample is cut into `substeps`.
    """

    def __init__(
        self,
        equation: MasterEquation,
        theta: np.ndarray,
        durations: np.ndarray,
        units: NoiseUnits,
        positions: np.ndarray,
        sensed: np.ndarray,
        substeps: int,
        dtype: Any = np.float64,
    ) -> None:
        self._durations, self._units, self._n_seen = durations, units, 0
        generators, size = equation.stage_generators(theta), len(equation.trace)
        half = exponential(generators / (2 * substeps))[:, :, None]
        midway, which = np.unique(positions[equation.level_pairs].mean(axis=1), return_inverse=True)
        kept = np.exp(-dephasing(equation, sensed) / substeps) * (which == np.arange(len(midway))[:, None])
        substep = half @ (kept[..., None] * half)
        # Positions count in whole numbers of a fine unit, so that equal sums are found without rounding.
        unit = np.ptp(midway) / _FINE
        matrices, sums = substep, (steps := np.rint(midway / unit))
        for _ in range(substeps - 1):
            sums, places = np.unique(np.add.outer(steps, sums), return_inverse=True)
            if len(sums) > _MOST_BRANCHES:
                raise QdotError(
                    "the sensor tells these levels apart too quickly for the likelihood of its back-action; "
                    "shorten the time step, or describe the tunnelling under jumps"
                )
            joined = np.zeros((*matrices.shape[:2], len(sums), size, size))
            for number, own in enumerate(places.reshape(len(midway), -1)):
                joined[:, :, own] += substep[:, :, number, None] @ matrices
            matrices = joined
        self._means = (sums * unit / substeps).astype(dtype)
        start = measured_start(equation, generators, durations, sensed)
        # The first sample of a trace takes further sets, which begin by putting any x in the start.
        from_start = matrices @ (start[..., None] * equation.trace)[:, None, None]
        matrices = np.concatenate([matrices, from_start], axis=1)
        chain = Chain.of_matrices(matrices.reshape(len(matrices), -1, size, size), equation.trace, start)
        super().__init__(chain, dtype, np.indices(matrices.shape[1:3]).reshape(2, -1))

    def advance(self, samples: np.ndarray, threads: int = 1) -> np.ndarray:
        """Take in the next samples of a trace, and return the log-likelihood gained, as (1, n)."""
        sets = self._stages(self._n_seen, len(samples))
        self._n_seen += len(samples)
        return self._through(samples, sets, np.array([len(samples)]), threads)

    def score(
        self, traces: Sequence[np.ndarray], segments: int | None = None, threads: int = 1
    ) -> np.ndarray:
        """Return the log-likelihood of each whole trace, or of so many segments of them all, as (rows, n)."""
        ends = np.cumsum([len(each) for each in traces])
        sets = [self._stages(0, len(each)) for each in traces]
        for own in sets:
            own[0] += len(self._durations)
        ends = segment_ends(ends[-1], segments) if segments else ends
        return self._through(np.concatenate(traces), np.concatenate(sets), ends, threads)

    def _stages(self, first: int, count: int) -> np.ndarray:
        has_stages = len(self._durations) > 1
        return stage_of_samples(self._durations, first, count) if has_stages else np.zeros(count, np.uint32)

    def _through(self, samples: np.ndarray, sets: np.ndarray, ends: np.ndarray, threads: int) -> np.ndarray:
        present = np.isfinite(samples)
        z, sigmas = self._units.standard(np.where(present, samples, self._units.origin))
        z = z.clip(-_FARTHEST, _FARTHEST).astype(self.dtype)

        def steps(part: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            # The floor keeps slow denormal numbers out.
            densities = np.exp(np.maximum((self._means[:, None] - z[part]) ** 2 / -2, -60)) + OUTLIER_DENSITY
            densities[:, ~present[part]] = 1
            return np.ascontiguousarray(densities.T), sets[part], np.arange(1, densities.shape[1] + 1)

        widths = np.add.reduceat(present * np.log(np.sqrt(2 * np.pi) * sigmas), np.append(0, ends[:-1]))
        return self.advance_in_pieces(steps, ends, threads) - widths[:, None]
