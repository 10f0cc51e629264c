"""This is a quicker forward recursion for levels in white noise, where all candidates share one detector.

With no hidden values there are no beliefs, and a branch's density is the same for every candidate. So the density can
be looked up in a table, with its exact shape in place of a Gaussian, and a sample costs one sparse matrix product:

    x ← Σ_b density[b] · transfers[b] · x.

Clicks, lists of jumps and a sensor that acts back take the same steps, with weights and matrices of their own.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from qdot_lightning.likelihood.branches import Branches, Chain
from qdot_lightning.likelihood.lanes import binade, blank, unpack, view, zero
from qdot_lightning.likelihood.recursion import OUTLIER_DENSITY, Filter
from qdot_lightning.physics.jit import kernel
from qdot_lightning.physics.threads import thread_map

# A vector of candidates that advance together has so many bytes.
_WIDTH = 256
# The table of densities reaches so many σ beyond the levels. Further out, only the outlier density is left.
_TABLE_SIGMAS = 8
# The table has so many rows for each σ of the quietest level.
_STEPS_PER_SIGMA = 128
# So many samples pass between two looks for candidates to drop.
_PRUNE_EVERY = 512
# The share f of a sample at the other level is cut into so many pieces, and is taken as uniform within each.
_PIECES = 64
# A record is turned into steps so many of its samples or events at a time.
_AT_ONCE = 2**14
# With this for the `sets`, every step takes the first set.
_ONE_SET = np.empty(0, np.uint32)


class SharedRecursion(Filter):
    """A `SharedRecursion` advances candidates that share the densities of the samples, which its caller supplies.

    If each step chooses a set of matrices, `roles` has two rows. They give each of the chain's transfers its set, and
    the column of the densities that weighs it.
    """

    width, _packed = _WIDTH, ("_entries", "_state")

    def __init__(self, chain: Chain, dtype: Any, roles: np.ndarray | None = None) -> None:
        super().__init__(chain, dtype)
        # The non-zero entries of all transfers are stored as one sparse matrix, row by row.
        branch, row, column = np.nonzero(chain.transfers.any(axis=0))
        rows = chain.edges[chain.branches.target[branch]] + row
        columns = chain.edges[chain.branches.source[branch]] + column
        n_sets, weights = 1, branch
        if roles is not None:  # The rows of the sets follow each other.
            n_sets = roles[0].max() + 1
            weights = roles[1, branch]
            rows = rows + len(chain.trace) * roles[0, branch]
        order = np.argsort(rows, kind="stable")
        firsts = np.searchsorted(rows[order], np.arange(n_sets * len(chain.trace) + 1))
        self._layout = (
            *(each.astype(np.uint64) for each in (firsts, columns[order], weights[order])),
            self._trace,
        )
        self._entries = self._pack(chain.transfers[:, branch, row, column][:, order])
        self._state = self._pack(chain.start)

    @property
    def n_entries(self) -> int:
        """Return the number of entries that the matrices of one candidate have."""
        return self._entries.shape[1]

    @property
    def state(self) -> np.ndarray:
        """Return the dot's coordinates x given the samples so far, with the shape (n, D)."""
        return unpack(self._state, self.n)

    def advance_by(
        self,
        densities: np.ndarray,
        threads: int = 1,
        sets: np.ndarray = _ONE_SET,
        ends: np.ndarray | None = None,
    ) -> np.ndarray:
        """Take a step for each row of the `densities`, (steps, branches), with the matrices of its entry in `sets`.

        The result is the log-likelihood gained in each segment, (segments, n). Those stop before the steps `ends`, and
        by default there is one.
        """
        ends = np.array([len(densities)]) if ends is None else ends
        out = blank((len(self._state), len(ends), 2), self.dtype, _WIDTH)
        scratch = blank(self._state.shape[:2], self.dtype, _WIDTH)

        def run(groups: slice) -> None:
            tables = (each[groups] for each in (self._entries, self._state, scratch, out))
            _forward(densities, sets, ends, *self._layout, *tables)

        size = -(-len(out) // threads)
        thread_map(run, [slice(group, group + size) for group in range(0, len(out), size)], threads)
        return self._gains(out)

    def advance_in_pieces(
        self,
        steps: Callable[[slice], tuple[np.ndarray, np.ndarray, np.ndarray]],
        ends: np.ndarray,
        threads: int,
    ) -> np.ndarray:
        """Advance through a record whose segments stop before the items `ends`, and return the gain in each.

        For a slice of the items, `steps` gives the densities, the sets, and the number of steps up to each item's last.
        """
        gains = np.zeros((len(ends), self.n))
        for first in range(0, ends[-1], _AT_ONCE):
            last = min(first + _AT_ONCE, ends[-1])
            densities, sets, taken = steps(slice(first, last))
            within = slice(np.searchsorted(ends, first, side="right"), np.searchsorted(ends, last) + 1)
            last_steps = taken[ends[within].clip(max=last) - first - 1]
            gains[within] += self.advance_by(densities, threads, sets, last_steps)
        return gains


class WhiteRecursion(SharedRecursion):
    """A `WhiteRecursion` looks the densities up for levels with these `signals` and noise `variances`.

    Both have the shape (levels,), in units in which the levels lie about 1 apart.
    """

    def __init__(self, chain: Chain, signals: np.ndarray, variances: np.ndarray, dtype: Any) -> None:
        super().__init__(chain, dtype)
        sigmas = np.sqrt(variances)
        self._spacing = sigmas.min() / _STEPS_PER_SIGMA
        self._first = signals.min() - _TABLE_SIGMAS * sigmas.max()
        samples = np.arange(self._first, signals.max() + _TABLE_SIGMAS * sigmas.max(), self._spacing)
        densities = _densities(samples, chain.branches, signals, variances) + OUTLIER_DENSITY
        self._table = densities.astype(dtype)

    def advance(self, samples: np.ndarray, threads: int = 1) -> np.ndarray:
        """Take in samples, with NaN for a missing one, and return the log-likelihood gained, as (1, n)."""
        densities = np.empty((len(samples), self._table.shape[1]), dtype=self.dtype)
        _look_up(self._table, (samples - self._first) / self._spacing, densities)
        return self.advance_by(densities, threads)

    def score_with_pruning(self, pieces: Iterable[np.ndarray], hopeless: float) -> tuple[np.ndarray, int]:
        """Return each candidate's log-likelihood minus the best, and the work that was done in samples × lanes.

        `pieces` are the consecutive parts of one trace. A candidate that falls `hopeless` below the best is dropped.
        This does `BayesFilter.score_own` in one kernel, because here the Python around the many short advances would
        cost as much as they do, and would hold the GIL. The filter itself is left as it is.
        """
        entries, state, scratch = (
            blank(x.shape[:2], self.dtype, _WIDTH) for x in (self._entries, *[self._state] * 2)
        )
        entries[:], state[:] = self._entries, self._state
        out = blank((len(state), 1, 2), self.dtype, _WIDTH)
        densities = np.empty((_PRUNE_EVERY, self._table.shape[1]), self.dtype)
        alive, log_likelihood, work = np.arange(self.n), np.zeros(self.n), 0
        for samples in pieces:
            positions, tables = (samples - self._first) / self._spacing, (entries, state, scratch, out)
            count, done = _forward_with_pruning(
                self._table, positions, densities, self._layout, tables, alive, log_likelihood, hopeless
            )
            alive, work = alive[:count], work + done
        return log_likelihood, work


def _densities(
    samples: np.ndarray, branches: Branches, signals: np.ndarray, variances: np.ndarray
) -> np.ndarray:
    """Return the density of each sample on each branch, with the shape (samples, branches).

    The signal and the variance are both linear in the share f of the sample at the other level, and the Gaussian with
    those moments is averaged over the branch's distribution of f.
    """
    from scipy.special import ndtr

    shares = (np.arange(_PIECES) + 0.5) / _PIECES
    out = np.empty((len(samples), len(branches.source)))
    for branch, (own, target, other) in enumerate(zip(*branches.levels, strict=True)):
        if own == other:
            out[:, branch] = np.exp(-((samples - signals[own]) ** 2) / (2 * variances[own]))
            out[:, branch] /= np.sqrt(2 * np.pi * variances[own])
            continue
        change = signals[other] - signals[own]
        sigmas = np.sqrt(np.interp(shares, (0, 1), variances[[own, other]]))
        errors, half = samples[:, None] - signals[own] - change * shares, change / (2 * _PIECES)
        pieces = (ndtr((errors + half) / sigmas) - ndtr((errors - half) / sigmas)) / change
        out[:, branch] = pieces @ (2 * (1 - shares) if target == own else np.ones(_PIECES))
    return out


@kernel
def _look_up(table: np.ndarray, positions: np.ndarray, out: np.ndarray) -> None:
    """Fill `out`, (samples, branches), by interpolating linearly in `table` at the fractional rows `positions`."""
    for t in range(len(positions)):
        # A missing sample has the density 1 on every branch, so that the transfers add up to exp(G).
        if np.isnan(positions[t]):
            out[t] = 1
            continue
        position = min(max(positions[t], 0.0), len(table) - 1.001)
        cell = np.uint64(position)
        for k in range(table.shape[1]):
            out[t, k] = table[cell, k] + (position - cell) * (table[cell + np.uint64(1), k] - table[cell, k])


@kernel
def _forward(
    densities: np.ndarray,
    sets: np.ndarray,
    ends: np.ndarray,
    firsts: np.ndarray,
    columns: np.ndarray,
    branches: np.ndarray,
    trace: np.ndarray,
    packed_entries: np.ndarray,
    packed_state: np.ndarray,
    scratch: np.ndarray,
    packed_out: np.ndarray,
) -> None:
    """Advance the coordinates in `packed_state`, (groups, D, lanes), through the `densities`, and normalise them.

    Row i of the sparse matrix has the entries from `firsts[i]` up to `firsts[i + 1]`, and `columns` and `branches` say
    where each entry belongs. `packed_out` receives (e, total) for each group and segment, as `Filter._gains` takes
    them.
    """
    for group in range(len(packed_state)):
        entries = view(packed_entries[group], (len(columns),), _WIDTH)
        out = view(packed_out[group], (len(ends), 2), _WIDTH)
        kept = state = view(packed_state[group], (len(trace),), _WIDTH)
        next_state, zeros = view(scratch[group], (len(trace),), _WIDTH), zero(state)
        total, scale, exponent = zeros + 1, zeros + 1, zeros
        for segment in range(len(ends)):
            exponents = zeros
            for t in range(np.uint64(ends[segment - 1] if segment else 0), np.uint64(ends[segment])):
                total, exponents = zeros, exponents + exponent
                row = np.uint64(sets[t] * len(trace) if len(sets) else 0)
                for i in range(len(trace)):
                    value, following = zeros, row + np.uint64(1)
                    for k in range(firsts[row], firsts[following]):
                        value += densities[t, branches[k]] * entries[k] * state[columns[k]]
                    # Rescaling by the total of the previous sample, and not of this one, saves a second loop.
                    next_state[i], row = value * scale, following
                    total += trace[i] * next_state[i]
                scale, exponent = binade(total)
                state, next_state = next_state, state
            out[segment, 0], out[segment, 1] = exponents, total
        for i in range(len(trace)):
            kept[i] = state[i] / total


@kernel
def _forward_with_pruning(
    table: np.ndarray,
    positions: np.ndarray,
    densities: np.ndarray,
    layout: tuple[np.ndarray, ...],
    tables: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    alive: np.ndarray,
    log_likelihood: np.ndarray,
    hopeless: float,
) -> tuple[int, int]:
    """Advance the candidates numbered in `alive`, and drop those that fall `hopeless` below the best.

    `log_likelihood` is updated in place. The candidates that are kept move up to the first lanes, and to the front of
    `alive`. The results are their number, and the work in samples × lanes.
    """
    (firsts, columns, branches, trace), (entries, state, scratch, out) = layout, tables
    count, lanes, work = len(alive), state.shape[2], 0
    for start in range(0, len(positions), _PRUNE_EVERY):
        piece, groups = positions[start : start + _PRUNE_EVERY], -(-count // lanes)
        _look_up(table, piece, densities)
        sets, ends = np.empty(0, np.uint32), np.full(1, len(piece))
        _forward(
            densities, sets, ends, firsts, columns, branches, trace, entries, state[:groups], scratch, out
        )
        work += len(piece) * groups * lanes
        current = log_likelihood[alive[:count]]
        for place in range(count):
            exponent, total = out[place // lanes, 0, :, place % lanes]
            current[place] += exponent * np.log(2.0) + np.log(np.float64(total))
        current -= current.max()
        log_likelihood[alive[:count]] = current
        needed = -(-np.sum(current > -hopeless) // lanes) * lanes
        if needed < count:
            least, kept = np.sort(current)[count - needed], 0
            for place in range(count):
                if current[place] >= least:
                    for packed in (entries, state):
                        for i in range(packed.shape[1]):
                            packed[kept // lanes, i, kept % lanes] = packed[place // lanes, i, place % lanes]
                    alive[kept], kept = alive[place], kept + 1
            count = kept
    return count, work
