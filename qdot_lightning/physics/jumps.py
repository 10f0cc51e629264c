"""Jumps between levels, sampled in continuous time.

While the level stays the same, its coordinates follow x(t) = exp(Gt)·x, and trace·x is the probability of having
stayed. A dwell ends when that falls to a uniform deviate. The time is found by bisection on a ladder of
propagators exp(G·h·2^k), which holds for any drive, critical and weak ones too. What then flows into each other
level decides where the dot goes, and is its state there.
"""

from dataclasses import dataclass

import numpy as np

from qdot_lightning.errors import QdotError
from qdot_lightning.physics.jit import inlined, kernel
from qdot_lightning.physics.master_equation import MasterEquation
from qdot_lightning.physics.randomness import Purpose, Streams

# The lowest rung has ‖G‖h = 2^-10. Interpolating within it errs by 2^-23, below what float32 traces resolve.
_LOWEST_RUNG = 2.0**-10
_MAX_RUNGS = 60  # which span every ratio of rates that float64 can hold
_MAX_JUMPS_PER_BIN = 50  # beyond which the rates are surely in the wrong unit


@dataclass(frozen=True)
class Paths:
    """The level of n traces. Each row of `times_us` (n, m) ascends, and is padded with infinity.

    `levels` (n, m) holds the level up to each of those times.
    """

    levels: np.ndarray
    times_us: np.ndarray

    @staticmethod
    def empty(n_traces: int, room: int) -> "Paths":
        return Paths(np.zeros((n_traces, room), dtype=np.int8), np.full((n_traces, room), np.inf))

    @staticmethod
    def stack(parts: "list[Paths]") -> "Paths":
        if len(parts) == 1:
            return parts[0]
        whole = Paths.empty(
            sum(len(part.levels) for part in parts), max(part.levels.shape[1] for part in parts)
        )
        row = 0
        for part in parts:
            n_traces, width = part.levels.shape
            whole.levels[row : row + n_traces, :width] = part.levels
            whole.times_us[row : row + n_traces, :width] = part.times_us
            row += n_traces
        return whole

    def since(self, start_us: float) -> "Paths":
        """The same paths, with `start_us` as time zero."""
        if start_us == 0:
            return self
        past = (self.times_us <= start_us).sum(axis=1)
        columns = np.minimum(past[:, None] + np.arange(self.times_us.shape[1]), self.times_us.shape[1] - 1)
        levels, times_us = (
            np.take_along_axis(each, columns, axis=1) for each in (self.levels, self.times_us)
        )
        return Paths(levels, times_us - start_us)

    def binned(self, dt_us: float, signals: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Fill `out` with the mean over each bin of the levels' `signals`, (levels,) or (n, levels)."""
        each = np.empty((len(out), signals.shape[-1]))
        each[:] = signals
        _bin_paths(self.levels, self.times_us, dt_us, each, out)
        return out


def sample_paths(
    equation: MasterEquation, theta: np.ndarray, streams: Streams, n_samples: int, dt_us: float
) -> Paths:
    """One path for each row of `theta`."""
    duration_us, generator = n_samples * dt_us, equation.generator(theta)
    long_run = equation.long_run(generator)
    shares, rates = equation.occupations_and_rates(generator, long_run)
    leaving = rates.sum(axis=2)
    expected = duration_us * (shares * leaving).sum(axis=1).max()
    dwells_us = 1 / np.maximum(leaving, 1 / duration_us)
    start = long_run if equation.is_steady else equation.start(generator)
    model = (generator, start, dwells_us, equation.trace, equation.edges)
    widest = (0,) * np.diff(equation.edges).max()
    room = int(expected + 4 * np.sqrt(expected)) + 8
    while (jumps := max(expected, room / 2 - 100) / n_samples) <= _MAX_JUMPS_PER_BIN:
        waits = streams.uniform(Purpose.JUMPS, room + 1)
        ways = streams.uniform(Purpose.DESTINATIONS, room + 1) if equation.n_levels > 2 else waits
        paths = Paths.empty(len(waits), room)
        if _sample(*model, widest, waits, ways, duration_us, paths.levels, paths.times_us):
            return paths
        room *= 2
    raise QdotError(
        f"the prior's rates give {jumps:.3g} jumps a bin; rates are in MHz (1/µs), so lower them or data.dt_us"
    )


@inlined
def _multiply(a: np.ndarray, b: np.ndarray, out: np.ndarray, d: int) -> None:
    for i in range(d):
        for j in range(d):
            total = 0.0
            for k in range(d):
                total += a[i, k] * b[k, j]
            out[i, j] = total


@inlined
def _build_ladder(generator: np.ndarray, d: int, dwell_us: float, ladder: np.ndarray) -> tuple[int, float]:
    """Fill `ladder` up to about one dwell; return the top rung and its length."""
    norm = _LOWEST_RUNG / dwell_us  # for a level in which nothing happens
    for i in range(d):
        row = 0.0
        for j in range(d):
            row += abs(generator[i, j])
            ladder[0, i, j] = 0.0
        norm = max(norm, row)
    step_us = _LOWEST_RUNG / norm
    for order in range(5, -1, -1):  # Taylor's series by Horner's rule
        _multiply(generator, ladder[0], ladder[1], d)
        for i in range(d):
            for j in range(d):
                ladder[0, i, j] = (i == j) + ladder[1, i, j] * step_us / (order + 1)
    top = 0
    while step_us < dwell_us and top < _MAX_RUNGS - 1:
        _multiply(ladder[top], ladder[top], ladder[top + 1], d)
        top, step_us = top + 1, 2 * step_us
    return top, step_us


@inlined
def _advance(
    ladder: np.ndarray, rung: int, state: np.ndarray, trace: np.ndarray, out: np.ndarray, d: int
) -> float:
    survival = 0.0
    for i in range(d):
        total = 0.0
        for j in range(d):
            total += ladder[rung, i, j] * state[j]
        out[i] = total
        survival += trace[i] * total
    return survival


@kernel
def _sample(
    generators: np.ndarray,
    starts: np.ndarray,
    dwells_us: np.ndarray,
    trace: np.ndarray,
    edges: np.ndarray,
    widest: tuple[int, ...],  # as long as the largest level, so that its size is known when compiling
    waits: np.ndarray,
    ways: np.ndarray,
    duration_us: float,
    levels: np.ndarray,
    times_us: np.ndarray,
) -> bool:
    """Fill the last two arguments; False if some trace ran out of room. Smaller levels are padded with zeros."""
    d, n_levels = len(widest), len(edges) - 1
    ladders, tops, tops_us = (
        np.empty((n_levels, _MAX_RUNGS, d, d)),
        np.empty(n_levels, np.int64),
        np.empty(n_levels),
    )
    own, traces = np.zeros((n_levels, d, d)), np.zeros((n_levels, d))
    state, trial, arriving, weights = np.empty(d), np.empty(d), np.empty(len(trace)), np.empty(n_levels)
    for row in range(len(waits)):
        generator = generators[row]
        for level in range(n_levels):
            first, size = edges[level], edges[level + 1] - edges[level]
            for i in range(size):
                traces[level, i] = trace[first + i]
                for j in range(size):
                    own[level, i, j] = generator[first + i, first + j]
            tops[level], tops_us[level] = _build_ladder(own[level], d, dwells_us[row, level], ladders[level])
        for i in range(len(trace)):
            arriving[i] = starts[row, i]
        now_us, level, way = 0.0, -1, waits[row, 0]
        for jump in range(times_us.shape[1]):
            level = _choose_level(arriving, trace, edges, level, way, weights)
            levels[row, jump] = level
            first, size = edges[level], edges[level + 1] - edges[level]
            for i in range(d):
                state[i] = arriving[first + i] / weights[level] if i < size else 0.0
            goal, way = waits[row, jump + 1], ways[row, jump + 1]
            # Any single state has this closed form, but released seeds give their traces without it.
            if level == 0 and size == 1:
                now_us -= np.log(goal) / abs(generator[0, 0])
            else:
                ladder, its_trace, survival = ladders[level], traces[level], 1.0
                top, step_us = tops[level], tops_us[level]
                while now_us < duration_us:
                    after = _advance(ladder, top, state, its_trace, trial, d)
                    if after <= goal:
                        break
                    now_us, survival = now_us + step_us, after
                    for i in range(d):
                        state[i] = trial[i]
                for rung in range(top - 1, -1, -1):
                    step_us /= 2
                    after = _advance(ladder, rung, state, its_trace, trial, d)
                    stays = after > goal  # selects, not branches: a branch here is a coin toss
                    now_us += step_us * stays
                    survival = after if stays else survival
                    for i in range(d):
                        fresh, old = trial[i], state[i]
                        state[i] = fresh if stays else old
                fall = survival - _advance(ladder, 0, state, its_trace, trial, d)
                share = (survival - goal) / max(fall, survival - goal)
                now_us += step_us * share
                for i in range(d):
                    state[i] += share * (trial[i] - state[i])
            if now_us >= duration_us:
                break
            times_us[row, jump] = now_us
            for i in range(len(trace)):
                flow = 0.0
                for j in range(size):  # only populations jump; the floor stands in where they round to zero
                    flow += generator[i, first + j] * trace[first + j] * max(state[j], 1e-200)
                arriving[i] = flow
        if now_us < duration_us:
            return False
    return True


@inlined
def _choose_level(
    arriving: np.ndarray, trace: np.ndarray, edges: np.ndarray, left: int, uniform: float, weights: np.ndarray
) -> int:
    """Any level but `left`, in proportion to what arrives there, which is put in `weights`."""
    total = 0.0
    for level in range(len(weights)):
        weight = 0.0
        if level != left:
            for i in range(edges[level], edges[level + 1]):
                weight += trace[i] * arriving[i]
        weights[level] = weight
        total += weight
    chosen, rest = 0, uniform * total
    for level in range(len(weights) - 1, -1, -1):
        if weights[level] > 0 and rest >= 0:
            chosen, rest = level, rest - weights[level]
    return chosen


@kernel
def _bin_paths(
    levels: np.ndarray, times_us: np.ndarray, dt_us: float, signals: np.ndarray, out: np.ndarray
) -> None:
    n_samples = out.shape[1]
    for row in range(len(out)):
        signal, filled = signals[row, levels[row, 0]], 0
        for jump in range(times_us.shape[1]):
            position = times_us[row, jump] / dt_us
            if position >= n_samples:
                break
            cut, following = int(position), signals[row, levels[row, jump + 1]]
            out[row, filled : cut + 1] = signal
            filled = cut + 1
            out[row, cut] += (following - signal) * (filled - position)
            signal = following
        out[row, filled:] = signal
