"""The traces of each learning step are a pure function of the step, so resuming needs no loader state."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True)
class Schedule:
    """A `Schedule` says how many traces each learning step sees, and how long they are.

    Short traces come first, since they give the most labels for the work. The later steps take all lengths in turn,
    which keeps the network calibrated at each. Without `short_samples`, every step has `batch_size` traces of the full
    `n_samples`.
    """

    max_steps: int
    n_samples: int
    batch_size: int
    short_samples: int | None = None
    short_batch_size: int = 1
    short_fraction: float = 0.0
    steps_per_batch: int = 1

    @cached_property
    def shapes(self) -> list[tuple[int, int]]:
        """List every (traces, samples) that a batch may have, from the shortest traces to the full length.

        The lengths are spaced evenly in the logarithm, at most a factor of three apart.
        """
        short, full = (self.short_batch_size, self.short_samples or 0), (self.batch_size, self.n_samples)
        if not 0 < short[1] < full[1]:
            return [full]
        count = 1 + int(np.ceil(np.log(full[1] / short[1]) / np.log(3)))
        return [(round(traces), round(samples)) for traces, samples in np.geomspace(short, full, count)]

    @property
    def short_steps(self) -> int:
        """Training begins with this many steps on the shortest traces alone."""
        return int(self.short_fraction * self.max_steps)

    def batch(self, step: int) -> tuple[np.ndarray, int]:
        """Return the trace indices and the length in samples for a step, counted from 0. Batches share no index."""
        number = step // self.steps_per_batch
        remaining = (self.max_steps - 1) // self.steps_per_batch - number
        if number * self.steps_per_batch < self.short_steps:
            n_traces, n_samples = self.shapes[0]
        else:
            n_traces, n_samples = self.shapes[-1 - remaining % len(self.shapes)]
        return number * self._stride + np.arange(n_traces), n_samples

    def indices_used(self, n_steps: int) -> int:
        """Return a trace index that is above all those of the first `n_steps` steps."""
        return -(-n_steps // self.steps_per_batch) * self._stride

    @property
    def _stride(self) -> int:
        """Each batch reserves this many trace indices, which is enough for the largest."""
        return max(traces for traces, _ in self.shapes)
