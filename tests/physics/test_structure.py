from dataclasses import asdict, replace
from itertools import permutations

import numpy as np
import pytest
from hypothesis import given, reject, settings
from hypothesis import strategies as st
from renaming import renamed

from qdot_lightning import QdotError, System
from qdot_lightning.physics.presets import SYSTEM_NAMES, load_system
from qdot_lightning.physics.structure import (
    built_in_with_graph_of,
    in_standard_order,
    is_copy_of_built_in,
    same_dynamics,
)

# Few distinct values, and mostly the same one, make the ties that are hard to break.
FACTORS = st.sampled_from([1, 1, 1, 2])
VALUES = st.sampled_from([[1], [1, 2], [2, 3]])


def starts(states):
    shared_equally = st.lists(st.sampled_from(states), min_size=1, unique=True).map(
        lambda some: dict.fromkeys(some, 1 / len(some))
    )
    return st.sampled_from(["steady", "free"]) | shared_equally


@st.composite
def small_systems(draw):
    """Draw up to five states on a ring or a star of jumps, which keeps all reachable, and add a few terms."""
    levels = [0, 1, *draw(st.lists(st.integers(0, 1), max_size=2)), *draw(st.sampled_from([[], [1], [2]]))]
    states = {f"s{i}": level for i, level in enumerate(levels)}
    names = list(states)
    state = st.sampled_from(names)
    ring = [(names[i - 1], name) for i, name in enumerate(names)]
    star = [pair for name in names[1:] for pair in ((names[0], name), (name, names[0]))]
    pairs = draw(st.sampled_from([ring, star])) + draw(st.lists(st.tuples(state, state), max_size=2))
    energies = [{"shifts": name} for name in names]
    energies += [{"couples": [a, b]} for a, b in permutations(names, 2) if states[a] == states[b]]

    def section(prefix, terms):
        tied, count = {}, draw(st.sampled_from([1, 2, 20]))
        for term in terms:
            name = f"{prefix}{draw(st.integers(1, count))}"
            tied.setdefault(name, []).append(term | {"factor": draw(FACTORS)})
        return tied

    hamiltonian = section("energy", draw(st.lists(st.sampled_from(energies), max_size=3)))
    jumps = section("rate", [{"from": a, "to": b} for a, b in pairs])
    prior = draw(st.dictionaries(st.sampled_from([*hamiltonian, *jumps]), VALUES))
    return System(states=states, hamiltonian=hamiltonian, jumps=jumps, start=draw(starts(names)), prior=prior)


STEADY = [
    each.name for each in map(load_system, SYSTEM_NAMES) if each.shows_levels and not each.is_experiment
]
SYSTEMS = small_systems() | st.sampled_from(STEADY).map(load_system)


@st.composite
def slightly_changed(draw, system):
    """Change one thing. By symmetry or by chance, the dynamics may stay the same."""
    keys, state = asdict(system), st.sampled_from(list(system.states))
    name = draw(st.sampled_from(system.parameters))
    section = keys["jumps" if name in system.jumps else "hamiltonian"]
    term = draw(st.sampled_from(section[name]))
    change = draw(st.sampled_from(["factor", "state", "tie", "start", "level"]))
    if change == "factor":
        term["factor"] = 3 - term["factor"]
    elif change == "state" and "couples" in term:
        term["couples"][0] = draw(state)
    elif change == "state":
        term[draw(st.sampled_from([key for key in term if key != "factor"]))] = draw(state)
    elif change == "tie":
        section[name].remove(term)
        section.setdefault(draw(st.sampled_from([*section, "untied"])), []).append(term)
    elif change == "start":
        keys["start"] = draw(starts(list(system.states)))
    else:
        keys["states"][draw(state)] = draw(st.integers(0, 2))
    try:
        return System(**keys)
    except QdotError:
        reject()


def described(system, order):
    """Describe the dynamics with each state called by its place in `order`, and the parameters by no name."""

    def plain(term):
        if "couples" in term:
            return "couples", sorted(map(order.index, term["couples"])), term["factor"]
        if "shifts" in term:
            return "shifts", [order.index(term["shifts"])], term["factor"]
        return "jumps", [order.index(term["from"]), order.index(term["to"])], term["factor"]

    terms = sorted(sorted(map(plain, tied)) for tied in (system.hamiltonian | system.jumps).values())
    start = system.start if isinstance(system.start, str) else [system.start.get(s, 0) for s in order]
    return [system.states[state] for state in order], terms, start


def same_by_trying_all_orders(one, other):
    wanted = described(one, list(one.states))
    return any(described(other, order) == wanted for order in permutations(other.states))


def generators(system):
    """Return the generator of each parameter alone."""
    return system.equation.generator(np.eye(len(system.parameters)))


@settings(max_examples=60)
@given(SYSTEMS, st.data())
def test_names_and_order_change_nothing_in_the_standard_order(system, data):
    one, other = in_standard_order(system), in_standard_order(data.draw(renamed(system)).system)
    np.testing.assert_array_equal(generators(one), generators(other))
    assert described(one, list(one.states)) == described(other, list(other.states))
    assert [one.prior.get(p) for p in one.parameters] == [other.prior.get(p) for p in other.parameters]
    assert one == replace(system, hamiltonian=one.hamiltonian, jumps=one.jumps)
    assert described(one, list(system.states)) == described(system, list(system.states))


@settings(max_examples=60)
@given(SYSTEMS, st.data())
def test_same_dynamics_agrees_with_trying_all_orders(system, data):
    copy = data.draw(renamed(system)).system
    assert same_by_trying_all_orders(system, copy)
    assert same_dynamics(system, copy)
    changed = data.draw(slightly_changed(copy))
    assert same_dynamics(system, changed) == same_by_trying_all_orders(system, changed)


@pytest.mark.parametrize("name", STEADY)
@settings(max_examples=5)
@given(st.data())
def test_a_copy_of_a_built_in_system_is_recognised_and_takes_its_order(name, data):
    built_in = load_system(name)
    copy, states, parameters = data.draw(renamed(built_in))
    assert built_in_with_graph_of(copy) == load_system(name.removesuffix("_2pi"))
    assert is_copy_of_built_in(copy)
    assert not is_copy_of_built_in(replace(copy, prior={copy.parameters[0]: 123}))
    ordered = in_standard_order(copy)
    assert list(ordered.states) == [states[state] for state in built_in.states]
    assert list(ordered.parameters) == [parameters[parameter] for parameter in built_in.parameters]
    np.testing.assert_array_equal(generators(ordered), generators(built_in))


def test_the_prior_is_no_part_of_the_dynamics():
    jumps = {f"in_{s}": {"from": "empty", "to": s} for s in "ab"}
    jumps |= {f"out_{s}": {"from": s, "to": "empty"} for s in "ab"}
    system = System(states={"empty": 0, "a": 1, "b": 1}, jumps=jumps)
    for fixed in ("out_a", "out_b"):
        assert same_dynamics(system, replace(system, prior={"in_a": 1, fixed: 1}))


def test_states_that_look_alike_from_nearby_are_told_apart_in_any_order():
    def leaving(*states):
        return [{"from": state, "to": "e"} for state in states]

    jumps = {"all": [{"from": "e", "to": state} for state in "abc"]}
    jumps |= {"p": leaving(*"ac"), "q": leaving(*"ac"), "r": leaving(*"bb")}
    one, *others = (
        System(states={"e": 0} | dict.fromkeys(order, 1), jumps=jumps) for order in permutations("abc")
    )
    assert all(same_dynamics(one, other) for other in others)
