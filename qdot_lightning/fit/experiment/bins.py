"""In each bin of the traces, factors on the system's parameters are fitted behind the detector that all bins share.

With no law, that gives the rates against the gate. With one, it shows how far the data depart from it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qdot_lightning.fit.experiment.design import Blocked, Design, bins_of
from qdot_lightning.fit.experiment.intervals import coordinate_ends
from qdot_lightning.fit.experiment.model import ExperimentModel, objective_for
from qdot_lightning.fit.experiment.solve import Solved
from qdot_lightning.fit.model.optimise import Effort, maximise, scored

_MOST_SERIES = 6  # Further conditions get bins of their own if they take at most so many values together.
_NIL = 1e-9  # A lower end below this share of the upper one is zero but for rounding.
_EFFORT = Effort(0.03, 25)  # A bin starts near its maximum, since it starts from the fit of all the traces.


class Bin(NamedTuple):
    """This is the `best` fit of one bin, which gains `gain` in log-likelihood over factors of 1."""

    best: Solved
    gain: float

    @property
    def middle_group(self) -> int:
        groups = np.sort(self.best.data.design.group[self.best.data.traces])
        return int(groups[len(groups) // 2])

    def theta_per_s(self) -> np.ndarray:
        """Return the system's parameters at the middle of the bin, and the two ends of each, as (3, parameters)."""
        model = self.best.model
        rows = np.tile(model.coordinates, (3, 1))
        free = np.intersect1d(self.best.maximum.free, model.indices("factors"))
        rows[1:, free] = coordinate_ends(self.best, free)
        theta = model.theta_per_s(model.decode(rows), np.array([self.middle_group]))[:, 0]
        low, high = np.sort(theta[1:], axis=0)
        return np.array([theta[0], np.where(np.abs(low) < _NIL * high, 0.0, low), high])


def series_of(design: Design) -> np.ndarray:
    """Number the groups by the values of all conditions but the last, or give them all 0 if those are too many."""
    others = np.column_stack([np.zeros(design.n_groups), *list(design.conditions.values())[:-1]])
    series = np.unique(others, axis=0, return_inverse=True)[1].ravel()
    return series * (series.max() < _MOST_SERIES)


def bins_along_conditions(design: Design, count: int) -> np.ndarray:
    """Return each trace's bin: one of `count` along the last condition, for each value of the others."""
    return series_of(design)[design.group] * count + bins_of(design.position, count)


def fit_bins(data: Blocked, model: ExperimentModel, bins: np.ndarray, own_start: bool = False) -> list[Bin]:
    """Fit each bin that holds any of the chosen traces. `bins` has the bin of every trace of the design."""
    model = replace(model, extras=model.extras | {"factors"})
    moves = model.indices("factors")[[name not in model.system.fixed for name in model.system.parameters]]
    moves = np.append(moves, model.indices("start_weights")) if own_start else moves
    found = []
    for number in np.unique(bins[data.traces]):
        own = data.only(data.traces[bins[data.traces] == number])
        objective = objective_for(own, model).moving_only(moves)
        start = scored(objective, model.coordinates)
        best = maximise(objective, start, _EFFORT)
        gain = best.log_likelihood - start.log_likelihood
        found.append(Bin(Solved(own, model.at(best.coordinates), best), gain))
    return found


def with_rates_of_bins(data: Blocked, model: ExperimentModel) -> ExperimentModel:
    """Return the model, whose groups are bins, with each bin's own best parameters as its `group_factors`."""
    factors = model.group_factors.copy()
    for each in fit_bins(data, model, model.design.group):
        factors[each.middle_group] *= each.best.model.values["factors"]
    unknowns = dict(zip(model.unknowns.names, model.values["unknowns"], strict=True))
    shared = np.abs(model.system.formulas.theta_per_s(unknowns))
    # No rate may fall below one jump in the whole experiment, since no factor would lead back from zero.
    least = np.minimum(1 / model.design.total_s / (shared + 1e-300), 1)
    return replace(model, group_factors=np.maximum(factors, least))
