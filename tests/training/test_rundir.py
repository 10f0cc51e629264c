from qdot_lightning.training.rundir import first_conflict


def test_a_system_with_its_parameters_in_another_order_conflicts_with_the_stored_one():
    jumps = {"load": [{"from": "a", "to": "b"}], "unload": [{"from": "b", "to": "a"}]}
    stored, reordered = ({"system": {"jumps": each}} for each in (jumps, dict(reversed(jumps.items()))))
    assert first_conflict(stored, stored) is None
    assert first_conflict(stored, reordered, ["model"]) is None
    for within in (None, ["system"]):
        assert "load, unload, not unload, load" in first_conflict(stored, reordered, within)
