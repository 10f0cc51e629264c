"""The master equation as a real matrix, dx/dt = G(θ)·x, whose coordinates are sorted by level.

No Hamiltonian term joins two levels, so ρ is block-diagonal. A level's coordinates are its states' populations
and then those of its coherences that can arise. Times are in any unit, and θ in its inverse.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from qdot_lightning.physics.jit import kernel

_TAYLOR_TERMS = 9  # exact to rounding for a norm of 1/8
_ROUNDING = 1e-12  # an entry of a generator for unit rates that stands for zero


class Term(NamedTuple):
    """A jump from one state to another; or in H a coupling of the two, or a shift if they are the same."""

    source: int
    target: int
    factor: float
    is_jump: bool


class MasterEquation:
    """`levels` has each state's level, `terms` each parameter's terms, `start` the populations unless steady.

    Methods take θ as (n, parameters) or (parameters,), and their results have n rows.
    """

    def __init__(
        self, levels: Sequence[int], terms: Sequence[Sequence[Term]], start: np.ndarray | None
    ) -> None:
        kets = np.eye(len(levels))
        basis, owners = [], []  # an owner is a level, and the state if the coordinate is a population
        for level in range(max(levels) + 1):
            states = [state for state, its_level in enumerate(levels) if its_level == level]
            basis += [np.outer(kets[state], kets[state]) for state in states]
            owners += [(level, state) for state in states]
            for a, b in combinations(states, 2):
                half = np.outer(kets[a], kets[b]) / np.sqrt(2)
                basis += [half + half.T, 1j * (half - half.T)]
                owners += [(level, -1)] * 2
        rho, (level_of, state_of) = np.array(basis, dtype=complex), np.array(owners).T
        images = np.array([sum(_act(term, kets, rho) for term in tied) for tied in terms])
        generators = (rho.reshape(len(rho), -1).conj() @ images.reshape(len(terms), len(rho), -1).mT).real
        arises, feeds = state_of >= 0, np.abs(generators).sum(axis=0) > _ROUNDING
        for _ in basis:
            arises |= feeds @ arises

        self._generators = generators[:, arises][:, :, arises]
        self.level = level_of[arises]  # of each coordinate
        self.n_levels = max(levels) + 1
        self.edges = np.searchsorted(self.level, np.arange(self.n_levels + 1))
        self.slices = [slice(*self.edges[k : k + 2]) for k in range(self.n_levels)]
        # `populations @ x` is each state's probability.
        self.populations = (state_of[arises] == np.arange(len(levels))[:, None]).astype(float)
        self.trace = self.populations.sum(axis=0)
        self.level_traces = self.trace * (self.level == np.arange(self.n_levels)[:, None])
        self.is_steady = start is None
        self._start = (np.full(len(levels), 1 / len(levels)) if start is None else start) @ self.populations
        reach = self.level_traces @ np.abs(self._generators).sum(axis=0) @ self.level_traces.T
        # `joins[i, j]` says whether a jump leads from level i to level j.
        self.joins = (reach.T > _ROUNDING) & ~np.eye(self.n_levels, dtype=bool)

    @cached_property
    def recurs(self) -> bool:
        """Whether the dot can come back to a state by way of another level, and so keep jumping."""
        leads = (np.abs(self._generators).sum(axis=0) > _ROUNDING) | np.eye(len(self.level), dtype=bool)
        leads = np.linalg.matrix_power(leads, len(self.level))
        return bool((leads & leads.T & (self.level[:, None] != self.level)).any())

    def generator(self, theta: np.ndarray) -> np.ndarray:
        """G, (n, coordinates, coordinates)."""
        theta, size = np.atleast_2d(np.asarray(theta, dtype=float)), len(self.level)
        return (theta @ self._generators.reshape(-1, size * size)).reshape(-1, size, size)

    def within_levels(self, generator: np.ndarray) -> np.ndarray:
        """The part of G that acts while the level stays the same."""
        return generator * (self.level[:, None] == self.level)

    def long_run(self, generator: np.ndarray) -> np.ndarray:
        """The mean of x over a very long time: the steady state, where there is just one.

        It is ε(ε − G)⁻¹ on the start. That exists for dark and absorbing states too, and it leaves a state that
        is only passed through a tiny weight in proportion to the time spent there.
        """
        epsilon = 1e-13 * np.abs(generator).max(axis=(1, 2), keepdims=True)
        x = np.linalg.solve(epsilon * np.eye(len(self.level)) - generator, self._start[:, None])[..., 0]
        return x / (x @ self.trace)[:, None]

    def mean_over(self, generator: np.ndarray, start: np.ndarray, time: float) -> np.ndarray:
        """The mean of x over so much `time` from `start`, which is a corner of a larger exponential."""
        size = len(self.level)
        larger = np.zeros((len(generator), size + 1, size + 1))
        larger[:, :size, :size], larger[:, :size, size] = generator * time, start
        return exponential(larger)[:, :size, size]

    def start(self, generator: np.ndarray) -> np.ndarray:
        """x at the beginning of a trace."""
        return self.long_run(generator) if self.is_steady else np.tile(self._start, (len(generator), 1))

    def occupations_and_rates(
        self, generator: np.ndarray, long_run: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The long run's share of time at each level, (n, K), and its rates from level i to j, (n, K, K)."""
        by_level = long_run[:, None] * (self.level == np.arange(self.n_levels)[:, None])
        shares = np.maximum(by_level @ self.trace, 1e-300)
        flows = np.maximum(by_level @ generator.mT @ self.level_traces.T, 0) * self.joins
        return shares, flows / shares[..., None]

    def mean_dwells(self, theta: np.ndarray) -> np.ndarray:
        """The mean time from reaching each level to leaving it, (n, K); infinite if it is never left."""
        generator = self.generator(theta)
        with np.errstate(divide="ignore"):
            return 1 / self.occupations_and_rates(generator, self.long_run(generator))[1].sum(axis=2)

    def survival(self, theta: np.ndarray, level: int, times: np.ndarray) -> np.ndarray:
        """For one θ, the probability that a dwell at `level` outlasts each of `times`."""
        generator, own = self.generator(theta), self.slices[level]
        entry = generator[0, own] @ (self.long_run(generator)[0] * (self.level != level))
        if not entry @ self.trace[own] > 0:  # only the start lies there
            entry = self.trace[own]
        # Not by eigenvectors, which a critical drive or two equal rates in a row do not have.
        later = exponential(generator[0, own, own] * np.asarray(times, dtype=float)[:, None, None])
        return later @ entry @ self.trace[own] / (entry @ self.trace[own])


def exponential(matrices: np.ndarray) -> np.ndarray:
    """exp of each matrix, by scaling and squaring. SciPy's takes one at a time, which would dominate a fit."""
    size = matrices.shape[-1]
    out = np.array(matrices, dtype=float, order="C")
    _exponentiate(out.reshape(-1, size, size))
    return out


@kernel
def _exponentiate(matrices: np.ndarray) -> None:
    """In place. It holds exp − 1 throughout, so that a slow rate is not rounded away beside the 1."""
    size = matrices.shape[1]
    excess, product = np.empty((size, size)), np.empty((size, size))
    for small in matrices:
        norm = 0.0
        for i in range(size):
            row = 0.0
            for j in range(size):
                row += abs(small[i, j])
            norm = max(norm, row)
        squarings = max(0, math.frexp(norm)[1] + 3)
        small *= 2.0**-squarings
        excess[:] = 0.0
        for order in range(_TAYLOR_TERMS, -squarings, -1):  # Horner's rule, and from order 0 on the squarings
            left = small if order > 0 else excess
            for i in range(size):
                for j in range(size):
                    total = left[i, j] if order > 0 else 2 * left[i, j]
                    for k in range(size):
                        total += left[i, k] * excess[k, j]
                    product[i, j] = total * (1 / max(order, 1))
            excess, product = product, excess
        for i in range(size):
            for j in range(size):
                small[i, j] = (i == j) + excess[i, j]


def _act(term: Term, kets: np.ndarray, rho: np.ndarray) -> np.ndarray:
    """One term's dρ/dt for θ = 1."""
    c = np.outer(kets[term.target], kets[term.source])
    if term.is_jump:
        loss = c.T @ c
        return term.factor * (c @ rho @ c.T - (loss @ rho + rho @ loss) / 2)
    h = term.factor * (c + c.T) / 2
    return -1j * (h @ rho - rho @ h)
