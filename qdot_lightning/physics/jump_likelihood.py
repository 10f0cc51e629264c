"""The likelihood of exact jump times: what a perfect detector would know, and so the ceiling for any other."""

import numpy as np
from scipy.linalg import expm

from qdot_lightning.physics.jit import kernel
from qdot_lightning.physics.jumps import Paths
from qdot_lightning.physics.priors import Prior
from qdot_lightning.physics.systems import System

_TERMS = 10  # of Taylor's series across one cell, where ‖G‖h = 1/2: exact to 3e-10


class JumpLikelihood:
    """An occupied dwell of length t contributes end · exp(Gt) · start.

    `start` is the entry state, or the steady state if the trace opens in the dwell; `end` is the exit rate,
    or the trace if the record closes in it. Candidates that differ only in the rate of tunnelling in share
    this work.
    """

    def __init__(self, system: System, prior: Prior) -> None:
        blocks = system.blocks(prior.joint_candidates)
        self._gamma_in = blocks.gamma_in
        self._cycle_us = 1 / blocks.gamma_in + blocks.mean_occupied_dwell_us
        keys = np.column_stack([blocks.occupied.reshape(len(blocks.entry), -1), blocks.entry, blocks.exit])
        _, distinct, self._kind = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        generator = blocks.occupied[distinct]
        self._cell_us = 0.5 / np.abs(generator).sum(axis=2).max()
        terms = [np.stack(np.broadcast_arrays(blocks.exit[distinct], blocks.trace))]
        for order in range(1, _TERMS):
            terms.append(np.einsum("eci,cij->ecj", terms[-1], generator) * self._cell_us / order)
        self._ends = np.einsum("meci->emic", np.array(terms)).reshape(2, _TERMS, -1).copy()
        self._states = np.stack([blocks.entry[distinct].T, blocks.dwell_state[distinct].T])[None].copy()
        self._leap = expm(generator * self._cell_us)  # across all the cells tabulated so far

    def _tabulate(self, longest_us: float) -> None:
        while len(self._states) * self._cell_us <= longest_us * (1 + 1e-9):
            later = np.einsum("cij,ksjc->ksic", self._leap, self._states)
            self._states, self._leap = np.concatenate([self._states, later]), self._leap @ self._leap

    def __call__(self, paths: Paths, duration_us: float) -> np.ndarray:
        """The log-likelihood of each joint candidate, (n, candidates)."""
        dwells_us = np.diff(np.minimum(paths.times_us, duration_us), axis=1, prepend=0)
        n_jumps = (paths.times_us < duration_us).sum(axis=1)
        self._tabulate(dwells_us.max())
        cells = dwells_us / self._cell_us
        occupied = _occupied_dwells(paths.starts_occupied, n_jumps, cells, self._states, self._ends)
        starts_empty = ~paths.starts_occupied
        empty_us = np.where(starts_empty, dwells_us[:, ::2].sum(axis=1), dwells_us[:, 1::2].sum(axis=1))
        # The steady state is (1/γ, dwell_state) over the mean cycle, so an empty start is one entry fewer.
        entries = (n_jumps + starts_empty) // 2 - starts_empty
        return _add_empty_dwells(occupied, self._kind, entries, empty_us, self._gamma_in, self._cycle_us)


@kernel
def _add_empty_dwells(
    occupied: np.ndarray,
    kind: np.ndarray,
    entries: np.ndarray,
    empty_us: np.ndarray,
    gamma_in: np.ndarray,
    cycle_us: np.ndarray,
) -> np.ndarray:
    out, log_gamma, log_cycle = np.empty((len(occupied), len(kind))), np.log(gamma_in), np.log(cycle_us)
    for row in range(len(out)):
        for c in range(len(kind)):
            empty = entries[row] * log_gamma[c] - empty_us[row] * gamma_in[c]
            out[row, c] = occupied[row, kind[c]] + empty - log_cycle[c]
    return out


@kernel
def _occupied_dwells(
    starts_occupied: np.ndarray, n_jumps: np.ndarray, cells: np.ndarray, states: np.ndarray, ends: np.ndarray
) -> np.ndarray:
    kinds = states.shape[3]
    out = np.zeros((len(cells), kinds))
    value, product, series = np.empty(kinds), np.empty(kinds), np.empty(ends.shape[2])
    for row in range(len(cells)):
        product[:] = 1.0
        for dwell in range(0 if starts_occupied[row] else 1, n_jumps[row] + 1, 2):
            cell = int(cells[row, dwell])
            state, end = states[cell, int(dwell == 0)], ends[int(dwell == n_jumps[row])]
            within = cells[row, dwell] - cell
            for k in range(len(series)):  # all coordinates of all kinds at once, by Horner's rule
                total = 0.0
                for order in range(_TERMS - 1, -1, -1):
                    total = total * within + end[order, k]
                series[k] = total
            value[:] = 0.0
            for i in range(len(state)):
                part = series[i * kinds : (i + 1) * kinds]
                for c in range(kinds):
                    value[c] += part[c] * state[i, c]
            for c in range(kinds):
                product[c] *= max(value[c], 1e-200)
                if not 1e-100 < product[c] < 1e100:
                    out[row, c] += np.log(product[c])
                    product[c] = 1.0
        for c in range(kinds):
            out[row, c] += np.log(product[c])
    return out
