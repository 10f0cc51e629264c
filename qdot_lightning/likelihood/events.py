"""A record of events is a row of waits, each ended by a click or a jump. It costs time by the number of its events.

A wait of length t applies exp(Wt) to the dot's coordinates x, where W is the part of the generator that gives no event.
The event then applies a matrix of its own. Both are steps of the shared recursion. The binary digits of t, counted in
short cells, select rungs of a ladder of propagators, and the remainder weighs the terms of Taylor's series.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from qdot_lightning.likelihood.branches import Chain
from qdot_lightning.likelihood.white import SharedRecursion
from qdot_lightning.physics.jit import kernel
from qdot_lightning.physics.master_equation import exponential

# These kinds of event are common to all records. A record begins in the system's start, with no wait before it.
NOTHING, START = -1, 0
# Any event is given this share of the typical rate, so that no single one can rule a candidate out.
OUTLIER_RATE = 1e-9
_CELL = 1 / 32  # A cell lasts at most this much over the norm of W.
_TERMS = 5  # Within a cell, so many terms of Taylor's series give exp(Wt) to 3e-10.
_FLOOR = 1e-150  # No rung takes the state to less than this.


class Events(NamedTuple):
    """Each event comes after one of the `waits`, spent in one of the `modes`, and is of one of the `kinds`.

    A mode is a stage of a pulse sequence, or a level. The arrays hold one record, or several in a row.
    """

    waits: np.ndarray
    modes: np.ndarray
    kinds: np.ndarray

    @classmethod
    def joined(cls, parts: "list[Events]") -> "Events":
        return cls(*(np.concatenate(each) for each in zip(*parts, strict=True)))


def segment_ends(count: int, segments: int) -> np.ndarray:
    """Return the items before which so many even segments of `count` items stop."""
    return np.linspace(0, count, min(segments, count) + 1)[1:].round().astype(np.int64)


class EventRecursion(SharedRecursion):
    """An `EventRecursion` advances n candidates through events, whose waits are at most `longest`.

    `waiting`, (n, modes, D, D), holds W. `jumping`, (n, modes, kinds, D, D), holds the matrix of each event, and kinds
    beyond the last count as the last.
    """

    def __init__(
        self, waiting: np.ndarray, jumping: np.ndarray, trace: np.ndarray, start: np.ndarray, longest: float
    ) -> None:
        n, n_modes, self._n_kinds, size, _ = jumping.shape
        identity = np.eye(size)
        # The slowest decay is taken out of W and counted apart, so that a long wait does not underflow.
        self._decay = -np.linalg.eigvals(waiting).real.max(axis=2).T
        waiting = waiting + self._decay.T[..., None, None] * identity
        norm = max(np.abs(waiting).sum(axis=3).max(), _CELL / max(longest, 1e-300))
        self._cell = 2.0 ** math.floor(math.log2(_CELL / norm))
        self._n_rungs = max(1, int(longest / self._cell).bit_length())
        rungs, terms = [exponential(waiting * self._cell)], [identity + 0 * waiting]
        for _ in range(1, self._n_rungs):
            rungs.append(rungs[-1] @ rungs[-1])
        for order in range(1, _TERMS):
            terms.append(terms[-1] @ waiting * (self._cell / order))
        matrices = [np.stack(terms, axis=2), np.stack(rungs, axis=2) + _FLOOR * identity, jumping]
        # A mode's first set is Taylor's series, and each of its other sets has a single matrix.
        n_single = self._n_rungs + self._n_kinds
        sets = np.r_[[0] * _TERMS, 1 : n_single + 1] + (n_single + 1) * np.arange(n_modes)[:, None]
        roles = np.array([sets.ravel(), np.tile(np.r_[:_TERMS, [0] * n_single], n_modes)])
        joined = np.concatenate(matrices, axis=2).reshape(n, -1, size, size)
        super().__init__(Chain.of_matrices(joined, trace, start), np.float64, roles)

    def subset(self, candidates: np.ndarray) -> Self:
        twin = super().subset(candidates)
        twin._decay = self._decay[:, candidates]
        return twin

    def advance_through(self, events: Events, ends: np.ndarray, threads: int = 1) -> np.ndarray:
        """Return the log-likelihood gained in the segments that stop before the events `ends`, as (segments, n)."""

        def steps(part: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            waits, modes, kinds = (each[part] for each in events)
            return _steps(waits, modes, kinds, self._cell, self._n_rungs, self._n_kinds)

        in_each_mode = events.waits * (events.modes == np.arange(len(self._decay))[:, None])
        waited = np.add.reduceat(in_each_mode, np.append(0, ends[:-1]), axis=1)
        return self.advance_in_pieces(steps, ends, threads) - waited.T @ self._decay


@kernel
def _steps(
    waits: np.ndarray, modes: np.ndarray, kinds: np.ndarray, cell: float, n_rungs: int, n_kinds: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the weights and the set of each step, and the number of steps up to each event's last."""
    most = len(waits) * (n_rungs + 2)
    weights, sets = np.empty((most, _TERMS)), np.empty(most, np.uint32)
    taken, step = np.empty(len(waits), np.int64), 0
    for event in range(len(waits)):
        first, cells = modes[event] * (1 + n_rungs + n_kinds), int(waits[event] / cell)
        rest = waits[event] / cell - cells
        if rest > 0:
            sets[step], weights[step, 0] = first, 1.0
            for order in range(1, _TERMS):
                weights[step, order] = weights[step, order - 1] * rest
            step += 1
        for rung in range(n_rungs):
            sets[step], weights[step, 0] = first + 1 + rung, 1.0
            step += (cells >> rung) & 1
        if kinds[event] != NOTHING:
            sets[step], weights[step, 0] = first + 1 + n_rungs + min(kinds[event], n_kinds - 1), 1.0
            step += 1
        taken[event] = step
    return weights, sets, taken
