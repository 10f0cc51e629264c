"""The forward recursion: the likelihood of a trace under many candidates at once.

It is a switching Kalman filter (Kim, J. Econometrics 60, 1 (1994)) whose discrete part is the master equation.
For each level it holds the dot's coordinates there, and a Gaussian belief about the detector's hidden values.
Each sample splits every belief by branch, weighs the branches by the sample's density, and merges those that end
at the same level into the Gaussian with their mean and covariance. The merging is the approximation, and with
no hidden values there is none.

Just after a jump, a slow response lies far from where it will settle, and one Gaussian cannot hold both. So a
level may have several beliefs, by age: a move arrives in the youngest, and every `ageing` samples each passes to
the next.

All that the update needs of a sample is its probability on a branch, and the first two derivatives of that in
the predicted mean. So a clipped sample, a count and a missing one differ from the rest in those three numbers alone.
"""

from copy import copy
from typing import Any, Self

import numpy as np

from qdot_lightning.likelihood.branches import Chain
from qdot_lightning.likelihood.lanes import (
    CACHE_LINE,
    binade,
    blank,
    decay,
    first,
    inverse_root,
    pack,
    tail,
    unpack,
    view,
    zero,
)
from qdot_lightning.likelihood.observed import Observed
from qdot_lightning.likelihood.state_space import StateSpace
from qdot_lightning.physics.jit import inlined, kernel
from qdot_lightning.physics.threads import thread_map

OUTLIER_DENSITY = 1e-9  # on every branch, for a step of about 1: no one sample can rule a candidate out
# Spikes are Gaussian, as simulated, but for this share with a Cauchy tail, so that one giant cannot set their rms.
_WILD_SPIKES = 0.1
_WIDTH = 128  # bytes of candidates that advance together
_FEW = 8  # candidates, which fit in one cache line
_DENSITY, _SHIFT, _SHRINK, _UNLOCK, _ROOT = range(5)
_TINY = 1e-30  # the weight of an empty belief


class Filter:
    """Candidates part-way through a trace. A subclass has the kernel."""

    width: int
    _packed: tuple[str, ...]  # the attributes that hold something for each candidate

    def __init__(self, chain: Chain, dtype: Any) -> None:
        self.n, self.dtype = len(chain.transfers), dtype
        self._trace = chain.trace.astype(dtype)

    @property
    def lanes(self) -> int:
        """How many candidates are worked on, with those that only fill up a vector."""
        each = self.width // np.dtype(self.dtype).itemsize
        return -(-self.n // each) * each

    def _pack(self, rows: np.ndarray) -> np.ndarray:
        return pack(rows, self.n, self.dtype, self.width)

    def subset(self, candidates: np.ndarray) -> Self:
        """A filter of its own that goes on from here with these candidates."""
        twin = copy(self)
        twin.n = len(candidates)
        for name in self._packed:
            setattr(twin, name, twin._pack(unpack(getattr(self, name), self.n)[candidates]))
        return twin

    def _gains(self, out: np.ndarray) -> np.ndarray:
        """(segments, n), from a kernel's record of how far it rescaled in each segment and the total then left."""
        exponents, totals = unpack(out, self.n).astype(float).T
        left = np.log(totals)
        gains = exponents * np.log(2) + left
        gains[1:] -= left[:-1]
        return gains


class Recursion(Filter):
    _packed = ("_transfers", "_moments", "_step", "_spikes", "_state", "_beliefs", "_state_0", "_beliefs_0")

    def __init__(
        self, chain: Chain, form: StateSpace, ages: int = 1, ageing: int = 1, dtype: Any = np.float64
    ) -> None:
        super().__init__(chain, dtype)
        n_levels, m = form.start_mean.shape[1:]
        # Each width is compiled apart, so only the commonest case of the fit has a narrow one.
        self.width = CACHE_LINE if m == 0 and self.n <= _FEW else _WIDTH
        self._sizes = (0,) * (1 + m), (0,) * (self.width // CACHE_LINE)
        self._ageing, self._seen = ageing, 0
        indices = (chain.edges, np.diff(chain.edges), chain.branches.source, chain.branches.target)
        self._layout = (*(each.astype(np.uint64) for each in indices), chain.branches.stays, self._trace)
        self._relock, self._spiky = form.relock.astype(dtype), bool(form.spikes[:, 0].any())
        self._transfers, self._step, self._spikes = map(self._pack, (chain.transfers, form.step, form.spikes))
        self._moments = self._pack(np.concatenate([form.covariance, form.mean[:, :, None]], axis=2))
        state = np.zeros((self.n, ages, len(chain.trace)))
        state[:, -1] = chain.start
        # A belief is one upper triangle: the means in the first row, and the covariances below it.
        beliefs = np.zeros((len(form.step), ages, n_levels, 1 + m, 1 + m))
        beliefs[..., 0, 1:], beliefs[..., 1:, 1:] = (
            form.start_mean[:, None],
            form.start_covariance[:, None, None],
        )
        self._room = max(state[0].size, beliefs[0].size, len(chain.branches.source) * (3 + m) ** 2)
        self._state, self._beliefs = self._pack(state), self._pack(beliefs)
        self._state_0, self._beliefs_0 = self._state.copy(), self._beliefs.copy()
        self._counter, self._branches = form.counter, chain.branches

    @property
    def state(self) -> np.ndarray:
        """The dot's coordinates given the samples so far, (n, D)."""
        return unpack(self._state, self.n).sum(axis=1)

    def advance(
        self,
        samples: Observed | np.ndarray,
        segments: int = 1,
        threads: int = 1,
        history: np.ndarray | None = None,
    ) -> np.ndarray:
        """Take in samples; return the log-likelihood gained in so many even parts of them, (segments, n).

        `history`, (samples, D + branches + 1), receives for candidate 0 the coordinates before each sample, up to a
        factor; the density of each branch; and the error of predicting that the level stays. It needs one age.
        """
        samples = Observed.of(samples)
        outcomes, masses = np.empty(0, np.uint32), blank((len(self._state), 0, 0), self.dtype, self.width)
        if self._counter:
            totals, trials, outcomes = samples.outcomes
            masses = self._pack(self._counter.masses(totals, trials, self._branches))
        known = (samples.values, samples.starts, samples.sides, samples.spreads, outcomes)
        length = max(1, -(-len(samples) // segments))
        out = blank((len(self._state), max(1, -(-len(samples) // length)), 2), self.dtype, self.width)
        out[:, :, 1] = 1
        nothing = np.empty((0, 0), dtype=np.float32)

        def run(group: int) -> None:
            room = blank((5, self._room), self.dtype, self.width)
            kept = history if history is not None and group == 0 else nothing
            shared = (*known, length, self._seen, self._ageing, *self._sizes, self._spiky, self._relock)
            tables = (getattr(self, name)[group] for name in self._packed)
            arguments: tuple[Any, ...] = (
                *shared,
                *self._layout,
                *tables,
                masses[group],
                room,
                out[group],
                kept,
            )
            _forward(*arguments)

        thread_map(run, range(len(self._state)), threads)
        self._seen += len(samples)
        return self._gains(out)


@inlined
def _rescaled(packed: np.ndarray, source: np.ndarray, factor: Any, lines: tuple[int, ...]) -> None:
    count = packed.size // packed.shape[-1]
    new, old = view(packed, (count,), lines), view(source, (count,), lines)
    for i in range(count):
        new[i] = old[i] * factor


@kernel
def _forward(
    samples: np.ndarray,
    starts: np.ndarray,
    sides: np.ndarray,
    spreads: np.ndarray,
    outcomes: np.ndarray,
    segment: int,
    seen: int,
    ageing: int,
    size: tuple[int, ...],  # of length 1 + m, which is then known when compiling
    lines: tuple[int, ...],  # likewise, the cache lines in a vector
    spiky: bool,
    relock: np.ndarray,
    edges: np.ndarray,
    sizes: np.ndarray,
    sources: np.ndarray,
    targets: np.ndarray,
    stays: np.ndarray,
    trace: np.ndarray,
    packed_transfers: np.ndarray,
    packed_moments: np.ndarray,
    packed_step: np.ndarray,
    packed_spikes: np.ndarray,
    packed_state: np.ndarray,
    packed_beliefs: np.ndarray,
    packed_state_0: np.ndarray,
    packed_beliefs_0: np.ndarray,
    packed_masses: np.ndarray,
    room: np.ndarray,
    packed_out: np.ndarray,
    history: np.ndarray,
) -> None:
    """Indices are unsigned, which spares Numba's test for a negative one."""
    n, m, d = len(size), len(size) - 1, packed_transfers.shape[1]
    ages, n_levels, n_coordinates, n_branches = len(packed_state), len(edges) - 1, len(trace), len(targets)
    transfers = view(packed_transfers, (n_branches, d, d), lines)
    moments = view(packed_moments, (n_branches, n + 1, n), lines)  # the covariance, then a row of means
    step, spikes = view(packed_step, (n, m), lines), view(packed_spikes, (2,), lines)
    state, fresh = (
        view(packed_state, (ages, n_coordinates), lines),
        view(room[0], (ages, n_coordinates), lines),
    )
    beliefs, sums = (
        view(packed_beliefs, (ages, n_levels, n, n), lines),
        view(room[1], (ages, n_levels, n, n), lines),
    )
    ahead, weighed = view(room[2], (n_levels, n + 1, n), lines), view(room[3], (n_branches, 5), lines)
    work, out = view(room[4], (2, n), lines), view(packed_out, (len(packed_out), 2), lines)
    masses, nil = view(packed_masses, (len(packed_masses), n_branches), lines), zero(state)
    chance, spike_variance = spikes[0], spikes[1] * spikes[1]
    calm, tame = (1 - chance) * (2 * np.pi) ** -0.5, chance * ((1 - _WILD_SPIKES) * (2 * np.pi) ** -0.5)
    wild = chance * spikes[1] * (_WILD_SPIKES / np.pi)
    total, exponents, part, left, phase = nil + 1, nil, 0, segment, seen % ageing

    for t in range(len(samples)):
        recording, innovation = t < len(history), nil
        missing, side = samples[t] != samples[t], sides[t] if t < len(sides) else 0
        excess = spreads[t] - 1 if t < len(spreads) else 0.0
        if t < len(starts) and starts[t]:
            _rescaled(packed_state, packed_state_0, total, lines)
            _rescaled(packed_beliefs, packed_beliefs_0, nil + 1, lines)
        phase = phase + 1 if phase + 1 < ageing else 0
        for age in range(ages):
            # Predict (sample, next x) with nothing added: its covariance, and its mean in the last row.
            for level in range(n_levels):
                for i in range(n):
                    value = nil
                    for k in range(m):
                        value += step[i, k] * beliefs[age, level, 0, 1 + k]
                        product = nil
                        for j in range(m):
                            product += step[i, j] * beliefs[age, level, 1 + min(j, k), 1 + max(j, k)]
                        work[0, k] = product
                    ahead[level, n, i] = value
                    for j in range(n):
                        if j >= i:
                            value = nil
                            for k in range(m):
                                value += work[0, k] * step[j, k]
                            ahead[level, i, j] = value

            # Weigh each branch by the sample's density. Only the normal share of it teaches anything about x.
            added = nil
            for branch in range(n_branches):
                source = sources[branch]
                if excess and stays[branch]:  # which is the first of its source's branches
                    added = excess * moments[branch, 0, 0]
                error = samples[t] - ahead[source, n, 0] - moments[branch, n, 0]
                variance = max(ahead[source, 0, 0], 0) + moments[branch, 0, 0] + added
                if m or t == 0 or len(spreads):  # or the variance is as it was
                    weighed[branch, _ROOT] = inverse_root(variance)
                root = weighed[branch, _ROOT]
                precision, square = root * root, error * error
                normal, pull = calm * root * decay(0.5 * square * precision), error * precision
                density, shift, shrink = normal, normal * pull, normal * (pull * pull - precision)
                spike = nil
                if missing:
                    density, shift, shrink, square = nil + 1, nil, nil, nil
                elif t < len(outcomes):
                    density, shift, shrink = masses[outcomes[t], branch], nil, nil
                elif side:
                    z = side * error * root  # by which the mean falls short of the rail
                    beyond = 0.5 + tail(max(z, 0)) - tail(max(0 - z, 0))
                    density, shift, shrink = (1 - chance) * beyond, side * normal, side * shift
                    spike = chance / 2
                elif spiky and stays[branch]:
                    root = inverse_root(variance + spike_variance)
                    spike = tame * root * decay(0.5 * square * root * root) + wild / (spike_variance + square)
                if spiky:
                    weighed[branch, _UNLOCK] = spike * min(square, 1)
                weighed[branch, _DENSITY] = density + spike + OUTLIER_DENSITY
                weighed[branch, _SHIFT], weighed[branch, _SHRINK] = shift, shrink

            # Carry the dot along each branch, and add the moments of x after it to those of its target.
            older = np.uint64(min(age + (phase == 0), ages - 1))
            for branch in range(n_branches):
                source, target, density = sources[branch], targets[branch], weighed[branch, _DENSITY]
                new_age, mass = older if target == source else np.uint64(0), nil
                for i in range(sizes[target]):
                    value = nil
                    for j in range(sizes[source]):
                        value += transfers[branch, i, j] * state[age, edges[source] + j]
                    fresh[new_age, edges[target] + i] += density * value
                    mass += trace[edges[target] + i] * value
                mass = max(mass, 0)
                if recording:
                    history[t, n_coordinates + branch] = first(density)
                if recording and stays[branch] and not missing:
                    error = samples[t] - ahead[source, n, 0] - moments[branch, n, 0]
                    for j in range(edges[source], edges[source] + sizes[source]):
                        innovation += trace[j] * state[age, j] * error
                weight, shift, shrink = (
                    mass * density,
                    mass * weighed[branch, _SHIFT],
                    mass * weighed[branch, _SHRINK],
                )
                sums[new_age, target, 0, 0] += weight
                for i in range(1, n):
                    work[0, i] = ahead[source, n, i] + moments[branch, n, i]  # the predicted x
                    work[1, i] = ahead[source, 0, i] + moments[branch, 0, i]  # its covariance with the sample
                for i in range(1, n):
                    with_x = weight * work[0, i] + shift * work[1, i]
                    with_gain = shift * work[0, i] + shrink * work[1, i]
                    sums[new_age, target, 0, i] += with_x
                    for j in range(1, n):
                        if j >= i:
                            value = sums[new_age, target, i, j] + weight * (
                                ahead[source, i, j] + moments[branch, i, j]
                            )
                            sums[new_age, target, i, j] = value + with_x * work[0, j] + with_gain * work[1, j]
                if spiky and stays[branch]:
                    for i in range(1, n):
                        sums[new_age, target, i, i] += mass * weighed[branch, _UNLOCK] * relock[i - 1]

        if recording:
            for i in range(n_coordinates):
                history[t, i] = first(state[0, i])
            history[t, -1] = first(innovation) / first(total)

        # Merge, by turning the sums into means and covariances, and rescale.
        total = nil
        for age in range(ages):
            for level in range(n_levels):
                weight, sums[age, level, 0, 0] = sums[age, level, 0, 0], nil
                total, share = total + weight, 1 / (weight + _TINY)
                for i in range(1, n):
                    work[0, i] = beliefs[age, level, 0, i] = sums[age, level, 0, i] * share
                    sums[age, level, 0, i] = nil
                for i in range(1, n):
                    for j in range(1, n):
                        if j >= i:
                            beliefs[age, level, i, j] = (
                                sums[age, level, i, j] * share - work[0, i] * work[0, j]
                            )
                            sums[age, level, i, j] = nil
        scale, exponent = binade(total)
        total, exponents, left = total * scale, exponents + exponent, left - 1
        if t == len(samples) - 1:
            scale, left = scale / total, 0
        for age in range(ages):
            for i in range(n_coordinates):
                state[age, i], fresh[age, i] = fresh[age, i] * scale, nil
        if left == 0:
            out[part, 0], out[part, 1] = exponents, total
            exponents, part, left = nil, part + 1, segment
