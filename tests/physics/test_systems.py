import hashlib
import json
from dataclasses import asdict
from pathlib import Path

import numpy as np
import oracles
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

from qdot_lightning import QdotError, simulate
from qdot_lightning.physics.master_equation import exponential
from qdot_lightning.physics.presets import SYSTEM_NAMES, load_system, system_from_config, system_to_config
from qdot_lightning.physics.priors import Prior
from qdot_lightning.physics.systems import EXPERIMENT_KEYS

DOT = """
states: {empty: 0, down: 1, up: 1}
hamiltonian:
  omega: {couples: [down, up]}
jumps:
  gamma_down: {from: empty, to: down}
  gamma_up: {from: up, to: empty}
"""


def ring(levels):
    names = [f"s{i}" for i in range(len(levels))]
    jumps = {"rate": [{"from": names[i - 1], "to": name} for i, name in enumerate(names)]}
    return yaml.dump({"states": dict(zip(names, levels, strict=True)), "jumps": jumps})


def load(text):
    Path("dot.yaml").write_text(text)
    return load_system("dot.yaml")


FAULTS = {
    "jumps.gamma_up.from names the unknown state 'upp'; did you mean up?": DOT.replace(
        "from: up", "from: upp"
    ),
    "jumps.gamma_up.to is missing": DOT.replace(", to: empty", ""),
    "did you mean jumps.gamma_up.from": DOT.replace("from: up", "form: up"),
    "the state lost is unreachable": DOT.replace("up: 1}", "up: 1, lost: 1}"),
    "the state up is unreachable from empty": DOT.replace("couples: [down, up]", "shifts: up"),
    "the state up is unreachable from start": DOT.replace("couples: [down, up]", "shifts: up")
    + "start: {empty: 1}",
    "hamiltonian.omega.couples must list two": DOT.replace("[down, up]", "[up]"),
    "hamiltonian.omega needs either": DOT.replace("up]", "up], shifts: up"),
    "9 levels and the limit is 8": ring(range(9)),
    "13 states and the limit is 12": ring([0, 1] * 6 + [1]),
    "from 0 up with no gap": ring([0, 2]),
    "states.up must be a whole number": DOT.replace("up: 1}", "up: one}"),
    "states must have the form": DOT.replace("{empty: 0, down: 1, up: 1}", "[empty, down, up]"),
    "jumps is missing": DOT.partition("jumps")[0],
    "jumps has no jump between two levels": DOT.replace("empty,", "up,").replace("to: empty", "to: up"),
    "did you mean hamiltonian": DOT.replace("hamiltonian", "hamiltonain"),
    "gamma_up stands twice": DOT.replace("gamma_down", "gamma_up"),
    "omega stands under both": DOT.replace("gamma_down", "omega"),
    "jumps.a.b: a parameter's name": DOT.replace("gamma_down", "a.b"),
    "add up to 0.7": DOT + "start: {up: 0.7}",
    "start must have the form": DOT + "start: stedy",
    "did you mean prior.omega": DOT + "prior: {omga: 1}",
    "prior.omega must be a finite number of MHz, or have a unit": DOT + "prior: {omega: 3 kg}",
    "prior.omega must be a finite number": DOT + "prior: {omega: [[1, 2]]}",
    "prior.gamma_up must be above 0, got 0; without it": DOT + "prior: {gamma_up: 0}",
    "Hydra would expand": DOT + "name: ${oc.env:HOME}",
    "format version 3": DOT + "format_version: 3",
}


@pytest.mark.parametrize("words", FAULTS)
def test_a_faulty_system_gets_one_line_that_names_the_file_and_the_cause(words):
    with pytest.raises(QdotError, match=r"^dot\.yaml[^\n]+$") as caught:
        load(FAULTS[words])
    assert words in str(caught.value)


def places(data, path=()):
    yield path
    for key, value in (
        data.items() if isinstance(data, dict) else enumerate(data) if isinstance(data, list) else ()
    ):
        yield from places(value, (*path, key))


ODD = [
    None,
    True,
    -1,
    0,
    1e308,
    float("nan"),
    "",
    "up",
    "1 kHz",
    [],
    [[1]],
    [None],
    ["up", "up"],
    {},
    {"up": []},
]


@pytest.mark.filterwarnings("error")
def test_no_value_anywhere_in_a_system_gives_anything_but_a_system_or_our_error():
    whole = json.dumps(asdict(load_system("detuned")) | {"start": {"up": 1}, "format_version": 1})
    refused = 0
    for *path, last in list(places(json.loads(whole)))[1:]:
        for odd in ODD:
            keys = part = json.loads(whole)
            for key in path:
                part = part[key]
            part[last] = odd
            try:
                load_system(keys)
            except QdotError:
                refused += 1
    assert refused > 800


def test_the_largest_system_simulates():
    made = simulate(system=load(ring([*range(8), 0, 3, 3, 7])), parameters={"rate": 2}, duration_us=100)
    assert set(range(8)) <= set(made.occupancy[0])


def test_states_may_be_named_by_digits_and_values_may_have_units():
    system = load("""
        states: {00: 0, 01: 1, 10: 1}
        jumps: {a: [{from: 00, to: 01}, {from: 01, to: 10}], b: {from: 10, to: 00}}
        prior: {a: [3 kHz, 40 /s, 2 1/ms, 1e-1], b: 5 rad/us}
    """)
    assert (system.name, list(system.states)) == ("dot", ["00", "01", "10"])
    assert (system.prior["a"], system.fixed) == ([4e-5, 2e-3, 3e-3, 0.1], {"b": 5})


def test_a_config_holds_all_of_a_users_system_and_never_names_a_file():
    mine = load(DOT + "name: driven")
    assert system_from_config(json.loads(json.dumps(system_to_config(mine)))).parameters == mine.parameters
    assert system_to_config(load_system("driven")) == {"name": "driven"}
    with pytest.raises(QdotError, match=r"system\.name must be one of"):
        system_from_config({"name": "dot.yaml"})


def test_the_built_in_systems_never_change():
    """Configs store them by name alone."""

    def keys(system):
        return {key: each for key, each in asdict(system).items() if each or key not in EXPERIMENT_KEYS}

    digests = {
        name: hashlib.sha256(repr(keys(load_system(name))).encode()).hexdigest()[:8] for name in SYSTEM_NAMES
    }
    assert digests == {
        "blockade": "c5f727d4",
        "charge_qubit": "218b08a9",
        "detuned": "4c8b4fc0",
        "double_dot": "1e028ca4",
        "driven": "ed93a38a",
        "driven_2pi": "3c3d77be",
        "fermi": "f8aa6027",
        "fluorescence": "0b90f70c",
        "spin_readout": "4808cc26",
        "spin_t1": "720f5273",
        "telegraph": "cb9a4e8b",
        "thermal_readout": "98c96086",
    }


def test_a_prior_has_fixed_values_and_ranges_through_zero():
    system = load_system(
        asdict(load_system("detuned")) | {"prior": {"gamma_phi": 0, "gamma_up": 2, "gamma_down": 1}}
    )
    prior = Prior.of(system, {"omega": [1, 16], "detuning": [-2, 6], "gamma_down": [1, 2]}, bins=4)
    assert (prior.shape, prior.constants) == ((4, 4, 1, 4, 1), {"gamma_phi", "gamma_up"})
    theta = prior.sample(np.full((1, 5), 0.3))
    assert theta[0] == pytest.approx([16**0.3, 0.4, 2, 2**0.3, 0])
    assert prior.classes(theta).tolist() == [[1, 1, 0, 1, 0]]
    with pytest.raises(QdotError, match="no values for omega, detuning"):
        Prior.of(system)


@pytest.mark.parametrize("seed", range(6))
def test_the_steady_state_and_the_mean_dwells_are_qutips(seed):
    keys, values = oracles.random_system(seed)
    equation, rho = load_system(keys).equation, oracles.start(keys, values)
    theta, diagonal = list(values.values()), slice(None, None, len(keys["states"]) + 1)
    assert equation.populations @ equation.start(equation.generator(theta))[0] == pytest.approx(
        rho[diagonal].real
    )
    generator = oracles.liouvillian(keys, values).full()
    expected = [
        (within * rho)[diagonal].sum() / (~within * (generator @ (within * rho)))[diagonal].sum()
        for within in oracles.projectors(keys)
    ]
    assert equation.mean_dwells(theta)[0] == pytest.approx(np.real(expected))


@given(st.floats(-6, 3), st.integers(0, 99))
def test_the_matrix_exponential_is_scipys(log_time, seed):
    keys, values = oracles.random_system(seed)
    generator = load_system(keys).equation.generator(list(values.values())) * 10**log_time
    assert exponential(generator)[0] == pytest.approx(expm(generator[0]), abs=1e-10)
