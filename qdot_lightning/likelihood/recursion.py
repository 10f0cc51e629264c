"""The forward recursion computes the likelihood of a trace under many candidates at once.

It is a switching Kalman filter (Kim, J. Econometrics 60, 1 (1994)) whose discrete part is the master equation. For each
level it holds the dot's coordinates x there, and a belief, which is a Gaussian distribution of the detector's m hidden
values h. Each sample updates the coordinates by

    x ← Σ_b density[b] · transfers[b] · x,        log_likelihood = ln(trace · x),

where `density[b]` is the sample's density on branch b, given the belief of that branch's source level. A Kalman step
gives each branch a new belief, and those that end at the same level are merged into the Gaussian with their mean and
covariance. The merging is the approximation, and with no hidden values there is none.

Just after a jump, a slow response lies far from where it will settle, and one Gaussian cannot describe both cases. So a
level may have several beliefs, which differ in age. A move arrives in the youngest, and every `ageing` samples each
passes on to the next older one.

All that the update needs of a sample is its density on a branch, and the first two derivatives of that density with
respect to the predicted mean. So a clipped sample, a count and a missing sample differ from the rest in those three
numbers alone. Likewise a gate voltage or the stage of a pulse only selects the set of matrices that a sample uses.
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

# This density is added on every branch, so that no single sample can rule a candidate out. It suits units in which the
# levels lie about 1 apart.
OUTLIER_DENSITY = 1e-9
# Spikes are Gaussian, as in the simulator, except that this share of them has a Cauchy distribution, so that one giant
# spike cannot set their rms.
_CAUCHY_SHARE = 0.1
# A vector of candidates that advance together has so many bytes.
_WIDTH = 128
# These are the columns of the kernel's `terms` for each branch: the sample's density; its first and second derivatives
# with respect to the predicted mean; the density of a spike times min(error², 1); and 1/σ.
_DENSITY, _SLOPE, _CURVATURE, _SPIKE_SQUARE, _INVERSE_SIGMA = range(5)
# This is added to the weight of a belief, so that an empty one causes no division by zero.
_TINY = 1e-30


class Filter:
    """A `Filter` holds n candidates part-way through a trace, packed into vectors of `width` bytes.

    A subclass supplies the kernel that advances them.
    """

    width: int
    # These are the names of the attributes that hold a packed array, with an entry for each candidate.
    _packed: tuple[str, ...]

    def __init__(self, chain: Chain, dtype: Any) -> None:
        self.n, self.dtype = len(chain.transfers), dtype
        self._trace = chain.trace.astype(dtype)

    @property
    def lanes(self) -> int:
        """Return the number of candidates that are worked on, counting the copies that only fill up the last vector."""
        each = self.width // np.dtype(self.dtype).itemsize
        return -(-self.n // each) * each

    def _pack(self, rows: np.ndarray) -> np.ndarray:
        return pack(rows, self.n, self.dtype, self.width)

    def subset(self, candidates: np.ndarray) -> Self:
        """Return an independent filter that goes on from here with only the `candidates` of these numbers."""
        twin = copy(self)
        twin.n = len(candidates)
        for name in self._packed:
            setattr(twin, name, twin._pack(unpack(getattr(self, name), self.n)[candidates]))
        return twin

    def _gains(self, out: np.ndarray) -> np.ndarray:
        """Return the log-likelihood gained in each segment, (segments, n), from a kernel's output.

        For each segment, `out` holds the power of two that the kernel divided out and the total probability then left.
        """
        exponents, totals = unpack(out, self.n).astype(float).T
        left = np.log(totals)
        gains = exponents * np.log(2) + left
        gains[1:] -= left[:-1]
        return gains


class Recursion(Filter):
    """A `Recursion` runs the dot's `chain` through a detector's state-space `form`, which may differ by candidate.

    Each level has `ages` beliefs, and each of them passes on to the next after `ageing` samples. `narrow` vectors hold
    half as many candidates at 60% of the cost, so they suit a few candidates, or some that threads are to share.
    """

    # `_forward` takes the arrays in this order. Those that end in 0 are the values at the start of a trace.
    _packed = ("_transfers", "_moments", "_step", "_spikes", "_state", "_beliefs", "_state_0", "_beliefs_0")

    def __init__(
        self,
        chain: Chain,
        form: StateSpace,
        ages: int = 1,
        ageing: int = 1,
        dtype: Any = np.float64,
        narrow: bool = False,
    ) -> None:
        super().__init__(chain, dtype)
        n_levels, m = len(chain.edges) - 1, form.start_mean.shape[2]
        self.width = CACHE_LINE if narrow else _WIDTH
        self._sizes = (0,) * (1 + m), (0,) * (self.width // CACHE_LINE)
        self._ageing, self.n_seen = ageing, 0
        indices = (chain.edges, np.diff(chain.edges), chain.branches.source, chain.branches.target)
        self._layout = (*(each.astype(np.uint64) for each in indices), chain.branches.stays, self._trace)
        self._relock, self._spiky = form.relock.astype(dtype), bool(form.spikes[:, 0].any())
        self._transfers, self._step, self._spikes = map(self._pack, (chain.transfers, form.step, form.spikes))
        self._moments = self._pack(np.concatenate([form.covariance, form.mean[:, :, None]], axis=2))
        starts = chain.start.reshape(self.n, -1, len(chain.trace))
        state = np.zeros((self.n, starts.shape[1], ages, len(chain.trace)))
        state[:, :, -1] = starts
        # A belief is stored as an upper triangle, with the mean of h in the first row and its covariance below.
        sensor_sets = form.start_mean.shape[1] // n_levels
        beliefs = np.zeros((len(form.step), sensor_sets, ages, n_levels, 1 + m, 1 + m))
        beliefs[..., 0, 1:] = form.start_mean.reshape(len(form.step), sensor_sets, 1, n_levels, m)
        beliefs[..., 1:, 1:] = form.start_covariance[:, None, None, None]
        self._scratch_size = max(
            state[0, 0].size, beliefs[0, 0].size, len(chain.branches.source) * (3 + m) ** 2
        )
        self._state, self._beliefs = self._pack(state[:, 0]), self._pack(beliefs[:, 0])
        self._state_0, self._beliefs_0 = self._pack(state), self._pack(beliefs)
        self._counter, self._branches = form.counter, chain.branches

    @property
    def state(self) -> np.ndarray:
        """Return the dot's coordinates x given the samples so far, with the shape (n, D)."""
        return unpack(self._state, self.n).sum(axis=1)

    def advance(
        self,
        samples: Observed | np.ndarray,
        segments: int = 1,
        threads: int = 1,
        history: np.ndarray | None = None,
        length: int | None = None,
    ) -> np.ndarray:
        """Take in `samples`, and return the log-likelihood gained in each of so many even parts, (segments, n).

        A `length` sets that of the parts instead.

        If `history`, (samples, D + branches + 1), is given, it receives a row for each sample under candidate 0. The
        row holds the coordinates before the sample, up to a factor; then the density of each branch; and last the
        sample minus its prediction if the level stays. A history can be kept only with one age.
        """
        samples = Observed.of(samples)
        outcomes, masses = np.empty(0, np.uint32), blank((len(self._state), 0, 0), self.dtype, self.width)
        if self._counter:
            totals, trials, outcomes = samples.outcomes
            masses = self._pack(self._counter.masses(totals, trials, self._branches))
        known = (samples.values, samples.starts, samples.sides, samples.spreads, samples.sets, outcomes)
        length = length or max(1, -(-len(samples) // segments))
        out = blank((len(self._state), max(1, -(-len(samples) // length)), 2), self.dtype, self.width)
        out[:, :, 1] = 1
        nothing = np.empty((0, 0), dtype=np.float32)

        def run(group: int) -> None:
            scratch = blank((5, self._scratch_size), self.dtype, self.width)
            kept = history if history is not None and group == 0 else nothing
            shared = (*known, length, self.n_seen, self._ageing, *self._sizes, self._spiky, self._relock)
            tables = (getattr(self, name)[group] for name in self._packed)
            arguments: tuple[Any, ...] = (
                *shared,
                *self._layout,
                *tables,
                masses[group],
                scratch,
                out[group],
                kept,
            )
            _forward(*arguments)

        thread_map(run, range(len(self._state)), threads)
        self.n_seen += len(samples)
        return self._gains(out)


@inlined
def _rescaled(packed: np.ndarray, source: np.ndarray, factor: Any, lines: tuple[int, ...]) -> None:
    """Fill `packed` with `source` times `factor`."""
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
    sets: np.ndarray,
    outcomes: np.ndarray,
    segment: int,
    seen: int,
    ageing: int,
    size: tuple[int, ...],
    lines: tuple[int, ...],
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
    scratch: np.ndarray,
    packed_out: np.ndarray,
    history: np.ndarray,
) -> None:
    """Advance one vector of candidates through the samples, and update their state and beliefs in place.

    The arguments come in these groups:

        samples ... outcomes    are the arrays of an `Observed`, and `outcomes` indexes `packed_masses` for counts.
        segment, seen, ageing   count the samples in a segment of the output, before this call, and in one age.
        size, lines             are tuples whose lengths, 1 + m and the cache lines in a vector, are then constants
                                for the compiler.
        spiky, relock           say whether the detector has spikes, and what they add to the variance of h.
        edges ... trace         describe the levels and the branches, as in `Chain`.
        packed_...              hold a lane for each candidate, and their shapes stand in the views below.
        packed_out              receives (e, total) for each segment, as `Filter._gains` reads it.
        history                 is filled as `Recursion.advance` describes, unless it is empty.

    In this kernel n is 1 + m, the length of the vector (sample, next h), so index 0 is the sample and the rest are h.
    Indices are unsigned, which spares Numba's test for a negative one.
    """
    n, m, d = len(size), len(size) - 1, packed_transfers.shape[1]
    ages, n_levels, n_coordinates, n_branches = len(packed_state), len(edges) - 1, len(trace), len(targets)
    transfers = view(packed_transfers, (len(packed_transfers), d, d), lines)
    # The moments of a branch are its covariance, followed by a row that holds its mean.
    moments = view(packed_moments, (len(packed_moments), n + 1, n), lines)
    step, spikes = view(packed_step, (n, m), lines), view(packed_spikes, (2,), lines)
    state, next_state = (
        view(packed_state, (ages, n_coordinates), lines),
        view(scratch[0], (ages, n_coordinates), lines),
    )
    beliefs, sums = (
        view(packed_beliefs, (ages, n_levels, n, n), lines),
        view(scratch[1], (ages, n_levels, n, n), lines),
    )
    predicted, terms = view(scratch[2], (n_levels, n + 1, n), lines), view(scratch[3], (n_branches, 5), lines)
    work, out = view(scratch[4], (2, n), lines), view(packed_out, (len(packed_out), 2), lines)
    masses, zeros = view(packed_masses, (len(packed_masses), n_branches), lines), zero(state)
    # A sample's density is a mixture of three: no spike, a Gaussian spike and a Cauchy spike. These are their factors.
    chance, spike_variance = spikes[0], spikes[1] * spikes[1]
    no_spike = (1 - chance) * (2 * np.pi) ** -0.5
    gaussian_spike = chance * ((1 - _CAUCHY_SHARE) * (2 * np.pi) ** -0.5)
    cauchy_spike = chance * spikes[1] * (_CAUCHY_SHARE / np.pi)
    total, exponents, part, remaining, phase = zeros + 1, zeros, 0, segment, seen % ageing
    # The present set begins at these rows of the transfers and of the moments.
    chosen = dot = sensor = np.uint64(0)
    sensor_has_sets = np.uint64(len(packed_moments) > n_branches)

    for t in range(len(samples)):
        is_new_set = t < len(sets) and sets[t] != chosen
        if is_new_set:
            chosen = np.uint64(sets[t])
            dot = chosen * np.uint64(n_branches)
            sensor = dot * sensor_has_sets
        recording, innovation = t < len(history), zeros
        missing, side = samples[t] != samples[t], sides[t] if t < len(sides) else 0
        excess = spreads[t] - 1 if t < len(spreads) else 0.0
        if t < len(starts) and starts[t]:
            _rescaled(packed_state, packed_state_0[chosen], total, lines)
            _rescaled(packed_beliefs, packed_beliefs_0[chosen * sensor_has_sets], zeros + 1, lines)
        phase = phase + 1 if phase + 1 < ageing else 0
        for age in range(ages):
            # 1. Predict (sample, next h) from each level's belief, before any branch adds to it.
            # The covariance is step · Cov(h) · stepᵀ, and the mean, step · E(h), goes into the last row.
            for level in range(n_levels):
                for i in range(n):
                    value = zeros
                    for k in range(m):
                        value += step[i, k] * beliefs[age, level, 0, 1 + k]
                        product = zeros
                        for j in range(m):
                            product += step[i, j] * beliefs[age, level, 1 + min(j, k), 1 + max(j, k)]
                        work[0, k] = product
                    predicted[level, n, i] = value
                    for j in range(n):
                        if j >= i:
                            value = zeros
                            for k in range(m):
                                value += work[0, k] * step[j, k]
                            predicted[level, i, j] = value

            # 2. Find the sample's density on each branch, and its two derivatives. Only the part of the density that
            # has no spike says anything about h, so only that part enters the derivatives.
            extra_noise = zeros
            for branch in range(n_branches):
                source, row = sources[branch], sensor + np.uint64(branch)
                # The stay is the first branch of its source, so its extra white noise serves the others too.
                if excess and stays[branch]:
                    extra_noise = excess * moments[row, 0, 0]
                error = samples[t] - predicted[source, n, 0] - moments[row, n, 0]
                variance = max(predicted[source, 0, 0], 0) + moments[row, 0, 0] + extra_noise
                # With no hidden values and no varying noise, the variance is the same as for the last sample.
                if m or t == 0 or len(spreads) or is_new_set:
                    terms[branch, _INVERSE_SIGMA] = inverse_root(variance)
                inv_sigma = terms[branch, _INVERSE_SIGMA]
                precision, square = inv_sigma * inv_sigma, error * error
                normal, log_slope = no_spike * inv_sigma * decay(0.5 * square * precision), error * precision
                density, slope = normal, normal * log_slope
                curvature = normal * (log_slope * log_slope - precision)
                spike = zeros
                if missing:
                    density, slope, curvature, square = zeros + 1, zeros, zeros, zeros
                elif t < len(outcomes):
                    density, slope, curvature = masses[outcomes[t], branch], zeros, zeros
                elif side:
                    # The sample is clipped, and the predicted mean falls z standard deviations short of the rail.
                    z = side * error * inv_sigma
                    beyond = 0.5 + tail(max(z, 0)) - tail(max(0 - z, 0))
                    density, slope, curvature = (1 - chance) * beyond, side * normal, side * slope
                    spike = chance / 2
                elif spiky and stays[branch]:
                    inv_sigma = inverse_root(variance + spike_variance)
                    gaussian = gaussian_spike * inv_sigma * decay(0.5 * square * inv_sigma * inv_sigma)
                    spike = gaussian + cauchy_spike / (spike_variance + square)
                if spiky:
                    terms[branch, _SPIKE_SQUARE] = spike * min(square, 1)
                terms[branch, _DENSITY] = density + spike + OUTLIER_DENSITY
                terms[branch, _SLOPE], terms[branch, _CURVATURE] = slope, curvature

            # 3. Carry x along each branch, and add the weight and the first two moments of h after the branch to the
            # sums of its target. With p the density, c = Cov(h, sample) and μ the predicted h, the Kalman step is
            # p·E(h) = p·μ + p′·c and p·E(hhᵀ) = p·(Cov(h) + μμᵀ) + p′·(μcᵀ + cμᵀ) + p″·ccᵀ.
            older = np.uint64(min(age + (phase == 0), ages - 1))
            for branch in range(n_branches):
                source, target, density = sources[branch], targets[branch], terms[branch, _DENSITY]
                row, move = sensor + np.uint64(branch), dot + np.uint64(branch)
                new_age, mass = older if target == source else np.uint64(0), zeros
                for i in range(sizes[target]):
                    value = zeros
                    for j in range(sizes[source]):
                        value += transfers[move, i, j] * state[age, edges[source] + j]
                    next_state[new_age, edges[target] + i] += density * value
                    mass += trace[edges[target] + i] * value
                mass = max(mass, 0)
                if recording:
                    history[t, n_coordinates + branch] = first(density)
                if recording and stays[branch] and not missing:
                    error = samples[t] - predicted[source, n, 0] - moments[row, n, 0]
                    for j in range(edges[source], edges[source] + sizes[source]):
                        innovation += trace[j] * state[age, j] * error
                weight = mass * density
                slope, curvature = mass * terms[branch, _SLOPE], mass * terms[branch, _CURVATURE]
                sums[new_age, target, 0, 0] += weight
                for i in range(1, n):
                    work[0, i] = predicted[source, n, i] + moments[row, n, i]  # This is μ.
                    work[1, i] = predicted[source, 0, i] + moments[row, 0, i]  # This is c.
                for i in range(1, n):
                    with_mean = weight * work[0, i] + slope * work[1, i]
                    with_gain = slope * work[0, i] + curvature * work[1, i]
                    sums[new_age, target, 0, i] += with_mean
                    for j in range(1, n):
                        if j >= i:
                            value = sums[new_age, target, i, j] + weight * (
                                predicted[source, i, j] + moments[row, i, j]
                            )
                            sums[new_age, target, i, j] = (
                                value + with_mean * work[0, j] + with_gain * work[1, j]
                            )
                if spiky and stays[branch]:
                    for i in range(1, n):
                        sums[new_age, target, i, i] += mass * terms[branch, _SPIKE_SQUARE] * relock[i - 1]

        if recording:
            for i in range(n_coordinates):
                history[t, i] = first(state[0, i])
            history[t, -1] = first(innovation) / first(total)

        # 4. Merge the branches by turning the sums into means and covariances. Then rescale x by a power of two, so
        # that it cannot underflow, and after the last sample normalise it.
        total = zeros
        for age in range(ages):
            for level in range(n_levels):
                weight, sums[age, level, 0, 0] = sums[age, level, 0, 0], zeros
                total, share = total + weight, 1 / (weight + _TINY)
                for i in range(1, n):
                    work[0, i] = beliefs[age, level, 0, i] = sums[age, level, 0, i] * share
                    sums[age, level, 0, i] = zeros
                for i in range(1, n):
                    for j in range(1, n):
                        if j >= i:
                            beliefs[age, level, i, j] = (
                                sums[age, level, i, j] * share - work[0, i] * work[0, j]
                            )
                            sums[age, level, i, j] = zeros
        scale, exponent = binade(total)
        total, exponents, remaining = total * scale, exponents + exponent, remaining - 1
        if t == len(samples) - 1:
            scale, remaining = scale / total, 0
        for age in range(ages):
            for i in range(n_coordinates):
                state[age, i], next_state[age, i] = next_state[age, i] * scale, zeros
        if remaining == 0:
            out[part, 0], out[part, 1] = exponents, total
            exponents, part, remaining = zeros, part + 1, segment
