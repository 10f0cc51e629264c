"""The fit of a record searches for the maxima of its likelihood, finds the intervals, and reviews the result."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from qdot_lightning.errors import QdotError
from qdot_lightning.findings import Finding
from qdot_lightning.fit.model.objective import Objective
from qdot_lightning.fit.model.optimise import CLOSE, GLANCE, Maximum, maximise, scored
from qdot_lightning.fit.output.result import Fit
from qdot_lightning.fit.records.intervals import coordinate_ends, propagated
from qdot_lightning.fit.records.measurements import (
    Clicks,
    CountedClicks,
    JumpList,
    Measurement,
    Sampled,
    TimedClicks,
    WeakTraces,
)
from qdot_lightning.fit.records.model import RecordModel
from qdot_lightning.fit.records.review import review, zeno
from qdot_lightning.fit.records.search import search
from qdot_lightning.fit.samples.joined import JoinedTraces
from qdot_lightning.likelihood.clicks import is_counts
from qdot_lightning.physics.back_action import WIDEST_STEP, own_share
from qdot_lightning.physics.detector import Detector
from qdot_lightning.physics.systems import System
from qdot_lightning.progress import announce, one_fit
from qdot_lightning.results import Estimate, Parameter
from qdot_lightning.units import format_si
from qdot_lightning.wording import option

_FEWEST_SAMPLES, _FEWEST_EVENTS = 32, 3
_MOST_IN_A_BIN = 200
_BETTER = 2.5  # Values are clearly better if they gain this much log-likelihood beyond what chance gives on average.
_DEAD_PRICE = 6.0  # A dead time must gain this much log-likelihood, which chance does once in 400 records.
_DARK_PRICE = 3.0  # Dark counts must gain this much log-likelihood, which chance does once in 140 records.
_SIGNAL_PRICE = 8.0  # A dot must gain this much over white noise, since the search tries many frequencies.


@dataclass(frozen=True, kw_only=True)
class RecordFit(Fit):
    """A `RecordFit` has no levels to decode. Unless the record gave no rates, it has the fitted θ and detector.

    They are those of the `measurement`, which holds the runs under the first of the conditions.
    """

    measurement: Measurement
    theta: np.ndarray | None = None
    own: np.ndarray = field(default_factory=lambda: np.empty(0))


def sampled(
    system: System,
    traces: Sequence[np.ndarray],
    dt_s: float,
    times: Sequence[np.ndarray | None],
    occupied: str,
    conditions: Mapping[str, np.ndarray] | None = None,
    detector: Detector | None = None,
) -> Sampled:
    """Check traces of counts or of a sensor that acts back, and return them as a measurement.

    Of any `detector`, it takes the rate of dark counts, or the share of the white noise that is the sensor's.
    """
    if any(each is not None for each in times):
        raise QdotError(
            f"the system {system.name} needs even time steps; for the times of clicks use {option('events', 'times')}"
        )
    runs, conditions, dt_us = [np.asarray(each, dtype=float) for each in traces], conditions or {}, dt_s * 1e6
    if system.has_clicks:
        require_counts(system, runs)
        dark_mhz = detector.middle_counter().dark_counts_mhz.item() if detector else None
        return CountedClicks(system=system, runs=runs, conditions=conditions, dt_us=dt_us, dark_mhz=dark_mhz)
    share = own_share(detector, system.n_levels, dt_us) if detector else 1.0
    raw = WeakTraces(system=system, runs=runs, conditions=conditions, dt_us=dt_us, own_share=share)
    if not len(raw.present) or not np.ptp(raw.present):
        return raw
    origin, unit = float(raw.present.mean()), float(raw.present.std()) * (-1 if occupied == "low" else 1)
    return replace(raw, runs=[(run - origin) / unit for run in runs], origin=origin, unit=unit)


def require_counts(system: System, traces: Sequence[np.ndarray] | np.ndarray) -> None:
    if not all(is_counts(each) and not (each > _MOST_IN_A_BIN).any() for each in traces):
        raise QdotError(
            f"the system {system.name} gives clicks, so a trace must hold their number in each bin, from 0 to "
            f"{_MOST_IN_A_BIN}; for their times or delays, use {option('events')}"
        )


def blank_estimate(measurement: Measurement, method: str, occupied: str) -> Estimate:
    """Return an estimate with no parameters yet. For events, its time step is the mean time between them."""
    step_us = (
        measurement.dt_us if isinstance(measurement, Sampled) else measurement.total_us / measurement.size
    )
    return Estimate(
        method,
        measurement.system.name,
        measurement.size,
        step_us / 1e6,
        {},
        levels=list(measurement.signals) if isinstance(measurement, JumpList) else None,
        events=measurement.events,
        _system=measurement.system,
        _occupied=occupied,
    )


@one_fit()
def fit_record(measurement: Measurement, occupied: str = "low") -> RecordFit:
    """Fit the measurement's system and the detector to all its runs."""
    runs = [range(len(run)) for run in measurement.runs]
    traces = JoinedTraces(np.empty(0), runs, alignment=1 if len(runs) > 1 else None)
    estimate = blank_estimate(measurement, "fit", occupied)
    if obstacle := _obstacle(measurement):
        return RecordFit(estimate.with_findings([obstacle]), traces, measurement=measurement)
    model = RecordModel(measurement)
    announce("searching for the best fit")
    maxima = search(model)
    if blind := _with_dead_time(model, maxima[0]):
        fit, dead_time = fit_record(blind, occupied), format_si(blind.dead_time_us / 1e6, "s")
        note = Finding.of(
            "treatment", f"no two clicks come within {dead_time}, which is taken for a dead time"
        )
        return replace(fit, estimate=fit.estimate.with_findings([*fit.estimate.findings, note]))
    objective, maxima = _without_idle_dark_counts(model, maxima)
    best = maxima[0]
    over_noise = (
        best.log_likelihood - measurement.featureless if isinstance(measurement, WeakTraces) else np.inf
    )
    if over_noise < _SIGNAL_PRICE:
        text = "white noise alone explains the trace, whose spectrum shows no peak; record for longer"
        return RecordFit(
            estimate.with_findings([Finding.of("no_levels", text)]), traces, measurement=measurement
        )
    # Dark counts are reported like a parameter of the system.
    indices = best.free if isinstance(measurement, Clicks) else best.reported
    announce("finding the intervals")
    ends = coordinate_ends(objective, maxima, indices, over_noise)
    parameters, findings = _parameters(model, best, ends)
    for name, ratio, warning in zeno(model, best):
        parameters[name] = ratio
        findings.append(warning)
    findings += review(model, best, ends, parameters)
    errors, count = best.errors, len(model.names)
    correlations = (best.covariance / np.outer(errors, errors))[:count, :count].tolist()
    estimate = replace(
        estimate,
        parameters=parameters,
        log_likelihood=best.log_likelihood,
        converged=bool(best.converged),
        correlations={
            name: dict(zip(model.names, row, strict=True))
            for name, row in zip(model.names, correlations, strict=True)
        },
    )
    point, first = best.coordinates[None], model.groups[0]
    theta, own = model.theta(point, first)[0], model.own(point)[0]
    if isinstance(measurement, WeakTraces):
        units, positions = measurement.sensor(own)
        signals = measurement.origin + measurement.unit * units.current(positions)
        in_own_unit = best.log_likelihood - len(measurement.present) * float(np.log(abs(measurement.unit)))
        estimate = replace(estimate, levels=signals.tolist(), log_likelihood=in_own_unit)
    if isinstance(measurement, JumpList) and not model.system.is_experiment:
        estimate = replace(estimate, rates=_level_rates(model, best, parameters))
    findings.sort(key=lambda each: each.severity != "warning")
    return RecordFit(
        estimate.with_findings(findings), traces, None, parameters, measurement=first, theta=theta, own=own
    )


def is_bettered(measurement: Measurement, theta_mhz: np.ndarray) -> bool:
    """Return whether values near θ, which is another method's answer, explain the record clearly better."""
    if _obstacle(measurement):
        return False
    model, names = RecordModel(measurement), measurement.system.parameters
    point = model.encode(1e6 * theta_mhz[None, [names.index(name) for name in model.names]])[0]
    objective = model.objective(measurement.sizes[1])
    starts = np.array([np.append(point, own) for own in model.own_starts])
    start = starts[objective.log_likelihoods(starts)[0].argmax()]
    held = objective.holding(np.arange(len(point)))
    there = maximise(held, start, CLOSE) if len(held.free) else scored(objective, start)
    nearby = maximise(objective, there.coordinates, GLANCE)
    return nearby.log_likelihood > there.log_likelihood + _BETTER + len(point) / 2


def _obstacle(measurement: Measurement) -> Finding | None:
    """Return the warning that there is too little to be fitted, if that is so."""
    if len(measurement.system.fixed) == len(measurement.system.formulas.fitted):
        return Finding.of("refused", f"the system {measurement.system.name} leaves no parameter to be fitted")
    if isinstance(measurement, Sampled) and len(measurement.present) < _FEWEST_SAMPLES:
        return Finding.of("too_short", f"the trace has under {_FEWEST_SAMPLES} samples")
    if isinstance(measurement, WeakTraces):
        samples = measurement.present
        if not np.ptp(samples):
            return Finding.of("no_levels", "the trace is constant")
        noise = 1.05 * np.median(np.abs(np.diff(samples)))  # That is σ for white noise, whatever the jumps.
        text = (
            f"the levels lie over {WIDEST_STEP:g} times the white noise apart, so the sensor fixes the level within "
            "a sample (the Zeno regime), or else the detector has a memory; fit the jumps as a telegraph, whose "
            "rate is Ω² over twice the dephasing"
        )
        is_projective = np.ptp(np.quantile(samples, [0.02, 0.98])) > (WIDEST_STEP + 4) * noise > 0
        return Finding.of("zeno", text) if is_projective else None
    count = (
        measurement.n_clicks
        if isinstance(measurement, CountedClicks)
        else measurement.size - len(measurement.runs)
    )
    if count < _FEWEST_EVENTS:
        return Finding.of("few_events", "the record holds too few events to give any rate; record for longer")
    return None


def _with_dead_time(model: RecordModel, best: Maximum) -> TimedClicks | None:
    """Return the clicks with their shortest delay for a dead time, if none was given and that fits clearly better."""
    clicks = model.measurement
    if (
        not isinstance(clicks, TimedClicks)
        or clicks.dead_time_us
        or clicks.system.stages
        or not clicks.waits[0].min()
    ):
        return None
    blind = replace(clicks, dead_time_us=float(clicks.waits[0].min()))
    other = copy(model)
    other.groups = blind.groups()
    start = np.append(best.coordinates[:-1], max(best.coordinates[-1], model.own_starts[0, 0]))
    found = maximise(other.objective(), start, CLOSE)
    return blind if found.log_likelihood > best.log_likelihood + _DEAD_PRICE else None


def _without_idle_dark_counts(model: RecordModel, maxima: list[Maximum]) -> tuple[Objective, list[Maximum]]:
    """Return the objective and its maxima, with no dark counts unless they are given or the record shows them."""
    objective, index = model.objective(), len(model.names)
    if not isinstance(model.measurement, Clicks) or index not in objective.free:
        return objective, maxima
    held = objective.holding(index)
    without = [maximise(held, np.append(each.coordinates[:index], held.bounds[0, index])) for each in maxima]
    without.sort(key=lambda each: -each.log_likelihood)
    is_needed = maxima[0].log_likelihood > without[0].log_likelihood + _DARK_PRICE
    return (objective, maxima) if is_needed else (held, without)


def _parameters(
    model: RecordModel, best: Maximum, ends: np.ndarray
) -> tuple[dict[str, Parameter], list[Finding]]:
    """Return all that is fitted, fixed or derived, and a note for each derived quantity that cannot be given."""
    laws, notes = model.system.formulas, []
    columns = model.decode(np.vstack([best.coordinates, ends])).T.tolist()
    found: dict[str, list] = dict(zip(model.names, columns, strict=False)) | {
        name: [float(x)] * 3 for name, x in model.fixed.items()
    }

    def unit(name: str) -> str | None:
        return None if laws.units[name] and laws.is_rate(name) else laws.units[name]

    def derived(name: str, rows: np.ndarray) -> np.ndarray:
        return laws.value(name, model.given(rows, model.measurement))

    parameters = {name: replace(Parameter(*found[name]), unit=unit(name)) for name in laws.fitted}
    if isinstance(model.measurement, Clicks) and len(model.names) in best.free:
        parameters.setdefault("dark_counts", Parameter(*np.multiply(columns[-1], 1e6).tolist()))
    for name in laws.derived:
        if laws.inputs([name]) <= model.given(best.coordinates[None], model.measurement).keys():
            parameters[name] = propagated(
                best,
                partial(derived, name),
                unit(name),
            )
        else:
            notes.append(
                Finding.of("not_derived", f"{name} is left out, since a condition of it has no single value")
            )
    return parameters, notes


def _level_rates(
    model: RecordModel, best: Maximum, parameters: dict[str, Parameter]
) -> list[list[Parameter | None]]:
    """Return the rate from each level to each other. One that is a parameter has that parameter's interval."""
    equation = model.system.equation

    def rate(i: int, j: int) -> Parameter:
        def function(rows: np.ndarray) -> np.ndarray:
            generator = equation.generator(model.theta(rows, model.measurement) * 1e6)
            return equation.occupations_and_rates(generator, equation.long_run(generator))[1][:, i, j]

        found = propagated(best, function)
        same = (
            each for each in parameters.values() if found.value and abs(each.value / found.value - 1) < 1e-9
        )
        return next(same, found)

    levels = range(equation.n_levels)
    return [[None if i == j else rate(i, j) for j in levels] for i in levels]
