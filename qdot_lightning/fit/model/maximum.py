"""These functions fit one model to the blocks of one trace, by handing its objective to the optimiser."""

from dataclasses import dataclass, fields, replace

import numpy as np
from numpy.typing import ArrayLike

from qdot_lightning.fit.model.compare import compare
from qdot_lightning.fit.model.likelihood import log_likelihood, objective_of
from qdot_lightning.fit.model.model import Model
from qdot_lightning.fit.model.optimise import FINAL, Effort, Maximum, maximise
from qdot_lightning.likelihood.observed import Observed

SHORTEST_DELAY = 0.15  # A response with a delay of fewer samples blurs no more than a sample itself does.
_MOST_GROWTH = 8  # The fitted stretch grows by at most this factor at once, so that the maximum moves little.
# A step that promises less than this for each cycle changes no rate by over 6%, and lands well within its error.
_SMALL_PER_CYCLE = 1 / 500


@dataclass(frozen=True)
class ModelMaximum(Maximum):
    """This is a maximum together with the model at its coordinates."""

    model: Model

    @classmethod
    def of(cls, model: Model, found: Maximum) -> "ModelMaximum":
        at_maximum = model if found.coordinates is model.coordinates else model.at(found.coordinates)
        maximum = cls(**{each.name: getattr(found, each.name) for each in fields(Maximum)}, model=at_maximum)
        vars(maximum).update(vars(found), model=at_maximum)  # This keeps what has been computed already.
        return maximum


def fit_model(blocks: Observed, model: Model, effort: Effort = FINAL, hold: ArrayLike = ()) -> ModelMaximum:
    """Maximise the likelihood from the model's own coordinates. Those with the indices `hold` stay put."""
    objective = objective_of(blocks, model).holding(hold)
    return ModelMaximum.of(model, maximise(objective, model.coordinates, effort, learning=True))


def fit_further(blocks: Observed, found: ModelMaximum) -> ModelMaximum:
    """Go on from a rough maximum on the same blocks, with the final effort."""
    objective = objective_of(blocks, found.model).moving_only(found.free)
    return ModelMaximum.of(found.model, maximise(objective, found))


def may_be_instants(model: Model) -> bool:
    """Return whether the blocks are single samples, which no response blurs."""
    return model.block_samples == 1 and model.detector["response_delay"] < SHORTEST_DELAY


def fit_with_either_sampling(blocks: Observed, model: Model, effort: Effort = FINAL) -> ModelMaximum:
    """Fit the model, and for single samples also decide whether each is a mean or an instant.

    A digitiser that is slower than the detector sees one level or the other, and never a mean of both.
    """
    best = fit_model(blocks, model, effort)
    if may_be_instants(best.model):
        other = replace(best.model, instant=not model.instant)
        if compare("other sampling", log_likelihood(blocks, other), best.log_likelihood).accepted:
            return fit_model(blocks, other, effort)
    return best


def extend_fit(blocks: Observed, model: Model, n_fitted: int) -> ModelMaximum:
    """Go from the maximum on the first `n_fitted` blocks to that on all of them, in little more than one pass."""
    if len(blocks) > _MOST_GROWTH * n_fitted:
        model = extend_fit(blocks[: len(blocks) // 4], model, n_fitted).model
    small = _SMALL_PER_CYCLE * len(blocks) / model.cycle
    near = fit_model(blocks, model, Effort(float(np.clip(small, 0.05, 50)), max_steps=10))
    return near if near.next_step[1] > small else ModelMaximum.of(model, near.after_next_step())
