"""`plan` gives the errors that counting would, and says what no length can determine."""

import json

import numpy as np
import pytest

from qdot_lightning import plan

CLEAN = {"shot_noise": False, "amplifier_noise_na": 0.05}


def errors(found):
    return {name: each["relative_error"] for name, each in found["parameters"].items()}


@pytest.mark.parametrize(("rate_in", "rate_out"), [(1, 1), (0.0005, 0.003)])
def test_a_clean_telegraph_has_the_error_of_counting_its_cycles(rate_in, rate_out):
    found = plan(
        system="telegraph", detector=CLEAN, at={"gamma_in": rate_in, "gamma_out": rate_out}, duration_s=0.5
    )
    cycles = 0.5e6 / (1 / rate_in + 1 / rate_out)
    assert list(errors(found).values()) == pytest.approx([cycles**-0.5] * 2, rel=0.05)
    assert found["warnings"] == []


def test_the_command_gives_the_duration_for_a_precision(qdot):
    arguments = ("plan", "--system", "telegraph", "--at", "gamma_in=1kHz,gamma_out=3kHz", "--precision", "5%")
    status, stdout, _ = qdot(*arguments, "--json")
    assert (status, max(errors(json.loads(stdout)).values())) == (0, pytest.approx(0.05))
    assert json.loads(stdout)["duration_s"] == pytest.approx(400 * (1e-3 + 1e-3 / 3), rel=0.1)
    assert "(5.0%)" in qdot(*arguments)[1]


def test_noise_lengthens_the_measurement():
    options = {"system": "telegraph", "at": {"gamma_in": 1, "gamma_out": 1}, "precision": 0.05}
    noisy = plan(**options, detector=CLEAN | {"amplifier_noise_na": 3.0})
    assert noisy["duration_s"] > 4 * plan(**options, detector=CLEAN)["duration_s"]


def test_no_length_tells_relaxation_from_a_spin_that_began_down():
    found = plan(
        system="spin_readout",
        at={"gamma_out": 3, "gamma_in": 2, "relaxation": 0.1},
        shot_s=8e-6,
        duration_s=8e-3,
    )
    # A third of the shots begin empty, and a third begin up.
    expected = (1000 / 3 * (1 + 3 / 3.1)) ** -0.5
    assert errors(found) == {
        "gamma_out": None,
        "gamma_in": pytest.approx(expected, rel=0.1),
        "relaxation": None,
    }
    assert "no length determines gamma_out, relaxation" in found["warnings"][0]


def test_a_sweep_has_the_errors_of_counting_under_its_law():
    gates, at = np.linspace(-2, 2, 5), {"gamma": 1, "degeneracy": 1, "centre": 0, "width": 1}
    found = plan(
        system="fermi", detector=CLEAN, at=at, conditions={"gate": gates, "lever_arm": 0.1}, duration_s=1e-3
    )
    filled = 1 / (1 + np.exp(-gates))
    cycles, one = 200 * filled * (1 - filled), np.ones(5)
    slopes = [[one, one, filled - 1, (filled - 1) * gates], [one, 0 * one, filled, filled * gates]]
    expected = np.sqrt(np.diag(np.linalg.inv(np.einsum("rig,rjg,g->ij", slopes, slopes, cycles))))
    assert found["parameters"]["centre"]["error"] == pytest.approx(expected[2], rel=0.07)
    assert errors(found)["temperature_k"] == pytest.approx(expected[3], rel=0.07)
    assert errors(found)["centre"] == pytest.approx(expected[2] / np.ptp(gates), rel=0.07)
    assert [line.split()[0] for line in str(found).splitlines() if "of the sweep" in line] == ["centre"]


@pytest.mark.parametrize(
    ("words", "arguments"),
    [
        ("one value for each of gamma_out", "--system telegraph --at gamma_in=1 --duration 1ms"),
        ("did you mean at.gamma_out", "--system telegraph --at gamma_in=1,gamma_ot=1 --duration 1ms"),
        ("and not both", "--system telegraph --at gamma_in=1,gamma_out=1"),
        ("below 1", "--system telegraph --at gamma_in=1,gamma_out=1 --precision 5"),
        ("too fast", "--system telegraph --at gamma_in=1000,gamma_out=1 --precision 5%"),
        (
            "cannot hold this detector",
            "--system telegraph --detector realistic --at gamma_in=1,gamma_out=1 --duration 1ms",
        ),
        ("--shot", "--system spin_readout --at gamma_in=1,gamma_out=1,relaxation=1 --duration 1ms"),
        ("--condition gate=", "--system fermi --at gamma=1,degeneracy=1,centre=0,width=1mV --duration 1ms"),
    ],
)
def test_a_faulty_request_gets_one_line(refuses, words, arguments):
    refuses(words, "plan", *arguments.split())
