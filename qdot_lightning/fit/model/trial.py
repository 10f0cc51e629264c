"""Every choice is made on a trial fit, which is a rough fit to the start of the trace. The solution uses all of it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qdot_lightning.fit.model.compare import compare
from qdot_lightning.fit.model.decode import Decoding, decode
from qdot_lightning.fit.model.decode_samples import finest_model
from qdot_lightning.fit.model.likelihood import log_likelihoods
from qdot_lightning.fit.model.maximum import ModelMaximum, extend_fit, fit_with_either_sampling
from qdot_lightning.fit.model.model import Model
from qdot_lightning.fit.model.needed_parts import hinted_parts, with_parts_started
from qdot_lightning.fit.model.optimise import CLOSE, FINAL, RIVAL, ROUGH, Effort
from qdot_lightning.fit.samples.blocks import Signal
from qdot_lightning.likelihood.observed import Observed

WIDE_BLOCKS = 2**17  # So many blocks are decoded, to look for what is rare or comes late.
FEW_STEPS = 10  # A model that is wrong for the trace improves slowly, and is not worth more steps than this.
_TRIAL_CYCLES = 300  # A trial fit takes about so many cycles,
_FEWEST_BLOCKS, _MOST_BLOCKS = 2**13, 2**16  # within these numbers of blocks.
_FEWEST_CYCLES = 10  # It takes so many cycles in any case,
MOST_IN_MEMORY = 2**22  # unless they need more blocks than this, which is all that can be decoded at once.
_TOLERANCE_PER_BLOCK = 3e-5  # A trial fit may leave this much more log-likelihood ungained for each block.
_CHANGED = 0.15  # By chance, the rest of a trace may fit worse than its start by this log-likelihood a block.
_PLAINLY_NEEDED = 300.0  # If a part of the detector gains this log-likelihood, white noise is not retried.


@dataclass(frozen=True)
class Fitted:
    """A model has been fitted to a signal, and is in the units of that signal."""

    signal: Signal
    maximum: ModelMaximum

    @property
    def model(self) -> Model:
        return self.maximum.model

    @property
    def block_samples(self) -> int:
        return self.model.block_samples

    @property
    def log_likelihood(self) -> float:
        return self.maximum.log_likelihood

    @property
    def step_in_file_units(self) -> float:
        """Return the least distance between two levels, in the unit of the samples."""
        return self.model.step * self.signal.unit


@dataclass(frozen=True)
class TrialFit(Fitted):
    """A trial fit covers the first `blocks` of the trace, which are enough for every choice to be made."""

    blocks: Observed

    @cached_property
    def decoding(self) -> Decoding:
        return decode(self.blocks, self.model)

    @property
    def wide(self) -> "TrialFit":
        """Return the fit extended to `WIDE_BLOCKS`, or to the whole of a shorter trace."""
        is_wide = len(self.blocks) >= min(len(self.signal) // self.block_samples, WIDE_BLOCKS)
        return self if is_wide else self._widened

    @cached_property
    def _widened(self) -> "TrialFit":
        blocks, n_fitted = self.signal.blocks(self.block_samples, WIDE_BLOCKS), len(self.blocks)
        maximum = extend_fit(blocks, self.model.allowing_drift(n_fitted), n_fitted)
        loss_per_block = self.log_likelihood / n_fitted - maximum.log_likelihood / len(blocks)
        if loss_per_block < _CHANGED or not self.model.possible_parts:
            return TrialFit(self.signal, maximum, blocks)
        # Something happens later on that the start did not show, so all parts of the detector get another chance.
        start = with_parts_started(self.model, self.model.detector["drift_variance"])
        maximum = fit_with_either_sampling(blocks, start, ROUGH.at_most(2 * FEW_STEPS))
        return TrialFit(self.signal, maximum, blocks).without_needless_parts()

    def all_blocks(self) -> Observed:
        """Return the blocks of the whole trace."""
        is_whole = len(self.blocks) == len(self.signal) // self.block_samples
        return self.blocks if is_whole else self.signal.blocks(self.block_samples)

    def finer_blocks(self, block_samples: int, most: int) -> tuple[Observed, np.ndarray]:
        """Return at most `most` shorter blocks of the same stretch, and for each the fit's block that it lies in."""
        count = min(len(self.blocks) * self.block_samples // block_samples, most)
        fine = self.signal.blocks(block_samples, count)
        return fine, ((np.arange(len(fine)) + 0.5) * (block_samples / self.block_samples)).astype(int)

    def refitted(self, model: Model, effort: Effort = FINAL) -> "TrialFit":
        """Fit another model to the same blocks."""
        return replace(self, maximum=fit_with_either_sampling(self.blocks, model, effort))

    def adopting(self, other: "TrialFit") -> "TrialFit":
        """Fit the other's model to these blocks, so that the two log-likelihoods can be compared."""
        own, theirs = self.signal, other.signal
        model = other.model.in_units((theirs.origin - own.origin) / own.unit, theirs.unit / own.unit)
        if other.block_samples != self.block_samples:
            model = model.in_blocks_of(self.block_samples)
        return self.refitted(model, RIVAL.at_most(FEW_STEPS))

    def in_blocks_of(
        self, wanted_samples: float, most_blocks: int | None = None, min_samples: int = 0
    ) -> "TrialFit":
        """Fit the same model in blocks of about `wanted_samples`. The other arguments are those of `trial_fit`."""
        model = self.model.in_blocks_of(self.signal.raw.allowed_block(wanted_samples))
        return trial_fit(self.signal, model, most_blocks, min_samples)

    def hinted_parts(self) -> frozenset[str]:
        """Return the parts of the detector of which a little would improve on this fit."""

        def gains_of(full: Model, rows: np.ndarray) -> np.ndarray:
            return log_likelihoods(self.blocks, full, rows) - self.log_likelihood

        return hinted_parts(self.model, len(self.blocks), gains_of)

    def without_needless_parts(self, effort: Effort = FINAL) -> "TrialFit":
        """Switch off the parts of the detector that the trace does not need, and fit again."""
        full = self.model
        if not (parts := sorted(full.parts)):
            return self
        rows = np.array([full.with_parts(full.parts - {part}).coordinates for part in parts])
        sizes = {"levels": full.system.n_levels, "blocks": len(self.blocks)}
        decisions = {
            part: compare("detector part", self.log_likelihood, rest, **sizes)
            for part, rest in zip(parts, log_likelihoods(self.blocks, full, rows), strict=True)
        }
        needed = frozenset(part for part, decision in decisions.items() if decision.accepted)
        if needed and max(decision.gain for decision in decisions.values()) < _PLAINLY_NEEDED:
            white = self.refitted(full.with_parts(frozenset()), effort.at_most(FEW_STEPS))
            if compare("white noise alone", white.log_likelihood, self.log_likelihood).accepted:
                return white
        return self.refitted(full.with_parts(needed), effort)


def trial_fit(
    signal: Signal,
    model: Model,
    most_blocks: int | None = None,
    min_samples: int = 0,
    max_steps: int = 2 * FEW_STEPS,
) -> TrialFit:
    """Fit `model` roughly to the start of the signal.

    `most_blocks` replaces the usual limit. The fit covers at least `min_samples`, as far as memory allows.
    """
    if most_blocks is None:  # With more than two levels, each block costs about four times as much.
        most_blocks = _MOST_BLOCKS if model.system.n_levels == 2 else _MOST_BLOCKS // 4
    wanted = max(
        np.clip(_TRIAL_CYCLES * model.cycle, _FEWEST_BLOCKS, most_blocks),
        _FEWEST_CYCLES * min(model.cycle, 2 * np.sort(model.mean_dwells)[:2].sum()),
        min(min_samples // model.block_samples, 2 * WIDE_BLOCKS),
    )
    blocks = signal.blocks(model.block_samples, int(min(wanted, MOST_IN_MEMORY)))
    effort = Effort(CLOSE.tolerance + len(blocks) * _TOLERANCE_PER_BLOCK, max_steps)
    return TrialFit(signal, fit_with_either_sampling(blocks, model, effort), blocks)


@dataclass(frozen=True)
class Solution(Fitted):
    """The solution is the chosen model at its maximum on the whole trace, with the decoding of the trace's start."""

    decoding: Decoding

    @property
    def cycles(self) -> float:
        """Count the pairs of jumps in the whole trace. With two levels, an electron came and went so many times."""
        n_blocks = len(self.signal) // self.block_samples
        if self.model.is_too_faint_to_decode:
            return n_blocks / self.model.cycle
        return len(self.decoding.jumps) / 2 * n_blocks / len(self.decoding.blocks)

    @property
    def levels(self) -> list[float]:
        """Return each level's mean signal, in the unit of the samples."""
        blocks = np.linspace(0, len(self.decoding.baseline) - 1, 2**12).astype(int)
        values = self.decoding.baseline[blocks] + self.model.level_offsets[:, None]
        return self.signal.in_file_units(values, blocks * self.block_samples).mean(axis=1).tolist()

    @cached_property
    def decoder(self) -> Model:
        """Return the model with which single samples are decoded."""
        return finest_model(self.signal, self.model, self.decoding)
