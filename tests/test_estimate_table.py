from dataclasses import replace

import pytest

from qdot_lightning import Estimate, Parameter, System
from qdot_lightning.findings import Finding
from qdot_lightning.fit.model.rate_matrices import all_joined, rate_matrix, scheme
from qdot_lightning.physics.presets import load_system

RATE = Parameter(2.0, 1.0, 3.0)
UP, DOWN = {"from": "a", "to": "b"}, {"from": "b", "to": "a"}
COPY = System(name="mine", states={"b": 1, "a": 0}, jumps={"leave": DOWN, "enter": UP})
NAMESAKE = System(name="telegraph", states={"a": 0, "b": 1}, jumps={"gamma": [UP, DOWN | {"factor": 2}]})
TWO_SPINS = System(
    name="spins",
    states={"a": 0, "b": 1, "c": 1},
    jumps={"enter": [UP, UP | {"to": "c"}], "leave": [DOWN, DOWN | {"from": "c"}]},
)
OVERALL = ["gamma_in", "gamma_out"]


@pytest.mark.parametrize(
    ("system", "names", "shown"),
    [
        (load_system("telegraph"), None, []),
        (COPY, None, []),
        (NAMESAKE, None, ["1 to 0"]),
        (TWO_SPINS, None, ["0 to 1"]),
        (load_system("driven"), None, ["1 to 0"]),
        (None, OVERALL, []),
        (scheme((1, 2)), [*OVERALL, "rate_1a_1b", "rate_1b_1a"], []),
        (rate_matrix(all_joined(3)), None, []),
        (rate_matrix(all_joined(3)), OVERALL, ["0 to 1", "0 to 2", "1 to 0", "1 to 2", "2 to 0", "2 to 1"]),
    ],
)
def test_a_rate_between_levels_is_shown_unless_it_is_a_parameter(system, names, shown):
    levels = range(system.n_levels if system else 2)
    rates = [[None if i == j else RATE for j in levels] for i in levels]
    parameters = dict.fromkeys(names or system.parameters, RATE)
    lines = str(Estimate("fit", "any", 100, 1e-8, parameters, rates=rates, _system=system)).splitlines()
    assert [line[8:14] for line in lines if line.startswith("  level ")] == shown


def test_a_rate_of_a_scheme_that_is_just_gamma_in_gets_no_row_and_no_correlation():
    system, rates = scheme((1, 2)), [[None, RATE], [RATE, None]]
    parameters = dict.fromkeys([*OVERALL, *system.parameters], RATE)
    correlations = {"gamma_in": {"rate_0_1a": 1.0}, "rate_1a_0": {"rate_1a_1b": 0.9}}
    text = str(
        Estimate("fit", "any", 9, 1.0, parameters, rates=rates, correlations=correlations, _system=system)
    )
    assert "rate_0_1a" not in text and text.count("rate_1a_0") == 2


@pytest.mark.parametrize(
    ("levels", "unit", "text"),
    [
        ([5.0012345, 4.0], None, "5.001, 4"),
        ([1.5e-9, -2e-10], "A", "1.5 nA, -200 pA"),
        ([1500.0, 200.0], "mV", "1500 mV, 200 mV"),
        ([1 + 3.21e-9, 1.0], "A", "1.00000000321 A, 1 A"),
        ([12_345.0, 1000.0], None, "12340, 1000"),
        ([0.0, 0.0], None, "0, 0"),
    ],
)
def test_levels_carry_their_unit_and_enough_digits_to_differ(levels, unit, text):
    estimate = replace(Estimate("fit", "any", 100, 1e-8, {}), levels=levels, level_unit=unit)
    assert str(estimate).splitlines()[1] == f"  levels     {text}"


def test_a_warning_ends_in_its_code_unless_an_old_pickle_has_none():
    estimate = Estimate("fit", "any", 9, 1.0, {}).with_findings([Finding.of("few_events", "too few")])
    assert str(estimate).endswith("  warning: too few [few_events]")
    assert "too few [few_events]" in estimate._repr_html_() and estimate.warnings == ["too few"]
    del vars(estimate)["findings"]
    assert str(estimate).endswith("  warning: too few")


@pytest.mark.parametrize(
    ("parameter", "text"),
    [
        (Parameter(4003.0, 4000.0, 4003.0, [4e3, 5e3], [0.997, 0.003]), "4 kHz 95%: only 4 kHz on the grid"),
        (Parameter(4e3, 4e3, 4e3, [4e3], [1.0]), "4 kHz fixed"),
        (Parameter(4e3, 4e3, 4e3), "4 kHz fixed"),
        (Parameter(-0.41203, -0.41206, -0.412, unit="V"), "-412.03 mV 95%: -412.06 mV to -412 mV"),
    ],
)
def test_the_ends_of_an_interval_never_look_alike(parameter, text):
    assert str(Estimate("fit", "any", 9, 1.0, {"a": parameter})).splitlines()[1].split()[1:] == text.split()


@pytest.mark.parametrize(
    ("system", "codes", "is_shown"),
    [
        ("spin_readout", [], True),
        ("spin_readout", ["start"], False),
        ("fermi", [], False),
        ("spin_t1", [], False),
    ],
)
def test_the_start_is_given_once_and_not_as_a_mean_over_conditions(system, codes, is_shown):
    traces = [{"start": {"empty": 0.2}}, {"start": {"empty": 0.4}}]
    estimate = Estimate("fit", system, 9, 1.0, {}, traces=traces, _system=load_system(system))
    text = str(estimate.with_findings(Finding.of(code, "they begin") for code in codes))
    assert ("empty 30.0%" in text) == is_shown
