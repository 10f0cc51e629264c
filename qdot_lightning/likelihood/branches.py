"""This module splits the master equation's propagator over one sample by what the level did within the sample.

Each case is called a branch, and gives the sample its own distribution, up to corrections of order rate · dt. Here f is
the share of the sample that the dot spent at the branch's `other` level:

    stay    The level never changed.                        f is 0.
    move    It ended at another level.                      f is uniform.
    visit   It came back from another level.                f has the density 2(1 − f).
    detour  It ended at another level by way of a third.    The three shares are uniform, and add up to 1.

Detours count as moves unless the caller asks for them.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from qdot_lightning.physics.levels import reachable
from qdot_lightning.physics.master_equation import MasterEquation, exponential
from qdot_lightning.physics.stages import stage_entries


@dataclass(frozen=True, eq=False)
class Branches:
    """`Branches` lists the branches that can happen, in three arrays of levels with the shape (branches,).

    `source` is the level at the start of the sample, and `target` the level at its end. `other` is the level to which
    the dot first jumps, or the source for a stay. The branches of one source stand together, with the stay first.
    """

    source: np.ndarray
    target: np.ndarray
    other: np.ndarray

    @property
    def levels(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.source, self.target, self.other

    @cached_property
    def same_ends(self) -> np.ndarray:
        """Return a matrix (branches, branches) that is 1 where two branches share their source and their target."""
        return ((self.source[:, None] == self.source) & (self.target[:, None] == self.target)).astype(float)

    @cached_property
    def stays(self) -> np.ndarray:
        return self.other == self.source

    @cached_property
    def moves(self) -> np.ndarray:
        return self.target != self.source

    @cached_property
    def visits(self) -> np.ndarray:
        return ~self.stays & ~self.moves

    @cached_property
    def detours(self) -> np.ndarray:
        return self.moves & (self.other != self.target)


class Chain(NamedTuple):
    """A `Chain` carries the dot's D coordinates x from one sample to the next, for n candidates.

    Attributes:
        branches: These are the things that the level can do within a sample.
        edges: The coordinates of level k are `x[edges[k] : edges[k + 1]]`.
        trace: `trace @ x` is the total probability. The shape is (D,).
        transfers: Each matrix takes the coordinates of a branch's source level to those of its target level. The
            shape is (n, branches, d, d), padded with zeros to the size d of the largest level.
        start: This is x before the first sample, with the shape (n, D).

    If the samples choose among several sets of matrices, the sets follow each other along the second axis of
    `transfers` and of `start`.
    """

    branches: Branches
    edges: np.ndarray
    trace: np.ndarray
    transfers: np.ndarray
    start: np.ndarray

    @classmethod
    def of_matrices(cls, matrices: np.ndarray, trace: np.ndarray, start: np.ndarray) -> "Chain":
        """Return the chain whose transfers are these `matrices`, (n, count, D, D), which act on all of x at once."""
        nowhere = np.zeros(matrices.shape[1], dtype=int)
        return cls(Branches(nowhere, nowhere, nowhere), np.array([0, len(trace)]), trace, matrices, start)

    def in_sets_of(self, n_sets: int) -> "Chain":
        """Take each run of `n_sets` candidates for the sets of one candidate."""
        n = len(self.transfers) // n_sets
        return self._replace(
            transfers=self.transfers.reshape(n, -1, *self.transfers.shape[2:]),
            start=self.start.reshape(n, -1),
        )


def chain(
    equation: MasterEquation,
    theta: np.ndarray,
    blips: np.ndarray | None = None,
    start: np.ndarray | None = None,
    detours: bool = False,
) -> Chain:
    """Build the `Chain` for the candidates `theta`, (n, parameters), whose rates are in inverse samples.

    The transfers of all branches add up to exp(G). `blips`, (n,), is the probability that a stay looks like a visit.
    `start`, (n, D), replaces the system's own start.
    """
    return chain_of(equation, equation.generator(theta), blips, start, detours)


def staged_chain(equation: MasterEquation, theta: np.ndarray, durations: np.ndarray) -> Chain:
    """Build the `Chain` with a set of matrices for each stage. `durations` has the length of each, in samples."""
    generators = equation.stage_generators(theta)
    entries = stage_entries(equation, generators, np.broadcast_to(durations, generators.shape[:2]))
    flat = generators.reshape(-1, *generators.shape[2:])
    return chain_of(equation, flat, start=entries.reshape(len(flat), -1)).in_sets_of(len(durations))


def chain_of(
    equation: MasterEquation,
    generator: np.ndarray,
    blips: np.ndarray | None = None,
    start: np.ndarray | None = None,
    detours: bool = False,
) -> Chain:
    """Build the `Chain` as `chain` does, from each candidate's `generator`, (n, D, D)."""
    branches, rows, columns = _layout(equation, detours)
    # The extra last row and column stay zero, and `_layout` points to them to pad the smaller levels.
    propagators = np.zeros((2, len(generator), len(equation.level) + 1, len(equation.level) + 1))
    propagators[..., :-1, :-1] = exponential(np.stack([generator, equation.within_levels(generator)]))
    whole, staying = propagators[:, :, rows, columns]
    if blips is not None:
        staying *= 1 - blips[:, None, None, None]
    # The probability that has jumped is shared among the branches with the same two ends, in proportion to the rate of
    # their one jump or the product of the rates of their two. `rates` is indexed [candidate, to, from].
    rates = equation.level_traces @ np.abs(generator) @ equation.level_traces.T + 1e-100
    source, target, other = branches.levels
    second_jumps = np.where(other == target, 1, rates[:, target, other] / 2)
    branch_rates = rates[:, other, source] * second_jumps * ~branches.stays
    weights = (branch_rates / (branch_rates @ branches.same_ends + 1e-300))[..., None, None]
    transfers = np.where(branches.stays[:, None, None], staying, (whole - staying) * weights)
    start = equation.start(generator) if start is None else start
    return Chain(branches, equation.edges, equation.trace, transfers, start)


@lru_cache(maxsize=64)
def _layout(equation: MasterEquation, detours: bool) -> tuple[Branches, np.ndarray, np.ndarray]:
    """Return the branches that can happen, and the rows and the columns of each one's block of G, padded with −1."""
    reaches = reachable(equation.joins)
    found = []
    for i in range(equation.n_levels):
        found.append((i, i, i))
        found += [(i, i, j) for j in np.flatnonzero(equation.joins[i]).tolist()]
        found += [(i, j, j) for j in np.flatnonzero(reaches[i]).tolist() if j != i]
        if detours:
            through = np.argwhere(equation.joins[i, :, None] & equation.joins).tolist()
            found += [(i, j, k) for k, j in through if j != i]
    branches = Branches(*np.array(found).T.copy())
    places = equation.edges[:-1, None] + np.arange(np.diff(equation.edges).max())
    places = np.where(places < equation.edges[1:, None], places, -1)
    return branches, places[branches.target, :, None], places[branches.source, None, :]
