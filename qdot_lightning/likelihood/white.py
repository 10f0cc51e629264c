"""The recursion for levels in white noise, where all candidates share one detector.

With no hidden values there are no beliefs, and a branch's density is the same for every candidate. So it can be
looked up, with its exact shape in place of a Gaussian, and a sample costs one sparse matrix product.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from qdot_lightning.likelihood.branches import Branches, Chain
from qdot_lightning.likelihood.lanes import binade, blank, unpack, view, zero
from qdot_lightning.likelihood.recursion import OUTLIER_DENSITY, Filter
from qdot_lightning.physics.jit import kernel
from qdot_lightning.physics.threads import thread_map

_WIDTH = 256
_REACH = 8  # σ beyond the levels, past which only the outlier density is left
_STEPS_PER_SIGMA = 128
_LAP = 512  # samples between two looks at who has fallen behind
_PIECES = 64  # of the way between two levels, in each of which a branch's share is taken as uniform


class SharedRecursion(Filter):
    """For a caller who has the densities."""

    width, _packed = _WIDTH, ("_entries", "_state")

    def __init__(self, chain: Chain, dtype: Any) -> None:
        super().__init__(chain, dtype)
        branch, row, column = np.nonzero(chain.transfers.any(axis=0))
        rows = chain.edges[chain.branches.target[branch]] + row
        columns = chain.edges[chain.branches.source[branch]] + column
        order = np.argsort(rows, kind="stable")
        firsts = np.searchsorted(rows[order], np.arange(len(chain.trace) + 1))
        self._layout = (
            *(each.astype(np.uint64) for each in (firsts, columns[order], branch[order])),
            self._trace,
        )
        self._entries = self._pack(chain.transfers[:, branch, row, column][:, order])
        self._state = self._pack(chain.start)

    @property
    def state(self) -> np.ndarray:
        """The dot's coordinates given the samples so far, (n, D)."""
        return unpack(self._state, self.n)

    def advance_by(self, densities: np.ndarray, threads: int = 1) -> np.ndarray:
        """Take in each sample's density on each branch; return the log-likelihood gained, (1, n)."""
        out = blank((len(self._state), 1, 2), self.dtype, _WIDTH)
        room = blank(self._state.shape[:2], self.dtype, _WIDTH)

        def run(groups: slice) -> None:
            tables = (each[groups] for each in (self._entries, self._state, room, out))
            _forward(densities, *self._layout, *tables)

        size = -(-len(out) // threads)
        thread_map(run, [slice(group, group + size) for group in range(0, len(out), size)], threads)
        return self._gains(out)


class WhiteRecursion(SharedRecursion):
    """`signals` and `variances` are those of the levels, on a scale where the steps are about 1."""

    def __init__(self, chain: Chain, signals: np.ndarray, variances: np.ndarray, dtype: Any) -> None:
        super().__init__(chain, dtype)
        sigmas = np.sqrt(variances)
        self._spacing, self._first = sigmas.min() / _STEPS_PER_SIGMA, signals.min() - _REACH * sigmas.max()
        samples = np.arange(self._first, signals.max() + _REACH * sigmas.max(), self._spacing)
        densities = _densities(samples, chain.branches, signals, variances) + OUTLIER_DENSITY
        self._table = densities.astype(dtype)

    def advance(self, samples: np.ndarray, threads: int = 1) -> np.ndarray:
        """Take in samples, with NaN for a missing one; return the log-likelihood gained, (1, n)."""
        densities = np.empty((len(samples), self._table.shape[1]), dtype=self.dtype)
        _look_up(self._table, (samples - self._first) / self._spacing, densities)
        return self.advance_by(densities, threads)

    def race(self, pieces: Iterable[np.ndarray], hopeless: float) -> tuple[np.ndarray, int]:
        """Each candidate's log-likelihood less the best, giving up on those that fall `hopeless` behind.

        Also the work, in samples × lanes. It is `BayesFilter.score_own` in one kernel, since here the Python around
        the many short advances would cost as much as they do, and hold the GIL. This filter is left as it is.
        """
        entries, state, room = (
            blank(x.shape[:2], self.dtype, _WIDTH) for x in (self._entries, *[self._state] * 2)
        )
        entries[:], state[:] = self._entries, self._state
        out, densities = (
            blank((len(state), 2), self.dtype, _WIDTH),
            np.empty((_LAP, self._table.shape[1]), self.dtype),
        )
        alive, heights, work = np.arange(self.n), np.zeros(self.n), 0
        for samples in pieces:
            positions, tables = (samples - self._first) / self._spacing, (entries, state, room, out)
            count, done = _race(
                self._table, positions, densities, self._layout, tables, alive, heights, hopeless
            )
            alive, work = alive[:count], work + done
        return heights, work


def _densities(
    samples: np.ndarray, branches: Branches, signals: np.ndarray, variances: np.ndarray
) -> np.ndarray:
    """(samples, branches). Signal and variance are both linear in the share of the sample at the other level."""
    from scipy.special import ndtr

    shares = (np.arange(_PIECES) + 0.5) / _PIECES
    out = np.empty((len(samples), len(branches.source)))
    for branch, (own, target, other) in enumerate(zip(*branches.levels, strict=True)):
        if own == other:
            out[:, branch] = np.exp(-((samples - signals[own]) ** 2) / (2 * variances[own]))
            out[:, branch] /= np.sqrt(2 * np.pi * variances[own])
            continue
        swing, sigmas = (
            signals[other] - signals[own],
            np.sqrt(np.interp(shares, (0, 1), variances[[own, other]])),
        )
        misses, half = samples[:, None] - signals[own] - swing * shares, swing / (2 * _PIECES)
        pieces = (ndtr((misses + half) / sigmas) - ndtr((misses - half) / sigmas)) / swing
        out[:, branch] = pieces @ (2 * (1 - shares) if target == own else np.ones(_PIECES))
    return out


@kernel
def _look_up(table: np.ndarray, positions: np.ndarray, out: np.ndarray) -> None:
    for t in range(len(positions)):
        if np.isnan(positions[t]):  # the branches' transfers then add up to the master equation's own
            out[t] = 1
            continue
        position = min(max(positions[t], 0.0), len(table) - 1.001)
        cell = np.uint64(position)
        for k in range(table.shape[1]):
            out[t, k] = table[cell, k] + (position - cell) * (table[cell + np.uint64(1), k] - table[cell, k])


@kernel
def _forward(
    densities: np.ndarray,
    firsts: np.ndarray,
    columns: np.ndarray,
    branches: np.ndarray,
    trace: np.ndarray,
    packed_entries: np.ndarray,
    packed_state: np.ndarray,
    room: np.ndarray,
    packed_out: np.ndarray,
) -> None:
    for group in range(len(packed_state)):
        entries, out = (
            view(packed_entries[group], (len(columns),), _WIDTH),
            view(packed_out[group], (2,), _WIDTH),
        )
        kept = state = view(packed_state[group], (len(trace),), _WIDTH)
        fresh, nil = view(room[group], (len(trace),), _WIDTH), zero(state)
        total, scale, exponent, exponents = nil + 1, nil + 1, nil, nil
        for t in range(len(densities)):
            total, exponents = nil, exponents + exponent
            for i in range(len(trace)):
                value = nil
                for k in range(firsts[i], firsts[i + 1]):
                    value += densities[t, branches[k]] * entries[k] * state[columns[k]]
                fresh[i] = value * scale  # by the last sample's total, which saves a second loop
                total += trace[i] * fresh[i]
            scale, exponent = binade(total)
            state, fresh = fresh, state
        out[0], out[1] = exponents, total
        for i in range(len(trace)):
            kept[i] = state[i] / total


@kernel
def _race(
    table: np.ndarray,
    positions: np.ndarray,
    densities: np.ndarray,
    layout: tuple[np.ndarray, ...],
    tables: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    alive: np.ndarray,
    heights: np.ndarray,
    hopeless: float,
) -> tuple[int, int]:
    """The candidates that stay `alive` move up to the first lanes. Returns their number, and the work."""
    (firsts, columns, branches, trace), (entries, state, room, out) = layout, tables
    count, lanes, work = len(alive), state.shape[2], 0
    for start in range(0, len(positions), _LAP):
        lap, groups = positions[start : start + _LAP], -(-count // lanes)
        _look_up(table, lap, densities)
        _forward(densities[: len(lap)], firsts, columns, branches, trace, entries, state[:groups], room, out)
        work += len(lap) * groups * lanes
        own = heights[alive[:count]]
        for place in range(count):
            exponent, total = out[place // lanes, :, place % lanes]
            own[place] += exponent * np.log(2.0) + np.log(np.float64(total))
        own -= own.max()
        heights[alive[:count]] = own
        needed = -(-np.sum(own > -hopeless) // lanes) * lanes
        if needed < count:
            least, kept = np.sort(own)[count - needed], 0
            for place in range(count):
                if own[place] >= least:
                    for packed in (entries, state):
                        for i in range(packed.shape[1]):
                            packed[kept // lanes, i, kept % lanes] = packed[place // lanes, i, place % lanes]
                    alive[kept], kept = alive[place], kept + 1
            count = kept
    return count, work
