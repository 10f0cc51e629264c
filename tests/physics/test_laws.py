"""A formula is arithmetic and nothing else, and each fault in one gets a single line."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from qdot_lightning import QdotError
from qdot_lightning.physics.presets import load_system, system_from_config, system_to_config
from qdot_lightning.physics.unit_algebra import conversion, in_unit

FERMI = load_system("fermi")


def with_law(text):
    return replace(FERMI, laws={**FERMI.laws, "gamma_out": text})


def test_the_fermi_law_obeys_detailed_balance_even_far_out_in_its_wings():
    gates = np.array([-0.6, -1e-3, 0.0, 2e-3, 0.6])
    given = {"gamma": 5.0, "degeneracy": 2.0, "centre": 0.0, "width": 1e-3, "gate": gates}
    rates = FERMI.formulas.theta_per_s(given)
    assert np.log(rates[:, 0] / rates[:, 1]) == pytest.approx(np.log(2) + gates / 1e-3)
    assert rates @ [1 / 2, 1] == pytest.approx(5.0)


def test_a_formula_has_the_precedence_of_arithmetic():
    law = with_law("gamma * (-2**2 + 3 * 4 / 2**-1 + min(degeneracy, pi) + sqrt(abs(gate / width)))")
    given = {"gamma": 1.0, "degeneracy": 7.0, "centre": 0.0, "width": 1.0, "gate": -9.0}
    assert law.formulas.value("gamma_out", given) == pytest.approx(-4 + 24 + np.pi + 3)


FAULTS = {
    "did you mean width": "gamma * fermi(gate / widht)",
    "did you mean fermi": "gamma * fermy(gate / width)",
    "clash of units": "gamma * fermi(gate)",
    "must be in 1/s": "gamma * width",
    "too large": "gamma" + " + gamma" * 100,
    "is too large": "gamma * " + "(" * 300 + "1" + ")" * 300,
    "not a formula": "gamma * (1 +",
    "depends on itself": "gamma_out + gamma",
    "takes one argument": "gamma * exp(1, 2)",
    "unknown function open": "open('ran', 'w')",
    "only numbers, names": "__import__('pathlib').Path('ran').touch()",
    "a formula has only": "[gamma for gamma in (1, 2)]",
}


@pytest.mark.parametrize("words", FAULTS)
def test_a_faulty_formula_gets_one_line_and_is_never_run(words):
    with pytest.raises(QdotError, match=words) as caught:
        with_law(FAULTS[words])
    assert str(caught.value).startswith("laws.gamma_out")
    assert len(str(caught.value).splitlines()) == 1
    assert not Path("ran").exists()


def test_a_tower_of_powers_overflows_at_once():
    given = {"gamma": 1.0, "degeneracy": 1.0, "centre": 0.0, "width": 1.0, "gate": 0.0}
    assert with_law("gamma * 9**9**9**9").formulas.value("gamma_out", given) == np.inf


def test_millivolts_beside_volts_are_refused():
    with pytest.raises(QdotError, match="clash of units"):
        replace(FERMI, conditions={"gate": "mV", "lever_arm": "eV/V"})


@pytest.mark.parametrize(
    ("given", "wanted", "factor"),
    [("mV", "V", 1e-3), ("meV/mV", "eV/V", 1), ("kHz", "1/us", 1e-3), ("1/mT^2", "1/T^2", 1e6)],
)
def test_units_convert(given, wanted, factor):
    assert conversion("x", given, wanted) == pytest.approx(factor)


def test_a_list_in_which_only_the_last_value_has_a_unit_is_refused():
    assert in_unit("x", ["0", "2 mV", 0.5], "V") == [0, 2e-3, 0.5]
    with pytest.raises(QdotError, match="give each its own"):
        in_unit("x", ["1", "2 mV"], "V")


@pytest.mark.parametrize("name", ["fermi", "spin_t1"])
def test_an_experiment_survives_a_config(name):
    mine = replace(load_system(name), name="mine")
    assert system_from_config(system_to_config(mine)) == mine


@pytest.mark.parametrize(
    ("words", "keys"),
    [
        ("must be a time with its unit", {"stages": {"unload": 100, "load": "wait", "read": "1 ms"}}),
        ("which is no time", {"conditions": {"unload_time": "s", "wait": "V", "read_time": "s"}}),
        ("during must be one of", {"stages": {"unload": "1 ms", "load": "wait", "reed": "1 ms"}}),
        ("during needs stages", {"stages": {}}),
    ],
)
def test_faulty_stages_are_refused(words, keys):
    with pytest.raises(QdotError, match=words):
        replace(load_system("spin_t1"), **keys)
