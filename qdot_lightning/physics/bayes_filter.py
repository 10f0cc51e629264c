"""The Bayes filter: the stochastic master equation of every candidate, side by side.

Each sample applies the six parts of `propagators.BinPropagators`, each weighted by the likelihood of the
sample given what the charge did within the bin.
"""

import numpy as np

from qdot_lightning.errors import QdotError
from qdot_lightning.physics.detectors import Detector
from qdot_lightning.physics.jit import inlined, kernel
from qdot_lightning.physics.priors import Prior
from qdot_lightning.physics.propagators import bin_propagators
from qdot_lightning.physics.systems import System
from qdot_lightning.physics.threads import available_cores, thread_map

MAX_CANDIDATES = 10**6
_LANES = 240  # candidates in one block, which then fits the L1 cache
_OUTLIER_DENSITY = 1e-10  # per σ, in every state: no one sample can rule a candidate out
_FOLD_EVERY = 20  # so many outliers in a row cannot underflow a float64
_REACH = 8  # σ beyond the levels, past which only the outlier density is left
_STEPS_PER_SIGMA = 128
_MAX_STEP_OVER_SIGMA = 100


class BayesFilter:
    """The posterior over a grid of candidates, updated as samples arrive, in constant memory.

    `prior` gives the candidates (MHz), equally likely; `detector` must be Markovian; samples are in nA.
    """

    def __init__(self, system: System, prior: Prior, detector: Detector, dt_us: float) -> None:
        if not detector.is_markovian:
            raise QdotError(
                f"the Bayes filter needs fixed levels in white noise, and detector '{detector.name}' has more; "
                "use the fit or a network"
            )
        if np.prod(prior.shape, dtype=float) > MAX_CANDIDATES:
            raise QdotError(
                f"the Bayes filter takes at most {MAX_CANDIDATES} candidates; use a coarser prior"
            )
        self.system, self.prior = system, prior
        theta = prior.joint_candidates
        blocks = system.blocks(theta)
        self._trace = tuple(blocks.trace)
        # Float32 runs twice as fast, but rounds the chance of a jump away when rates are slow.
        dtype = np.float32 if theta.min() * dt_us > 2e-3 else np.float64
        self._table, self._first_na, self._sigma_na = _emission_table(detector, dt_us, dtype)
        columns = [blocks.steady_state, np.zeros_like(blocks.steady_state), np.ones(len(theta))]
        columns += bin_propagators(system, theta, dt_us)
        self._start = np.column_stack([column.reshape(len(theta), -1) for column in columns]).astype(dtype)
        self.reset()

    def reset(self) -> None:
        """Forget all samples: every candidate returns to its steady state."""
        self._rows = self._start.copy()
        self.log_likelihood = np.zeros(len(self._rows))

    def update(self, samples: np.ndarray, threads: int | None = 1) -> None:
        """Take in the next samples of the trace."""
        for start in range(0, len(samples), 2**20):
            piece = np.asarray(samples[start : start + 2**20], dtype=float)
            if not np.isfinite(piece).all():
                raise QdotError("the trace holds NaN or infinity; cut those samples out")
            self.log_likelihood += self._advance(self._rows, piece, threads or available_cores())

    def score(self, traces: np.ndarray, threads: int | None = None) -> np.ndarray:
        """The log-likelihood of each candidate for whole traces, (n, candidates). Leaves the state alone."""
        rows = thread_map(
            lambda i: self._advance(self._start.copy(), traces[i], 1), range(len(traces)), threads
        )
        return np.array(rows)

    def _advance(self, rows: np.ndarray, samples: np.ndarray, threads: int) -> np.ndarray:
        positions = (np.asarray(samples, dtype=float) - self._first_na) * (_STEPS_PER_SIGMA / self._sigma_na)
        size = min(_LANES, -(-len(rows) // threads))

        def run(first: int) -> np.ndarray:
            return _filter(rows[first : first + size], self._trace, self._table, positions)

        gained = np.concatenate(thread_map(run, range(0, len(rows), size), threads))
        return gained - len(samples) * np.log(self._sigma_na)

    def outlier_share(self, samples: np.ndarray) -> float:
        """The share of samples that lie far outside both levels."""
        last_na = self._first_na + len(self._table) / _STEPS_PER_SIGMA * self._sigma_na
        margin_na = (_REACH - 4) * self._sigma_na
        return float(np.mean((samples < self._first_na + margin_na) | (samples > last_na - margin_na)))

    @property
    def log_evidence(self) -> float:
        """The log of the probability density (per nA a sample) of all samples so far."""
        return float(np.logaddexp.reduce(self.log_likelihood) - np.log(len(self._rows)))

    @property
    def posterior(self) -> np.ndarray:
        """The joint posterior, with one axis for each parameter."""
        weights = np.exp(self.log_likelihood - self.log_likelihood.max())
        return (weights / weights.sum()).reshape(self.prior.shape)

    @property
    def populations(self) -> np.ndarray:
        """The probability of each of the system's states now, given the samples, over all candidates."""
        return self.posterior.ravel() @ self._rows[:, : len(self.system.states)]


def _emission_table(detector: Detector, dt_us: float, dtype: type) -> tuple[np.ndarray, float, float]:
    """A sample's density per σ, for the five distributions of the occupied fraction; its first current; σ."""
    white = detector.white_part()
    empty, occupied, sensor = (
        white.bounds(name)[0] for name in ("empty_na", "occupied_na", "sensor_noise_na")
    )
    step = abs(occupied - empty)

    def sigma(level: np.ndarray) -> np.ndarray:
        variance = sensor**2 + white.shot_variance_per_na(dt_us) * level
        return np.maximum(np.sqrt(variance), step / _MAX_STEP_OVER_SIGMA)

    unit = float(sigma(np.array([empty, occupied])).max())
    first = min(empty, occupied) - _REACH * unit
    currents = first + unit * np.arange(0, step / unit + 2 * _REACH, 1 / _STEPS_PER_SIGMA)
    nodes, weights = np.polynomial.legendre.leggauss(16 + int(3 * step / unit))
    fraction = np.r_[0, (nodes + 1) / 2, 1]
    level = empty + (occupied - empty) * fraction
    density = np.exp(-0.5 * ((currents[:, None] - level) / sigma(level)) ** 2) / sigma(level)
    uniform = np.r_[0, weights / 2, 0]
    mixtures = [fraction == 0, 2 * (1 - fraction) * uniform, uniform, 2 * fraction * uniform, fraction == 1]
    table = density @ np.transpose(mixtures) * unit / np.sqrt(2 * np.pi) + _OUTLIER_DENSITY
    return table.astype(dtype), first, unit


@inlined
def _at(column: int, candidate: int) -> np.uint64:
    """Unsigned, because Numba's test for a negative index would stop the loop from vectorising."""
    return np.uint64(column * _LANES + candidate)


@kernel
def _filter(
    rows: np.ndarray, trace: tuple[float, ...], table: np.ndarray, positions: np.ndarray
) -> np.ndarray:
    """Advance up to _LANES candidates in place, and return the log-likelihood that each gained.

    A row holds the state, scratch for the next state and its norm, and then the six propagators. They are
    transposed into one flat array, at offsets known when compiling, so that LLVM can see that the loop
    over candidates has no dependencies, and vectorises it.
    """
    d = len(trace)
    n = len(rows)
    lanes = min(-(-n // 16) * 16, _LANES)
    fresh, norm, stay_empty, visit, enter = 1 + d, 2 + 2 * d, 3 + 2 * d, 4 + 2 * d, 5 + 2 * d
    leave, absence, stay = enter + d, enter + 2 * d, enter + 2 * d + d * d
    w = np.empty(rows.shape[1] * _LANES, dtype=rows.dtype)
    for k in range(rows.shape[1]):
        for c in range(lanes):
            w[_at(k, c)] = rows[min(c, n - 1), k]
    norms = w[norm * _LANES : norm * _LANES + lanes]
    product, logarithm = np.ones(lanes), np.zeros(lanes)
    e = np.empty(5, dtype=rows.dtype)
    for t in range(len(positions)):
        position = min(max(positions[t], 0.0), len(table) - 1.001)
        cell = int(position)
        for k in range(5):
            e[k] = table[cell, k] + (position - cell) * (table[cell + 1, k] - table[cell, k])
        e_empty, e_visit, e_jump, e_absence, e_occupied = e[0], e[1], e[2], e[3], e[4]
        for c in range(lanes):
            total = w[_at(0, c)] * (e_empty * w[_at(stay_empty, c)] + e_visit * w[_at(visit, c)])
            for j in range(d):
                total += e_jump * w[_at(1 + j, c)] * w[_at(leave + j, c)]
            w[_at(fresh, c)] = total
            for i in range(d):
                value = e_jump * w[_at(0, c)] * w[_at(enter + i, c)]
                for j in range(d):
                    k = i * d + j
                    mixed = e_absence * w[_at(absence + k, c)] + e_occupied * w[_at(stay + k, c)]
                    value += mixed * w[_at(1 + j, c)]
                w[_at(fresh + 1 + i, c)] = value
                total += np.float32(trace[i]) * value
            w[_at(norm, c)] = total
            scale = np.float32(1) / total
            for i in range(1 + d):
                w[_at(i, c)] = w[_at(fresh + i, c)] * scale
        for c in range(lanes):
            product[c] *= norms[c]
        if t % _FOLD_EVERY == 0:
            for c in range(lanes):
                if product[c] < 1e-100:
                    logarithm[c] += np.log(product[c])
                    product[c] = 1.0
    for c in range(n):
        for i in range(1 + d):
            rows[c, i] = w[_at(i, c)]
    return (logarithm + np.log(product))[:n]
