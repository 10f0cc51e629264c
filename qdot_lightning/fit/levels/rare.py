"""A level that is too seldom or too briefly visited for the search, which sees only the start of a trace."""

import numpy as np

from qdot_lightning.fit.levels.guess import Guess
from qdot_lightning.fit.model.decode import APART, SIGMA_PER_MEDIAN
from qdot_lightning.fit.model.trial import Pilot
from qdot_lightning.spans import runs

_FINER = 4  # the fit's blocks over those that are looked at
_MOST_BLOCKS = 2**18  # which bound the memory
_FAR = 4.0  # standard deviations from every level
_NEAR = 3.0  # standard deviations, within which two blocks are at one height
_FEWEST_VISITS, _ENOUGH_VISITS = 4, 30  # to believe in the level, and to fit it
_CLUSTERED = 0.5  # share of the stray blocks that must lie at one height


def rare_level(pilot: Pilot) -> Guess | None:
    """The pilot's levels and one more, if the signal keeps coming to rest at one place away from them all."""
    model, decoding = pilot.model, pilot.decoding
    if model.counting:
        return None
    average = pilot.signal.readings.suited(pilot.average // _FINER)
    fine, within = pilot.finer_blocks(average, _MOST_BLOCKS)
    values = fine.values - decoding.baseline[within]
    settled = decoding.settled[within] & fine.exact
    if settled.sum() < _ENOUGH_VISITS:
        return None
    sigma = SIGMA_PER_MEDIAN * float(
        np.median(np.abs(values - model.heights[decoding.level[within]])[settled])
    )
    reach = max(_FAR * sigma, APART * model.step)
    stray = np.all([np.abs(values - height) > reach for height in model.heights], axis=0)
    # Between the levels, a slow edge would look the same.
    stray &= settled | (values < model.heights.min()) | (values > model.heights.max())
    resting = np.append(stray[1:] & stray[:-1] & (np.abs(np.diff(values)) < _NEAR * sigma), False)
    if len(runs(resting)) < _FEWEST_VISITS:
        return None
    height = float(np.median(values[resting]))
    there = resting & (np.abs(values - height) < _NEAR * sigma)
    visits = runs(there)
    if len(visits) < _FEWEST_VISITS or there.sum() < _CLUSTERED * resting.sum():
        return None

    count, heights = model.system.n_levels, np.append(model.heights, height)
    rates = np.pad(model.traffic[1] * average / pilot.average, (0, 1))
    rates[:-1, -1], rates[-1, :-1] = len(visits) / len(values), 1 / (np.diff(visits).mean() + 2) / count
    order, step = np.argsort(heights), float(np.ptp(heights)) / count
    return Guess(
        average=average,
        low=model.values["empty"] + heights.min(),
        step=step,
        heights=(heights[order] - heights.min()) / step,
        noise=(sigma / step) ** 2,
        drift=model.values["drift"] * average / pilot.average / step**2,
        rates=rates[np.ix_(order, order)],
        advantage=np.inf,
        coverage=1.0,
        length=int(visits[:_ENOUGH_VISITS][-1, 1] + _ENOUGH_VISITS) * average,
    )
