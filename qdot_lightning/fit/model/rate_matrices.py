"""The fit makes some systems itself, and asks some questions of any system.

A *rate matrix* has one state for each level. A *scheme* adds hidden states to one in which all levels are joined. Many
arrangements of hidden states give the same dwell times, and no trace can tell them apart. In a scheme, a level is
entered and left through its gateway, state a, and has up to two traps, b and c, that are reached only from there.
"""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from qdot_lightning.findings import NUMBERS
from qdot_lightning.fit.model.coordinates import Scale
from qdot_lightning.physics.levels import reachable
from qdot_lightning.physics.presets import load_system
from qdot_lightning.physics.systems import System

STATE_LETTERS = "abc"
SLOWEST = 1e-9  # No rate is slower than this, in jumps a block.
_FASTEST_SEEN = 3.0  # A level is left at no more than this rate, in jumps a block.
_FASTEST_HIDDEN = 50.0  # A state that shares its level with others may be left this fast.


def all_joined(n_levels: int) -> np.ndarray:
    """Return the `joins` of a dot that can jump from any level to any other."""
    return ~np.eye(n_levels, dtype=bool)


def rate_matrix(joins: np.ndarray) -> System:
    """Return the system with one state for each level, and a rate from level i to j wherever `joins[i, j]` is True."""
    return _rate_matrix(len(joins), tuple(map(tuple, np.argwhere(joins).tolist())))


@lru_cache(maxsize=32)
def _rate_matrix(n_levels: int, pairs: tuple[tuple[int, int], ...]) -> System:
    if n_levels == 2:
        return load_system("telegraph")
    joins = np.zeros((n_levels, n_levels), dtype=bool)
    joins[tuple(np.transpose(pairs))] = True
    return System(
        name=f"{NUMBERS[n_levels]}_levels",
        states={str(level): level for level in range(n_levels)},
        jumps={f"rate_{i}_{j}": {"from": i, "to": j} for i, j in pairs},
        start="steady" if reachable(joins).all() else "free",
    )


@lru_cache(maxsize=64)
def scheme(counts: tuple[int, ...]) -> System:
    """Return the scheme with so many states at each level. Its rates between levels come first, as in a rate matrix."""
    plain = rate_matrix(all_joined(len(counts)))
    if max(counts) == 1:
        return plain
    names = [[f"{level}{letter * (n > 1)}" for letter in STATE_LETTERS[:n]] for level, n in enumerate(counts)]
    pairs = [(names[i][0], names[j][0]) for i, j in np.argwhere(all_joined(len(counts)))]
    for gateway, *traps in names:
        pairs += [pair for trap in traps for pair in ((gateway, trap), (trap, gateway))]
    return System(
        name=plain.name,
        states={name: level for level, own in enumerate(names) for name in own},
        jumps={f"rate_{a}_{b}": {"from": a, "to": b} for a, b in pairs},
    )


def state_counts(system: System) -> tuple[int, ...]:
    """Count the states at each level."""
    return tuple(np.bincount(list(system.states.values())).tolist())


def has_hidden_states(system: System) -> bool:
    """Return whether any two states share a level."""
    return len(system.states) > system.n_levels


def is_scheme(system: System) -> bool:
    """Return whether `system` is one that `scheme` makes, names and all."""
    counts = state_counts(system)
    return max(counts) <= len(STATE_LETTERS) and system == scheme(counts)


def terms_of(system: System, name: str) -> list[dict[str, Any]]:
    """Return the terms of the parameter `name`, whether they belong to the Hamiltonian or are jumps."""
    return system.hamiltonian.get(name) or system.jumps[name]


def ends_of(system: System, term: Mapping[str, Any]) -> tuple[int, int]:
    """Return the level at which a term acts, and the level to which it leads. Only a jump may change the level."""
    source = system.states[term.get("from") or term.get("shifts") or term["couples"][0]]
    return source, system.states[term["to"]] if "to" in term else source


def levels_of(system: System, name: str) -> list[int]:
    """Return the level at which each term of the parameter `name` acts."""
    return [ends_of(system, term)[0] for term in terms_of(system, name)]


def exit_rates(system: System, generator: np.ndarray) -> np.ndarray:
    """Return the rate at which each state is left for another level, under one `generator` of the master equation."""
    equation = system.equation
    return equation.populations @ (equation.trace @ (generator - equation.within_levels(generator)))


def leaves_lone_states(system: System, name: str) -> bool:
    """Return whether the parameter `name` is a rate of leaving states that each have a level to themselves."""
    terms, levels = system.jumps.get(name), list(system.states.values())
    return terms is not None and all(levels.count(system.states[term["from"]]) == 1 for term in terms)


def is_only_way(system: System, name: str) -> bool:
    """Return whether the parameter `name` is the only rate from one level to another, so the trace counts its jumps."""

    def ways(parameter: str) -> set[tuple[int, int]]:
        return {ends_of(system, term) for term in system.jumps.get(parameter, ())}

    own = ways(name)
    if not own or any(source == target for source, target in own) or system.hamiltonian:
        return False
    return not any(own & ways(other) for other in system.jumps if other != name)


def resolvable_scale(system: System, name: str) -> Scale:
    """Return the range of the parameter `name`, in 1/block, within which blocks can tell its values apart."""
    if name in system.hamiltonian:
        return Scale(SLOWEST, np.pi)
    return Scale(SLOWEST, _FASTEST_SEEN if leaves_lone_states(system, name) else _FASTEST_HIDDEN)
