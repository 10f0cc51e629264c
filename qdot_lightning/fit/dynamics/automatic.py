"""With no system given, the fit adds hidden states or a drive, each only if it beats the best account without it."""

import numpy as np

from qdot_lightning.findings import Finding
from qdot_lightning.fit.dynamics.choice import Choice, driven_choice, undriven_choice
from qdot_lightning.fit.dynamics.dead_time import fit_dead_time
from qdot_lightning.fit.dynamics.drive import Drive, fit_drive
from qdot_lightning.fit.levels.hidden_states import (
    asks_for_more_states,
    too_short_for_states,
    with_hidden_states,
)
from qdot_lightning.fit.model.compare import PRICES, compare
from qdot_lightning.fit.model.rate_matrices import state_counts
from qdot_lightning.fit.model.trial import TrialFit
from qdot_lightning.wording import option

STRONG = np.log(20.0)  # A Bayes factor of 20 is the usual mark of strong evidence.
_NOT_A_DOT = 0.25  # Empty dwells are exponential even under a drive, so they must be off by less than this.


def best_supported_system(trial: TrialFit) -> Choice:
    """Choose among the rate matrix of the trial fit, hidden states and a drive, and fit that to the whole trace."""
    if trial.model.is_too_faint_to_decode:  # Such jumps say nothing of the shape of their dwells.
        return undriven_choice(trial, [])
    undriven = with_hidden_states(trial.wide)
    has_hidden_states, findings = undriven is not trial.wide, _unequal_traces(undriven)
    # A drive makes dwells more alike than exponential ones, and hidden states make them less so.
    if trial.model.system.n_levels > 2 or state_counts(undriven.model.system)[1] > 1:
        return undriven_choice(undriven, findings)
    drive = fit_drive(trial, least_gain=1.0)
    evidence = drive.log_bayes_factor if drive else -np.inf
    if evidence <= STRONG and not has_hidden_states:
        findings += driven_at_the_other_level(trial)
    if drive and evidence > 0:
        # The drive has beaten the plain telegraph. It must beat hidden states and a dead time too.
        telegraph, dead_time = drive.telegraph, fit_dead_time(drive.telegraph)
        for_states = 0.0
        if has_hidden_states:
            for_states = max(telegraph.adopting(undriven).log_likelihood - telegraph.log_likelihood, 0.0)
        decision = compare("drive", evidence, max(for_states, dead_time.log_bayes_factor))
        evidence = decision.gain
        if decision.accepted and _is_convincing(drive):
            return driven_choice(drive, evidence, findings)
        if dead_time.log_bayes_factor > STRONG + for_states:
            cause = dead_time.finding() if evidence < -STRONG else _short_dwells_missing()
            return undriven_choice(undriven, [*findings, cause])
    return undriven_choice(undriven, [*findings, _why_no_drive(evidence)])


def driven_at_the_other_level(telegraph: TrialFit) -> list[Finding]:
    """Warn if the dwells at the level that was taken for the empty one show a drive."""
    drive = fit_drive(telegraph.refitted(telegraph.model.with_levels_reversed()), least_gain=3.0)
    if not (drive and drive.log_bayes_factor > STRONG and _is_convincing(drive)):
        return []
    if drive.log_bayes_factor - fit_dead_time(drive.telegraph).log_bayes_factor < STRONG:
        return []
    level = "high" if telegraph.signal.falls else "low"
    text = (
        f"the trace is unlike the model: the dwells at the {level} level look driven; "
        f"if that level is the occupied one, use {option('occupied', level)}"
    )
    return [Finding.of("driven_other_level", text)]


def _is_convincing(drive: Drive) -> bool:
    return drive.oscillates and drive.best.decoding.dwell_misfit(drive.best.model, level=0) < _NOT_A_DOT


def _unequal_traces(trial: TrialFit) -> list[Finding]:
    if not (too_short_for_states(trial) and asks_for_more_states(trial)):
        return []
    text = (
        "the dwells are not exponential, so there are hidden states or the traces differ, and they are too short "
        "to tell which; the rates are averages and their intervals too narrow"
    )
    return [Finding.of("unequal_traces", text)]


def _short_dwells_missing() -> Finding:
    return Finding.of(
        "short_dwells_missing",
        "the trace is unlike the model: short occupied dwells are missing, from either a weak drive or "
        f"dead time in the detector; if the dot is driven, use {option('system', 'driven')}",
    )


def _why_no_drive(evidence: float) -> Finding:
    """Say why no drive is reported, given the log Bayes factor for one."""
    if evidence > STRONG:
        return _short_dwells_missing()
    driven = option("system", "driven")
    if evidence > 0:
        return Finding.of(
            "may_be_driven",
            "the dot may be driven: the dwells lean that way without proving it (Bayes factor "
            f"{np.exp(evidence):.1f}), and these rates assume no drive; if there is one, use {driven}",
        )
    verdict = "leave it open whether there is" if evidence > -PRICES["drive"]() else "show no sign of"
    return Finding.of("undriven", f"the dwells {verdict} a drive; {driven} fits one all the same")
