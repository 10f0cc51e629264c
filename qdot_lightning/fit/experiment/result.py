"""An `ExperimentFit` is the estimate of a whole experiment, with what decoding and plotting need beyond it."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from qdot_lightning.fit.experiment.decode import DecodedChunk, SpinReadout, decode_chunk
from qdot_lightning.fit.experiment.solve import Solved
from qdot_lightning.fit.model.decode_samples import at_samples
from qdot_lightning.fit.output.result import Fit
from qdot_lightning.fit.samples.raw import RawSamples

_DECODED_TOGETHER = 2**17  # Neighbouring traces are decoded together, up to about so many blocks.


@dataclass(frozen=True, kw_only=True)
class ExperimentFit(Fit):
    """The fit covers the traces that its `best` has chosen, and its methods number only those.

    A plot shows the law over `n_bins` bins.
    """

    best: Solved
    readout: SpinReadout | None = None
    n_bins: int = 0
    _latest: dict[int, DecodedChunk] = field(default_factory=dict)

    @property
    def has_levels(self) -> bool:
        return True

    @property
    def raw(self) -> RawSamples:
        return self.best.data.signal.raw

    @property
    def n_traces(self) -> int:
        return len(self.best.data.traces)

    def indices(self, number: int) -> range | np.ndarray:
        return self.traces.indices[self.best.data.traces[number]]

    def probabilities(self, number: int = 0) -> Iterator[np.ndarray]:
        indices, size = self.indices(number), self.best.data.block_samples
        yield from at_samples(self.decoded(number).shares, indices[0] // size, size, indices)

    def decoded(self, number: int) -> DecodedChunk:
        """Return the decoded blocks of one trace. Those of its successors are made with them, and kept."""
        data = self.best.data
        if (trace := int(data.traces[number])) not in self._latest:
            self._latest.clear()
            count = max(1, _DECODED_TOGETHER * len(data.traces) // len(data))
            for chunk in data.only(data.traces[number : number + count]).chunks:
                cuts = np.flatnonzero(chunk.blocks.starts)[1:]
                decoded = decode_chunk(chunk, self.best.model)
                parts = zip(*(np.split(each, cuts) for each in decoded), strict=True)
                self._latest.update(zip(chunk.traces.tolist(), map(DecodedChunk._make, parts), strict=True))
        return self._latest[trace]
