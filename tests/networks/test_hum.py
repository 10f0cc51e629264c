import numpy as np
import pytest
import torch

from qdot_lightning import simulate
from qdot_lightning.networks.hum import without_hum

TRACES = torch.from_numpy(simulate(40, system="telegraph").traces)
TRACES -= TRACES.mean(dim=1, keepdim=True)


@pytest.mark.parametrize("periods", [[12.5], [731.3], [2497.2], [50.4, 151.2]])
def test_sines_are_taken_out_to_a_small_part_of_the_step(periods):
    hum = sum(2 * np.sin(2 * np.pi * each * np.arange(5000) / 5000 + 1) for each in periods)
    assert (without_hum(TRACES + torch.tensor(hum).float()) - TRACES).std() < 0.12


def test_jumps_are_not_taken_for_hum():
    assert (without_hum(TRACES) != TRACES).any(dim=1).sum() <= 1
