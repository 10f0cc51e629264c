"""What a fit knows beyond its estimate."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from qdot_lightning.errors import QdotError
from qdot_lightning.fit.model.decode import Decoding
from qdot_lightning.fit.model.decode_samples import finest_model, level_probabilities
from qdot_lightning.fit.model.model import Model
from qdot_lightning.fit.model.optimise import Optimum
from qdot_lightning.fit.samples.blocks import Signal
from qdot_lightning.fit.samples.joined import Layout
from qdot_lightning.results import Estimate, Parameter


@dataclass(frozen=True)
class Solution:
    """The fitted model, in the units of `signal`."""

    signal: Signal
    optimum: Optimum
    decoding: Decoding

    @property
    def model(self) -> Model:
        return self.optimum.model

    @property
    def average(self) -> int:
        return self.model.average

    @property
    def cycles(self) -> float:
        """Pairs of jumps in the whole trace: with two levels, how many times an electron came and went."""
        return len(self.decoding.jumps) / 2 * (len(self.signal) // self.average) / len(self.decoding.blocks)

    @property
    def levels(self) -> list[float]:
        """Each level's mean signal, in the unit of the samples."""
        places = np.linspace(0, len(self.decoding.baseline) - 1, 2**12).astype(int)
        values = self.decoding.baseline[places] + self.model.heights[:, None]
        return self.signal.in_file_units(values, places * self.average).mean(axis=1).tolist()

    @cached_property
    def decoder(self) -> Model:
        return finest_model(self.signal, self.model, self.decoding)


@dataclass(frozen=True)
class Fit:
    """The estimate, and unless the levels were not resolved, the solution behind it.

    `parameters` are those of the solution's own system, which under "auto" need not be the estimate's.
    """

    estimate: Estimate
    layout: Layout
    solution: Solution | None = None
    parameters: dict[str, Parameter] = field(default_factory=dict)

    def probabilities(self, number: int = 0) -> Iterator[np.ndarray]:
        """Of each level at every sample of one trace, in consecutive pieces of shape (samples, levels)."""
        if self.solution is None:
            raise QdotError(f"there is nothing to decode: {self.estimate.warnings[0]}")
        return level_probabilities(self.solution.signal, self.solution.decoder, self.layout.places[number])
