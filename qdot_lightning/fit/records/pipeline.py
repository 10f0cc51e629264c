"""The fit of a record searches for the maxima of its likelihood, finds the intervals, and reviews the result."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace

import numpy as np

from qdot_lightning.errors import QdotError
from qdot_lightning.findings import Finding
from qdot_lightning.fit.model.compare import compare
from qdot_lightning.fit.model.objective import Objective
from qdot_lightning.fit.model.optimise import CLOSE, GLANCE, Maximum, maximise, scored
from qdot_lightning.fit.output.result import Fit
from qdot_lightning.fit.records.intervals import coordinate_ends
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
from qdot_lightning.fit.records.summary import parameters_of, with_results
from qdot_lightning.fit.samples.joined import JoinedTraces
from qdot_lightning.likelihood.clicks import is_counts
from qdot_lightning.physics.back_action import WIDEST_STEP, own_share
from qdot_lightning.physics.detector import Detector
from qdot_lightning.physics.systems import System
from qdot_lightning.progress import announce, one_fit
from qdot_lightning.results import Estimate
from qdot_lightning.units import format_si
from qdot_lightning.wording import option

_FEWEST_SAMPLES, _FEWEST_EVENTS = 32, 3  # A record with fewer of either gives no rates.
_MOST_IN_A_BIN = 200  # A trace with a greater number in any bin is not taken for counts of clicks.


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
    size = measurement.size
    step_us = measurement.dt_us if isinstance(measurement, Sampled) else measurement.total_us / size
    return Estimate(
        method,
        measurement.system.name,
        size,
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
    if clicks := _with_dead_time(model, maxima[0]):
        fit, dead_time = fit_record(clicks, occupied), format_si(clicks.dead_time_us / 1e6, "s")
        text = f"no two clicks come within {dead_time}, which is taken for a dead time"
        note = Finding.of("treatment", text)
        return replace(fit, estimate=fit.estimate.with_findings([*fit.estimate.findings, note]))
    objective, maxima = _without_idle_dark_counts(model, maxima)
    best, over_noise = maxima[0], np.inf
    if isinstance(measurement, WeakTraces):
        peak = compare("spectral peak", best.log_likelihood, measurement.featureless)
        if not peak.accepted:
            text = "white noise alone explains the trace, whose spectrum shows no peak; record for longer"
            estimate = estimate.with_findings([Finding.of("no_levels", text)])
            return RecordFit(estimate, traces, measurement=measurement)
        over_noise = peak.gain
    # Dark counts are reported like a parameter of the system.
    indices = best.free if isinstance(measurement, Clicks) else best.reported
    announce("finding the intervals")
    ends = coordinate_ends(objective, maxima, indices, over_noise)
    parameters, findings = parameters_of(model, best, ends)
    for name, ratio, warning in zeno(model, best):
        parameters[name] = ratio
        findings.append(warning)
    findings += review(model, best, ends, parameters)
    findings.sort(key=lambda each: each.severity != "warning")
    estimate = with_results(estimate, model, best, parameters).with_findings(findings)
    point, first = best.coordinates[None], model.groups[0]
    theta, own = model.theta(point, first)[0], model.own(point)[0]
    return RecordFit(estimate, traces, None, parameters, measurement=first, theta=theta, own=own)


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
    decision = compare(
        "nearby values", nearby.log_likelihood, there.log_likelihood, free_parameters=len(point)
    )
    return decision.accepted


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
    n_waits = measurement.size - len(measurement.runs)
    if (measurement.n_clicks if isinstance(measurement, CountedClicks) else n_waits) < _FEWEST_EVENTS:
        return Finding.of("few_events", "the record holds too few events to give any rate; record for longer")
    return None


def _with_dead_time(model: RecordModel, best: Maximum) -> TimedClicks | None:
    """Return the clicks with their shortest delay for a dead time, if none was given and that fits clearly better."""
    clicks = model.measurement
    if not isinstance(clicks, TimedClicks) or clicks.dead_time_us or clicks.system.stages:
        return None
    if not (shortest_us := float(clicks.waits[0].min())):
        return None
    with_dead_time = replace(clicks, dead_time_us=shortest_us)
    other = copy(model)
    other.groups = with_dead_time.groups()
    start = np.append(best.coordinates[:-1], max(best.coordinates[-1], model.own_starts[0, 0]))
    found = maximise(other.objective(), start, CLOSE)
    is_needed = compare("dead time of clicks", found.log_likelihood, best.log_likelihood).accepted
    return with_dead_time if is_needed else None


def _without_idle_dark_counts(model: RecordModel, maxima: list[Maximum]) -> tuple[Objective, list[Maximum]]:
    """Return the objective and its maxima, with no dark counts unless they are given or the record shows them."""
    objective, index = model.objective(), len(model.names)
    if not isinstance(model.measurement, Clicks) or index not in objective.free:
        return objective, maxima
    held = objective.holding(index)
    without = [maximise(held, np.append(each.coordinates[:index], held.bounds[0, index])) for each in maxima]
    without.sort(key=lambda each: -each.log_likelihood)
    is_needed = compare("dark counts", maxima[0].log_likelihood, without[0].log_likelihood).accepted
    return (objective, maxima) if is_needed else (held, without)
