"""This module samples the jumps between levels in continuous time.

While the level stays the same, its coordinates follow x(t) = exp(Wt)·x(0), where W is the level's block of the
generator G, and trace·x(t) is the probability of having stayed. A dwell ends when that probability falls to a uniform
random number. The time is found by bisection on a ladder of propagators, whose rung k is exp(W·δ·2^k) for a short time
δ. This works for any drive, including a critical or a weak one. The probability that then flows into each other level
decides where the dot goes, and gives its coordinates there.
"""

from dataclasses import dataclass

import numpy as np

from qdot_lightning.errors import QdotError
from qdot_lightning.physics.jit import inlined, kernel
from qdot_lightning.physics.master_equation import MasterEquation
from qdot_lightning.physics.randomness import Purpose, Streams

# The lowest rung has ‖W‖δ = 2^-10. Interpolating within it errs by 2^-23, which is less than float32 traces resolve.
_LOWEST_RUNG = 2.0**-10
# So many rungs cover every ratio of rates that float64 can hold.
_MAX_RUNGS = 60
# More jumps than this in one sample are refused, since the rates are then surely in the wrong unit.
_MAX_JUMPS_PER_BIN = 50
# So many jumps of a path do not count towards that limit, since a short path may have them by chance.
_SPARE_JUMPS = 100


@dataclass(frozen=True)
class Paths:
    """`Paths` holds the level of n traces as a function of time, in two arrays with the shape (n, columns).

    Each row of `times_us` lists the times of the jumps in ascending order, and is padded with infinity. `levels` holds
    the level up to each of those times.
    """

    levels: np.ndarray
    times_us: np.ndarray

    @staticmethod
    def empty(n_traces: int, columns: int) -> "Paths":
        """Return paths that stay at level 0, with `columns` entries for each trace."""
        return Paths(np.zeros((n_traces, columns), dtype=np.int8), np.full((n_traces, columns), np.inf))

    @staticmethod
    def stack(parts: "list[Paths]") -> "Paths":
        """Join the traces of all `parts`, and pad their rows to the longest."""
        if len(parts) == 1:
            return parts[0]
        n_rows, columns = zip(*(part.levels.shape for part in parts), strict=True)
        whole = Paths.empty(sum(n_rows), max(columns))
        row = 0
        for part in parts:
            n_traces, width = part.levels.shape
            whole.levels[row : row + n_traces, :width] = part.levels
            whole.times_us[row : row + n_traces, :width] = part.times_us
            row += n_traces
        return whole

    def since(self, start_us: float) -> "Paths":
        """Return the paths from `start_us` on, with that moment as time zero."""
        if start_us == 0:
            return self
        past = (self.times_us <= start_us).sum(axis=1)
        columns = np.minimum(past[:, None] + np.arange(self.times_us.shape[1]), self.times_us.shape[1] - 1)
        times_us = np.take_along_axis(self.times_us, columns, axis=1) - start_us
        return Paths(np.take_along_axis(self.levels, columns, axis=1), times_us)

    def binned(self, dt_us: float, signals: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Fill `out`, (n, samples), with the mean over each sample of the `signals`, (levels,) or (n, levels)."""
        each = np.empty((len(out), signals.shape[-1]))
        each[:] = signals
        _bin_paths(self.levels, self.times_us, dt_us, each, out)
        return out


def sample_paths(
    equation: MasterEquation, theta: np.ndarray, streams: Streams, n_samples: int, dt_us: float
) -> Paths:
    """Draw one path of `n_samples` time steps for each row of `theta`, (n, parameters) in 1/µs."""
    durations_us = np.full(len(theta), n_samples * dt_us)
    return paths_from(equation, equation.generator(theta), None, streams, durations_us, dt_us)[0]


def paths_from(
    equation: MasterEquation,
    generator: np.ndarray,
    start: np.ndarray | None,
    streams: Streams,
    durations_us: np.ndarray,
    dt_us: float,
) -> tuple[Paths, np.ndarray]:
    """Draw a path for each `generator`, from `start` or the system's own. Also return x as its last dwell began.

    If a path has more jumps than there are columns, all are drawn again with twice as many. That changes no path,
    because a longer draw of random numbers extends a shorter one.
    """
    duration_us, long_run = max(durations_us.max(), dt_us), equation.long_run(generator)
    shares, rates = equation.occupations_and_rates(generator, long_run)
    exit_rates = rates.sum(axis=2)
    expected_jumps = duration_us * (shares * exit_rates).sum(axis=1).max()
    dwells_us = 1 / np.maximum(exit_rates, 1 / duration_us)
    if start is None:
        start = long_run if equation.is_steady else equation.start(generator)
    model = (generator, start, dwells_us, equation.trace, equation.edges)
    level_size = (0,) * np.diff(equation.edges).max()
    columns = int(expected_jumps + 4 * np.sqrt(expected_jumps)) + 8
    while True:
        jumps = max(expected_jumps, columns / 2 - _SPARE_JUMPS) * dt_us / duration_us
        if not jumps <= _MAX_JUMPS_PER_BIN:
            raise QdotError(
                f"the prior's rates give {jumps:.3g} jumps a bin; rates are in MHz (1/µs), so lower them or data.dt_us"
            )
        dwell_deviates = streams.uniform(Purpose.JUMPS, columns + 1)
        destination_deviates = (
            streams.uniform(Purpose.DESTINATIONS, columns + 1) if equation.n_levels > 2 else dwell_deviates
        )
        paths, entered = Paths.empty(len(dwell_deviates), columns), np.empty(start.shape)
        deviates = dwell_deviates, destination_deviates
        if _sample(*model, level_size, *deviates, durations_us, paths.levels, paths.times_us, entered):
            return paths, entered
        columns *= 2


@inlined
def _multiply(a: np.ndarray, b: np.ndarray, out: np.ndarray, d: int) -> None:
    """Fill `out` with the product of the d × d matrices `a` and `b`."""
    for i in range(d):
        for j in range(d):
            total = 0.0
            for k in range(d):
                total += a[i, k] * b[k, j]
            out[i, j] = total


@inlined
def _build_ladder(generator: np.ndarray, d: int, dwell_us: float, ladder: np.ndarray) -> tuple[int, float]:
    """Fill `ladder[k]` with exp(W·δ·2^k) for one level's block W, up to a time of about `dwell_us`.

    Return the number of the top rung, and its time in µs.
    """
    # This floor keeps δ finite for a level in which nothing happens.
    norm = _LOWEST_RUNG / dwell_us
    for i in range(d):
        row = 0.0
        for j in range(d):
            row += abs(generator[i, j])
            ladder[0, i, j] = 0.0
        norm = max(norm, row)
    step_us = _LOWEST_RUNG / norm
    for order in range(5, -1, -1):  # This sums Taylor's series by Horner's rule.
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
    """Fill `out` with `state` propagated by one rung, and return the probability of having stayed so far."""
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
    widest: tuple[int, ...],
    dwell_deviates: np.ndarray,
    destination_deviates: np.ndarray,
    durations_us: np.ndarray,
    levels: np.ndarray,
    times_us: np.ndarray,
    entered: np.ndarray,
) -> bool:
    """Fill `levels`, `times_us` and `entered` as `paths_from` gives them. Return False if a trace needs more columns.

    Each trace has a row in `generators` (n, D, D), in `starts` (n, D), in the typical `dwells_us` (n, levels), and in
    the two arrays of uniform deviates (n, columns + 1). The length of the tuple `widest` is the number d of
    coordinates of the largest level, which makes d a constant for the compiler. Smaller levels are padded with zeros.
    """
    d, n_levels = len(widest), len(edges) - 1
    ladders = np.empty((n_levels, _MAX_RUNGS, d, d))
    tops, tops_us = np.empty(n_levels, np.int64), np.empty(n_levels)
    blocks, traces = np.zeros((n_levels, d, d)), np.zeros((n_levels, d))
    state, trial, arriving, weights = np.empty(d), np.empty(d), np.empty(len(trace)), np.empty(n_levels)
    for row in range(len(dwell_deviates)):
        generator, duration_us = generators[row], durations_us[row]
        for level in range(n_levels):
            first, size = edges[level], edges[level + 1] - edges[level]
            for i in range(size):
                traces[level, i] = trace[first + i]
                for j in range(size):
                    blocks[level, i, j] = generator[first + i, first + j]
            tops[level], tops_us[level] = _build_ladder(
                blocks[level], d, dwells_us[row, level], ladders[level]
            )
        for i in range(len(trace)):
            arriving[i] = starts[row, i]
        now_us, level, deviate = 0.0, -1, dwell_deviates[row, 0]
        for jump in range(times_us.shape[1]):
            level = _choose_level(arriving, trace, edges, level, deviate, weights)
            levels[row, jump] = level
            first, size = edges[level], edges[level + 1] - edges[level]
            for i in range(d):
                state[i] = arriving[first + i] / weights[level] if i < size else 0.0
            threshold, deviate = dwell_deviates[row, jump + 1], destination_deviates[row, jump + 1]
            # Any level with a single state has this closed form, but using it beyond level 0 would change the traces
            # that released seeds give.
            if level == 0 and size == 1:
                now_us -= np.log(threshold) / abs(generator[0, 0])
            else:
                ladder, its_trace, survival = ladders[level], traces[level], 1.0
                top, step_us = tops[level], tops_us[level]
                # Take steps of the top rung until the next one would take the survival below the threshold.
                while now_us < duration_us:
                    after = _advance(ladder, top, state, its_trace, trial, d)
                    if after <= threshold:
                        break
                    now_us, survival = now_us + step_us, after
                    for i in range(d):
                        state[i] = trial[i]
                # Bisect, by taking each lower rung if the survival stays above the threshold.
                for rung in range(top - 1, -1, -1):
                    step_us /= 2
                    after = _advance(ladder, rung, state, its_trace, trial, d)
                    # The lines below select values and do not branch, since the CPU could not predict this branch.
                    stays = after > threshold
                    now_us += step_us * stays
                    survival = after if stays else survival
                    for i in range(d):
                        fresh, old = trial[i], state[i]
                        state[i] = fresh if stays else old
                # Interpolate linearly within the lowest rung.
                fall = survival - _advance(ladder, 0, state, its_trace, trial, d)
                share = (survival - threshold) / max(fall, survival - threshold)
                now_us += step_us * share
                for i in range(d):
                    state[i] += share * (trial[i] - state[i])
            if now_us >= duration_us:
                break
            times_us[row, jump] = now_us
            for i in range(len(trace)):
                flow = 0.0
                # Only populations jump. The floor stands in for those that have rounded to zero.
                for j in range(size):
                    flow += generator[i, first + j] * trace[first + j] * max(state[j], 1e-200)
                arriving[i] = flow
        if now_us < duration_us:
            return False
        for i in range(len(trace)):
            entered[row, i] = arriving[i] / weights[level] if edges[level] <= i < edges[level + 1] else 0.0
    return True


@inlined
def _choose_level(
    arriving: np.ndarray, trace: np.ndarray, edges: np.ndarray, left: int, uniform: float, weights: np.ndarray
) -> int:
    """Draw any level but `left`, in proportion to the probability that arrives there, which is put in `weights`."""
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
    """Fill `out` with the mean signal in each sample. A jump within a sample mixes the signals by their times."""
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
