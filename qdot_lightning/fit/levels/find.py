"""The dot among the other signals in a trace: what to take out before the fit, and what to say about it."""

from dataclasses import dataclass, field, replace

import numpy as np

from qdot_lightning.findings import FEW_CYCLES, NUMBERS, Finding, further_level
from qdot_lightning.fit.levels.bursts import through_bursts
from qdot_lightning.fit.levels.count import more_levels
from qdot_lightning.fit.levels.gain_drift import levelled
from qdot_lightning.fit.levels.guess import clear_guesses, guesses
from qdot_lightning.fit.levels.refine import find_levels
from qdot_lightning.fit.levels.resolved import FAINT, separation
from qdot_lightning.fit.levels.wide_spikes import Excursions, find_excursions
from qdot_lightning.fit.model.model import all_joined
from qdot_lightning.fit.model.trial import Pilot
from qdot_lightning.fit.samples.blocks import BULK, Line, Signal
from qdot_lightning.fit.samples.hum import without_lines

_LEFT_OVER = 0.02  # of a line's amplitude
_HARMONICS = 128  # so many that brief pulses show too
_LOCKED = 0.25  # length of the mean phasor of the jumps
_BY_CHANCE = 18.0  # its square times their number; chance gives one harmonic in 10⁶ so much
_LEVELLINGS = 3  # each improves the decoding from which the next is measured
_UNSTEADY = 1 / 3  # of a line's greatest amplitude; the following of a steady one varies by less
_TALLER = 1.5  # than the inner step, for excursions to be the main signal


@dataclass(frozen=True)
class Found:
    """The skeleton's fit to the signal without its interference."""

    pilot: Pilot
    findings: list[Finding] = field(default_factory=list)


def find_dot(signal: Signal, dt_s: float, joins: np.ndarray | None) -> Found | Finding:
    """The levels of `joins`, or as many as there are, under any pick-up and wide spikes; or why there are none."""
    # Pooled traces share no clock, and counts have nothing added to them.
    cleaned = signal if signal.readings.grain or signal.readings.counting else without_lines(signal)
    found, line = _steady_levels(cleaned, joins), cleaned.lines[0] if cleaned.lines else None
    periodic = f"a periodic signal at {line.frequency / dt_s:.4g} Hz" if line else ""
    findings = _unsteady(found.pilot, dt_s) if found else []
    if line and found and _stands_out(found.pilot, line) and _keeps_time(found.pilot, line):
        # Then the line is part of the jumps, or the jumps are what is left of its edges.
        cleaned, found, line = signal, _steady_levels(signal, joins), None
        text = (
            f"the trace is unlike the model: the jumps keep time with {periodic}, so they are pick-up or "
            "the dot is pulsed, and the rates are at best averages; look at the plot"
        )
        findings = [Finding.of("locked_to_pickup", text)]
    if joins is None and not findings:  # what is left of pick-up would pass for levels
        found = _with_more_levels(cleaned, found)
    if found is None or (line and not _stands_out(found.pilot, line)):
        return _unresolved(joins, periodic and f"apart from {periodic}, ")
    if line:
        more = len(cleaned.lines) - 1
        others = f", and {more} more of its harmonics or other lines" if more else ""
        text = f"subtracted {periodic}, {line.amplitude / _step(found.pilot):.0%} of the step in amplitude{others}"
        findings.insert(0, Finding.of("pickup", text))
    if levelling := found.pilot.signal.levelling:
        least = 1 / levelling.gains.max()
        text = f"the step changes along the trace, down to {least:.0%} of its largest, and is followed"
        findings.append(Finding.of("step_changes", text))
    return Found(found.pilot, [*findings, *found.findings])


def _unresolved(joins: np.ndarray | None, apart: str) -> Finding:
    return Finding.of(
        "no_levels",
        f"no {NUMBERS[2 if joins is None else len(joins)]} levels are resolved: {apart}noise alone explains the "
        "trace, or the jumps are too faint or too fast; check the channel and the sensor's working point",
    )


def _steady_levels(signal: Signal, joins: np.ndarray | None) -> Found | None:
    """With the step made steady, and in blocks that resolve any bursts."""
    first = all_joined(2) if joins is None else joins
    found = _under_spikes(signal, first)
    for _ in range(_LEVELLINGS):
        steadier = found and levelled(found.pilot.wide)
        if not steadier or not (again := _under_spikes(replace(steadier, skipped=signal.skipped), first)):
            break
        found, signal = again, steadier
    return found and replace(found, pilot=through_bursts(found.pilot))


def _with_more_levels(signal: Signal, two: Found | None) -> Found | None:
    """Excursions that were taken for spikes beyond doubt stay out of it."""
    sure = two if two and all(each.severity == "note" for each in two.findings) else None
    if two:
        signal = two.pilot.signal if sure else replace(two.pilot.signal, skipped=signal.skipped)
    more = more_levels(signal, two.pilot if two else None, doubted=not sure)
    if more and (steadier := levelled(more.wide)):
        more = more_levels(steadier, None, doubted=True) or more
    return Found(through_bursts(more), sure.findings if sure else []) if more else two


def _unsteady(pilot: Pilot, dt_s: float) -> list[Finding]:
    """A line that switches, or whose phase jumps, is followed too slowly, and what is left passes for jumps."""
    for line in pilot.signal.lines:
        if np.ptp(line.amplitudes) > max(_step(pilot) / 2, _UNSTEADY * line.amplitudes.max()):
            text = (
                f"the trace is unlike the model: its periodic signal at {line.frequency / dt_s:.4g} Hz comes "
                "and goes, so some of it is left and may pass for jumps; fit a piece in which it is steady"
            )
            return [Finding.of("unsteady_pickup", text)]
    return []


def _step(pilot: Pilot) -> float:
    """In the unit of the samples."""
    return pilot.model.step * pilot.signal.unit


def _stands_out(pilot: Pilot, line: Line) -> bool:
    """Whether the levels are more than the error of subtracting the line."""
    return _step(pilot) >= line.amplitude * (_LEFT_OVER if separation(pilot.model) > FAINT else 1.0)


def _keeps_time(pilot: Pilot, line: Line) -> bool:
    """Whether the rises and falls crowd at some phases of the line: Rayleigh's test, on its harmonics too."""
    decoding = pilot.decoding
    jumps = decoding.jumps[: 2**12]
    # Anywhere within its block, or the blocks themselves could keep time with the line.
    phases = line.phase((jumps + np.random.default_rng(0).random(len(jumps))) * pilot.average)
    phasors = np.exp(1j * np.outer(np.arange(1, _HARMONICS + 1), phases))
    rises = decoding.level[jumps] > decoding.level[jumps - 1]
    one_way, other_way = (np.abs(phasors @ way) ** 2 for way in (rises, ~rises))
    power = (one_way + other_way).max() * 2 / len(jumps)
    return bool(power > max(_BY_CHANCE, _LOCKED**2 * len(jumps)))


def _under_spikes(signal: Signal, joins: np.ndarray) -> Found | None:
    """Rare excursions are one of the dot's levels, unless the rest of the trace has all of those."""
    spikes = None if signal.readings.counting else find_excursions(signal)
    inner = _between(spikes, joins) if spikes else None
    if not (spikes and inner):
        pilot = find_levels(signal, guesses(signal, len(joins)), joins)
        return Found(pilot) if pilot else None
    what = f"{len(spikes.lengths)} excursions of about {spikes.lengths.mean():.0f} samples"
    if len(joins) == 2 and spikes.may_be_dwells and spikes.flat:
        outer = find_levels(signal, [spikes.as_level()], joins)
        if outer and _step(outer) > _TALLER * _step(inner):
            text = (
                f"the trace is unlike the model: it has a third level; the rates are roughly those of its {what}, "
                f"but it also jumps by {_step(inner) / _step(outer):.0%} of their height; look at the plot"
            )
            return Found(outer, [Finding.of("further_level", text)])
    treatment = f"{what}, far outside the levels, are taken for spikes"
    if spikes.may_be_dwells:
        text = f"the trace may have {further_level(len(joins))}: {treatment}; look at the plot"
        return Found(inner, [Finding.of("further_level", text)])
    return Found(inner, [Finding.of("wide_spikes", treatment)])


def _between(spikes: Excursions, joins: np.ndarray) -> Pilot | None:
    """The levels between the excursions, if there are any."""
    inner = find_levels(spikes.without, clear_guesses(spikes.without, len(joins)), joins)
    return inner if inner and _stands_apart(inner, spikes) else None


def _stands_apart(inner: Pilot, spikes: Excursions) -> bool:
    """Whether these levels are a signal in their own right, and not what is left of the excursions."""
    span = inner.model.heights[-1] * inner.signal.unit
    centre = inner.signal.origin + inner.signal.unit * inner.model.values["empty"] + span / 2
    far = np.median(np.abs(spikes.middle + spikes.heights - centre)) > abs(span) / 2 + _step(inner)
    dwells = inner.model.mean_dwells
    cycles = len(inner.signal) / inner.average / inner.model.cycle
    return bool(far and cycles >= FEW_CYCLES and min(dwells) / inner.model.cycle > BULK)
