"""Renaming and reordering a system's states and parameters changes no answer of the filter or of a network."""

from dataclasses import replace
from functools import cache

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import text_of, warning_codes

from qdot_lightning import QdotError, System, bayes_filter, estimate, simulate
from qdot_lightning.estimators.methods.matching import under_names_of
from qdot_lightning.physics.presets import SYSTEM_NAMES, load_system


def jumps(*pairs):
    return {f"rate_{a}{b}": {"from": a, "to": b} for a, b in pairs}


BUILT_IN = [each for each in map(load_system, SYSTEM_NAMES) if each.shows_levels and not each.is_experiment]
SYSTEMS = {each.name: each for each in BUILT_IN} | {
    "ring": System(states={"a": 0, "b": 1, "c": 2}, jumps=jumps("ab", "bc", "ca")),
    # Only the grid tells the states b and c apart.
    "fork": System(states={"a": 0, "b": 1, "c": 1}, jumps=jumps("ab", "ba", "ac", "ca")),
}


def disguised(system, shuffle=reversed):
    """Return the system under other names and in another order, and the new name of each parameter."""
    states = {state: f"s{number}" for number, state in enumerate(shuffle(list(system.states)))}
    names = {name: f"p{number}" for number, name in enumerate(shuffle(list(system.parameters)))}

    def term(own):
        if "couples" in own:
            return own | {"couples": [states[state] for state in shuffle(own["couples"])]}
        return {key: value if key == "factor" else states[value] for key, value in own.items()}

    def section(own):
        return {new: [term(each) for each in shuffle(own[old])] for old, new in names.items() if old in own}

    start = system.start
    other = System(
        name="mine",
        states={new: system.states[old] for old, new in states.items()},
        hamiltonian=section(system.hamiltonian),
        jumps=section(system.jumps),
        start=start if isinstance(start, str) else {states[state]: p for state, p in start.items()},
        prior={names[name]: values for name, values in system.prior.items()},
    )
    return other, names


def assert_same_answer(found, expected, other, names):
    assert (found.system, tuple(found.parameters)) == ("mine", other.parameters)
    assert found.parameters == {names[name]: each for name, each in expected.parameters.items()}
    assert found.rates == expected.rates
    assert [each.code for each in found.findings] == [each.code for each in expected.findings]


@cache
def filtered(name):
    """Return a trace, a small grid that holds its true values, and the filter's answer."""
    system = SYSTEMS[name]
    truth = {each: system.fixed.get(each, 1 + place / 2) for place, each in enumerate(system.parameters)}
    grid = {each: [value, 2 * value] for each, value in truth.items() if each not in system.fixed}
    trace = simulate(system=system, parameters=truth, duration_us=20).traces
    return trace, grid, estimate(trace, dt_s=1e-8, method="bayes", system=system, grid=grid)[0]


@pytest.mark.parametrize("name", SYSTEMS)
@settings(max_examples=3)
@given(random=st.randoms(use_true_random=True))
def test_the_filters_answer_does_not_depend_on_names_or_order(name, random):
    trace, grid, expected = filtered(name)
    other, names = disguised(SYSTEMS[name], lambda items: random.sample(items, len(items)))
    grid = {names[each]: values for each, values in grid.items()}
    [found] = estimate(trace, dt_s=1e-8, method="bayes", system=other, grid=grid)
    assert_same_answer(found, expected, other, names)


def test_the_public_filter_keeps_its_axes_in_the_users_order():
    other, names = disguised(SYSTEMS["driven"])
    bayes = bayes_filter(system=other, grid={names["gamma_down"]: [1, 2], names["gamma_up"]: [1, 2, 3]})
    assert bayes.posterior.shape == (6, 2, 3)


@pytest.mark.parametrize(("checkpoint", "name"), [("markovian", "driven"), ("universal", "telegraph")])
def test_a_pretrained_network_answers_in_the_users_names(checkpoint, name):
    other, names = disguised(SYSTEMS[name])
    options = {"source": simulate(2, system=name).traces, "dt_s": 1e-8, "checkpoint": checkpoint}
    for found, expected in zip(estimate(**options, system=other), estimate(**options), strict=True):
        assert_same_answer(found, expected, other, names)


def test_a_networks_cross_check_names_the_users_parameter():
    other, names = disguised(SYSTEMS["driven"])
    trace = simulate(duration_us=200, parameters={"omega": 6.4, "gamma_up": 4, "gamma_down": 0.4}).traces
    [found] = estimate(trace, dt_s=1e-8, checkpoint="markovian", system=other)
    assert warning_codes(found) == ["beyond_grid"]
    assert f" {names['gamma_down']}:" in text_of(found, "beyond_grid")


def test_a_network_refuses_the_same_graph_with_another_factor():
    driven = SYSTEMS["driven"]
    other = replace(driven, hamiltonian={"omega": driven.hamiltonian["omega"][0] | {"factor": 2}})
    with pytest.raises(QdotError, match="trained for the driven system"):
        estimate(simulate().traces, dt_s=1e-8, checkpoint="markovian", system=other)


def test_a_symmetric_system_keeps_its_own_names_whatever_its_prior():
    trained, other = (replace(SYSTEMS["fork"], prior={name: [1, 2]}) for name in ("rate_ab", "rate_ac"))
    assert repr(under_names_of(other, trained)) == repr(trained)


def test_a_rate_is_matched_by_the_levels_that_it_joins_and_not_by_its_name():
    swapped = replace(SYSTEMS["telegraph"], states={"empty": 1, "occupied": 0})
    assert under_names_of(swapped, SYSTEMS["telegraph"]).parameters == ("gamma_out", "gamma_in")
