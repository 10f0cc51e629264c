"""The search finds the maxima of a record's likelihood, which has many where something oscillates.

It scores random points on the start of the record, and climbs from the best. Then it scans each coordinate through its
whole range. For Ω, that scan is a search for the peak in the spectrum, with the peak's exact shape. If the start of the
record shows too little, a longer one is searched. The maxima are then followed as the rest of the record is taken in.
"""

import numpy as np

from qdot_lightning.fit.model.objective import Objective
from qdot_lightning.fit.model.optimise import FINAL, RIVAL, Effort, Maximum, distinct_maxima, maximise
from qdot_lightning.fit.model.rate_matrices import ends_of, has_hidden_states, terms_of
from qdot_lightning.fit.records.measurements import JumpList
from qdot_lightning.fit.records.model import RecordModel

_DRAWS = 256  # So many points are drawn, and so many are scanned along each coordinate.
_CLIMBS = 6  # The search climbs from so many of the best points.
_CLEAR = 60.0  # It is trusted once its best point beats a record with no dynamics by this log-likelihood.
_GROWTH = 8  # The stretch of the record grows by this factor at a time.
_BEHIND = 8.0  # A maximum that lies so far below the best is given up.
_MOST_RIVALS = 3  # At most so many maxima are kept.


def search(model: RecordModel) -> list[Maximum]:
    """Return the distinct maxima on the whole record that are worth keeping, from the highest down."""
    counted = _counted(model)
    # Where each level has one state, counting the jumps nearly gives the answer.
    if len(counted) and not has_hidden_states(model.system):
        return _climbed(model.objective(), list(counted), FINAL)
    size, whole = float(model.measurement.sizes[0]), model.measurement.size
    while True:
        maxima = _search(model, model.objective(size), counted)
        if size >= whole:
            break
        if maxima[0].log_likelihood - sum(each.featureless for each in model.heads(size)) > _CLEAR:
            break
        size *= _GROWTH
    while size < whole:
        objective = model.objective(size := size * _GROWTH)
        maxima = _climbed(objective, [each.coordinates for each in maxima], RIVAL)
    return _climbed(model.objective(), maxima, FINAL)


def _search(model: RecordModel, objective: Objective, counted: np.ndarray) -> list[Maximum]:
    drawn = _drawn(model)
    if len(counted):  # The dwells give each rate its order of magnitude.
        drawn[::2] = counted + np.random.default_rng(0).normal(0, 1, drawn[::2].shape)
    starts = [np.append(point, own) for own in model.own_starts for point in drawn]
    rows = np.clip(starts, *objective.bounds)
    ranked = np.argsort(-objective.log_likelihoods(rows)[0])
    maxima = _climbed(objective, list(rows[ranked[:_CLIMBS]]), RIVAL)
    for _ in range(3):
        best = maxima[0]
        starts = [start for index in best.reported for start in _scanned(model, objective, best, index)]
        maxima = _climbed(objective, [*maxima, *starts], RIVAL)
        if maxima[0].log_likelihood < best.log_likelihood + 1:
            break
    return maxima


def _drawn(model: RecordModel) -> np.ndarray:
    """Draw points evenly from the ranges that the record suggests, and a quarter of them from the system's prior."""
    from scipy.stats import qmc

    shares = qmc.Sobol(len(model.names), seed=0).random(_DRAWS)
    points = model.tried[0] + shares * np.ptp(model.tried, axis=0)
    low, high = model.encode(np.transpose([model.system.ranges.get(name, [0, 0]) for name in model.names]))
    has_prior = np.isin(model.names, list(model.system.prior))
    points[: _DRAWS // 4, has_prior] = (low + shares * (high - low))[: _DRAWS // 4, has_prior]
    return points


def _counted(model: RecordModel) -> np.ndarray:
    """Return the coordinates, (1, names), that counting gives for a list of jumps. Any other record has no row."""
    listed, system = model.measurement, model.system
    if not isinstance(listed, JumpList) or system.laws:
        return np.empty((0, len(model.names)))
    waits, levels = listed.waits
    counts = np.zeros((system.n_levels,) * 2)
    np.add.at(counts, (levels, np.concatenate([run[1:, 1] for run in listed.runs]).astype(int)), 1)
    times_s = np.bincount(levels, waits, system.n_levels) / 1e6 + listed.total_us / 1e6 / listed.size**2

    def rate(term: dict) -> float:
        source, target = ends_of(system, term)
        jumps = counts[source].sum() if source == target else counts[source, target]
        return max(jumps, 0.3) / times_s[source] / (abs(term["factor"]) or 1)

    rates = [np.mean([rate(term) for term in terms_of(system, name)]) for name in model.names]
    return model.encode(np.array([rates]))


def _scanned(model: RecordModel, objective: Objective, best: Maximum, index: int) -> list[np.ndarray]:
    """Return the highest peak along one coordinate other than that of `best`, unless it is far lower."""
    rows = np.tile(best.coordinates, (_DRAWS, 1))
    rows[:, index] = np.linspace(model.tried[0, index], model.tried[1, index], _DRAWS)
    scan = np.pad(objective.log_likelihoods(rows)[0], 1, constant_values=-np.inf)
    is_peak = (scan[1:-1] > scan[:-2]) & (scan[1:-1] >= scan[2:])
    is_own = np.abs(rows[:, index] - best.coordinates[index]) < 2 * np.ptp(rows[:2, index])
    peaks = np.where(is_peak & ~is_own, scan[1:-1], -np.inf)
    return [rows[peaks.argmax()]] if peaks.max() > best.log_likelihood - 3 * _BEHIND else []


def _climbed(objective: Objective, starts: list, effort: Effort) -> list[Maximum]:
    """Climb from each of the `starts`, and keep the distinct maxima that are not far behind the best."""
    return distinct_maxima((maximise(objective, start, effort) for start in starts), _BEHIND)[:_MOST_RIVALS]
