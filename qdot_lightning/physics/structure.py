"""A system's structure is what is left without the names and the order that its author chose.

A system's graph is its states with their levels, and which terms of which parameter join them. Methods work on a
system in its standard order, which follows from the structure alone, so renaming or reordering changes no answer.
For the graph of a built-in system it is the built-in's own order, so a state's or a parameter's place says its role.
Two systems with the same dynamics can likewise be matched place by place.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache, lru_cache
from typing import Any

from qdot_lightning.physics.presets import SYSTEM_NAMES, load_system
from qdot_lightning.physics.systems import System

Ranks = dict[str, int]
Order = tuple[list[str], list[str]]  # It lists the names of the states, and those of the parameters.


@lru_cache(maxsize=64)
def in_standard_order(system: System) -> System:
    """Return the system under the same names, with its states, parameters and terms in the standard order.

    One with laws, stages, clicks or back-action stays as it is. No method needs to know a role in those.
    """
    if _stays_as_written(system):
        return system
    states, parameters = _standard_order(system)
    numbers = {state: number for number, state in enumerate(states)}

    def section(terms: Mapping[str, Any]) -> dict[str, Any]:
        return {
            name: sorted(terms[name], key=lambda term: (_ends(term, numbers), term["factor"]))
            for name in parameters
            if name in terms
        }

    return replace(
        system,
        states={state: system.states[state] for state in states},
        hamiltonian=section(system.hamiltonian),
        jumps=section(system.jumps),
    )


@lru_cache(maxsize=64)
def built_in_with_graph_of(system: System) -> System | None:
    """Find the built-in system, if any, that differs from this one only in names, order, factors, start or prior."""
    if _stays_as_written(system):
        return None
    return _built_in_graphs().get(_graph(system, _structural_order(system)))


def same_dynamics(one: System, other: System) -> bool:
    """Return whether two systems are one master equation, and so differ at most in names, order and prior."""
    if _stays_as_written(one) or _stays_as_written(other):
        return replace(one, name=other.name, prior={}) == replace(other, prior={})
    return _dynamics(one) == _dynamics(other)


def is_copy_of_built_in(system: System) -> bool:
    """Return whether a system is a built-in one with its prior, under any names and in any order."""

    def priors(each: System) -> list[Any]:
        return [each.prior.get(name) for name in in_standard_order(each).parameters]

    return any(same_dynamics(system, each) and priors(system) == priors(each) for each in _steady_built_ins())


def _stays_as_written(system: System) -> bool:
    return system.is_experiment or not system.shows_levels


def _standard_order(system: System) -> Order:
    order, built_in = _structural_order(system), built_in_with_graph_of(system)
    if built_in is None:
        return order
    its_states, its_parameters = _structural_order(built_in)
    return (
        [order[0][its_states.index(state)] for state in built_in.states],
        [order[1][its_parameters.index(name)] for name in built_in.parameters],
    )


@cache
def _built_in_graphs() -> dict[tuple, System]:
    """Map each graph to the first built-in system that has it, so that `driven` goes before `driven_2pi`."""
    return {_graph(each, _structural_order(each)): each for each in reversed(_steady_built_ins())}


def _steady_built_ins() -> list[System]:
    return [each for each in map(load_system, SYSTEM_NAMES) if not _stays_as_written(each)]


def _structural_order(system: System) -> Order:
    """Sort the states and the parameters by their place in the graph, and then by their factors and the start.

    What is still tied after that can be swapped by a symmetry of the master equation. The prior then chooses which
    comes first, and only where it cannot tell either does the author's order.
    """
    states = _ranks(system.states)
    parameters = _ranks({name: name in system.jumps for name in system.parameters})
    states, parameters = _refined(system, states, parameters, with_factors=False)
    start = system.start if isinstance(system.start, Mapping) else {}
    states = _ranks({state: (rank, start.get(state, 0.0)) for state, rank in states.items()})
    ranking = _refined(system, states, parameters)
    while options := [_refined(system, *each) for each in _with_first_tie_broken(*ranking)]:
        ranking = min(options, key=lambda option: _signature(system, *option))
    states, parameters = ranking
    return sorted(states, key=states.__getitem__), sorted(parameters, key=parameters.__getitem__)


def _refined(
    system: System, states: Ranks, parameters: Ranks, with_factors: bool = True
) -> tuple[Ranks, Ranks]:
    """Split ties by the ranks of the neighbours until nothing changes, which is known as colour refinement."""
    while True:
        terms_of: dict[str, list] = {name: [] for name in parameters}
        terms_at: dict[str, list] = {state: [] for state in states}
        for name, terms in _terms(system).items():
            for term in terms:
                look = (_ends(term, states), term["factor"] * with_factors)
                terms_of[name].append(look)
                for state in _states_of(term):
                    terms_at[state].append((parameters[name], look, state == term.get("from")))
        finer = (
            _ranks({state: (rank, sorted(terms_at[state])) for state, rank in states.items()}),
            _ranks({name: (rank, sorted(terms_of[name])) for name, rank in parameters.items()}),
        )
        if finer == (states, parameters):
            return finer
        states, parameters = finer


def _ranks(keys: Mapping[str, Any]) -> Ranks:
    """Each name's rank is the number of smaller keys, so equal keys share a rank."""
    ascending = sorted(keys.values())
    return {name: ascending.index(key) for name, key in keys.items()}


def _with_first_tie_broken(states: Ranks, parameters: Ranks) -> list[tuple[Ranks, Ranks]]:
    """List each way to put one member of the first tie ahead of the others. Ties between states come first."""

    def ways(ranks: Ranks) -> list[Ranks]:
        values = list(ranks.values())
        tied = min((rank for rank in values if values.count(rank) > 1), default=None)
        members = [name for name in ranks if ranks[name] == tied]
        return [_ranks({name: (rank, name != first) for name, rank in ranks.items()}) for first in members]

    return [(each, parameters) for each in ways(states)] or [(states, each) for each in ways(parameters)]


def _signature(system: System, states: Ranks, parameters: Ranks) -> tuple[list, list]:
    """Describe the terms by the ranks alone, and then the prior, so that a choice between rankings needs no names."""
    terms = {
        name: sorted((_ends(term, states), term["factor"]) for term in own)
        for name, own in _terms(system).items()
    }
    return (
        sorted((rank, terms[name]) for name, rank in parameters.items()),
        sorted((rank, system.prior.get(name, [])) for name, rank in parameters.items()),
    )


def _terms(system: System) -> dict[str, Any]:
    return {**system.hamiltonian, **system.jumps}


def _states_of(term: Mapping[str, Any]) -> Sequence[str]:
    if "from" in term:
        return term["from"], term["to"]
    return term.get("couples") or [term["shifts"]]


def _ends(term: Mapping[str, Any], numbers: Ranks) -> tuple[int, ...]:
    """Return the numbers of a term's states. A coupling has no direction, so its two are sorted."""
    ends = [numbers[state] for state in _states_of(term)]
    return tuple(sorted(ends) if "couples" in term else ends)


def _graph(system: System, order: Order) -> tuple:
    """List the levels and the terms, with each state called by its place in `order`."""
    states, parameters = order
    numbers, terms = {state: number for number, state in enumerate(states)}, _terms(system)
    return (
        tuple(system.states[state] for state in states),
        tuple(
            (name in system.jumps, *sorted(_ends(term, numbers) for term in terms[name]))
            for name in parameters
        ),
    )


@lru_cache(maxsize=64)
def _dynamics(system: System) -> tuple:
    """List the graph, the factors and the start of a system, in its standard order and with no names."""
    system = in_standard_order(system)
    factors = [[term["factor"] for term in terms] for terms in _terms(system).values()]
    start: Any = system.start
    if not isinstance(start, str):
        start = [start.get(state, 0.0) for state in system.states]
    return _graph(system, (list(system.states), list(system.parameters))), factors, start
