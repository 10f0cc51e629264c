"""These checks say what the trace leaves open about a system's parameters, and where it contradicts the system."""

from collections.abc import Iterator

import numpy as np

from qdot_lightning.findings import FEW_CYCLES, Finding
from qdot_lightning.fit.dynamics.choice import Choice
from qdot_lightning.fit.model.compare import compare
from qdot_lightning.fit.model.likelihood import log_likelihood
from qdot_lightning.fit.model.maximum import fit_model
from qdot_lightning.fit.model.model import Model
from qdot_lightning.fit.model.rate_matrices import SLOWEST
from qdot_lightning.fit.uncertainty.theta import contenders
from qdot_lightning.likelihood.observed import Observed
from qdot_lightning.physics.systems import System
from qdot_lightning.results import Z_95, Parameter
from qdot_lightning.wording import option

_OPEN = 30.0  # An interval says next to nothing if its upper end is so many times its lower one.
_MATTERS = 1.5  # Below this ratio of the ends, an ambiguity does no harm.
_APART = 5.0  # A parameter is ambiguous if two equally good maxima put it so many standard errors apart,
_FLAT = 10.0  # or if the data alone give its coordinate this standard error, which marks a flat direction.
_COMPARED_BLOCKS = 2**15  # A contradiction that matters is plain in the first so many blocks.


def undetermined(choice: Choice, parameters: dict[str, Parameter], block_s: float) -> Iterator[Finding]:
    """Yield a warning for each of the `parameters` whose interval says next to nothing."""
    best, scales, system = choice.solution.maximum, choice.solution.model.scales, choice.solution.model.system
    distances = np.max([best.distances(rival) for rival in contenders(choice)], axis=0)
    errors = np.sqrt(np.diag(np.linalg.inv(best.scores.T @ best.scores + 1e-5 * np.eye(len(best.free)))))
    places = {system.parameters[index]: place for place, index in enumerate(best.reported)}
    for name in filter(places.__contains__, parameters):
        low, high, place = parameters[name].low, parameters[name].high, places[name]
        least, most = sorted((abs(low), abs(high)))
        index = best.reported[place]
        is_whole_range = np.allclose([low * block_s, high * block_s], [scales.low[index], scales.high[index]])
        is_ambiguous = (errors[place] > _FLAT or distances[place] > _APART) and most > _MATTERS * least
        if is_open(parameters[name]) or is_whole_range or is_ambiguous:
            low = 0.0 if 0 < low <= 2 * SLOWEST / block_s else low
            yield open_parameter(name, system.format(name, low), system.format(name, high))


def is_open(parameter: Parameter) -> bool:
    """Return whether the interval holds zero, or is so wide that it says next to nothing."""
    least, most = sorted((abs(parameter.low), abs(parameter.high)))
    return parameter.low * parameter.high <= 0 or most > _OPEN * least


def open_parameter(name: str, low: str, high: str) -> Finding:
    return Finding.of(
        "undetermined",
        f"the data cannot determine {name}: anything from {low} to {high} fits, so read its interval and not its "
        "value; record for longer, or fix it or another parameter in the system's prior",
    )


def upper_limit(system: System, name: str, parameter: Parameter) -> Finding:
    return Finding.of(
        "upper_limit", f"{name} may be zero, and is below {system.format(name, parameter.high)}"
    )


def few_long_dwells(overall: dict[str, Parameter]) -> Iterator[Finding]:
    """Warn if a rate across the widest gap is as loose as a few cycles would leave it, though there are many."""
    ends = np.array([(rate.low, rate.high) for rate in overall.values()])
    if np.log(ends[:, 1] / ends[:, 0]).max() > 2 * Z_95 / np.sqrt(FEW_CYCLES):
        text = "too few events: the rates rest on a handful of long dwells, so read their intervals; record for longer"
        yield Finding.of("few_long_dwells", text)


def contradiction(blocks: Observed, model: Model, rate_matrix: System) -> Iterator[Finding]:
    """Warn if the free rates of `rate_matrix` fit the blocks far better than the model's own system does."""
    blocks = blocks[:_COMPARED_BLOCKS]
    free = fit_model(blocks, model.with_system(rate_matrix, model.level_rates[rate_matrix.equation.joins]))
    present = log_likelihood(blocks, model)
    decision = compare("free rates", free.log_likelihood, present, free_parameters=len(free.free))
    if decision.accepted:
        readout = (
            "; a readout gets no fidelity then, and needs thermal_readout if its shots have second blips"
        )
        yield Finding.of(
            "system_contradicted",
            "the trace is unlike the model: free rates between the levels fit it better than the system "
            f"{model.system.name}, by {decision.gain:.0f} in log-likelihood; check for a missing jump, "
            f"its fixed and tied rates, and {option('occupied')}{readout if model.has_free_start else ''}",
        )


def outside_prior(system: System, parameters: dict[str, Parameter]) -> Finding:
    outside = [
        name
        for name, (low, high) in system.ranges.items()
        if low < high and not low <= parameters[name].value <= high
    ]
    return Finding.of(
        "outside_prior",
        f"the trace does not fit within the prior's range for {', '.join(outside) or 'its parameters'}, so the "
        "ranges were ignored; check the time step, and that the prior is in MHz or has a unit",
    )
