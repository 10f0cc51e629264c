"""This module measures time stamps: their step, the rows that were lost, and the breaks between traces."""

from dataclasses import dataclass, field, replace

import numpy as np

from qdot_lightning.io.readers.core.lazy_array import TILE_SAMPLES, Matrix, require_loadable
from qdot_lightning.io.readers.core.metadata import SAME_STEP
from qdot_lightning.io.readers.core.missing import unmarked

EVEN = 0.05  # Steps that differ by less than this share count as even.
# A gap is longer than this many steps, since a software loop's steps vary threefold with no loss.
GAP_STEPS = 5.0
_LONG_GAP = 0.1  # A gap splits a trace if it lasts more than this share of the pieces around it.
_MIN_MEAN_PIECE = 8  # Uneven stamps that break after fewer samples than this, on average, are no clock.
_NO_CLOCK = 0.4  # Stamps are no clock if a larger share of their steps go backwards. For noise it is a half.
# Odd steps are accidents below the first share, and the clock's nature above the second.
_RARE, _OFTEN = (1e-3, 0.1)
_FEW = 3  # It takes this many odd steps to make a pattern.
_TICKS_A_PIECE = 100  # This many ticks of a coarse clock give a piece's mean step to 1%.
_ONE_TICK = 0.45  # A step within this share of the usual one is a single tick, well short of two.
_ON_A_TICK = 0.25  # A step within this many ticks of a whole number lies on the clock's grid.
_LONGER = 1.5  # A step of more than this many ticks is plainly longer than one.
_LEAST_BUFFER = 50  # An instrument's buffer holds more samples than this, and rounding repeats itself sooner.
_ROUNDED_VALUES = 64  # Rounding leaves at most this many different steps.
_REPEATS = 4  # Each step that rounding leaves comes at least this often, on average.
_ROUNDED_DRIFT = 1.01  # The errors of rounding add up to no more than this many times their spread.
_CHANCE = 5  # The mean step of a trace varies by chance by less than this many standard errors.


def _no_samples() -> np.ndarray:
    return np.zeros(0, int)


@dataclass(frozen=True)
class Spacing:
    """A `Spacing` describes a row of time stamps, with its steps in the stamps' own unit.

    `starts` has the first sample after each long gap or step backwards. If a steady clock lost rows, `slots` has each
    sample's place once they are put back. If the steps are uneven, `times` has each sample's time in mean steps.
    `mended` lists the samples whose stamps were missing or out of order, and were taken from their neighbours.
    If the traces differ in their steps, `own_steps` has the first sample and the step of each.
    """

    step: float
    shortest: float
    longest: float
    starts: np.ndarray = field(default_factory=_no_samples)
    slots: np.ndarray | None = None
    times: np.ndarray | None = None
    mended: np.ndarray = field(default_factory=_no_samples)
    own_steps: tuple[np.ndarray, np.ndarray] | None = None

    def steps_at(self, samples: np.ndarray) -> np.ndarray:
        firsts, steps = self.own_steps or (np.zeros(1), np.array([self.step]))
        return steps[np.searchsorted(firsts, samples, "right") - 1]


def measure_spacing(stamps: Matrix, n_samples: int, known_starts: np.ndarray) -> Spacing | None:
    """Return the spacing of the first `n_samples` stamps, or None if they are no usable clock."""
    stamps = stamps.part(slice(0, 1), slice(0, n_samples))
    whole = _one_spacing(stamps, known_starts)
    known = known_starts[(known_starts > 0) & (known_starts < n_samples)]
    if whole is None or not len(cuts := np.union1d(known, whole.starts)):
        return whole
    # A trace that is far slower than the rest looks like a gap at each of its samples.
    crowded = np.isin(cuts - 1, [0, *cuts]) & np.isin(cuts + 1, cuts)
    if not crowded.any() and whole.longest - whole.shortest <= SAME_STEP * whole.step:
        return whole
    times = _mended(_from_first(stamps.load()[0]))[0]
    if not crowded.any() and _share_a_step(np.diff(times), cuts, whole):
        return whole
    is_slow = (times[cuts] > times[cuts - 1]) & np.isin(cuts - 1, [*cuts[crowded], *(cuts[crowded] - 1)])
    firsts = np.union1d(np.append(0, known), cuts[~is_slow])
    return _piece_by_piece(np.split(times, firsts[1:]), firsts, whole)


def _share_a_step(steps: np.ndarray, cuts: np.ndarray, whole: Spacing) -> bool:
    """Return whether the mean steps between the `cuts` differ by no more than rounding or jitter explains."""
    places = np.delete(np.arange(1, len(steps) + 1), cuts - 1)
    own = (steps if whole.slots is None else steps / np.diff(whole.slots))[places - 1]
    _, piece, counts = np.unique(np.searchsorted(cuts, places), return_inverse=True, return_counts=True)
    means = np.bincount(piece, own) / counts
    errors = own - means[piece]
    # Jitter adds up along a piece and rounding does not, so the scatter that counts is found from the running sum.
    # For n independent errors about their own mean, the squares of that sum total (n² − 1) σ² / 6.
    scatter = np.sqrt(6 * np.sum(np.cumsum(errors) ** 2) / max(np.sum(counts**2 - 1), 1))
    slack = _CHANCE * scatter / np.sqrt(counts) + np.abs(errors).max() / counts
    return bool(np.all(np.abs(means - whole.step) <= SAME_STEP * whole.step / 2 + slack))


def _piece_by_piece(pieces: list[np.ndarray], firsts: np.ndarray, whole: Spacing) -> Spacing | None:
    """Measure the stamps of each piece alone, and return one spacing in which each keeps its own step."""
    parts, starts, slots, times, n_slots = [], [], [], [], 0
    for piece, first in zip(pieces, firsts, strict=True):
        lone = Spacing(whole.step, whole.step, whole.step)
        if (part := _one_spacing(Matrix.of(piece), _no_samples()) if len(piece) > 1 else lone) is None:
            return None
        own = np.arange(len(piece)) if part.slots is None else part.slots
        parts.append(part)
        starts += [first, *(first + part.starts)]
        slots.append(n_slots + own)
        times.append(np.arange(own[-1] + 1.0) if part.times is None else part.times)
        n_slots += own[-1] + 1
    return replace(
        whole,
        starts=np.array(starts[1:], int),
        slots=np.concatenate(slots) if any(part.slots is not None for part in parts) else None,
        times=np.concatenate(times) if any(part.times is not None for part in parts) else None,
        own_steps=(firsts, np.array([part.step for part in parts])),
    )


def _one_spacing(stamps: Matrix, known_starts: np.ndarray) -> Spacing | None:
    """Return the spacing of stamps that are taken to have one step throughout."""
    n_samples = stamps.shape[1]
    if even := _unbroken_spacing(stamps):
        return even
    require_loadable(8 * n_samples)
    times, mended = _mended(_from_first(stamps.load()[0]))
    steps = np.diff(times)
    known = np.isin(np.arange(1, n_samples), known_starts)
    inner = (steps >= 0) & ~known
    if not steps[inner].any() or np.mean(steps[~known] < 0) > _NO_CLOCK or len(mended) > n_samples / 2:
        return None
    repeats = np.mean(steps[inner] == 0) > _RARE and np.sum(steps[inner] == 0) > _FEW
    inner &= ~(_gaps_among_ticks(steps) if repeats else _long_gaps(steps, inner))
    spacing = _coarse_spacing(steps, inner) if repeats else _fine_spacing(steps, inner)
    if spacing is None or (
        spacing.times is not None and np.sum(~inner & ~known) * _MIN_MEAN_PIECE > n_samples
    ):
        return None
    return replace(spacing, starts=1 + np.flatnonzero(~inner & ~known), mended=mended)


def _from_first(stamps: np.ndarray) -> np.ndarray:
    """Return the stamps as float64, with NaN for what is no time. Integers are counted from the first."""
    if stamps.dtype.kind != "f":  # Clock ticks can pass 2**53, and unsigned ones would wrap.
        return (stamps.astype(np.int64) - stamps[:1].astype(np.int64)).astype(float)
    times = unmarked(stamps).astype(float)
    return np.where(np.isfinite(times), times, np.nan)


def _unbroken_spacing(stamps: Matrix) -> Spacing | None:
    """Return the spacing of one even clock, which is the common case and takes no memory, or else None."""
    n_samples = stamps.shape[1]
    total, shortest, longest = 0.0, np.inf, 0.0
    for start in range(0, n_samples - 1, TILE_SAMPLES):
        tile = stamps.read(slice(0, 1), slice(start, min(start + TILE_SAMPLES + 1, n_samples)))[0]
        steps = np.diff(_from_first(tile))
        stamps.release()
        total, shortest, longest = (
            total + steps.sum(),
            steps.min(initial=shortest),
            steps.max(initial=longest),
        )
        if not longest - shortest < EVEN * shortest:
            return None
    return _even_spacing(total / (n_samples - 1), shortest, longest, n_samples)


def _even_spacing(step: float, shortest: float, longest: float, piece_length: float) -> Spacing:
    if longest - shortest <= EVEN * step:
        # Drop the digits that come from the stamps' own rounding.
        slack = min((longest - shortest) / piece_length, 1e-6 * step) + 1e-14 * step
        roundings = (float(f"{step:.{digits}g}") for digits in range(1, 18))
        step = next(rounded for rounded in roundings if abs(rounded - step) <= slack)
    return Spacing(float(step), float(shortest), float(longest))


def _mended(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Interpolate the stamps that are missing, and lone ones that do not lie between their neighbours."""
    steps = np.diff(times)
    if not (steps > 0).any():
        return np.zeros_like(times), _no_samples()
    typical, bad = np.median(steps[steps > 0]), np.isnan(times)
    if np.mean(steps == 0) < _OFTEN and len(times) > _MIN_MEAN_PIECE:
        before, after = steps[:-1], steps[1:]
        is_out_of_order = (np.minimum(before, after) < 0) & (before + after > 0)
        # After a fall, a step like the next one shows a clock that starts again, only more slowly.
        starts_again = (before < 0) & np.isclose(after, np.append(after[1:], np.nan), EVEN, 0)
        bad[1:-1] |= is_out_of_order & ~starts_again & (before + after < GAP_STEPS * typical)
        bad[[0, -1]] |= steps[[0, -1]] < 0
    good, mended = np.flatnonzero(~bad), np.flatnonzero(bad)
    beyond_the_ends = mended - np.clip(mended, good[0], good[-1])
    times[mended] = np.interp(mended, good, times[good]) + typical * beyond_the_ends
    return times, mended


def _long_gaps(steps: np.ndarray, inner: np.ndarray) -> np.ndarray:
    """Mark the steps that are long beside the clock's own, and beside the pieces around them."""
    typical = np.median(steps[inner & (steps > 0)])
    # Long steps that follow one another are slow readings, and no gaps.
    in_pairs = np.minimum(steps[1:], steps[:-1])[inner[1:] & inner[:-1]]
    slowest = np.quantile(in_pairs, 0.99, method="lower") if len(in_pairs) else typical
    gaps = inner & (steps > GAP_STEPS * max(typical, slowest))
    cuts = np.flatnonzero(gaps | ~inner)
    pieces = np.diff([-1, *cuts, len(steps)])
    around = np.maximum(np.maximum(pieces[:-1], pieces[1:]), np.median(pieces))
    gaps[cuts] &= steps[cuts] > _LONG_GAP * around * typical
    return gaps


def _gaps_among_ticks(steps: np.ndarray) -> np.ndarray:
    """Mark the gaps among stamps that repeat for lack of digits, whose ticks grow tenfold at each power of ten."""
    ticks = steps[steps > 0]
    lone = ticks[1:-1] > GAP_STEPS * np.maximum(ticks[:-2], ticks[2:])
    return steps >= (1 - _RARE) * ticks[1:-1][lone].min(initial=np.inf)


def _coarse_spacing(steps: np.ndarray, inner: np.ndarray) -> Spacing | None:
    # Each piece's length is uncertain by a tick, so the mean step needs many ticks in each.
    if (
        np.sum(steps[inner] > 0) < _TICKS_A_PIECE * (1 + np.sum(~inner))
        and np.mean(steps[inner] == 0) > _OFTEN
    ):
        return None
    return Spacing(float(steps[inner].mean()), 0.0, float(steps[inner].max()))


def _fine_spacing(steps: np.ndarray, inner: np.ndarray) -> Spacing:
    """Return the spacing of stamps that do not repeat, which are even, even but for lost rows, or uneven."""
    own = steps[inner]
    piece_length = (1 + len(steps)) / (1 + np.sum(~inner))
    typical = np.median(own[own > 0])
    typical = own[np.abs(own - typical) < _ONE_TICK * typical].mean() if (own == typical).any() else typical
    ticks = np.maximum(np.rint(own / typical), 1)
    if _come_like_leap_days(own > _LONGER * own.min()) and _are_even(own):
        ticks[:] = 1
    skips = ticks > 1
    single = own[~skips]
    # A steady clock loses rows here and there. Long steps in runs are readings that took longer.
    in_runs = np.sum(skips[1:] & skips[:-1]) > skips.sum() / 2
    on_grid = skips.mean() < _OFTEN or np.abs(own / typical - ticks).max() < _ON_A_TICK
    if len(single) and on_grid and not in_runs and _are_even(single, n_breaks=len(steps) - len(single)):
        spacing = _even_spacing(single.mean(), single.min(), single.max(), piece_length / (1 + skips.sum()))
        if not skips.any():
            return spacing
        advances = np.ones(len(steps), int)
        advances[inner] = np.maximum(np.rint(own / spacing.step), 1)
        return replace(spacing, slots=np.append(0, np.cumsum(advances)))
    step = float(own.mean())
    # A stamp that repeats still belongs to a later sample.
    times = np.append(0, np.cumsum(np.where(inner, np.maximum(steps / step, 1e-3), 1)))
    return Spacing(step, float(own.min()), float(own.max()), times=times)


def _come_like_leap_days(is_long: np.ndarray) -> bool:
    """Return whether the long steps come as regularly as when a step of 1.024 ms is stamped in whole ms."""
    periods = np.diff(np.flatnonzero(is_long))
    if len(periods) and periods.min() == periods.max() > _LEAST_BUFFER:
        return False  # It is likelier that one row was lost from each buffer.
    return bool(
        len(periods) >= _FEW and np.ptp(periods) <= 1 and periods.max() * (len(periods) + _FEW) > len(is_long)
    )


def _are_even(steps: np.ndarray, n_breaks: int = 0) -> bool:
    """Return whether the steps are equal but for rounding, which gives few values and errors that do not add up."""
    mean, spread = steps.mean(), np.ptp(steps)
    if spread <= EVEN * mean:
        return True
    n_values = len(np.unique(np.rint(1000 * steps / mean)))
    drift = np.abs(np.cumsum(steps - mean)).max()
    has_few_values = n_values <= min(_ROUNDED_VALUES, 2 + len(steps) / _REPEATS)
    return bool(has_few_values and drift <= _ROUNDED_DRIFT * spread * np.sqrt(1 + n_breaks))
