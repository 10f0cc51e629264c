"""From the chosen model to the estimate: its numbers in the user's units, and all that there is to say of them."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from qdot_lightning.findings import NUMBERS, Finding, level_names, more_levels_than_two
from qdot_lightning.fit.checks import misfit as diagnostics
from qdot_lightning.fit.checks import undetermined as determinacy
from qdot_lightning.fit.dynamics.choose import Choice
from qdot_lightning.fit.levels.hidden_states import state_counts
from qdot_lightning.fit.model.model import Model
from qdot_lightning.fit.output import readout as shots
from qdot_lightning.fit.output.result import Fit, Solution
from qdot_lightning.fit.samples.joined import Layout
from qdot_lightning.fit.uncertainty.intervals import intervals
from qdot_lightning.fit.uncertainty.level_rates import level_rates
from qdot_lightning.physics.levels import widest_gap
from qdot_lightning.results import Estimate, Parameter

_EXTRAS = {
    "response": "the response",
    "wander": "correlated noise",
    "drift": "drift",
    "offsets": "offsets between the traces",
    "spikes": "spikes",
}


def summarise(
    blank: Estimate, layout: Layout, choice: Choice, findings: list[Finding], automatic: bool
) -> Fit:
    solution, step_s = choice.solution, blank.dt_s * layout.step
    model, system = solution.model, solution.model.system
    block_s, ends = step_s * model.average, intervals(choice.blocks, choice.maxima, choice.known)
    own = dict(zip(system.parameters, _parameters(np.c_[model.rates, ends] / block_s), strict=True))
    # A fixed value comes back to the last digit.
    own |= {name: Parameter(mhz * 1e6, mhz * 1e6, mhz * 1e6) for name, mhz in system.fixed.items()}
    between, across = level_rates(solution.optimum, ends)
    rates = [
        [None if i == j else rate for j, rate in enumerate(_parameters(row))]
        for i, row in enumerate(between / block_s)
    ]

    parameters = own
    findings = [_treatment(solution), *findings, *choice.findings, *diagnostics.warnings(solution, step_s)]
    if automatic and not system.hamiltonian and len(system.states) > 2:
        parameters = dict(zip(("gamma_in", "gamma_out"), _parameters(across / block_s), strict=True))
        parameters |= {name: own[name] for name in own if _is_hidden(model, name)}
        findings += _structure(model, across)
    else:
        if choice.outside:
            findings.append(determinacy.outside_the_prior(system, own))
        findings += determinacy.undetermined(choice.maxima, own, block_s)
    findings += determinacy.conventions(solution.optimum)
    if layout.step != 1:
        text = f"the steps are uneven, so each sample is placed at its own time, to within {step_s:.2g} s"
        findings.append(Finding.of("uneven_steps", text))
    estimate = replace(
        blank,
        system=system.name,
        parameters=parameters,
        levels=solution.levels,
        rates=rates,
        log_likelihood=_log_likelihood(choice),
        converged=bool(solution.optimum.converged),
        _system=system,
        **(_each_trace(layout, choice) if layout.grain else {}),
    )
    return Fit(estimate.with_findings(findings), layout, solution, own)


def _parameters(rows: np.ndarray) -> list[Parameter]:
    return [Parameter(*row) for row in rows.tolist()]


def _is_hidden(model: Model, name: str) -> bool:
    system, [term] = model.system, model.system.jumps[name]
    return any(state_counts(system)[system.states[term[end]]] > 1 for end in ("from", "to"))


def _structure(model: Model, across: np.ndarray) -> Iterator[Finding]:
    """What "auto" found beyond a telegraph."""
    n_levels, gap = model.system.n_levels, widest_gap(model.heights)
    if n_levels > 2:
        yield more_levels_than_two("trace", n_levels, gap)
    for name, count in zip(level_names(n_levels), state_counts(model.system), strict=True):
        if count > 1:
            yield Finding.of(
                "hidden_states",
                f"the {name} dwells are not exponential, but those of {NUMBERS[count]} hidden states: a, through "
                f"which the level is entered and left, and {' and '.join('bc'[: count - 1])}, where the dot is held "
                "up; the rate of leaving the level is one over its mean dwell",
            )
    yield from diagnostics.few_bursts(across)


def _treatment(solution: Solution) -> Finding:
    extras = ", ".join(word for extra, word in _EXTRAS.items() if extra in solution.model.extras)
    blocks = f", fitted in blocks of {solution.average} samples" if solution.average > 1 else ""
    allowing = f", allowing for {extras}" if extras else ""
    return Finding.of("treatment", f"about {solution.cycles:.0f} cycles{blocks}{allowing}")


def _log_likelihood(choice: Choice) -> float:
    """Of the samples in their own unit, with their scatter about their block's mean taken for white noise."""
    solution, blocks = choice.solution, choice.blocks
    signal, average, height = solution.signal, solution.average, solution.optimum.log_likelihood
    if solution.model.counting:
        return height
    count = int(blocks.exact.sum())
    height -= count * np.log(signal.unit * np.sqrt(average))
    if signal.levelling:
        height += np.log(signal.levelling.gains) @ np.diff(
            signal.levelling.starts // average, append=len(blocks)
        )
    if average > 1:
        some = signal.means(1, 0, min(len(blocks), max(1, 2**16 // average)) * average).reshape(-1, average)
        scatter = np.sqrt(2 * np.pi * np.e * (some.var(axis=1, ddof=1).mean() + signal.dither**2))
        height -= count * (average - 1) * np.log(scatter * signal.unit)
    return float(height)


def _each_trace(layout: Layout, choice: Choice) -> dict[str, Any]:
    model, states = choice.solution.decoder, list(choice.solution.model.system.states)
    chances = shots.start_probabilities(choice.solution.signal.blocks(model.average), model)
    traces = [
        {"index": n, "start": dict(zip(states, row, strict=True))} for n, row in enumerate(chances.tolist())
    ]
    if not shots.reads_a_spin(model):
        return {"traces": traces}
    up = chances[:, states.index("up")]
    return {"traces": traces, "readout": shots.fidelities(layout, choice.solution.signal, model, up)}
