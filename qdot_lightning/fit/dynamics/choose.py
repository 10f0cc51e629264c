"""From the levels to the dot behind them: the user's system, or the one that the evidence supports."""

from dataclasses import dataclass, field

import numpy as np

from qdot_lightning.findings import Finding
from qdot_lightning.fit.checks import undetermined as determinacy
from qdot_lightning.fit.checks.misfit import dwell_misfit
from qdot_lightning.fit.dynamics.dead_time import dead_time
from qdot_lightning.fit.dynamics.drive import Drive, fit_drive, log_weight
from qdot_lightning.fit.dynamics.given_system import scan
from qdot_lightning.fit.levels.hidden_states import (
    state_counts,
    too_short_for_states,
    unexplained_levels,
    with_hidden_states,
)
from qdot_lightning.fit.model.decode import decode
from qdot_lightning.fit.model.optimise import Optimum, extend, maximise
from qdot_lightning.fit.model.trial import WIDE_BLOCKS, Pilot
from qdot_lightning.fit.output import readout as shots
from qdot_lightning.fit.output.result import Solution
from qdot_lightning.fit.uncertainty.intervals import KnownEnds
from qdot_lightning.fit.uncertainty.omega import credible_ends
from qdot_lightning.likelihood.observed import Observed
from qdot_lightning.physics.presets import is_built_in
from qdot_lightning.physics.systems import System

# Log Bayes factors for a drive.
_SETTLED = 20.0  # beyond which one peak holds the whole posterior
_STRONG = np.log(20.0)  # the usual mark of strong evidence
_ENOUGH = np.log(3.0)  # the usual mark of substantial evidence
_ABSENT = np.log(0.05)  # strong evidence against
_NOT_A_DOT = 0.25  # misfit of the empty dwells, which are exponential with or without a drive
_SHORT_DWELLS_MISSING = Finding.of(
    "short_dwells_missing",
    "the trace is unlike the model: short occupied dwells are missing, from either a weak drive or "
    "dead time in the detector; if the dot is driven, use --system driven",
)


@dataclass(frozen=True)
class Choice:
    """A system's maxima on all the `blocks` of the trace. The first is the solution."""

    solution: Solution
    blocks: Observed
    maxima: list[Optimum]
    findings: list[Finding] = field(default_factory=list)
    known: KnownEnds | None = None
    outside: bool = False  # whether the trace would not stay within the prior's ranges


def choose_system(pilot: Pilot) -> Choice:
    """Hidden states and a drive, each only as far as it beats the best account without it."""
    undriven = with_hidden_states(pilot.wide)
    findings = _unequal_shots(undriven)
    # A drive makes dwells more alike than exponential ones, and hidden states make them less so.
    if pilot.model.system.n_levels > 2 or state_counts(undriven.model.system)[1] > 1:
        return _undriven(undriven, findings)
    drive = fit_drive(pilot, least_gain=1.0)
    evidence = drive.log_bayes_factor if drive else -np.inf
    if evidence <= _STRONG and undriven is pilot.wide:
        findings += _driven_the_other_way(pilot)
    if drive and evidence > 0:
        telegraph = drive.telegraph
        dead, rivals = dead_time(telegraph), [0.0]
        if undriven is not pilot.wide:
            rivals.append(
                telegraph.adopting(undriven).optimum.log_likelihood - telegraph.optimum.log_likelihood
            )
        evidence -= max(*rivals, dead.log_bayes_factor)
        if evidence > _ENOUGH and _convincing(drive):
            return _driven(drive, evidence, findings)
        if dead.log_bayes_factor > _STRONG + max(rivals):
            cause = dead.finding() if evidence < -_STRONG else _SHORT_DWELLS_MISSING
            return _undriven(undriven, [*findings, cause])
    return _undriven(undriven, [*findings, _why_no_drive(evidence)])


def follow_system(pilot: Pilot, system: System, dt_s: float) -> Choice | Finding:
    """The fit of `system`, or the reason why there is none."""
    if is_built_in(system) and system.name == "telegraph":
        return _undriven(pilot.wide, [])
    if is_built_in(system) and system.name == "driven":
        drive = fit_drive(pilot)
        assert drive is not None
        evidence = drive.log_bayes_factor
        findings = [] if evidence > _STRONG else _driven_the_other_way(pilot)
        lagging = pilot.model.counting or pilot.model.extras & {"response", "wander"}
        dead = lagging and dead_time(drive.telegraph).log_bayes_factor > evidence + _STRONG
        if evidence < _ABSENT or not drive.oscillates or dead:
            text = "the data show no clear drive, so omega and gamma_up mean little; try --system auto"
            findings.append(Finding.of("no_drive", text))
        return _driven(drive, evidence, findings)
    n_traces = max(1, pilot.blocks.starts.sum())
    if not system.equation.recurs and len(pilot.decoding.jumps) > 2 * len(system.states) * n_traces:
        text = f"the trace is unlike the model: the system {system.name} cannot make so many jumps"
        return Finding.of("too_many_jumps", text)
    blocks, maxima, outside = scan(pilot, system, dt_s)
    findings = list(determinacy.contradiction(pilot, blocks, maxima[0].model))
    if shots.hides_relaxation(maxima[0].model):
        best, ends, finding = shots.without_relaxation(blocks, maxima[0].model)
        solution = _solution(pilot, blocks, best)
        return Choice(solution, blocks, [best], [*findings, finding], KnownEnds(ends), outside)
    solution = _solution(pilot, blocks, maxima[0])
    return Choice(solution, blocks, [solution.optimum, *maxima[1:]], findings, outside=outside)


def _solution(pilot: Pilot, blocks: Observed, best: Optimum) -> Solution:
    if not best.converged:
        best = maximise(blocks, best.model, hold=np.setdiff1d(best.model.free, best.free))
    if best is pilot.optimum or (
        len(pilot.blocks) >= WIDE_BLOCKS and best.model.system is pilot.model.system
    ):
        return Solution(pilot.signal, best, pilot.decoding)
    return Solution(pilot.signal, best, decode(blocks[: max(WIDE_BLOCKS, len(pilot.blocks))], best.model))


def _extended(pilot: Pilot, blocks: Observed, optimum: Optimum) -> Optimum:
    fitted = len(pilot.blocks)
    return optimum if len(blocks) == fitted else extend(blocks, optimum.model.allowing_drift(fitted), fitted)


def _undriven(pilot: Pilot, findings: list[Finding]) -> Choice:
    blocks = pilot.all_blocks()
    solution = _solution(pilot, blocks, _extended(pilot, blocks, pilot.optimum))
    return Choice(solution, blocks, [solution.optimum], findings)


def _driven(drive: Drive, evidence: float, findings: list[Finding]) -> Choice:
    pilot, blocks, known = drive.telegraph, drive.telegraph.all_blocks(), None
    rivals = drive.maxima[:1] if drive.log_bayes_factor > _SETTLED else drive.maxima
    best = max((_extended(pilot, blocks, each) for each in rivals), key=log_weight)
    if drive.log_bayes_factor <= _SETTLED:
        settled = log_weight(best) - _extended(pilot, blocks, pilot.optimum).log_likelihood > _SETTLED
        known = None if settled else KnownEnds(credible_ends(drive), complete=best is drive.maxima[0])
    solution = _solution(drive.best if best is drive.maxima[0] else pilot, blocks, best)
    findings = [*findings, Finding.of("drive_evidence", f"log Bayes factor for a drive: {evidence:.1f}")]
    return Choice(solution, blocks, [solution.optimum], findings, known)


def _unequal_shots(pilot: Pilot) -> list[Finding]:
    if not (too_short_for_states(pilot) and unexplained_levels(pilot)):
        return []
    text = (
        "the dwells are not exponential, so there are hidden states or the traces differ, and they are too short "
        "to tell which; the rates are averages and their intervals too narrow"
    )
    return [Finding.of("unequal_traces", text)]


def _why_no_drive(evidence: float) -> Finding:
    if evidence > _STRONG:
        return _SHORT_DWELLS_MISSING
    if evidence > 0:
        return Finding.of(
            "may_be_driven",
            "the dot may be driven: the dwells lean that way without proving it (Bayes factor "
            f"{np.exp(evidence):.1f}), and these rates assume no drive; if there is one, use --system driven",
        )
    verdict = "leave it open whether there is" if evidence > -_ENOUGH else "show no sign of"
    return Finding.of("undriven", f"the dwells {verdict} a drive; --system driven fits one all the same")


def _convincing(drive: Drive) -> bool:
    return drive.oscillates and dwell_misfit(drive.best.model, drive.best.decoding, 0) < _NOT_A_DOT


def _driven_the_other_way(telegraph: Pilot) -> list[Finding]:
    drive = fit_drive(telegraph.refitted(telegraph.model.swapped()), least_gain=3.0)
    if not (drive and drive.log_bayes_factor > _STRONG and _convincing(drive)):
        return []
    if drive.log_bayes_factor - dead_time(drive.telegraph).log_bayes_factor < _STRONG:
        return []
    level = "high" if telegraph.signal.falls else "low"
    text = (
        f"the trace is unlike the model: the dwells at the {level} level look driven; "
        f"if that level is the occupied one, use --occupied {level}"
    )
    return [Finding.of("driven_other_level", text)]
