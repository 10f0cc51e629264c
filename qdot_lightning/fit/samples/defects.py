"""The samples alone show whether they were clipped, wrapped or lost on the way to the file, or are counts."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qdot_lightning.findings import Finding
from qdot_lightning.fit.samples.blocks import OUTLIER_SHARE
from qdot_lightning.fit.samples.joined import JoinedTraces
from qdot_lightning.fit.samples.kinds import BINARY, GAUSSIAN, POISSON, SampleKind
from qdot_lightning.fit.samples.raw import CHUNK, RawSamples
from qdot_lightning.spans import NO_SPANS, runs

_SEVERAL = 3  # It takes so many samples or runs to rule out chance.
_NOISELESS = 0.75  # If over this share of the samples repeat the one before, the signal simply has no noise.

_BRIGHTEST = 50.0  # Above this mean count, counts are as good as Gaussian.
# Counts scatter within these limits: Poisson noise gives 1, and jumps add to it.
_POISSON_SCATTER = (0.7, 2.5)
_MOST_SCATTER = 6  # A pair of counts adds at most this to that scatter, so that a jump counts for little.

_PILED_SHARE = 2e-3  # An extreme value may be a rail if it holds this share of the samples,
_PILED_COUNT = 10  # and at least so many of them,
_PILED_RATIO = 1.5  # and so many times as many as the next value.
_RETURNS = 0.3  # At a rail, this share of the departures come straight back, or of the stays last one sample.
_APPROACHED = 0.9  # The other samples lead up to a rail if they fill over this share of the range.

_SHORTEST_HELD = 4  # A shorter run of one value comes from rounding, and never counts as lost samples.
_BY_CHANCE = 1e-3  # With this probability, noise makes a run that counts as lost somewhere in the trace.
_COARSE = 0.01  # If a sample repeats with a higher probability, the runs of each value are judged apart.

_PERIODS = (2 * np.pi, 360.0, 2.0**8, 2.0**12, 2.0**14, 2.0**16, 2.0**24, 2.0**32)
_FULL_CIRCLE = 0.98  # Wrapped samples span over this share of their period.
_ROUNDING = 1e-6  # A phase in float32 may exceed its period by this share.
_ARCS = 64  # The circle is cut into so many arcs, to find where it is emptiest.


class Interpretation(NamedTuple):
    """An interpretation is one way of reading the samples, with what to tell the user about it."""

    raw: RawSamples
    findings: list[Finding]


def interpret_samples(traces: JoinedTraces) -> Iterator[Interpretation]:
    """Yield the ways to read the samples, the likeliest first. The next is tried if one shows no levels."""
    n_nan, n_infinite = _count_not_finite(traces.samples)
    plain = RawSamples(traces.samples, traces.starts, traces.alignment, finite=not n_nan + n_infinite)
    excerpt, findings = plain.excerpt, []
    n_padding = len(traces.samples) - traces.n_samples
    if (n_missing := n_nan - n_padding) > 0:
        findings.append(Finding.of("missing_samples", f"{n_missing} missing samples are allowed for"))
    if not len(excerpt) or excerpt.min() == excerpt.max():
        yield Interpretation(replace(plain, rails=_extremes(plain) if n_infinite else plain.rails), findings)
        return

    kind = GAUSSIAN if n_infinite else _kind_of(plain)
    if not kind.analogue:
        what = "one of two outcomes" if kind == BINARY else "Poisson counts"
        note = Finding.of("counts", f"the samples are read as {what}")
        yield Interpretation(replace(plain, kind=kind), [*findings, note])
        if kind == BINARY:
            return

    rails = (excerpt.min() if _is_rail(-excerpt) else -np.inf, excerpt.max() if _is_rail(excerpt) else np.inf)
    raw = replace(plain, rails=_with_over_range(plain, rails) if n_infinite else rails)
    if not raw.is_clipped and (wrap := _wrap(excerpt)):
        raw = replace(raw, wrap=wrap)
        text = f"the signal wraps round with a period of {wrap[1]:g}, and was unwrapped"
        findings.append(Finding.of("wrapped", text))
    yield from _with_held_runs(raw, findings)


def _with_held_runs(raw: RawSamples, findings: list[Finding]) -> list[Interpretation]:
    """Take long runs of one value for lost samples, or, at an end of the range, for a level beyond a rail."""
    gaps, excerpt = _held_runs(raw), raw.excerpt
    if not len(gaps):
        return [Interpretation(raw, [*findings, *_clipping(raw)])]
    ends = excerpt.min(), excerpt.max()
    held_ends = set(raw.take(gaps[:, 0]).tolist()) & set(ends)
    text = f"{len(gaps)} runs of a repeated value, {np.diff(gaps).sum()} samples in all, are taken for lost"
    held = Finding.of("held_samples", text)
    if held_ends - {0.0}:  # Zero is what a lost packet is usually filled with.
        held = Finding.of("held_at_rail", f"{text}; if the amplifier saturated there, a level is missing")
    as_lost = Interpretation(replace(raw, gaps=gaps), [*findings, *_clipping(raw), held])
    if not held_ends:
        return [as_lost]

    low, high = (end if end in held_ends else rail for end, rail in zip(ends, raw.rails, strict=True))
    clipped = replace(raw, rails=(low, high), gaps=gaps[~np.isin(raw.take(gaps[:, 0]), (low, high))])
    as_clipped = Interpretation(clipped, [*findings, *_clipping(clipped)])
    # The edges of jumps lead up to a rail, whereas nothing comes near the filling of a lost packet.
    rest = excerpt[~np.isin(excerpt, list(held_ends))]
    approached = len(rest) and np.ptp(rest) > _APPROACHED * np.ptp(excerpt) and 0.0 not in held_ends
    return [as_clipped, as_lost] if approached else [as_lost, as_clipped]


def _chunks(samples: np.ndarray) -> Iterator[np.ndarray]:
    return (samples[start : start + CHUNK] for start in range(0, len(samples), CHUNK))


def _count_not_finite(samples: np.ndarray) -> tuple[int, int]:
    """Count the samples that are NaN, and those that are infinite."""
    if samples.dtype.kind != "f":
        return 0, 0
    odd = [chunk[~np.isfinite(chunk)] for chunk in _chunks(samples)]
    return sum(int(np.isnan(each).sum()) for each in odd), sum(int(np.isinf(each).sum()) for each in odd)


def _extremes(raw: RawSamples) -> tuple[float, float]:
    """Return the least and the greatest finite sample."""
    finite = (chunk[np.isfinite(chunk)] for chunk in _chunks(raw.samples))
    ends = [float(end) for chunk in finite if len(chunk) for end in (chunk.min(), chunk.max())]
    return min(ends, default=0.0), max(ends, default=0.0)


def _with_over_range(raw: RawSamples, rails: tuple[float, float]) -> tuple[float, float]:
    """Put a rail at the last finite value on each side that has an infinite sample."""
    low, high = _extremes(raw)
    under, over = (any((chunk == end).any() for chunk in _chunks(raw.samples)) for end in (-np.inf, np.inf))
    return low if under else rails[0], high if over else rails[1]


def _clipping(raw: RawSamples) -> list[Finding]:
    if not raw.is_clipped:
        return []
    rails = " or ".join(f"{rail:.4g}" for rail in raw.rails if np.isfinite(rail))
    share = np.isin(raw.excerpt, raw.rails).mean()
    return [Finding.of("clipped", f"{share:.1%} of the samples are clipped at {rails}, which is allowed for")]


def _kind_of(raw: RawSamples) -> SampleKind:
    """Tell the kind of the samples. The excerpt rules most kinds out before the whole trace is read."""
    excerpt = raw.excerpt
    low, high = excerpt.min(), excerpt.max()

    def two_valued(values: np.ndarray) -> bool:
        return bool(np.all((values == low) | (values == high) | np.isnan(values)))

    def whole_numbers(values: np.ndarray) -> bool:
        return not np.any((values < 0) | (values - np.floor(values) > 0))

    if two_valued(excerpt) and all(two_valued(chunk.astype(float)) for chunk in _chunks(raw.samples)):
        return BINARY
    may_be_counts = excerpt.mean() < _BRIGHTEST and whole_numbers(excerpt)
    if not (may_be_counts and all(map(whole_numbers, _chunks(raw.samples)))):
        return GAUSSIAN
    # Whatever the rate, two neighbouring counts share their total as tossed coins would, so the square of their
    # difference is their total on average.
    totals = excerpt[1:] + excerpt[:-1]
    scatter = np.minimum(np.diff(excerpt)[totals > 0] ** 2 / totals[totals > 0], _MOST_SCATTER).mean()
    return POISSON if _POISSON_SCATTER[0] < scatter < _POISSON_SCATTER[1] else GAUSSIAN


def _is_rail(values: np.ndarray) -> bool:
    """Return whether the samples pile up at their greatest value, and noise keeps taking them off it and back."""
    at_top = values == values.max()
    n_at_next = np.sum(values == values[~at_top].max())
    if int(at_top.sum()) < max(_PILED_COUNT, _PILED_SHARE * len(values), _PILED_RATIO * n_at_next):
        return False
    if np.mean(np.diff(values[~at_top]) == 0) > _NOISELESS:
        return False
    in_lower_half = values < (values.max() + np.quantile(values, OUTLIER_SHARE)) / 2
    low_samples_by_departure = np.diff(np.append(0, np.cumsum(in_lower_half))[runs(~at_top)])
    straight_back = np.mean(low_samples_by_departure == 0)
    return bool(straight_back > _RETURNS or np.mean(np.diff(runs(at_top)) == 1) > _RETURNS)


def _wrap(values: np.ndarray) -> tuple[float, float] | None:
    """Return where to cut the circle, and its period, if the values are phases or integers that have overflowed."""
    low, extent = values.min(), np.ptp(values)
    period = next((each for each in _PERIODS if _FULL_CIRCLE * each < extent < (1 + _ROUNDING) * each), None)
    if period is None:
        return None
    counts = np.histogram(values, _ARCS, (low, low + period))[0]
    crowding = np.convolve(counts, np.hanning(_ARCS // 2 + 1)[1:-1] ** 8, "same")
    inner = np.arange(_ARCS // 8, _ARCS - _ARCS // 8)
    emptiest = inner[crowding[inner] == crowding[inner].min()]
    cut = low + (emptiest[len(emptiest) // 2] + 0.5) / _ARCS * period
    steps, unwrapped_steps = np.diff(values), np.diff(np.where(values < cut, values + period, values))
    is_smoother = unwrapped_steps @ unwrapped_steps < steps @ steps / 2
    # Clean levels near both ends of the range would get smoother too, but they do not meet at the seam.
    meet_at_seam = min(counts[0], counts[-1], np.sum(np.abs(steps) > _FULL_CIRCLE * period)) >= _SEVERAL
    return (float(cut), period) if meet_at_seam and is_smoother else None


def _held_runs(raw: RawSamples) -> np.ndarray:
    """Return the spans of one value that are too long for the noise, as where lost packets were filled in."""
    excerpt = raw.excerpt
    repeats = excerpt[1:] == excerpt[:-1]
    if repeats.mean() > _NOISELESS:
        return NO_SPANS
    run_starts = np.flatnonzero(~np.append(False, repeats))
    is_repeated = np.diff(run_starts, append=len(excerpt)) > 1
    usual_chance = (is_repeated.sum() + 1) / (len(is_repeated) + 2)

    def longest_by_chance(chance_of_repeat: float) -> float:
        """Return twice the longest run that independent noise would give, since the noise may be correlated."""
        return max(2 * np.log(_BY_CHANCE / len(raw)) / np.log(chance_of_repeat), _SHORTEST_HELD)

    spans = []
    for start in range(0, len(raw), CHUNK):
        chunk = raw.samples[start : start + CHUNK + 1]
        found = runs(chunk[1:] == chunk[:-1]) + np.array([start, start + 1])
        spans.append(found[np.diff(found)[:, 0] >= longest_by_chance(usual_chance)])
    gaps = np.concatenate(spans)
    gaps[1:, 0] = np.maximum(gaps[1:, 0], gaps[:-1, 1])
    values = raw.take(gaps[:, 0])
    kept = ~np.isin(values, raw.rails)
    if usual_chance > _COARSE:  # A quiet level may rest on one code of the digitiser.
        for value in np.unique(values[kept])[: 2**10]:
            own = is_repeated[excerpt[run_starts] == value]
            if np.sum(~own) >= _SEVERAL:
                too_long = np.diff(gaps)[:, 0] > longest_by_chance(max(own.mean(), usual_chance))
                kept &= (values != value) | too_long
    return gaps[kept]
