"""A whole experiment is fitted in five steps: the survey, the guesses, the maximum, the intervals and the review."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from qdot_lightning.findings import Finding
from qdot_lightning.fit.checks.undetermined import outside_prior
from qdot_lightning.fit.experiment import review
from qdot_lightning.fit.experiment.bins import Bin, fit_bins, with_rates_of_bins
from qdot_lightning.fit.experiment.decode import spin_readout, start_probabilities, with_offsets_refined
from qdot_lightning.fit.experiment.design import Design
from qdot_lightning.fit.experiment.first_fit import best_of_guesses, in_suitable_blocks, settled
from qdot_lightning.fit.experiment.intervals import contenders, parameters_of
from qdot_lightning.fit.experiment.result import ExperimentFit
from qdot_lightning.fit.experiment.solve import (
    Solved,
    on_all_data,
    require_levels,
    trial_sample,
    with_needed_parts,
    within_prior,
)
from qdot_lightning.fit.experiment.starts import Guesser
from qdot_lightning.fit.experiment.survey import survey
from qdot_lightning.fit.levels.guess import MIN_BLOCKS
from qdot_lightning.fit.model.rate_matrices import is_only_way
from qdot_lightning.fit.output.readout import CONTRADICTIONS
from qdot_lightning.fit.output.result import Fit
from qdot_lightning.fit.samples.blocks import Signal
from qdot_lightning.fit.samples.defects import interpret_samples
from qdot_lightning.fit.samples.hum import each_without_hum
from qdot_lightning.fit.samples.kinds import GAUSSIAN
from qdot_lightning.fit.samples.pulses import shared_edges, unknown_pulses
from qdot_lightning.fit.task import FitTask, NoRates
from qdot_lightning.fit.uncertainty.intervals import correlations
from qdot_lightning.physics.systems import System
from qdot_lightning.progress import announce, one_fit
from qdot_lightning.results import Estimate, Parameter
from qdot_lightning.wording import option


@one_fit()
def fit_with_conditions(
    task: FitTask, conditions: Mapping[str, np.ndarray], n_bins: int | None, threads: int
) -> Fit:
    """Fit the task's system to all its traces. The `conditions` have a value for each, in their declared units."""
    assert task.system
    system, design = task.system, Design.of(task.traces, task.step_s, task.system, conditions)
    findings: list[Finding] = []
    try:
        guesser, delay = _surveyed(task, design, findings)
        announce("fitting the experiment")
        data, maxima = best_of_guesses(guesser, delay, threads)
        data, model = in_suitable_blocks(guesser, data, maxima[0].model)
        data = with_offsets_refined(data, model, guesser.survey.smooth)
        trial = require_levels(with_needed_parts(trial_sample(data), model), guesser.survey.advantage)
        best, is_outside = within_prior(on_all_data(data, trial))
    except NoRates as reason:
        return Fit(task.empty_estimate().with_findings([*reason.findings, *findings]), task.traces)
    announce("checking the fit, and finding the intervals")
    constants = {name: float(values[0]) for name, values in conditions.items() if not np.ptp(values)}
    rivals = contenders(maxima) if len(maxima[0].data) == len(data) and not system.prior else []
    findings = [*review.treatment(best), *findings, *review.contradictions(best)]
    # No profile would mend the intervals of a model that is contradicted.
    parameters, gradients = parameters_of(best, rivals, constants, roughly=_is_contradicted(findings))
    findings += review.sensor_misfits(best)
    findings += [outside_prior(system, parameters)] if is_outside else []
    findings += [*review.open_parameters(best, parameters), *_conventions(system, parameters, constants)]
    fit = _summarised(task, best, parameters, gradients, findings)
    return replace(fit, n_bins=n_bins or review.DEFAULT_BINS)


@one_fit()
def fit_in_bins(task: FitTask, bins: np.ndarray, position: np.ndarray, threads: int) -> list[Fit]:
    """Fit the task's system, which has no conditions, to each bin of its traces, behind one detector."""
    assert task.system
    system = task.system
    design = Design.of(task.traces, task.step_s, system, {}).in_bins(bins, position)
    findings: list[Finding] = []
    try:
        guesser, delay = _surveyed(task, design, findings)
        announce("fitting the experiment")
        data, maxima = best_of_guesses(guesser, delay, threads)
        data, model = in_suitable_blocks(
            guesser, data, with_rates_of_bins(trial_sample(data), maxima[0].model)
        )
        data = with_offsets_refined(data, model, guesser.survey.smooth)
        trial = with_needed_parts(trial_sample(data), with_rates_of_bins(trial_sample(data), model))
        trial = require_levels(trial, guesser.survey.advantage)
        best = on_all_data(data, replace(trial, model=with_rates_of_bins(data, trial.model)))
    except NoRates as reason:
        empty = task.empty_estimate().with_findings([*reason.findings, *findings])
        chosen = (
            [task.traces.indices[n] for n in np.flatnonzero(bins == each).tolist()]
            for each in range(design.n_groups)
        )
        return [Fit(empty, replace(task.traces, indices=indices)) for indices in chosen]
    findings += [
        each for each in review.sensor_misfits(best) if each.code not in ("few_events", "not_converged")
    ]
    findings += review.forbidden_jumps(best)
    return [_of_bin(task, each, findings) for each in fit_bins(data, best.model, bins, own_start=True)]


def _surveyed(task: FitTask, design: Design, findings: list[Finding]) -> tuple[Guesser, float]:
    """Return a guesser from the survey, and the delay of any slow response. What is noticed is added to `findings`."""
    assert task.system
    # Counts are taken for Gaussian here, in which each level has its own variance.
    interpretations = list(interpret_samples(task.traces))
    raw, noticed = next((each for each in interpretations if each.raw.kind.analogue), interpretations[0])
    raw, system = replace(raw, kind=GAUSSIAN), task.system
    findings += [each for each in noticed if each.code != "counts"]
    if len(raw.excerpt) < MIN_BLOCKS or not np.ptp(raw.excerpt):
        text = "no two levels are resolved: the signal is constant, too short or mostly missing"
        raise NoRates([Finding.of("no_levels", text)])
    edges = shared_edges(raw, _commonest_sequence(design), steps_only=design.n_stages > 1)
    findings += unknown_pulses(
        edges, np.cumsum(design.durations_s[_commonest_group(design)]), system, design.step_s
    )
    if design.n_stages == 1:  # The stages themselves would pass for hum.
        raw, hum = each_without_hum(raw, task.traces.indices, design.step_s)
        findings += hum
    signal = Signal.of(raw, falls=task.occupied == "low")
    return settled(Guesser(system, design, survey(design, signal, system)), signal)


def _commonest_group(design: Design) -> int:
    """Return a group that has the durations which most traces have."""
    _, first, counts = np.unique(
        design.durations_s[design.group], axis=0, return_index=True, return_counts=True
    )
    return int(design.group[first[counts.argmax()]])


def _commonest_sequence(design: Design) -> list[range | np.ndarray]:
    """Return the indices of the traces that have those durations."""
    is_alike = (design.durations_s == design.durations_s[_commonest_group(design)]).all(axis=1)
    return [design.traces.indices[trace] for trace in np.flatnonzero(is_alike[design.group]).tolist()]


def _is_contradicted(findings: list[Finding]) -> bool:
    return any(each.code in CONTRADICTIONS for each in findings)


def _conventions(
    system: System, parameters: dict[str, Parameter], constants: Mapping[str, float]
) -> list[Finding]:
    """Say what was fixed, and which derived quantities could not be given."""
    findings = (
        [Finding.of("fixed", f"fixed by the system's prior: {', '.join(system.fixed)}")]
        if system.fixed
        else []
    )
    for name in (name for name in system.derived if name not in parameters):
        lacking = sorted(system.formulas.inputs([name]) & system.conditions.keys() - constants.keys())
        cause = f"needs one value of {' and '.join(lacking)}, given by {option('conditions')}"
        findings.append(
            Finding.of("not_derived", f"{name} {cause if lacking else 'has no value at the best fit'}")
        )
    return findings


def _of_bin(task: FitTask, fitted: Bin, shared: list[Finding]) -> ExperimentFit:
    best, system = fitted.best, fitted.best.model.system
    rows = fitted.theta_per_s().T.tolist()
    parameters = {name: Parameter(*row) for name, row in zip(system.parameters, rows, strict=True)}
    gradients = (best.maximum.free == best.model.indices("factors")[:, None]).astype(float)
    findings = [*review.treatment(best), *shared, *review.of_one_bin(best, parameters)]
    fit = _summarised(task, best, parameters, gradients, findings)
    return replace(fit, estimate=replace(fit.estimate, rates=_level_rates(system, parameters)))


def _level_rates(system: System, parameters: dict[str, Parameter]) -> list[list[Parameter | None]] | None:
    """Return the rates between the levels if those are just the system's parameters, and otherwise None."""
    k, terms = system.n_levels, [term for own in system.jumps.values() for term in own]
    is_plain = len(system.states) == k and all(term["factor"] == 1 for term in terms) and not system.stages
    if not (is_plain and all(is_only_way(system, name) for name in system.parameters)):
        return None
    rates: list[list[Parameter | None]] = [
        [None if i == j else Parameter(0.0, 0.0, 0.0) for j in range(k)] for i in range(k)
    ]
    for name, own in system.jumps.items():
        for term in own:
            rates[system.states[term["from"]]][system.states[term["to"]]] = parameters[name]
    return rates


def _summarised(
    task: FitTask,
    best: Solved,
    parameters: dict[str, Parameter],
    gradients: np.ndarray,
    findings: list[Finding],
) -> ExperimentFit:
    data, model = best.data, best.model
    starts = start_probabilities(data, model)[data.traces].tolist()
    readout = None if _is_contradicted(findings) else spin_readout(data, model)
    listed = [
        {"index": n, "start": dict(zip(model.system.states, row, strict=True))}
        for n, row in enumerate(starts)
    ]
    if readout and model.system.stages:
        name = list(model.system.states)[readout.state]
        for trace, probability in zip(
            readout.traces.tolist()[::-1], readout.inferred.tolist()[::-1], strict=True
        ):
            listed[np.searchsorted(data.traces, trace)]["read"] = {name: probability}
    estimate: Estimate = replace(
        task.empty_estimate(),
        n_samples=sum(len(task.traces.indices[trace]) for trace in data.traces),
        parameters=parameters,
        correlations=correlations(list(parameters), gradients, best.maximum),
        levels=_levels(best),
        log_likelihood=_log_likelihood_of_samples(best),
        converged=bool(best.maximum.converged),
        traces=listed,
        readout=readout.fidelities if readout else None,
    )
    return ExperimentFit(estimate.with_findings(findings), task.traces, best=best, readout=readout)


def _levels(best: Solved) -> list[float]:
    """Return each level's mean signal in the clearest stage, in the unit of the samples."""
    design, detector = best.data.design, best.model.detector
    chosen = np.isin(design.spans.trace, best.data.traces) & (design.spans.stage == best.model.clearest)
    values = detector.detector["baseline"] + detector.level_offsets[:, None]
    firsts = design.spans.begin[chosen] if chosen.any() else design.spans.begin
    return best.data.signal.in_file_units(values, firsts).mean(axis=1).tolist()


def _log_likelihood_of_samples(best: Solved) -> float:
    n_exact = sum(int(chunk.blocks.exact.sum()) for chunk in best.data.chunks)
    return best.log_likelihood + best.data.signal.from_blocks_to_samples(
        best.data.block_samples, len(best.data.row), n_exact
    )
