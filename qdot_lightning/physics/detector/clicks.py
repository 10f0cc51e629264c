"""A counter turns the detected jumps of a system into the clicks of its record."""

from dataclasses import dataclass

import numpy as np

from qdot_lightning.errors import QdotError
from qdot_lightning.physics.detector.part import Part, PartParameter
from qdot_lightning.physics.jit import kernel
from qdot_lightning.physics.randomness import Streams

_MOST_DARK_COUNTS = 10**8  # More in one trace are refused, since their rate is then surely in the wrong unit.


@dataclass(frozen=True)
class ClickCounter(Part):
    """A `ClickCounter` adds dark counts, is blind for a dead time after each click, and times it with Gaussian jitter.

    A photon that comes during the dead time does not prolong it.
    """

    dark_counts_mhz: PartParameter = 0.0
    dead_time_us: PartParameter = 0.0
    jitter_us: PartParameter = 0.0

    def register(self, jumps_us: np.ndarray, streams: Streams, row: int, duration_us: float) -> np.ndarray:
        """Return the times of the clicks of one trace, for a counter that has been drawn for each of the `streams`."""
        if (dark_counts := self.dark_counts_mhz[row] * duration_us) > _MOST_DARK_COUNTS:
            raise QdotError(f"detector.dark_counts_mhz gives {dark_counts:.3g} clicks a trace; it is in 1/µs")
        rng = streams.generator(row, "clicks")
        dark_us = rng.uniform(0, duration_us, rng.poisson(dark_counts))
        times_us = _outside_dead_time(np.sort(np.append(jumps_us, dark_us)), self.dead_time_us[row])
        times_us = np.sort(times_us + rng.normal(0, self.jitter_us[row], len(times_us)))
        return times_us[(times_us >= 0) & (times_us < duration_us)]


@kernel
def _outside_dead_time(times: np.ndarray, dead_time: float) -> np.ndarray:
    kept, ready = np.zeros(len(times), np.bool_), -np.inf
    for i in range(len(times)):
        if times[i] >= ready:
            kept[i], ready = True, times[i] + dead_time
    return times[kept]
