"""A whole experiment is fitted in five steps: the survey, the guesses, the maximum, the intervals and the review."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from qdot_lightning.findings import Finding
from qdot_lightning.fit.checks.undetermined import outside_prior
from qdot_lightning.fit.experiment import review
from qdot_lightning.fit.experiment.bins import fit_bins, with_rates_of_bins
from qdot_lightning.fit.experiment.decode import with_offsets_refined
from qdot_lightning.fit.experiment.design import Design
from qdot_lightning.fit.experiment.first_fit import best_of_guesses, in_suitable_blocks, settled
from qdot_lightning.fit.experiment.intervals import contenders, parameters_of
from qdot_lightning.fit.experiment.solve import (
    on_all_data,
    require_levels,
    trial_sample,
    with_needed_parts,
    within_prior,
)
from qdot_lightning.fit.experiment.starts import Guesser
from qdot_lightning.fit.experiment.summary import summarise_bin, summarise_experiment
from qdot_lightning.fit.experiment.survey import survey
from qdot_lightning.fit.levels.window import MIN_BLOCKS
from qdot_lightning.fit.output.readout import is_contradicted
from qdot_lightning.fit.output.result import Fit
from qdot_lightning.fit.samples.blocks import Signal
from qdot_lightning.fit.samples.defects import interpret_samples
from qdot_lightning.fit.samples.hum import each_without_hum
from qdot_lightning.fit.samples.joined import JoinedTraces
from qdot_lightning.fit.samples.kinds import GAUSSIAN
from qdot_lightning.fit.samples.pulses import shared_edges, unknown_pulses
from qdot_lightning.fit.task import FitTask, NoRates
from qdot_lightning.progress import announce, one_fit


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
    parameters, gradients = parameters_of(best, rivals, constants, roughly=is_contradicted(findings))
    findings += review.sensor_misfits(best)
    findings += [outside_prior(system, parameters)] if is_outside else []
    findings += review.open_parameters(best, parameters)
    findings += review.conventions(system, parameters, constants)
    fit = summarise_experiment(task, best, parameters, gradients, findings)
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
        model = with_rates_of_bins(trial_sample(data), maxima[0].model)
        data, model = in_suitable_blocks(guesser, data, model)
        data = with_offsets_refined(data, model, guesser.survey.smooth)
        sample = trial_sample(data)
        trial = with_needed_parts(sample, with_rates_of_bins(sample, model))
        trial = require_levels(trial, guesser.survey.advantage)
        best = on_all_data(data, replace(trial, model=with_rates_of_bins(data, trial.model)))
    except NoRates as reason:
        empty = task.empty_estimate().with_findings([*reason.findings, *findings])
        return [Fit(empty, _only(task.traces, bins == each)) for each in range(design.n_groups)]
    judged_by_bin = ("few_events", "not_converged")
    findings += [each for each in review.sensor_misfits(best) if each.code not in judged_by_bin]
    findings += review.forbidden_jumps(best)
    return [summarise_bin(task, each, findings) for each in fit_bins(data, best.model, bins, own_start=True)]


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
    durations_s = _commonest_durations_s(design)
    alike = _only(task.traces, (design.durations_s[design.group] == durations_s).all(axis=1))
    edges = shared_edges(raw, alike.indices, steps_only=design.n_stages > 1)
    findings += unknown_pulses(edges, np.cumsum(durations_s), system, design.step_s)
    if design.n_stages == 1:  # The stages themselves would pass for hum.
        raw, hum = each_without_hum(raw, task.traces.indices, design.step_s)
        findings += hum
    signal = Signal.of(raw, falls=task.occupied == "low")
    return settled(Guesser(system, design, survey(design, signal, system)), signal)


def _commonest_durations_s(design: Design) -> np.ndarray:
    """Return the durations of the stages that most traces have."""
    durations, counts = np.unique(design.durations_s[design.group], axis=0, return_counts=True)
    return durations[counts.argmax()]


def _only(traces: JoinedTraces, is_chosen: np.ndarray) -> JoinedTraces:
    return replace(traces, indices=[traces.indices[number] for number in np.flatnonzero(is_chosen).tolist()])
