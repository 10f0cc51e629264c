"""This stage puts the numbers and the findings into an `Estimate`."""

from dataclasses import replace
from typing import Any

import numpy as np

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

_SCATTER_SAMPLES = 2**16  # The scatter of the samples within their blocks is measured on about so many.


def summarise(task: FitTask, choice: Choice, intervals: Intervals, findings: list[Finding]) -> Fit:
    solution, parameters = choice.solution, intervals.parameters
    system = task.system or solution.model.system
    if intervals.overall:  # The other rates of a scheme stand among those between the levels.
        parameters = intervals.overall | {
            name: parameters[name] for name in parameters if _is_hidden(system, name)
        }
    estimate = replace(
        task.empty_estimate(),
        system=system.name,
        parameters=parameters,
        levels=solution.levels,
        rates=intervals.between_levels,
        log_likelihood=_log_likelihood_of_samples(choice),
        converged=bool(solution.maximum.converged),
        _system=system,
        **(_each_trace(task.traces, solution, system) if task.traces.pooled else {}),
    )
    return Fit(estimate.with_findings(findings), task.traces, solution, intervals.parameters)


def _is_hidden(scheme: System, name: str) -> bool:
    """Return whether the rate `name` leads to or from a state that shares its level."""
    [term] = scheme.jumps[name]
    return any(state_counts(scheme)[scheme.states[term[end]]] > 1 for end in ("from", "to"))


def _log_likelihood_of_samples(choice: Choice) -> float:
    """Convert the blocks' log-likelihood to that of the samples in their own unit.

    The scatter of the samples about the mean of their block is taken for white noise.
    """
    solution, n_blocks = choice.solution, len(choice.blocks)
    signal, size, total = solution.signal, solution.block_samples, solution.log_likelihood
    if not solution.model.kind.analogue:
        return total
    n_exact = int(choice.blocks.exact.sum())
    total -= n_exact * np.log(signal.unit * np.sqrt(size))
    if correction := signal.gain_correction:
        total += np.log(correction.gains) @ np.diff(correction.starts // size, append=n_blocks)
    if size > 1:
        some = signal.means(1, 0, min(n_blocks, max(1, _SCATTER_SAMPLES // size)) * size).reshape(-1, size)
        scatter = np.sqrt(2 * np.pi * np.e * (some.var(axis=1, ddof=1).mean() + signal.dither**2))
        total -= n_exact * (size - 1) * np.log(scatter * signal.unit)
    return float(total)


def _each_trace(traces: JoinedTraces, solution: Solution, as_written: System) -> dict[str, Any]:
    """Return the estimate's `traces`, and its `readout` if the shots read a spin."""
    model = solution.decoder
    starts = readout.start_probabilities(solution.signal.blocks(model.block_samples), model)
    rows = starts[:, [list(model.system.states).index(state) for state in as_written.states]].tolist()
    listed = [
        {"index": n, "start": dict(zip(as_written.states, row, strict=True))} for n, row in enumerate(rows)
    ]
    if (state := readout.state_to_read(model)) is None:
        return {"traces": listed}
    return {
        "traces": listed,
        "readout": readout.fidelities(traces, solution.signal, model, state, starts[:, state]),
    }
