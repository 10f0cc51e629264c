"""Subtracting hum can go wrong, and each way shows only once levels have been fitted to what is left."""

import numpy as np

from qdot_lightning.findings import MIN_DWELL_BLOCKS
from qdot_lightning.fit.model.model import FAINT
from qdot_lightning.fit.model.trial import TrialFit
from qdot_lightning.fit.samples.blocks import HumLine, Signal
from qdot_lightning.fit.samples.hum import strongest_line
from qdot_lightning.fit.samples.pulses import clock_of, is_harmonic

_LEFT_OVER = 0.02  # Subtracting a line may leave this share of its amplitude.
# The followed amplitude of a steady line varies by less than this share of its greatest value.
_UNSTEADY = 1 / 3
_HARMONICS = 128  # Jumps are tested against so many harmonics of a line, so that brief pulses show too.
_MOST_JUMPS = 2**12  # That test uses the first so many jumps.
_LOCKED = 0.25  # Jumps keep time with a line if the mean of their unit phasors is longer than this,
_BY_CHANCE = 18.0  # and if Rayleigh's statistic exceeds this, as it does by chance for one harmonic in 10⁶.
_SPECTRUM_BLOCKS = 2**14  # The spectrum of the jumps has at most so many blocks,
_FEWEST_JUMPS = 128  # and fewer jumps than this can show no line.
_PHASES = 8  # The rates are compared among so many parts of a period.
_PULSED = 20.0  # They follow a clock if a rate for each part gains this much log-likelihood, as once in 4000 by chance,
_PULSED_PER_JUMP = 0.015  # and this much for each jump, as a swing of a quarter either way would.


def levels_stand_out(trial: TrialFit, line: HumLine) -> bool:
    """Return whether the levels are more than the error of subtracting the line. Faint ones must exceed all of it."""
    share = _LEFT_OVER if trial.model.separation > FAINT else 1.0
    return trial.step_in_file_units >= share * line.amplitude


def is_locked(trial: TrialFit, line: HumLine) -> bool:
    """Return whether the levels stand out from the error of subtracting the line, but their jumps keep time with it."""
    return levels_stand_out(trial, line) and _jumps_keep_time(trial, line)


def may_be_its_remains(trial: TrialFit, line: HumLine) -> bool:
    """Return whether the jumps may be only what subtracting the line has left."""
    return not levels_stand_out(trial, line) or _jumps_keep_time(trial, line)


def unsteady_line(trial: TrialFit) -> HumLine | None:
    """Return a line that switches or whose phase jumps. It is followed too slowly, and its rest may pass for jumps."""
    for line in trial.signal.hum:
        if np.ptp(line.amplitudes) > max(trial.step_in_file_units / 2, _UNSTEADY * line.amplitudes.max()):
            return line
    return None


def _jumps_keep_time(trial: TrialFit, line: HumLine) -> bool:
    """Return whether the rises and the falls crowd at some phases of the line, by Rayleigh's test on each harmonic."""
    decoding = trial.decoding
    jumps = decoding.jumps[:_MOST_JUMPS]
    # Each jump is put anywhere within its block, or the blocks themselves could keep time with the line.
    phases = line.phase((jumps + np.random.default_rng(0).random(len(jumps))) * trial.block_samples)
    phasors = np.exp(1j * np.outer(np.arange(1, _HARMONICS + 1), phases))
    rises = decoding.level[jumps] > decoding.level[jumps - 1]
    of_rises, of_falls = (np.abs(phasors @ chosen) ** 2 for chosen in (rises, ~rises))
    power = (of_rises + of_falls).max() * 2 / max(len(jumps), 1)
    return bool(power > max(_BY_CHANCE, _LOCKED**2 * len(jumps)))


def pulse_clock(signal: Signal, trial: TrialFit | None) -> HumLine | None:
    """Return a clock that the rates follow, if any. `trial` is the fit of the `signal`, whose hum has been subtracted.

    Deep pulses may leave no levels that are worth decoding, and then the signal's own moments decide.
    """
    clock = clock_of(signal)
    if trial is None or (signal.hum and not levels_stand_out(trial, signal.hum[0])):
        return clock
    if clock and min(trial.model.mean_dwells) < MIN_DWELL_BLOCKS:
        return clock
    clock = clock or _clock_of_jumps(trial.wide)
    return clock if clock and _rates_follow(trial.wide, clock) else None


def _clock_of_jumps(trial: TrialFit) -> HumLine | None:
    """Return a line in the spectrum of the decoded jumps. If both rates change alike, the signal itself has none."""
    decoding, n_levels = trial.decoding, trial.model.system.n_levels
    level, has_jumped = decoding.level[:-1], np.diff(decoding.level) != 0
    is_seen = decoding.blocks.present[1:] & decoding.blocks.present[:-1]
    jumps, times = (np.bincount(level, each, n_levels) for each in (has_jumped & is_seen, is_seen))
    rates = jumps / np.maximum(times, 1)
    # With steady rates, each jump less its expectation is white noise.
    excess, merged = (has_jumped - rates[level]) * is_seen, -(-len(level) // _SPECTRUM_BLOCKS)
    if has_jumped.sum() < _FEWEST_JUMPS:
        return None
    rising = 2 * level / (n_levels - 1) - 1
    for series in (excess, excess * rising, excess * (rising < 0), excess * (rising > 0)):
        means = series[: len(series) // merged * merged].reshape(-1, merged).sum(axis=1)
        if line := strongest_line(means, averaged=True):
            frequency, times = line[1] / merged / trial.block_samples, np.array([0.0, len(trial.signal)])
            # What is left of subtracted hum may be decoded as jumps.
            if not any(is_harmonic(frequency, each, lowest=1) for each in trial.signal.hum):
                return HumLine(times, np.zeros(2), 2 * np.pi * frequency * times)
    return None


def _rates_follow(trial: TrialFit, clock: HumLine) -> bool:
    """Return whether the rates of leaving the decoded levels depend on the phase of the clock."""
    decoding, n_levels = trial.decoding, trial.model.system.n_levels
    turns = clock.phase((np.arange(1, len(decoding.level)) + 0.5) * trial.block_samples) / (2 * np.pi)
    cells = decoding.level[:-1].astype(int) * _PHASES + (turns % 1 * _PHASES).astype(int) % _PHASES
    is_seen = decoding.blocks.present[1:] & decoding.blocks.present[:-1]
    jumps, times = (
        np.bincount(cells[chosen], minlength=n_levels * _PHASES).reshape(n_levels, _PHASES)
        for chosen in (is_seen & (np.diff(decoding.level) != 0), is_seen)
    )
    expected = times * (jumps.sum(axis=1) / np.maximum(times.sum(axis=1), 1))[:, None]
    gain = np.sum(jumps * np.log((jumps + 1e-9) / (expected + 1e-9)))
    return bool(gain > _PULSED + _PULSED_PER_JUMP * jumps.sum())
