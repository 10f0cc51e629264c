"""A `Fit` is an estimate together with what the fit knows beyond it, for decoding, plotting and calibrating."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from qdot_lightning.errors import QdotError
from qdot_lightning.fit.model.decode_samples import level_probabilities
from qdot_lightning.fit.model.trial import Solution
from qdot_lightning.fit.samples.joined import JoinedTraces
from qdot_lightning.fit.samples.raw import RawSamples
from qdot_lightning.results import Estimate, Parameter


@dataclass(frozen=True)
class Fit:
    """A fit has a solution unless the trace gave no rates.

    `parameters` are all those of the fitted system. Where the fit chose that itself, the estimate may show others.
    """

    estimate: Estimate
    traces: JoinedTraces
    solution: Solution | None = None
    parameters: dict[str, Parameter] = field(default_factory=dict)

    @property
    def has_levels(self) -> bool:
        """Return whether there is anything to decode."""
        return self.solution is not None

    @property
    def raw(self) -> RawSamples:
        return self.solution.signal.raw if self.solution else RawSamples(self.traces.samples)

    @property
    def n_traces(self) -> int:
        return len(self.traces.indices)

    def indices(self, number: int) -> range | np.ndarray:
        """Return where the samples of one trace lie in the row."""
        return self.traces.indices[number]

    def probabilities(self, number: int = 0) -> Iterator[np.ndarray]:
        """Yield the probability of each level at every sample of one trace, in pieces of shape (samples, levels)."""
        if (solution := self.solution) is None:
            raise QdotError(f"there is nothing to decode: {self.estimate.warnings[0]}")
        return level_probabilities(solution.signal, solution.decoder, self.indices(number))

    def missing(self, number: int, start: int, stop: int) -> np.ndarray:
        """Return which of one trace's samples are missing. The fit also knows of those that were lost and filled in."""
        own = self.indices(number)[start:stop]
        indices = np.arange(own.start, own.stop) if isinstance(own, range) else own
        return np.isnan(self.raw.take(indices))
