"""The review says where the fit of a record should not be trusted, and how the record was treated."""

from collections.abc import Iterator

import numpy as np

from qdot_lightning.findings import FEW_CYCLES, Finding
from qdot_lightning.fit.checks.undetermined import upper_limit
from qdot_lightning.fit.model.optimise import Maximum
from qdot_lightning.fit.records.intervals import propagated
from qdot_lightning.fit.records.measurements import Clicks, JumpList, Measurement, WeakTraces
from qdot_lightning.fit.records.model import RecordModel
from qdot_lightning.fit.records.statistics import ODD
from qdot_lightning.physics.back_action import dephasing
from qdot_lightning.physics.experiments import unchecked_theta_mhz
from qdot_lightning.physics.systems import System
from qdot_lightning.results import Parameter
from qdot_lightning.units import format_si
from qdot_lightning.wording import option

_FEW_EVENTS = 2 * FEW_CYCLES  # A record with fewer events than this is warned of.
_OVER_POISSON = 12.0  # A search over many frequencies can gain this much log-likelihood on clicks at random.
# Brief dwells are missing if more than so many lack, and more than this share of those at some level.
_MISSING, _NEGLIGIBLE = 7, 0.005
_MOST_CHECKED = 16  # No more groups of conditions than this are compared with simulations.
_OPEN = 10  # An interval says little if its ends differ by this factor,
_BEYOND = 3  # and if it reaches so many times as high as the greatest fitted parameter.


def unlike(measurement: Measurement, subject: str) -> Finding:
    """Return the warning that a record differs from those simulated at an answer, which `subject` names."""
    if isinstance(measurement, WeakTraces):
        what = "the spectrum is"
        remedy = "the likelihood takes white noise, so if the detector has a memory, train a network on it"
    elif isinstance(measurement, JumpList):
        what = "the dwells are"
        remedy = f"check the system and {option('dead_time_s')}, and whether the rates drift"
    else:
        what = "the delays between clicks are" if measurement.events else "the counts are"
        remedy = "check the system, and the detector's dead time and jitter"
    return Finding.of("unlike_model", f"{what} unlike what {subject} gives; {remedy}")


def review(
    model: RecordModel, best: Maximum, ends: np.ndarray, parameters: dict[str, Parameter]
) -> Iterator[Finding]:
    """Yield the findings of a fit whose intervals have these `ends`, in coordinates."""
    measurement, system, point = model.measurement, model.system, best.coordinates[None]
    checked = model.groups[:: -(-len(model.groups) // _MOST_CHECKED)]
    if any(group.departure(model.theta(point, group)[0], model.own(point)[0]) > ODD for group in checked):
        yield unlike(measurement, "the fitted system")
    thetas = np.vstack([unchecked_theta_mhz(system, model.given(point, group)) for group in model.groups])
    if not (thetas[:, len(system.hamiltonian) :] >= 0).all():
        text = "at the best values, a law gives a negative rate; narrow the prior"
        yield Finding.of("law_contradicted", text)
    n_events = measurement.n_clicks if isinstance(measurement, Clicks) else measurement.size
    if n_events < _FEW_EVENTS:
        yield Finding.of("few_events", f"the record holds only {n_events:.0f} events; record for longer")
    if isinstance(measurement, JumpList):
        yield from _missing_dwells(model.groups[0], model.theta(point, model.groups[0])[0])
    is_featureless = best.log_likelihood < measurement.featureless + _OVER_POISSON
    if isinstance(measurement, Clicks) and len(model.names) > 1 and is_featureless:
        rate = format_si(n_events / measurement.total_us * 1e6, "Hz")
        text = (
            f"clicks at random would fit about as well, so the record says little beyond their rate of {rate}"
        )
        yield Finding.of("undetermined", text)
    if not best.converged:
        text = "the fit did not converge; fix a parameter, or fit a simpler system"
        yield Finding.of("not_converged", text)
    largest = np.abs(thetas).max() * 1e6
    for index, name in enumerate(model.names):
        at_bounds = np.abs(ends[:, index] - best.bounds[:, index]) < 1e-6
        if _is_open(system, name, parameters[name], at_bounds, largest):
            text = (
                f"the record cannot determine {name}, so read its interval and not its value; "
                "record for longer, or fix it or another parameter"
            )
            yield Finding.of("undetermined", text)
        elif parameters[name].low == 0:
            yield upper_limit(system, name, parameters[name])
    if model.fixed:
        yield Finding.of("fixed", f"the system's prior fixes {', '.join(model.fixed)}")
    for name in model.magnitudes:
        yield Finding.of("sign_unseen", f"the record cannot show the sign of {name}, so this is its size")
    if isinstance(measurement, WeakTraces):
        rate = np.ptp(measurement.sensed(model.own(point)[0])) ** 2 / 8 / measurement.dt_us * 1e6
        text = (
            f"the noise is taken to be white, and {measurement.own_share:.0%} of it to be the sensor's, which then "
            f"dephases at {format_si(rate, 'Hz')}; {option('detector')} sets that share, by its amplifier_noise_na"
        )
        yield Finding.of("treatment", text)


def _is_open(system: System, name: str, found: Parameter, at_bounds: np.ndarray, largest: float) -> bool:
    """Return whether an interval says little. `at_bounds` says of each end whether it is that of the whole range."""
    is_efficiency = any(name == share for _, share in system.efficiencies)
    at_low, at_high = at_bounds
    if at_high and not is_efficiency:  # An efficiency may well be 1.
        return True
    if name in system.unknowns:
        return at_low and found.low != 0
    return found.high > _OPEN * found.low and (is_efficiency or found.high > _BEYOND * largest)


def _missing_dwells(listed: Measurement, theta: np.ndarray) -> Iterator[Finding]:
    """Warn if the shortest dwell lies so far beyond the dead time that the rates suffer, and not by chance."""
    assert isinstance(listed, JumpList)
    (waits, levels), equation = listed.waits, listed.system.equation
    ends = np.concatenate([np.diff(run[:, 1]) != 0 for run in listed.runs])
    if not ends.any():
        return
    times, counts = np.array([listed.dead_time_us, waits[ends].min()]), np.bincount(levels[ends])
    lost = np.array([-np.diff(equation.survival(theta, level, times))[0] for level in range(len(counts))])
    if lost @ counts > _MISSING and lost.max() > _NEGLIGIBLE:
        text = (
            f"no dwell is briefer than {format_si(times[1] / 1e6, 's')}, where {lost @ counts:.0f} should be, so "
            f"the rates are too low; give that time as {option('dead_time_s')}"
        )
        yield Finding.of("dead_time", text)


def zeno(model: RecordModel, best: Maximum) -> Iterator[tuple[str, Parameter, Finding]]:
    """Yield Ω² over the dephasing, with its name and a warning, for each coupling that is too damped to oscillate."""
    measurement, system = model.measurement, model.system
    if not isinstance(measurement, WeakTraces) or system.is_experiment:
        return
    equation = system.equation
    for number, name in enumerate(system.hamiltonian):
        # The coupling feeds these coherences from the populations.
        feeds = np.abs(equation.generator(np.eye(len(system.parameters))[number])[0]) @ equation.trace > 1e-9
        if not (coherences := np.flatnonzero(feeds & (equation.level == equation.n_levels))).size:
            continue
        factor = max(abs(term["factor"]) for term in system.hamiltonian[name])

        def rates(rows: np.ndarray, number: int = number, index: int = coherences[0]) -> np.ndarray:
            """Return Ω and the decay rate of its coherence, in 1/s."""
            theta = model.theta(rows, measurement)
            sensed = [dephasing(equation, measurement.sensed(own))[index] for own in model.own(rows)]
            decay = np.divide(sensed, measurement.dt_us) - equation.generator(theta)[:, index, index]
            return np.array([theta[:, number], decay]) * 1e6

        [omega], [decay] = rates(best.coordinates[None])
        if decay > 2 * omega * factor:
            ratio = propagated(best, lambda rows: rates(rows)[0] ** 2 / rates(rows)[1])
            text = (
                f"the dephasing of {format_si(decay, 'Hz')} is too strong for {name} to oscillate (the Zeno regime), "
                f"so the trace gives little more than {name}² over the dephasing; {name} itself rests on how much "
                "dephasing is the sensor's; a detector with a memory looks much the same, and is a case for a network"
            )
            yield f"{name}_squared_over_dephasing", ratio, Finding.of("zeno", text)
