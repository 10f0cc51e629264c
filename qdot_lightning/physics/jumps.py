"""Tunnelling events, sampled in continuous time.

Every jump in or out resets the state, so the charge is an alternating renewal process. An occupied dwell ends
when the survival probability, trace · exp(Gt) · state, falls to a uniform deviate. That time is found by
bisection on a ladder of propagators exp(G·h·2^k), which holds for any drive, critical and weak ones too.
"""

from dataclasses import dataclass

import numpy as np

from qdot_lightning.errors import QdotError
from qdot_lightning.physics.jit import inlined, kernel
from qdot_lightning.physics.randomness import Purpose, Streams
from qdot_lightning.physics.systems import Blocks

# The lowest rung has ‖G‖h = 2^-10. Interpolating within it errs by 2^-23, below what float32 traces resolve.
_LOWEST_RUNG = 2.0**-10
_MAX_RUNGS = 60
_MAX_JUMPS_PER_BIN = 50


@dataclass(frozen=True)
class Paths:
    """The charge of n traces. Each row of `times_us` (n, m) ascends, and is padded with infinity."""

    starts_occupied: np.ndarray
    times_us: np.ndarray

    @staticmethod
    def stack(parts: "list[Paths]") -> "Paths":
        if len(parts) == 1:
            return parts[0]
        starts = np.concatenate([part.starts_occupied for part in parts])
        times_us = np.full((len(starts), max(part.times_us.shape[1] for part in parts)), np.inf)
        row = 0
        for part in parts:
            n_traces, width = part.times_us.shape
            times_us[row : row + n_traces, :width] = part.times_us
            row += n_traces
        return Paths(starts, times_us)

    def since(self, start_us: float) -> "Paths":
        """The same paths, with `start_us` as time zero."""
        if start_us == 0:
            return self
        past = (self.times_us <= start_us).sum(axis=1)
        columns = np.minimum(past[:, None] + np.arange(self.times_us.shape[1]), self.times_us.shape[1] - 1)
        times_us = np.take_along_axis(self.times_us, columns, axis=1) - start_us
        return Paths(self.starts_occupied ^ (past % 2 == 1), times_us)

    def binned(self, dt_us: float, empty: np.ndarray, occupied: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Fill `out` with the mean over each bin of a signal that has these levels (one pair a trace)."""
        _bin_paths(self.starts_occupied, self.times_us, dt_us, empty, occupied, out)
        return out


def sample_paths(blocks: Blocks, streams: Streams, n_samples: int, dt_us: float) -> Paths:
    """One path for each parameter set, starting in the steady state."""
    duration_us = n_samples * dt_us
    dwell_state = blocks.dwell_state
    expected = 2 * duration_us / (1 / blocks.gamma_in + dwell_state @ blocks.trace).min()
    if expected > _MAX_JUMPS_PER_BIN * n_samples:
        raise QdotError(
            f"the prior's rates give {expected / n_samples:.3g} jumps a bin; rates are in MHz (1/µs), "
            "so lower them or data.dt_us"
        )
    room = int(expected + 4 * np.sqrt(expected)) + 8
    while True:
        uniform = streams.uniform(Purpose.JUMPS, room + 1)
        paths = Paths(np.empty(len(uniform), dtype=bool), np.full((len(uniform), room), np.inf))
        model = (blocks.gamma_in, blocks.entry, blocks.occupied, dwell_state, tuple(blocks.trace))
        if _sample(*model, uniform, duration_us, paths.starts_occupied, paths.times_us):
            return paths
        room *= 2


@inlined
def _multiply(a: np.ndarray, b: np.ndarray, out: np.ndarray, d: int) -> None:
    for i in range(d):
        for j in range(d):
            total = 0.0
            for k in range(d):
                total += a[i, k] * b[k, j]
            out[i, j] = total


@kernel
def _build_ladder(
    generator: np.ndarray, trace: tuple[float, ...], mean_dwell_us: float, ladder: np.ndarray
) -> tuple[int, float]:
    """Fill `ladder` up to about one mean dwell; return the top rung and its length."""
    d = len(trace)
    norm = 0.0
    for i in range(d):
        norm = max(norm, np.abs(generator[i]).sum())
    step_us = _LOWEST_RUNG / norm
    ladder[0] = 0.0
    for order in range(5, -1, -1):  # Taylor's series by Horner's rule
        _multiply(generator, ladder[0], ladder[1], d)
        for i in range(d):
            for j in range(d):
                ladder[0, i, j] = (i == j) + ladder[1, i, j] * step_us / (order + 1)
    top = 0
    while step_us < mean_dwell_us and top < _MAX_RUNGS - 1:
        _multiply(ladder[top], ladder[top], ladder[top + 1], d)
        top, step_us = top + 1, 2 * step_us
    return top, step_us


@inlined
def _advance(
    ladder: np.ndarray, rung: int, state: np.ndarray, trace: tuple[float, ...], out: np.ndarray
) -> float:
    survival = 0.0
    for i in range(len(trace)):
        total = 0.0
        for j in range(len(trace)):
            total += ladder[rung, i, j] * state[j]
        out[i] = total
        survival += trace[i] * total
    return survival


@kernel
def _sample(
    gamma_in: np.ndarray,
    entry: np.ndarray,
    generator: np.ndarray,
    dwell_state: np.ndarray,
    trace: tuple[float, ...],  # a tuple, so that its length is known when compiling
    uniform: np.ndarray,
    duration_us: float,
    starts_occupied: np.ndarray,
    times_us: np.ndarray,
) -> bool:
    """Fill the last two arguments; False if some trace ran out of room."""
    d = len(trace)
    ladder = np.empty((_MAX_RUNGS, d, d))
    state, trial = np.empty(d), np.empty(d)
    for row in range(len(uniform)):
        mean_dwell_us = 0.0
        for i in range(d):
            mean_dwell_us += trace[i] * dwell_state[row, i]
        top, top_us = _build_ladder(generator[row], trace, min(mean_dwell_us, duration_us), ladder)
        occupied = uniform[row, 0] * (mean_dwell_us + 1 / gamma_in[row]) < mean_dwell_us
        starts_occupied[row] = occupied
        now_us = 0.0
        for jump in range(times_us.shape[1]):
            level = uniform[row, jump + 1]
            if occupied:
                for i in range(d):
                    state[i] = entry[row, i] if jump else dwell_state[row, i] / mean_dwell_us
                survival = 1.0
                while now_us < duration_us:
                    after = _advance(ladder, top, state, trace, trial)
                    if after <= level:
                        break
                    now_us, survival = now_us + top_us, after
                    for i in range(d):
                        state[i] = trial[i]
                step_us = top_us
                for rung in range(top - 1, -1, -1):
                    step_us /= 2
                    after = _advance(ladder, rung, state, trace, trial)
                    stays = after > level  # selects, not branches: a branch here is a coin toss
                    now_us += step_us * stays
                    survival = after if stays else survival
                    for i in range(d):
                        fresh, old = trial[i], state[i]
                        state[i] = fresh if stays else old
                fall = survival - _advance(ladder, 0, state, trace, trial)
                now_us += step_us * (survival - level) / max(fall, survival - level)
            else:
                now_us -= np.log(level) / gamma_in[row]
            if now_us >= duration_us:
                break
            times_us[row, jump] = now_us
            occupied = not occupied
        if now_us < duration_us:
            return False
    return True


@kernel
def _bin_paths(
    starts_occupied: np.ndarray,
    times_us: np.ndarray,
    dt_us: float,
    empty: np.ndarray,
    occupied: np.ndarray,
    out: np.ndarray,
) -> None:
    n_samples = out.shape[1]
    for row in range(len(out)):
        level, other = (occupied[row], empty[row]) if starts_occupied[row] else (empty[row], occupied[row])
        filled = 0
        for time_us in times_us[row]:
            position = time_us / dt_us
            if position >= n_samples:
                break
            cut = int(position)
            out[row, filled : cut + 1] = level
            filled = cut + 1
            out[row, cut] += (other - level) * (filled - position)
            level, other = other, level
        out[row, filled:] = level
