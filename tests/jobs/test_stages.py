"""Training takes stages of fixed length, and refuses what it cannot simulate in one line."""

from pathlib import Path

import numpy as np
import pytest
from support import SMALL_NETWORK, TINY

import qdot_lightning

pytestmark = pytest.mark.usefixtures("without_rendering")
PULSED = """
states: {empty: 0, full: 1}
stages: {fill: 2 us, drain: 3 us}
jumps:
  gamma_in: {from: empty, to: full, during: fill}
  gamma_out: {from: full, to: empty, during: drain}
prior: {gamma_in: [1, 4], gamma_out: [1, 4]}
"""


@pytest.mark.parametrize("prior", ["grid", "continuous"])
def test_a_network_trains_on_fixed_stages_beside_the_filter_and_answers_for_each_trace(qdot, inline, prior):
    Path("pulsed.yaml").write_text(PULSED)
    status, _, stderr = qdot(
        "train",
        *TINY,
        *SMALL_NETWORK,
        "system=pulsed.yaml",
        f"prior={prior}",
        "data.duration_us=10",
        "out=run",
    )
    assert status == 0, stderr
    [run] = qdot_lightning.load_runs("run")
    assert not [name for name in run.metrics if "exact_jumps" in name]
    traces = qdot_lightning.simulate(2, system="pulsed.yaml", duration_us=20).traces
    found = qdot_lightning.estimate(traces, dt_s=1e-8, checkpoint="run", between_s=(0, 10e-6))
    assert [(list(each.parameters), each.rates) for each in found] == [(["gamma_in", "gamma_out"], None)] * 2
    assert np.isfinite([each.parameters["gamma_in"].value for each in found]).all()
    with pytest.raises(qdot_lightning.QdotError, match="would not begin with the first stage"):
        qdot_lightning.estimate(traces, dt_s=1e-8, checkpoint="run")


@pytest.mark.parametrize("command", ["train", "simulate"])
def test_a_law_and_a_stage_of_no_fixed_length_are_refused(refuses, inline, command):
    refuses("has laws", command, "system=fermi")
    refuses("stages of fixed length", command, "system=spin_t1")
