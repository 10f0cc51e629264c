"""The master equation over one sample, split by what the level did within it.

Each branch gives the sample its own distribution, up to corrections of order rate · dt. With f the share of the
sample spent at the branch's `other` level:

    stay    the level never changed                      f = 0
    move    it ended at another level                    f is uniform
    visit   it came back from another level              f has the density 2(1 − f)
    detour  it ended at another level by way of a third   the three shares are uniform, but for adding up to 1

Unless they are asked for, detours count as moves.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from qdot_lightning.physics.master_equation import MasterEquation, exponential


@dataclass(frozen=True, eq=False)
class Branches:
    """Levels at the start and at the end of the sample, and the other one seen."""

    source: np.ndarray
    target: np.ndarray
    other: np.ndarray

    @property
    def levels(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.source, self.target, self.other

    @cached_property
    def same_ends(self) -> np.ndarray:
        """For each pair of branches, 1 if they lead from the same level to the same level."""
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
    """The dot from sample to sample, for n candidates with D coordinates."""

    branches: Branches
    edges: np.ndarray  # where each level's coordinates begin, and the last one's end
    trace: np.ndarray  # (D,)
    transfers: np.ndarray  # (n, branches, d, d) from the source's coordinates to the target's, padded to d
    start: np.ndarray  # (n, D)


def chain(
    equation: MasterEquation,
    theta: np.ndarray,
    blips: np.ndarray | None = None,
    start: np.ndarray | None = None,
    detours: bool = False,
) -> Chain:
    """For rates `theta` in inverse samples. The transfers add up to exp(G).

    `blips` (n,) is the chance that a stay looks like a visit. `start` replaces the system's own.
    """
    generator = equation.generator(theta)
    branches, rows, columns = _layout(equation, detours)
    both = np.zeros((2, len(generator), len(equation.level) + 1, len(equation.level) + 1))  # the last pads
    both[..., :-1, :-1] = exponential(np.stack([generator, equation.within_levels(generator)]))
    whole, staying = both[:, :, rows, columns]
    if blips is not None:
        staying *= 1 - blips[:, None, None, None]
    # What ends at a level is shared among the ways there by their rates: in one jump, or in two.
    rates = equation.level_traces @ np.abs(generator) @ equation.level_traces.T + 1e-100  # [to, from]
    source, target, other = branches.levels
    second_jumps = np.where(other == target, 1, rates[:, target, other] / 2)
    ways = rates[:, other, source] * second_jumps * ~branches.stays
    weights = (ways / (ways @ branches.same_ends + 1e-300))[..., None, None]
    transfers = np.where(branches.stays[:, None, None], staying, (whole - staying) * weights)
    start = equation.start(generator) if start is None else start
    return Chain(branches, equation.edges, equation.trace, transfers, start)


@lru_cache(maxsize=64)
def _layout(equation: MasterEquation, detours: bool) -> tuple[Branches, np.ndarray, np.ndarray]:
    """The branches that can happen, and the rows and columns of each one's block of G."""
    reaches = np.linalg.matrix_power(
        equation.joins | np.eye(equation.n_levels, dtype=bool), equation.n_levels
    )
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
