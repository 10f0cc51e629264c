"""Each physical system, described once as a master equation. The simulator and the filters derive from it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np


class Blocks(NamedTuple):
    """The master equation for n parameter sets, split by charge; an occupied state has d real coordinates."""

    gamma_in: np.ndarray  # (n,) rate of leaving the empty state
    entry: np.ndarray  # (n, d) occupied state just after tunnelling in
    occupied: np.ndarray  # (n, d, d) generator while the electron stays
    exit: np.ndarray  # (n, d) exit · state is the rate of tunnelling out
    trace: np.ndarray  # (d,) trace · state is the probability of being occupied

    @property
    def dwell_state(self) -> np.ndarray:
        """The state integrated over one occupied dwell, (n, d). Its trace is the mean dwell."""
        return -np.linalg.solve(self.occupied, self.entry[..., None])[..., 0]

    @property
    def mean_occupied_dwell_us(self) -> np.ndarray:
        return self.dwell_state @ self.trace

    @property
    def steady_state(self) -> np.ndarray:
        """(n, 1 + d): the probability of the empty state, then the occupied coordinates."""
        state = np.column_stack([1 / self.gamma_in, self.dwell_state])
        return state / (state[:, 0] + state[:, 1:] @ self.trace)[:, None]


@dataclass(frozen=True, eq=False)
class System:
    """dρ/dt = Σ θ·(−i[H, ρ]) + Σ θ·D[c]ρ, with one term for each parameter θ (1/µs).

    State 0 is the empty dot and all others hold one electron. No Hamiltonian term may change the charge.
    """

    name: str
    states: tuple[str, ...]
    hamiltonian: Mapping[str, np.ndarray]
    jumps: Mapping[str, np.ndarray]

    @property
    def parameters(self) -> tuple[str, ...]:
        return (*self.hamiltonian, *self.jumps)

    @cached_property
    def _terms(self) -> np.ndarray:
        """One real generator for each parameter, on the populations and then the coherences that arise."""
        n = len(self.states)
        basis = [_ket_bra(n, i, i) for i in range(n)]
        for i, j in combinations(range(n), 2):
            basis += [(z * _ket_bra(n, i, j) + np.conj(z) * _ket_bra(n, j, i)) / np.sqrt(2) for z in (1, 1j)]
        rho = np.array(basis)
        images = [-1j * (h @ rho - rho @ h) for h in self.hamiltonian.values()]
        for c in self.jumps.values():
            loss = c.conj().T @ c
            images.append(c @ rho @ c.conj().T - (loss @ rho + rho @ loss) / 2)
        terms = np.einsum("aij,pbji->pab", rho, np.array(images)).real
        reached = np.arange(n * n) < n
        for _ in basis:
            reached |= np.abs(terms).sum(axis=0) @ reached > 1e-12
        return terms[:, reached][:, :, reached]

    def generator(self, theta: np.ndarray) -> np.ndarray:
        """The whole master equation, (n, 1 + d, 1 + d), for parameters of shape (n, p) or (p,)."""
        return np.einsum("np,pab->nab", np.atleast_2d(np.asarray(theta, dtype=float)), self._terms)

    def blocks(self, theta: np.ndarray) -> Blocks:
        full = self.generator(theta)
        gamma_in = -full[:, 0, 0]
        trace = (np.arange(1, full.shape[1]) < len(self.states)).astype(float)
        return Blocks(
            gamma_in, full[:, 1:, 0] / gamma_in[:, None], full[:, 1:, 1:].copy(), full[:, 0, 1:], trace
        )


def _ket_bra(n: int, row: int, column: int) -> np.ndarray:
    operator = np.zeros((n, n), dtype=complex)
    operator[row, column] = 1
    return operator


DRIVEN = System(
    name="driven",
    states=("empty", "down", "up"),
    hamiltonian={"omega": (_ket_bra(3, 2, 1) + _ket_bra(3, 1, 2)) / 2},
    jumps={"gamma_up": _ket_bra(3, 0, 2), "gamma_down": _ket_bra(3, 1, 0)},
)
TELEGRAPH = System(
    name="telegraph",
    states=("empty", "occupied"),
    hamiltonian={},
    jumps={"gamma_in": _ket_bra(2, 1, 0), "gamma_out": _ket_bra(2, 0, 1)},
)
SYSTEMS = {system.name: system for system in (DRIVEN, TELEGRAPH)}
