"""A rough fit to the start of a trace, on which the choices are made."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qdot_lightning.fit.model.decode import Decoding, decode
from qdot_lightning.fit.model.detector_parts import with_extras
from qdot_lightning.fit.model.likelihood import log_likelihood
from qdot_lightning.fit.model.model import Model
from qdot_lightning.fit.model.optimise import Optimum, extend, maximise
from qdot_lightning.fit.samples.blocks import Signal
from qdot_lightning.likelihood.observed import Observed

WIDE_BLOCKS = 2**17  # that are decoded, to look for what is rare or comes late
INSTANT = 0.15  # samples; a shorter delay is no more than a sample's own blur
FEW_STEPS = 10  # a model that is wrong for the trace climbs slowly, and is not worth waiting for
NEEDED, _NEEDED_EACH = 5.0, 2.0  # log-likelihood that the detector's extras must gain: together, and each
_PLAINLY_NEEDED = 300.0  # with which white noise is not tried again
_PILOT_BLOCKS = (2**13, 2**16)  # 300 cycles, within these limits
_PILOT_CYCLES = 10  # but so many in any case
_MAX_PILOT_BLOCKS = 2**22  # that memory allows to be decoded
_ROUGH, _ROUGH_A_BLOCK = 0.1, 3e-5  # log-likelihood that a pilot may leave ungained
_CHANGED = 0.15  # log-likelihood a block by which the whole may fall short of the start by chance


@dataclass(frozen=True)
class Pilot:
    """A fit to the start of the trace, enough for every choice to be made."""

    signal: Signal
    blocks: Observed
    optimum: Optimum

    @property
    def model(self) -> Model:
        return self.optimum.model

    @property
    def average(self) -> int:
        return self.model.average

    @cached_property
    def decoding(self) -> Decoding:
        return decode(self.blocks, self.model)

    @property
    def wide(self) -> "Pilot":
        """The same on up to `WIDE_BLOCKS`."""
        return self if len(self.blocks) >= min(len(self.signal) // self.average, WIDE_BLOCKS) else self._wider

    @cached_property
    def _wider(self) -> "Pilot":
        blocks, fitted = self.signal.blocks(self.average, WIDE_BLOCKS), len(self.blocks)
        optimum = extend(blocks, self.model.allowing_drift(fitted), fitted)
        loss = self.optimum.log_likelihood / fitted - optimum.log_likelihood / len(blocks)
        if loss < _CHANGED or self.model.counting:
            return Pilot(self.signal, blocks, optimum)
        # Something happens later on that the start did not show.
        start = with_extras(self.model, self.model.values["drift"])
        return simplified(Pilot(self.signal, blocks, climb(blocks, start, 0.5, 2 * FEW_STEPS)))

    def all_blocks(self) -> Observed:
        whole = len(self.blocks) == len(self.signal) // self.average
        return self.blocks if whole else self.signal.blocks(self.average)

    def finer_blocks(self, average: int, most: int) -> tuple[Observed, np.ndarray]:
        """Shorter blocks of the same stretch, and which of its own blocks each lies in."""
        fine = self.signal.blocks(average, min(len(self.blocks) * self.average // average, most))
        return fine, ((np.arange(len(fine)) + 0.5) * (average / self.average)).astype(int)

    def refitted(self, model: Model) -> "Pilot":
        return Pilot(self.signal, self.blocks, climb(self.blocks, model))

    def adopting(self, other: "Pilot") -> "Pilot":
        """The other's model, fitted to these blocks."""
        own, theirs = self.signal, other.signal
        model = other.model.in_units((theirs.origin - own.origin) / own.unit, theirs.unit / own.unit)
        model = model.in_blocks_of(self.average) if other.average != self.average else model
        return Pilot(own, self.blocks, climb(self.blocks, model, tolerance=0.2, max_steps=FEW_STEPS))

    def reblocked(self, average: float, most_blocks: int = _PILOT_BLOCKS[1], length: int = 0) -> "Pilot":
        """In blocks of about `average` samples, on at least `length` samples as far as memory allows."""
        return fit_pilot(
            self.signal, self.model.in_blocks_of(self.signal.readings.suited(average)), most_blocks, length
        )


def climb(blocks: Observed, model: Model, tolerance: float = 0.02, max_steps: int = 40) -> Optimum:
    """`maximise`, which for single samples also decides whether each is a mean or an instant.

    A digitiser that is slower than the detector sees one level or the other, never a mean of both.
    """
    best = maximise(blocks, model, tolerance=tolerance, max_steps=max_steps)
    if model.average == 1 and best.model.values["response"] < INSTANT:
        other = replace(best.model, instant=not model.instant)
        if log_likelihood(blocks, other) > best.log_likelihood + _NEEDED_EACH:
            return maximise(blocks, other, tolerance=tolerance, max_steps=max_steps)
    return best


def fit_pilot(
    signal: Signal,
    model: Model,
    most_blocks: int = _PILOT_BLOCKS[1],
    length: int = 0,
    max_steps: int = 2 * FEW_STEPS,
) -> Pilot:
    cycle = model.cycle
    if model.system.n_levels > 2 and most_blocks == _PILOT_BLOCKS[1]:
        most_blocks //= 4  # each block costs so much more
    wanted = max(np.clip(300 * cycle, _PILOT_BLOCKS[0], most_blocks), _PILOT_CYCLES * cycle)
    wanted = max(wanted, min(length // model.average, 2 * WIDE_BLOCKS))
    blocks = signal.blocks(model.average, int(min(wanted, _MAX_PILOT_BLOCKS)))
    return Pilot(signal, blocks, climb(blocks, model, _ROUGH + len(blocks) * _ROUGH_A_BLOCK, max_steps))


def simplified(pilot: Pilot) -> Pilot:
    """Without the extras that the trace does not need, which would only widen the intervals."""
    full, height = pilot.model, pilot.optimum.log_likelihood
    losses = {
        extra: height - log_likelihood(pilot.blocks, full.keeping(full.extras - {extra}))
        for extra in full.extras
    }
    needed = frozenset(extra for extra, loss in losses.items() if loss > _NEEDED_EACH)
    simple = pilot.refitted(full.keeping(needed))
    if needed and max(losses.values()) < _PLAINLY_NEEDED:
        white = climb(pilot.blocks, full.keeping(frozenset()), max_steps=FEW_STEPS)
        if white.log_likelihood > height - NEEDED:
            return replace(pilot, optimum=white)
    return simple
