"""Finding out from the samples alone how they were spoilt on the way to the file, or that they are counts."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from qdot_lightning.findings import Finding
from qdot_lightning.fit.samples.blocks import BULK
from qdot_lightning.fit.samples.joined import Layout
from qdot_lightning.fit.samples.raw import CHUNK, Readings
from qdot_lightning.spans import NO_SPANS, runs

_BRIGHTEST = 50.0  # mean count, above which counts are as good as Gaussian
_POISSON_SCATTER = (0.7, 2.5)  # of neighbours; Poisson's is 1, and jumps add to it
_PILED = 2e-3  # share of the samples at an extreme value, from which it may be a rail
_RETURNS = 0.3  # share of the departures from a rail that come straight back, or of one-sample stays
_NOISELESS = 0.75  # share of the samples that repeat the last one, from which that is the signal's nature
_SHORTEST_HELD = 4  # samples; shorter runs come from rounding
_BY_CHANCE = 1e-3  # that noise makes a run as long as one that counts as held, anywhere in the trace
_COARSE = 0.01  # chance of a repeat, from which it is judged for each value apart
_APPROACHED = 0.9  # share of the range that the other samples fill, if they lead up to a rail
_FULL_CIRCLE = 0.98  # share of a period that wrapped samples span
_ARCS = 64  # into which the circle is cut, to find where it is emptiest
_FEWEST_PILED, _PILE = 10, 1.5  # samples at a rail, and their number over that at the next value
_SEVERAL = 3  # occurrences, which are no accident
_ROUNDING = 1e-6  # by which a float32 phase may pass its period

Way = tuple[Readings, list[Finding]]


def ways_to_read(layout: Layout) -> Iterator[Way]:
    """The likeliest first. The next is for when one shows no levels."""
    n_missing, n_infinite = _not_finite(layout.samples)
    plain = Readings(layout.samples, layout.starts, layout.grain, finite=not n_missing + n_infinite)
    probe, found = plain.probe, []
    if (n_missing := n_missing - (len(layout.samples) - layout.n_readings)) > 0:
        found.append(Finding.of("missing_samples", f"{n_missing} missing samples are allowed for"))
    if not len(probe) or probe.min() == probe.max():
        rails = _extremes(plain) if n_infinite else plain.rails
        yield replace(plain, rails=rails), found
        return
    if counting := None if n_infinite else _counting(plain):
        what = "one of two outcomes" if counting == "binary" else "Poisson counts"
        yield (
            replace(plain, counting=counting),
            [*found, Finding.of("counts", f"the samples are read as {what}")],
        )
        if counting == "binary":
            return
    low, high = probe.min(), probe.max()
    rails = (low if _is_rail(-probe) else -np.inf, high if _is_rail(probe) else np.inf)
    if n_infinite:
        rails = _over_range(plain, rails)
    readings = replace(plain, rails=rails)
    if not readings.is_clipped and (wrap := _wrap(probe)):
        readings = replace(readings, wrap=wrap)
        found.append(
            Finding.of("wrapped", f"the signal wraps round with a period of {wrap[1]:g}, and was unwrapped")
        )
    yield from _with_held_runs(readings, found)


def _with_held_runs(readings: Readings, found: list[Finding]) -> Iterator[Way]:
    """Long runs of one value were lost, unless they are a level that lies wholly beyond a rail."""
    gaps, probe = _held(readings), readings.probe
    if not len(gaps):
        yield readings, [*found, *_clipping(readings)]
        return
    ends = probe.min(), probe.max()
    doubtful = set(readings.take(gaps[:, 0]).tolist()) & set(ends)
    text = f"{len(gaps)} runs of a repeated value, {np.diff(gaps).sum()} samples in all, are taken for lost"
    held = Finding.of("held_samples", text)
    if doubtful - {0.0}:
        held = Finding.of("held_at_rail", f"{text}; if the amplifier saturated there, a level is missing")
    ways = [(replace(readings, gaps=gaps), [*found, *_clipping(readings), held])]
    if doubtful:
        low, high = (end if end in doubtful else rail for end, rail in zip(ends, readings.rails, strict=True))
        railed = replace(
            readings, rails=(low, high), gaps=gaps[~np.isin(readings.take(gaps[:, 0]), (low, high))]
        )
        rest = probe[~np.isin(probe, list(doubtful))]
        # The edges of jumps lead up to a rail, whereas nothing comes near a filling.
        approached = len(rest) and np.ptp(rest) > _APPROACHED * np.ptp(probe) and 0.0 not in doubtful
        ways.insert(0 if approached else 1, (railed, [*found, *_clipping(railed)]))
    yield from ways


def _chunks(samples: np.ndarray) -> Iterator[np.ndarray]:
    return (samples[start : start + CHUNK] for start in range(0, len(samples), CHUNK))


def _not_finite(samples: np.ndarray) -> tuple[int, int]:
    """How many are NaN, and how many infinite."""
    if samples.dtype.kind != "f":
        return 0, 0
    odd = [chunk[~np.isfinite(chunk)] for chunk in _chunks(samples)]
    return sum(int(np.isnan(each).sum()) for each in odd), sum(int(np.isinf(each).sum()) for each in odd)


def _extremes(readings: Readings) -> tuple[float, float]:
    finite = (chunk[np.isfinite(chunk)] for chunk in _chunks(readings.samples))
    ends = [float(end) for chunk in finite if len(chunk) for end in (chunk.min(), chunk.max())]
    return min(ends, default=0.0), max(ends, default=0.0)


def _over_range(readings: Readings, rails: tuple[float, float]) -> tuple[float, float]:
    """An infinite sample lies beyond all the finite ones."""
    low, high = _extremes(readings)
    under, over = (
        any((chunk == end).any() for chunk in _chunks(readings.samples)) for end in (-np.inf, np.inf)
    )
    return low if under else rails[0], high if over else rails[1]


def _clipping(readings: Readings) -> list[Finding]:
    if not readings.is_clipped:
        return []
    rails = " or ".join(f"{rail:.4g}" for rail in readings.rails if np.isfinite(rail))
    share = np.isin(readings.probe, readings.rails).mean()
    return [Finding.of("clipped", f"{share:.1%} of the samples are clipped at {rails}, which is allowed for")]


def _counting(readings: Readings) -> str | None:
    probe = readings.probe
    ends = probe.min(), probe.max()

    def among_ends(values: np.ndarray) -> bool:
        return bool(np.all((values == ends[0]) | (values == ends[1]) | np.isnan(values)))

    def whole(values: np.ndarray) -> bool:
        return not np.any((values < 0) | (values - np.floor(values) > 0))

    if among_ends(probe) and all(among_ends(chunk.astype(float)) for chunk in _chunks(readings.samples)):
        return "binary"
    if probe.mean() < _BRIGHTEST and whole(probe) and all(map(whole, _chunks(readings.samples))):
        # Whatever the rate, two neighbours share their total as tossed coins would.
        totals = probe[1:] + probe[:-1]
        scatter = np.minimum(np.diff(probe)[totals > 0] ** 2 / totals[totals > 0], 6).mean()
        if _POISSON_SCATTER[0] < scatter < _POISSON_SCATTER[1]:
            return "poisson"
    return None


def _is_rail(values: np.ndarray) -> bool:
    """Whether the samples pile up at their greatest value, and noise keeps taking them off it and back."""
    at = values == values.max()
    count = int(at.sum())
    next_count = np.sum(values == values[~at].max())
    if count < max(_FEWEST_PILED, _PILED * len(values), _PILE * next_count):
        return False
    if np.mean(np.diff(values[~at]) == 0) > _NOISELESS:
        return False
    far = values < (values.max() + np.quantile(values, BULK)) / 2
    departures = runs(~at)
    reached = np.diff(np.append(0, np.cumsum(far))[departures])
    return bool(np.mean(reached == 0) > _RETURNS or np.mean(np.diff(runs(at)) == 1) > _RETURNS)


def _wrap(probe: np.ndarray) -> tuple[float, float] | None:
    """Where to cut the circle, and its period, if the samples are phases or integers that have overflowed."""
    low, span = probe.min(), np.ptp(probe)
    periods = [2 * np.pi, 360.0, 2.0**8, 2.0**12, 2.0**14, 2.0**16, 2.0**24, 2.0**32]
    period = next((each for each in periods if _FULL_CIRCLE * each < span < (1 + _ROUNDING) * each), None)
    if period is None:
        return None
    counts = np.histogram(probe, _ARCS, (low, low + period))[0]
    crowding = np.convolve(counts, np.hanning(_ARCS // 2 + 1)[1:-1] ** 8, "same")
    inner = np.arange(_ARCS // 8, _ARCS - _ARCS // 8)
    emptiest = inner[crowding[inner] == crowding[inner].min()]
    cut = low + (emptiest[len(emptiest) // 2] + 0.5) / _ARCS * period
    steps, unwrapped = np.diff(probe), np.diff(np.where(probe < cut, probe + period, probe))
    # Clean levels near both ends of the range would do the same, but for meeting at the seam.
    meet = min(counts[0], counts[-1], np.sum(np.abs(steps) > _FULL_CIRCLE * period)) >= _SEVERAL
    return (float(cut), period) if meet and unwrapped @ unwrapped < steps @ steps / 2 else None


def _held(readings: Readings) -> np.ndarray:
    """The runs of one value that are too long for the noise, as where lost packets were filled in."""
    probe = readings.probe
    repeats = probe[1:] == probe[:-1]
    if repeats.mean() > _NOISELESS:
        return NO_SPANS
    firsts = np.flatnonzero(~np.append(False, repeats))
    lasting = np.diff(firsts, append=len(probe)) > 1
    usual = (lasting.sum() + 1) / (len(lasting) + 2)

    def longest(chance: float) -> float:
        """Twice what independent noise would give, since it may be correlated."""
        return max(2 * np.log(_BY_CHANCE / len(readings)) / np.log(chance), _SHORTEST_HELD)

    spans = []
    for start in range(0, len(readings), CHUNK):
        chunk = readings.samples[start : start + CHUNK + 1]
        found = runs(chunk[1:] == chunk[:-1]) + np.array([start, start + 1])
        spans.append(found[np.diff(found)[:, 0] >= longest(usual)])
    gaps = np.concatenate(spans)
    gaps[1:, 0] = np.maximum(gaps[1:, 0], gaps[:-1, 1])
    values = readings.take(gaps[:, 0])
    kept = ~np.isin(values, readings.rails)
    if usual > _COARSE:  # a quiet level may rest on one code of the digitiser
        for value in np.unique(values[kept])[: 2**10]:
            own = lasting[probe[firsts] == value]
            if np.sum(~own) >= _SEVERAL:
                kept &= (values != value) | (np.diff(gaps)[:, 0] > longest(max(own.mean(), usual)))
    return gaps[kept]
