"""The search for the levels begins here. All of its retries are in this module, and nest like this:

for each interpretation of the samples, until one shows levels:
    subtract the hum                                                  samples/hum.py
    fit two levels, or those asked for, leaving out wide spikes       wide_spikes.py, guess.py, refine.py
        again, up to three times, while the step changes              gain_drift.py
        then in finer blocks, if those show bursts                    bursts.py
    again with the hum left in, if the jumps keep time with it        hum_checks.py
    unless the number of levels was given, try more                   count.py, rare.py
        again, once, if their step changes; then in finer blocks      gain_drift.py, bursts.py
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from qdot_lightning.findings import NUMBERS, Finding
from qdot_lightning.fit.levels import hum_checks
from qdot_lightning.fit.levels.bursts import resolving_bursts
from qdot_lightning.fit.levels.count import more_levels
from qdot_lightning.fit.levels.gain_drift import with_gain_corrected
from qdot_lightning.fit.levels.guess import MIN_BLOCKS
from qdot_lightning.fit.levels.wide_spikes import LevelFit, levels_under_spikes
from qdot_lightning.fit.model.rate_matrices import all_joined
from qdot_lightning.fit.model.trial import TrialFit
from qdot_lightning.fit.samples.blocks import HumLine, Signal
from qdot_lightning.fit.samples.defects import Interpretation
from qdot_lightning.fit.samples.hum import without_hum
from qdot_lightning.fit.samples.pulses import pulsed_record, shared_edges, unknown_pulses
from qdot_lightning.fit.task import FitTask, NoRates
from qdot_lightning.wording import option

_GAIN_CORRECTIONS = (
    3  # The gain is corrected up to so many times. Each improves the decoding that the next one uses.
)


@dataclass(frozen=True)
class FoundLevels:
    """This is the result of the search: the trial fit of a rate matrix, and what to say of it and of the samples."""

    trial: TrialFit
    findings: list[Finding]
    sample_findings: list[Finding]


def find_levels(task: FitTask, interpretations: Iterable[Interpretation]) -> FoundLevels:
    """Find the levels under the first interpretation of the samples that shows any, or raise `NoRates`."""
    if (n_samples := task.traces.n_samples) < MIN_BLOCKS:
        raise NoRates(
            [Finding.of("too_short", f"no two levels are resolved: {n_samples} samples are too few")]
        )
    failure = []
    for raw, sample_findings in interpretations:
        signal = Signal.of(raw, falls=task.occupied == "low")
        if signal.unit and len(raw.excerpt) >= MIN_BLOCKS:
            found = _levels_under_hum(signal, task)
        else:
            found = Finding.of(
                "no_levels", "no two levels are resolved: the signal is constant, or mostly missing"
            )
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
        pulses = _pulses(
            task, unknown_pulses(shared_edges(raw, task.traces.indices), np.empty(0), None, step_s)
        )
    # Pooled traces share no clock, and counts have nothing added to them.
    with_lines = signal if raw.pooled else without_hum(signal)
    cleaned = with_lines if raw.kind.analogue else signal
    found, line = _levels_at_steady_gain(cleaned, joins), cleaned.hum[0] if cleaned.hum else None
    if not raw.pooled and (clock := hum_checks.pulse_clock(with_lines, found.trial if found else None)):
        pulses = _pulses(task, [pulsed_record(step_s / clock.frequency)])
    doubt = None
    if found and line and hum_checks.stand_out(found.trial, line) and hum_checks.keep_time(found.trial, line):
        # Then the line is a part of the jumps, or the jumps are what is left of its edges.
        doubt, found, line = _locked(line, step_s), _levels_at_steady_gain(signal, joins), None
    elif found and (unsteady := hum_checks.unsteady_line(found.trial)):
        doubt = _unsteady(unsteady, step_s)
    elif joins is None:  # In the cases above, what is left of the hum would pass for more levels.
        found = _with_more_levels(cleaned, found)
    if found is None or (line and not hum_checks.stand_out(found.trial, line)):
        return pulses[0] if pulses else _unresolved(2 if joins is None else len(joins), line, step_s)
    findings = [
        _subtracted(found.trial, cleaned.hum, step_s) if line else None,
        doubt,
        _gain_note(found.trial),
    ]
    return LevelFit(found.trial, [*pulses, *filter(None, findings), *found.findings])


def _levels_at_steady_gain(signal: Signal, joins: np.ndarray | None) -> LevelFit | None:
    """Fit the levels of `joins`, or two, with the step made steady and in blocks that resolve any bursts."""
    joins = all_joined(2) if joins is None else joins
    found = levels_under_spikes(signal, joins)
    if found is None:
        return None
    for _ in range(_GAIN_CORRECTIONS):
        corrected = with_gain_corrected(found.trial.wide)
        if not corrected or not (
            again := levels_under_spikes(replace(corrected, skipped=signal.skipped), joins)
        ):
            break
        found, signal = again, corrected
    return found._replace(trial=resolving_bursts(found.trial))


def _with_more_levels(signal: Signal, two: LevelFit | None) -> LevelFit | None:
    """Return a fit with more levels if there is one, and otherwise `two`.

    Excursions that were taken for spikes beyond doubt stay out of the search. Doubtful ones are put back for it.
    """
    sure = two if two and all(each.severity == "note" for each in two.findings) else None
    if two:
        signal = two.trial.signal if sure else replace(two.trial.signal, skipped=signal.skipped)
    more = more_levels(signal, two.trial if two else None, doubted=not sure)
    if more and (corrected := with_gain_corrected(more.wide)):
        more = more_levels(corrected, None, doubted=True) or more
    return LevelFit(resolving_bursts(more), sure.findings if sure else []) if more else two


def _periodic_signal(line: HumLine, step_s: float) -> str:
    return f"periodic signal at {line.frequency / step_s:.4g} Hz"


def _unresolved(n_levels: int, line: HumLine | None, step_s: float) -> Finding:
    apart = f"apart from a {_periodic_signal(line, step_s)}, " if line else ""
    return Finding.of(
        "no_levels",
        f"no {NUMBERS[n_levels]} levels are resolved: {apart}noise alone explains the trace, or the jumps are too "
        "faint or too fast; check the channel and the sensor's working point",
    )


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
