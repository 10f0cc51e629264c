"""These tests notice that a dot was pulsed, from the samples alone.

In shots, all share a sudden change at one time. In one long record, the jumps follow a clock: hum only adds to the
signal, whereas pulses also change its variance, its skew or how often it jumps.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from qdot_lightning.findings import Finding
from qdot_lightning.fit.samples.blocks import DITHER, HumLine, Signal
from qdot_lightning.fit.samples.raw import RawSamples
from qdot_lightning.physics.systems import System
from qdot_lightning.units import format_si
from qdot_lightning.wording import option

FEWEST_SHOTS = 5  # Fewer shots than this may share a jump by chance.
MOST_SAMPLES = 2**22  # The tests read about so many samples at most.
_SHOT_BLOCKS = 2**12  # A shot is averaged down to at most so many blocks.
_WIDEST = 1 / 12  # Changes are measured between neighbouring windows of up to this share of a shot.
_SUDDEN = 3.0  # An edge is so many times as large as any change shortly before it, and as a usual change.
_USUAL = 2 / 3  # A usual change lies at this quantile of all changes, which hum keeps high.
_SIGMAS = 6.0  # An edge exceeds that by so many standard errors,
_EDGE_MATTERS = 0.15  # and is at least this share of the rms of a shot.
_PEAK = 0.75  # It has this share of the greatest change that soon follows, whereas hum gathers pace slowly.
_SHARP = 0.6  # It is a step of the sensor if windows of a quarter of the width show this share of it.

_FOLDED_BLOCKS = 2**17  # So many blocks are folded over a period,
_PHASES = 256  # into at most so many bins,
_HARMONICS = 3  # and so many harmonics are tested,
_BATCHES = 48  # by their scatter among at most so many stretches of whole periods.
_BY_CHANCE = 3e-5  # One of those tests passes by chance with this probability.
_MODULATION = 0.12  # A moment must also vary by this share of its natural size.
_STEEP = 0.5  # A bin is left out if the mean changes beside it by this share of the rms, as at a hum's edge.
_BESIDE = 1 / 64  # So much of a period on either side of it is left out too.
_SAME_LINE = 0.02  # A line is a harmonic if its frequency is this close to a multiple of another's.
_MOST_LINES = 4  # So many of the strongest lines are tried.


class Edge(NamedTuple):
    """All shots change at this sample, to within `width` samples."""

    sample: int
    width: int


def shared_edges(
    raw: RawSamples, shots: Sequence[range | np.ndarray], steps_only: bool = False
) -> list[Edge]:
    """Find where the mean of the shots changes suddenly. A smooth relaxation from their common start is no edge.

    New rates only bend that mean. With `steps_only` such bends are left out, since they cannot be timed closely.
    """
    length = int(np.median([own[-1] + 1 - own[0] for own in shots]))
    firsts = [own[0] for own in shots if own[-1] + 1 - own[0] >= length]
    count = min(len(firsts), max(MOST_SAMPLES // length, 4 * FEWEST_SHOTS))
    if count < FEWEST_SHOTS:
        return []
    size = -(-length // _SHOT_BLOCKS)
    chosen = np.array(firsts)[np.arange(count) * len(firsts) // count]
    rows = (raw.read(first, first + length // size * size) for first in chosen)
    means = np.array([_filled(row).reshape(-1, size).mean(axis=1) for row in rows])
    means -= means.mean(axis=1, keepdims=True)
    totals = np.cumsum(np.pad(means, ((0, 0), (1, 0))), axis=1)
    least = _EDGE_MATTERS * np.median(means.std(axis=1))

    def changes(width: int) -> np.ndarray:
        """Return for each shot and each place the mean of the next `width` blocks less that of the last."""
        inner = (totals[:, 2 * width :] - 2 * totals[:, width:-width] + totals[:, : -2 * width]) / width
        return np.pad(inner, ((0, 0), (width, width)))

    edges: list[Edge] = []
    for width in (2**power for power in range(int(_WIDEST * means.shape[1]).bit_length())):
        each = changes(width)
        sizes, scatter = np.abs(each.mean(axis=0)), each.std(axis=0, ddof=1)
        if not (usual := np.median(scatter)) > 0:  # The shots are copies of one trace.
            return []
        earlier = sliding_window_view(np.pad(sizes, (4 * width, 0)), 3 * width + 1).max(axis=1)
        before = np.maximum(earlier[: len(sizes)], np.quantile(sizes, _USUAL))
        needed = _SUDDEN * before + _SIGMAS * np.maximum(scatter, usual) / np.sqrt(count)
        margins = np.where(sizes > least, sizes - needed, 0)
        margins[: 3 * width] = 0
        for place in np.argsort(-margins)[: np.sum(margins > 0)].tolist():
            place += int(sizes[place : place + width + 1].argmax())
            is_peak = sizes[place] > _PEAK * sizes[place : place + 3 * width].max()
            if is_peak and all(abs(place * size - edge.sample) > 4 * width * size for edge in edges):
                near = slice(place - width, place + width + 1)
                sharp = np.abs(changes(max(width // 4, 1)).mean(axis=0))[near].max() > _SHARP * sizes[place]
                edges += [Edge(place * size, width * size)] if sharp or not steps_only else []
    return sorted(edges)


def _filled(values: np.ndarray) -> np.ndarray:
    """Replace missing and infinite samples by the mean of the others."""
    is_finite = np.isfinite(values)
    return np.where(is_finite, values, values[is_finite].mean() if is_finite.any() else 0)


def clock_of(signal: Signal) -> HumLine | None:
    """Return the slowest of the lines subtracted from the `signal` that its higher moments follow too, if any.

    Periodic spikes, gaps or bursts of noise pass this test as well, so the decoded jumps must confirm it.
    """
    if not signal.hum or (bulk := signal.in_bulk_units()) is None:
        return None
    bulk = replace(bulk, limit=3.0 + 2 * sum(line.amplitude for line in bulk.hum) / bulk.unit)
    fundamentals = [
        line for line in bulk.hum if not any(is_harmonic(line.frequency, other) for other in bulk.hum)
    ]
    tried = sorted(fundamentals[:_MOST_LINES], key=lambda line: line.frequency)
    return next((line for line in tried if _keeps_time(bulk, line)), None)


def is_harmonic(frequency: float, line: HumLine, lowest: int = 2) -> bool:
    """Return whether `frequency` is a whole multiple of the line's, from the `lowest` on."""
    multiple = frequency / line.frequency
    return abs(multiple - max(round(multiple), lowest)) < _SAME_LINE


def _keeps_time(signal: Signal, line: HumLine) -> bool:
    """Return whether the variance, the skew or the activity changes with the line's phase, on some time scale."""
    period, size = 1 / line.frequency, 1
    # Folding takes off the harmonics far better than their subtraction would, which rings around a sharp edge.
    signal = replace(signal, hum=tuple(each for each in signal.hum if not is_harmonic(each.frequency, line)))
    while size <= period / 8:
        count = min(len(signal) // size, _FOLDED_BLOCKS)
        turns = line.phase((np.arange(count) + 0.5) * size) / (2 * np.pi)
        if turns[-1] - turns[0] >= 6 and _is_cyclic(signal.means(size, 0, count), turns, period / size):
            return True
        size *= 4
    return False


def _is_cyclic(values: np.ndarray, turns: np.ndarray, period: float) -> bool:
    """Test the blocks `values`, which lie so many `turns` along a clock of so many blocks, by an F-test."""
    n_bins, n_periods = int(min(period, _PHASES, max(len(values) / 64, 8))), int(turns[-1] - turns[0])
    values, turns = values[turns < turns[0] + n_periods], turns[turns < turns[0] + n_periods]
    n_batches = min(n_periods, _BATCHES)
    phase = (turns % 1 * n_bins).astype(int) % n_bins
    batch = (turns - turns[0]).astype(int) * n_batches // n_periods
    values = values - (np.bincount(batch, values) / np.bincount(batch))[batch]  # This takes off any drift.
    folded = np.bincount(phase, values, n_bins) / np.maximum(np.bincount(phase, None, n_bins), 1)
    rest = values - folded[phase]
    if not (rms := rest.std()) > DITHER:
        return False
    rest = np.clip(rest / rms, -4, 4)
    is_steep = np.abs(folded - np.roll(folded, 1)) > _STEEP * rms
    reach = 1 + int(_BESIDE * n_bins)
    kept = ~np.any([np.roll(is_steep, shift) for shift in range(-reach, reach)], axis=0)[phase]
    activity = np.diff(rest, prepend=rest[0]) ** 2
    waves = np.exp(2j * np.pi * np.outer(np.arange(n_bins), np.arange(1, _HARMONICS + 1)) / n_bins)
    cells = (batch * n_bins + phase)[kept]
    for moment in (rest**2, rest**3 / 2, activity / activity.mean()) if kept.any() else ():
        sums = np.bincount(cells, moment[kept] - moment[kept].mean(), n_batches * n_bins)
        amplitudes = sums.reshape(n_batches, n_bins) @ waves * (2 * n_batches / len(values))
        mean = amplitudes.mean(axis=0)
        # The test assumes that the amplitudes scatter alike in all directions, so it takes the worse of two.
        along = (amplitudes * np.conj(mean) / (np.abs(mean) + 1e-300)).real
        scatter = np.maximum(along.var(axis=0), amplitudes.var(axis=0) / 2)
        chance = (1 + np.abs(mean) ** 2 / (2 * scatter + 1e-300)) ** (1.0 - n_batches)
        if np.any((chance < _BY_CHANCE) & (np.abs(mean) > _MODULATION)):
            return True
    return False


def pulsed_record(period_s: float) -> Finding:
    return _pulsed(f"the rates follow a clock with a period of {format_si(period_s, 's')}")


def unknown_pulses(
    edges: list[Edge], known_s: np.ndarray, system: System | None, step_s: float
) -> list[Finding]:
    """Warn of the edges that the ends of the system's stages, `known_s` after the start, do not account for."""
    known = known_s[np.isfinite(known_s)] / step_s

    def is_known(edge: Edge) -> bool:
        if not len(known):
            return False
        distances = np.abs((edge.sample - known + known[-1] / 2) % known[-1] - known[-1] / 2)
        return bool(np.any(distances <= 2 * edge.width + 3))

    if not (times := ", ".join(format_si(edge.sample * step_s, "s") for edge in edges if not is_known(edge))):
        return []
    if system and system.stages:
        text = f"all shots change suddenly at {times}, where no stage of {system.name} begins; check the durations"
        return [Finding.of("pulsed", text)]
    return [_pulsed(f"all shots change suddenly at {times}")]


def _pulsed(evidence: str) -> Finding:
    return Finding.of(
        "pulsed",
        f"the dot is pulsed: {evidence}, so steady rates would be only averages; give a system with stages, "
        f"or fit one stage with {option('between_s')}, from a few samples after its edge",
    )
