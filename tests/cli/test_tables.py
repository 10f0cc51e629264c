import pytest

from qdot_lightning import Estimate, Parameter, System
from qdot_lightning.cli.tables import estimate_text
from qdot_lightning.physics.presets import load_system

UP, DOWN = {"from": "a", "to": "b"}, {"from": "b", "to": "a"}
COPY = System(name="mine", states={"b": 1, "a": 0}, jumps={"leave": DOWN, "enter": UP})
NAMESAKE = System(name="telegraph", states={"a": 0, "b": 1}, jumps={"gamma": [UP, DOWN | {"factor": 2}]})


@pytest.mark.parametrize(
    ("system", "shown"), [(load_system("telegraph"), False), (COPY, False), (NAMESAKE, True)]
)
def test_level_rates_are_left_out_for_a_telegraph_whatever_its_name(system, shown):
    rate = Parameter(2.0, 1.0, 3.0)
    parameters, rates = dict.fromkeys(system.parameters, rate), [[None, rate], [rate, None]]
    estimate = Estimate("fit", system.name, 100, 1e-8, parameters, rates=rates, _system=system)
    assert ("level 0 to 1" in estimate_text(estimate, numbered=False)) == shown
