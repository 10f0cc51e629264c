"""The search for the levels begins here. All of its retries are in this module, and nest like this:

for each interpretation of the samples, until one shows levels:
    subtract the hum                                                  samples/hum.py
    fit the levels, leaving out wide spikes                           wide_spikes.py
        propose them on every time scale, with the quick model        guess.py, window.py, count.py
        give the full detector to each proposal, until one holds      refine.py, resolved.py
        again, up to three times, while the step changes              gain_drift.py
        then in finer blocks, if those show bursts                    bursts.py
    again with the hum left in, if the jumps keep time with it        hum_checks.py
    if no levels show, look for jumps in the whole trace's spectrum   faint.py
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from qdot_lightning.findings import NUMBERS, Finding
from qdot_lightning.fit.levels import hum_checks
from qdot_lightning.fit.levels.bursts import resolving_bursts
from qdot_lightning.fit.levels.faint import faint_jumps
from qdot_lightning.fit.levels.gain_drift import with_gain_corrected
from qdot_lightning.fit.levels.wide_spikes import LevelFit, levels_under_spikes
from qdot_lightning.fit.levels.window import MIN_BLOCKS
from qdot_lightning.fit.model.rate_matrices import all_joined
from qdot_lightning.fit.model.trial import TrialFit
from qdot_lightning.fit.samples.blocks import HumLine, Signal
from qdot_lightning.fit.samples.defects import Interpretation
from qdot_lightning.fit.samples.hum import without_hum
from qdot_lightning.fit.samples.pulses import pulsed_record, shared_edges, unknown_pulses
from qdot_lightning.fit.task import FitTask, NoRates
from qdot_lightning.wording import option

_GAIN_CORRECTIONS = 3  # The gain is corrected up to so many times, each time from a better decoding.


@dataclass(frozen=True)
class FoundLevels:
    """This is the result of the search: the trial fit of a rate matrix, and what to say of it and of the samples."""

    trial: TrialFit
    findings: list[Finding]
    sample_findings: list[Finding]


def find_levels(task: FitTask, interpretations: Iterable[Interpretation]) -> FoundLevels:
    """Find the levels under the first interpretation of the samples that shows any, or raise `NoRates`."""
    if (n_samples := task.traces.n_samples) < MIN_BLOCKS:
        text = f"no two levels are resolved: {n_samples} samples are too few"
        raise NoRates([Finding.of("too_short", text)])
    failure = []
    for raw, sample_findings in interpretations:
        signal = Signal.of(raw, falls=task.occupied == "low")
        if signal.unit and len(raw.excerpt) >= MIN_BLOCKS:
            found = _levels_under_hum(signal, task)
        else:
            text = "no two levels are resolved: the signal is constant, or mostly missing"
            found = Finding.of("no_levels", text)
        if isinstance(found, LevelFit):
            return FoundLevels(found.trial, found.findings, sample_findings)
        failure = [found, *sample_findings]
    raise NoRates(failure)


def _pulses(task: FitTask, findings: list[Finding]) -> list[Finding]:
    """Return these warnings of pulses. Unless the user has said what to fit, end before states are invented."""
    if findings and task.joins is None:
        raise NoRates(findings)
    return findings


def _levels_under_hum(signal: Signal, task: FitTask) -> LevelFit | Finding:
    """Fit the levels that the task asks for, or as many as there are. Failing that, return the reason."""
    joins, step_s, raw, pulses = task.joins, task.step_s, signal.raw, []
    if raw.pooled:
        edges = shared_edges(raw, task.traces.indices)
        pulses = _pulses(task, unknown_pulses(edges, np.empty(0), None, step_s))
    # Pooled traces share no clock, and counts have nothing added to them.
    with_lines = signal if raw.pooled else without_hum(signal)
    cleaned = with_lines if raw.kind.analogue else signal
    found, line = _levels_at_steady_gain(cleaned, joins), cleaned.hum[0] if cleaned.hum else None
    if not raw.pooled and (clock := hum_checks.pulse_clock(with_lines, found.trial if found else None)):
        pulses = _pulses(task, [pulsed_record(step_s / clock.frequency)])
    doubt, two = None, all_joined(2) if joins is None else joins
    if found and line and hum_checks.is_locked(found.trial, line):
        # Then the line is a part of the jumps, or the jumps are what is left of its edges.
        doubt, found, line = _locked(line, step_s), _levels_at_steady_gain(signal, two), None
    elif found and (unsteady := hum_checks.unsteady_line(found.trial)):
        # What is left of the hum would pass for further levels.
        doubt, found = _unsteady(unsteady, step_s), _levels_at_steady_gain(cleaned, two)
    if found is None or (line and not hum_checks.levels_stand_out(found.trial, line)):
        faint = pulses[0] if pulses else _faint_levels(cleaned, task)
        if isinstance(faint, Finding):
            return faint
        found = faint
    subtracted = _subtracted(found.trial, cleaned.hum, step_s) if line else None
    findings = filter(None, [subtracted, doubt, _gain_note(found.trial)])
    return LevelFit(found.trial, [*pulses, *findings, *found.findings])


def _levels_at_steady_gain(signal: Signal, joins: np.ndarray | None) -> LevelFit | None:
    """Fit the levels of `joins`, or all, with the step made steady and in blocks that resolve any bursts."""
    found = levels_under_spikes(signal, joins)
    if found is None:
        return None
    for _ in range(_GAIN_CORRECTIONS):
        if not (corrected := with_gain_corrected(found.trial.wide)):
            break
        if not (again := levels_under_spikes(replace(corrected, skipped=signal.skipped), joins)):
            break
        found, signal = again, corrected
    return found._replace(trial=resolving_bursts(found.trial))


def _faint_levels(signal: Signal, task: FitTask) -> LevelFit | Finding:
    """Fit jumps that show only in the whole trace. Failing that, say what it does show."""
    n_levels = 2 if task.joins is None else len(task.joins)
    is_telegraph = len(task.system.states) == 2 if task.system else n_levels == 2
    faint = faint_jumps(signal) if is_telegraph else None
    apart = f"apart from a {_periodic_signal(signal.hum[0], task.step_s)}, " if signal.hum else ""
    reason = "noise alone explains the trace, or the jumps are too faint or too fast"
    advice = "check the channel and the sensor's working point"
    if faint and not (signal.hum and hum_checks.may_be_its_remains(faint.trial, signal.hum[0])):
        if faint.evidence.accepted:
            return LevelFit(faint.trial, [])
        corner = f"the spectrum has a corner at {1 / (2 * np.pi * faint.corner.time * task.step_s):.2g} Hz"
        reason = f"{corner}, but noise explains it better than jumps between two levels do"
        if faint.is_open:
            reason = f"{corner}, and the trace cannot tell whether faint jumps or Gaussian noise make it"
            if task.system:
                text = f"{reason}, so the rates hold only if the dot is known to tunnel; record for longer"
                return LevelFit(faint.trial, [Finding.of("may_be_noise", text)])
            telegraph = option("system", "telegraph")
            advice = f"record for longer, or if the dot is known to tunnel, use {telegraph}"
    return Finding.of("no_levels", f"no {NUMBERS[n_levels]} levels are resolved: {apart}{reason}; {advice}")


def _periodic_signal(line: HumLine, step_s: float) -> str:
    return f"periodic signal at {line.frequency / step_s:.4g} Hz"


def _locked(line: HumLine, step_s: float) -> Finding:
    return Finding.of(
        "locked_to_pickup",
        f"the trace is unlike the model: the jumps keep time with a {_periodic_signal(line, step_s)}, so they are "
        "pick-up or the dot is pulsed, and the rates are at best averages; look at the plot",
    )


def _unsteady(line: HumLine, step_s: float) -> Finding:
    return Finding.of(
        "unsteady_pickup",
        f"the trace is unlike the model: its {_periodic_signal(line, step_s)} comes and goes, so some of it is left "
        f"and may pass for jumps; cut out a piece in which it is steady by {option('between_s')}",
    )


def _subtracted(trial: TrialFit, lines: tuple[HumLine, ...], step_s: float) -> Finding:
    size = f"{lines[0].amplitude / trial.step_in_file_units:.0%} of the step in amplitude"
    others = f", and {len(lines) - 1} more of its harmonics or other lines" if len(lines) > 1 else ""
    return Finding.of("pickup", f"subtracted a {_periodic_signal(lines[0], step_s)}, {size}{others}")


def _gain_note(trial: TrialFit) -> Finding | None:
    if not (correction := trial.signal.gain_correction):
        return None
    least = 1 / correction.gains.max()
    text = f"the step changes along the trace, down to {least:.0%} of its largest, and is followed"
    return Finding.of("step_changes", text)
