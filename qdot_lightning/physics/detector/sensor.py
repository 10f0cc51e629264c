"""The sensor gives each level its signal, and adds the noise that comes before the response."""

from dataclasses import dataclass

import numpy as np

from qdot_lightning.errors import QdotError
from qdot_lightning.physics.detector.part import Part, PartParameter, ends

ELECTRON_CHARGE_NA_US = 1.602176634e-4


@dataclass(frozen=True)
class Sensor(Part):
    """A `Sensor` gives `empty_na` at level 0 and `occupied_na` at level 1, and each further level adds the same step.

    `levels_na` may list the signals instead. `sensor_noise_na` is the rms of white noise in each sample. In a drawn
    sensor, both of these may have the shape (n, levels).
    """

    empty_na: PartParameter = None
    occupied_na: PartParameter = None
    levels_na: tuple[float, ...] | np.ndarray | None = None
    shot_noise: bool = False
    sensor_noise_na: PartParameter = 0.0

    def signals(self, n_levels: int) -> np.ndarray:
        """Return the signals of a drawn sensor in nA, with the shape (n, levels)."""
        if self.levels_na is None:
            level = np.arange(n_levels)
            return np.outer(self.empty_na, 1 - level) + np.outer(self.occupied_na, level)
        signals = np.atleast_2d(self.levels_na)
        if signals.shape[1] != n_levels:
            raise QdotError(
                f"detector.levels_na lists {signals.shape[1]} signals and the system has {n_levels} levels; "
                "give one for each"
            )
        return signals

    def shot_variance_per_na(self, dt_us: float) -> float:
        """Return a sample's variance for each nA of current, given that an electron count's variance is its mean."""
        return ELECTRON_CHARGE_NA_US / dt_us if self.shot_noise else 0.0

    def variances(self, n_levels: int, dt_us: float) -> np.ndarray:
        """Return the variance of a drawn sensor's noise in one sample, in nA², with the shape (n, levels)."""
        shot = self.shot_variance_per_na(dt_us) * np.abs(self.signals(n_levels))
        return shot + np.reshape(self.sensor_noise_na, (len(self.sensor_noise_na), -1)) ** 2

    @property
    def falls(self) -> bool:
        """Return whether the top level gives less signal than level 0."""
        if self.levels_na is None:
            return ends(self.occupied_na) < ends(self.empty_na)
        return bool(self.levels_na[-1] < self.levels_na[0])
