"""The master equation is held as a real matrix G, with dx/dt = G(θ)·x. The coordinates x of ρ are sorted by level.

A level's coordinates are its states' populations and then those of its coherences that can arise. ρ is block-diagonal
unless the Hamiltonian joins two levels, and then the coherences between levels come last. Times are in any unit, and θ
in its inverse.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from qdot_lightning.physics.jit import kernel
from qdot_lightning.physics.levels import reachable

_TAYLOR_TERMS = 9  # So many terms of the exponential's series are exact to rounding for a norm of 1/8.
_ROUNDING = 1e-12  # In a generator for unit rates, a smaller entry stands for zero.
# The long run averages over the inverse of this share of the fastest rate, which outlasts any rate that matters.
_LONG_RUN = 1e-13


class Term(NamedTuple):
    """A `Term` is a jump between two states, or a term of H that couples them, or shifts one if they are the same.

    `during` says for each stage of a pulse sequence whether the term acts. A system with no pulses has one stage.
    """

    source: int
    target: int
    factor: float
    is_jump: bool
    during: tuple[bool, ...] = (True,)


class MasterEquation:
    """A `MasterEquation` gives the generator of a system for any θ, and what follows from it.

    `levels` has each state's level, and `terms` each parameter's terms. `start` has the populations at the beginning of
    a trace, or is None for the steady state. Methods take θ as (n, parameters) or (parameters,), and their results have
    n rows. K is the number of levels. Only `stage_generators` knows of stages: all else has every term acting at once.
    """

    def __init__(
        self, levels: Sequence[int], terms: Sequence[Sequence[Term]], start: np.ndarray | None
    ) -> None:
        kets = np.eye(len(levels))
        # A coordinate's owner is its level, its state and the two levels that it joins. A coherence has the state −1,
        # and one between levels counts as lying beyond the last.
        basis, owners = [], []

        def add_coherence(level: int, a: int, b: int) -> None:
            half = np.outer(kets[a], kets[b]) / np.sqrt(2)
            basis.extend([half + half.T, 1j * (half - half.T)])
            owners.extend([(level, -1, levels[a], levels[b])] * 2)

        for level in range(max(levels) + 1):
            states = [state for state, its_level in enumerate(levels) if its_level == level]
            basis += [np.outer(kets[state], kets[state]) for state in states]
            owners += [(level, state, level, level) for state in states]
            for a, b in combinations(states, 2):
                add_coherence(level, a, b)
        couplings = [term for tied in terms for term in tied if not term.is_jump]
        if any(levels[term.source] != levels[term.target] for term in couplings):
            for a, b in combinations(range(len(levels)), 2):
                if levels[a] != levels[b]:
                    add_coherence(max(levels) + 1, a, b)
        rho, (level_of, state_of, *pairs) = np.array(basis, dtype=complex), np.array(owners).T
        # For each parameter, this is dρ/dt of each basis matrix: first with every term acting, and then in each stage.
        images = np.array(
            [
                sum(np.multiply.outer((True, *term.during), _act(term, kets, rho)) for term in tied)
                for tied in terms
            ]
        ).reshape(len(terms), -1, len(rho), len(levels) ** 2)
        generators = (rho.reshape(len(rho), -1).conj() @ images.mT).real
        # A coherence is kept only if some population feeds it, directly or by way of others.
        arises = reachable(np.abs(generators).sum(axis=(0, 1)) > _ROUNDING) @ (state_of >= 0)

        generators = generators[:, :, arises][..., arises]
        self._generators, self._by_stage = generators[:, 0].copy(), generators[:, 1:].copy()
        self.level, self.level_pairs = level_of[arises], np.column_stack(pairs)[arises]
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
        """Return whether the dot can come back to a state by way of another level, and so keep jumping."""
        leads = reachable(np.abs(self._generators).sum(axis=0) > _ROUNDING)
        return bool((leads & leads.T & (self.level[:, None] != self.level)).any())

    def generator(self, theta: np.ndarray) -> np.ndarray:
        """Return G for each θ, with the shape (n, coordinates, coordinates)."""
        theta, size = np.atleast_2d(np.asarray(theta, dtype=float)), len(self.level)
        return (theta @ self._generators.reshape(-1, size * size)).reshape(-1, size, size)

    def stage_generators(self, theta: np.ndarray) -> np.ndarray:
        """Return G for each θ during each stage, with the shape (n, stages, coordinates, coordinates)."""
        flat = np.atleast_2d(theta) @ self._by_stage.reshape(len(self._by_stage), -1)
        return flat.reshape(-1, *self._by_stage.shape[1:])

    def within_levels(self, generator: np.ndarray) -> np.ndarray:
        """Return the part of G that acts while the level stays the same."""
        return generator * (self.level[:, None] == self.level)

    def long_run(self, generator: np.ndarray) -> np.ndarray:
        """Return the mean of x over a very long time, which is the steady state if there is just one.

        It is ε(ε − G)⁻¹ applied to the start. That exists for dark and absorbing states too, and it leaves a state that
        is only passed through a tiny weight in proportion to the time spent there.
        """
        epsilon = _LONG_RUN * np.abs(generator).max(axis=(1, 2), keepdims=True)
        epsilon[epsilon == 0] = 1.0  # In a stage in which no term acts, the dot stays as it started.
        x = np.linalg.solve(epsilon * np.eye(len(self.level)) - generator, self._start[:, None])[..., 0]
        return x / (x @ self.trace)[:, None]

    def mean_over(self, generator: np.ndarray, start: np.ndarray, time: float) -> np.ndarray:
        """Return the mean of x over so much `time` from `start`. It is a corner of a larger matrix's exponential."""
        size = len(self.level)
        larger = np.zeros((len(generator), size + 1, size + 1))
        larger[:, :size, :size], larger[:, :size, size] = generator * time, start
        return exponential(larger)[:, :size, size]

    def start(self, generator: np.ndarray) -> np.ndarray:
        """Return x at the beginning of a trace."""
        return self.long_run(generator) if self.is_steady else np.tile(self._start, (len(generator), 1))

    def occupations_and_rates(
        self, generator: np.ndarray, long_run: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the long run's share of time at each level, (n, K), and its rates from level i to j, (n, K, K)."""
        by_level = long_run[:, None] * (self.level == np.arange(self.n_levels)[:, None])
        shares = np.maximum(by_level @ self.trace, 1e-300)
        flows = np.maximum(by_level @ generator.mT @ self.level_traces.T, 0) * self.joins
        return shares, flows / shares[..., None]

    def mean_dwells(self, theta: np.ndarray) -> np.ndarray:
        """Return the mean time from reaching each level to leaving it, (n, K). It is infinite for one never left."""
        generator = self.generator(theta)
        with np.errstate(divide="ignore"):
            return 1 / self.occupations_and_rates(generator, self.long_run(generator))[1].sum(axis=2)

    def survival(self, theta: np.ndarray, level: int, times: np.ndarray) -> np.ndarray:
        """Return, for one θ, the probability that a dwell at `level` outlasts each of `times`."""
        generator, own = self.generator(theta), self.slices[level]
        entry = self._entry(generator, self.long_run(generator), level)[0, :, 0]
        # Eigenvectors would not do, since a critical drive or two equal rates in a row leave too few of them.
        later = exponential(generator[0, own, own] * np.asarray(times, dtype=float)[:, None, None])
        return later @ entry @ self.trace[own] / (entry @ self.trace[own])

    def survival_in_steps(self, theta: np.ndarray, step: float, count: int) -> np.ndarray:
        """Return `survival` for each θ and level at `count` times, `step` apart from 0, with the shape (n, K, count).

        Even steps need only one exponential for each θ, since each squaring of it doubles the times that are known.
        """
        generator = self.generator(theta)
        long_run, survivals = self.long_run(generator), []
        propagators = exponential(self.within_levels(generator) * step)
        for level, own in enumerate(self.slices):
            states, propagator = self._entry(generator, long_run, level), propagators[:, own, own]
            while states.shape[2] < count:
                states = np.concatenate([states, propagator @ states], axis=2)
                propagator = propagator @ propagator
            survivals.append(self.trace[own] @ states / (self.trace[own] @ states[..., :1]))
        return np.stack(survivals, axis=1)[..., :count]

    def _entry(self, generator: np.ndarray, long_run: np.ndarray, level: int) -> np.ndarray:
        """Return the unnormalised x in which a dwell at `level` begins, with the shape (n, its coordinates, 1).

        That is the long run's flow into the level. If for some θ there is none, so that only the start lies there, all
        the level's states count alike.
        """
        own = self.slices[level]
        inflow = generator[:, own] @ (long_run * (self.level != level))[..., None]
        if (self.trace[own] @ inflow > 0).all():
            return inflow
        return np.tile(self.trace[own, None], (len(generator), 1, 1))


def exponential(matrices: np.ndarray) -> np.ndarray:
    """Return the exponential of each matrix, by scaling and squaring.

    SciPy's takes one matrix at a time, which would dominate the time of a fit.
    """
    size = matrices.shape[-1]
    out = np.array(matrices, dtype=float, order="C")
    _exponentiate(out.reshape(-1, size, size))
    return out


@kernel
def _exponentiate(matrices: np.ndarray) -> None:
    """Replace each matrix by its exponential.

    The work holds exp − 1 throughout, so that a slow rate is not rounded away beside the 1.
    """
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
        # The positive orders sum the series by Horner's rule, and each of the others squares the result.
        for order in range(_TAYLOR_TERMS, -squarings, -1):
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
    """Return one term's contribution to dρ/dt, for θ = 1."""
    c = np.outer(kets[term.target], kets[term.source])
    if term.is_jump:
        loss = c.T @ c
        return term.factor * (c @ rho @ c.T - (loss @ rho + rho @ loss) / 2)
    h = term.factor * (c + c.T) / 2
    return -1j * (h @ rho - rho @ h)
