"""The fit says what a trace leaves open about a system, and where it contradicts the system."""

import re

import pytest
from fit.shared import fitted, like
from support import text_of, warning_codes


def undetermined(estimate):
    """Return the parameter that each warning `undetermined` is about, which is the first that it names."""
    texts = [each.text for each in estimate.findings if each.code == "undetermined"]
    return [re.search("|".join(estimate.parameters), text)[0] for text in texts]


@pytest.mark.finds("system_contradicted")
def test_a_tie_that_the_trace_contradicts_is_warned_of():
    both = [{"from": "empty", "to": "occupied"}, {"from": "occupied", "to": "empty"}]
    estimate = fitted(
        like("telegraph", jumps={"gamma": both}), {"gamma_in": 2, "gamma_out": 3.5}, made_by="telegraph"
    )
    assert warning_codes(estimate)[0] == "system_contradicted"


@pytest.mark.finds("undetermined")
def test_two_rates_that_show_only_as_a_sum_are_warned_of_and_their_intervals_say_so():
    keys = like("telegraph")
    keys["jumps"]["leak"] = keys["jumps"]["gamma_out"]
    estimate = fitted(keys, {"gamma_in": 2, "gamma_out": 2.5, "leak": 0.5})
    assert warning_codes(estimate) == ["undetermined"] * 2
    assert undetermined(estimate) == ["gamma_out", "leak"]
    for name in ("gamma_out", "leak"):
        assert estimate.parameters[name].low < 1e4
        assert estimate.parameters[name].high == pytest.approx(3.3e6, rel=0.15)


def test_a_parameter_with_no_effect_gets_its_whole_range():
    keys = like("telegraph", prior={"dephasing": [1, 2]})
    keys["jumps"]["dephasing"] = {"from": "occupied", "to": "occupied"}
    estimate = fitted(keys, {"gamma_in": 2, "gamma_out": 3}, 100)
    assert (warning_codes(estimate), undetermined(estimate)) == (["undetermined"], ["dephasing"])
    assert re.findall(r"\S+ MHz", text_of(estimate, "undetermined")) == ["1 MHz", "2 MHz"]


def test_two_hidden_states_that_could_swap_names_get_intervals_that_span_both():
    jumps = {"fill": [{"from": "empty", "to": state} for state in "ab"]}
    jumps |= {f"out_{state}": {"from": state, "to": "empty"} for state in "ab"}
    estimate = fitted(
        {"states": {"empty": 0, "a": 1, "b": 1}, "jumps": jumps}, {"fill": 1, "out_a": 6, "out_b": 1}
    )
    for name in ("out_a", "out_b"):
        assert estimate.parameters[name].low < 1e6 < 6e6 < estimate.parameters[name].high
        assert name in undetermined(estimate)
