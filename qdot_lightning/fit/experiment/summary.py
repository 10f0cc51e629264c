"""These functions put the numbers and the findings of an experiment, or of one of its bins, into an `Estimate`."""

from dataclasses import replace

import numpy as np

from qdot_lightning.findings import Finding
from qdot_lightning.fit.experiment import review
from qdot_lightning.fit.experiment.bins import Bin
from qdot_lightning.fit.experiment.decode import spin_readout, start_probabilities
from qdot_lightning.fit.experiment.result import ExperimentFit
from qdot_lightning.fit.experiment.solve import Solved
from qdot_lightning.fit.model.rate_matrices import ends_of, has_hidden_states, is_only_way
from qdot_lightning.fit.output.readout import is_contradicted, listed_starts
from qdot_lightning.fit.task import FitTask
from qdot_lightning.fit.uncertainty.intervals import correlations
from qdot_lightning.physics.systems import System
from qdot_lightning.results import Parameter


def summarise_experiment(
    task: FitTask,
    best: Solved,
    parameters: dict[str, Parameter],
    gradients: np.ndarray,
    findings: list[Finding],
) -> ExperimentFit:
    """Return the fit. `gradients` are those of the `parameters` in the free coordinates."""
    data, model = best.data, best.model
    listed = listed_starts(model.system, start_probabilities(data, model)[data.traces])
    readout = None if is_contradicted(findings) else spin_readout(data, model)
    if readout and model.system.stages:
        name = list(model.system.states)[readout.state]
        # A trace that holds several shots lists its first.
        for trace, probability in zip(readout.traces.tolist(), readout.inferred.tolist(), strict=True):
            listed[np.searchsorted(data.traces, trace)].setdefault("read", {name: probability})
    estimate = replace(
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


def summarise_bin(task: FitTask, fitted: Bin, shared: list[Finding]) -> ExperimentFit:
    """Return the fit of one bin, with its own findings and those that are `shared` by all bins."""
    best, system = fitted.best, fitted.best.model.system
    rows = fitted.theta_per_s().T.tolist()
    parameters = {name: Parameter(*row) for name, row in zip(system.parameters, rows, strict=True)}
    gradients = (best.maximum.free == best.model.indices("factors")[:, None]).astype(float)
    findings = [*review.treatment(best), *shared, *review.of_one_bin(best, parameters)]
    fit = summarise_experiment(task, best, parameters, gradients, findings)
    return replace(fit, estimate=replace(fit.estimate, rates=_level_rates(system, parameters)))


def _level_rates(system: System, parameters: dict[str, Parameter]) -> list[list[Parameter | None]] | None:
    """Return the rates between the levels if those are just the system's parameters, and otherwise None."""
    terms = [(name, term) for name, own in system.jumps.items() for term in own]
    if has_hidden_states(system) or system.stages or any(term["factor"] != 1 for _, term in terms):
        return None
    if not all(is_only_way(system, name) for name in system.parameters):
        return None
    rates, levels = {ends_of(system, term): parameters[name] for name, term in terms}, range(system.n_levels)
    return [[None if i == j else rates.get((i, j), Parameter(0.0, 0.0, 0.0)) for j in levels] for i in levels]


def _levels(best: Solved) -> list[float]:
    """Return each level's mean signal in the clearest stage, in the unit of the samples."""
    design, detector = best.data.design, best.model.detector
    chosen = np.isin(design.spans.trace, best.data.traces) & (design.spans.stage == best.model.clearest)
    values = detector.detector["baseline"] + detector.level_offsets[:, None]
    firsts = design.spans.begin[chosen] if chosen.any() else design.spans.begin
    return best.data.signal.in_file_units(values, firsts).mean(axis=1).tolist()


def _log_likelihood_of_samples(best: Solved) -> float:
    data = best.data
    n_exact = sum(int(chunk.blocks.exact.sum()) for chunk in data.chunks)
    return best.log_likelihood + data.signal.from_blocks_to_samples(
        data.block_samples, len(data.row), n_exact
    )
