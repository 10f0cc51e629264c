"""This stage puts the numbers and the findings into an `Estimate`."""

from dataclasses import replace
from typing import Any

from qdot_lightning.findings import Finding
from qdot_lightning.fit.dynamics.choice import Choice
from qdot_lightning.fit.model.rate_matrices import state_counts
from qdot_lightning.fit.model.trial import Solution
from qdot_lightning.fit.output import readout
from qdot_lightning.fit.output.result import Fit
from qdot_lightning.fit.samples.joined import JoinedTraces
from qdot_lightning.fit.task import FitTask
from qdot_lightning.fit.uncertainty.intervals import Intervals
from qdot_lightning.physics.systems import System


def summarise(task: FitTask, choice: Choice, intervals: Intervals, findings: list[Finding]) -> Fit:
    solution, parameters = choice.solution, intervals.parameters
    system = task.system or solution.model.system
    if intervals.overall:  # The other rates of a scheme stand among those between the levels.
        hidden = {name: each for name, each in parameters.items() if _is_hidden(system, name)}
        parameters = intervals.overall | hidden
    estimate = replace(
        task.empty_estimate(),
        system=system.name,
        parameters=parameters,
        correlations={
            name: {other: row[other] for other in parameters if other in row}
            for name in parameters
            if (row := intervals.correlations.get(name))
        },
        levels=solution.levels,
        rates=intervals.between_levels,
        log_likelihood=_log_likelihood_of_samples(choice),
        converged=bool(solution.maximum.converged),
        _system=system,
        **(_each_trace(task.traces, solution, system, findings) if task.traces.pooled else {}),
    )
    return Fit(estimate.with_findings(findings), task.traces, solution, intervals.parameters)


def _is_hidden(scheme: System, name: str) -> bool:
    """Return whether the rate `name` leads to or from a state that shares its level."""
    [term] = scheme.jumps[name]
    return any(state_counts(scheme)[scheme.states[term[end]]] > 1 for end in ("from", "to"))


def _log_likelihood_of_samples(choice: Choice) -> float:
    solution, blocks = choice.solution, choice.blocks
    if not solution.model.kind.analogue:
        return solution.log_likelihood
    sizes = solution.block_samples, len(blocks), int(blocks.exact.sum())
    return solution.log_likelihood + solution.signal.from_blocks_to_samples(*sizes)


def _each_trace(
    traces: JoinedTraces, solution: Solution, as_written: System, findings: list[Finding]
) -> dict[str, Any]:
    """Return the estimate's `traces`, and its `readout` if the shots read a spin and do not contradict that."""
    model = solution.decoder
    starts = readout.start_probabilities(solution.signal.blocks(model.block_samples), model)
    order = [list(model.system.states).index(state) for state in as_written.states]
    listed = readout.listed_starts(as_written, starts[:, order])
    state = readout.state_to_read(model)
    if state is None or readout.is_contradicted(findings):
        return {"traces": listed}
    sign, up = readout.blip_sign(model, model.system, state), starts[:, state]
    return {"traces": listed, "readout": readout.fidelities(traces.indices, solution.signal, sign, up, up)}
