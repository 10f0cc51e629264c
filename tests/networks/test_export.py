"""A trained network leaves the package through torch.export."""

import numpy as np
import pytest
import torch

import qdot_lightning as qdot


def test_an_exported_network_gives_the_checkpoints_posterior_for_any_number_of_traces():
    loaded, traces = qdot.load_checkpoint("markovian"), qdot.simulate(5).traces
    any_batch = ({0: torch.export.Dim("batch")},)
    program = torch.export.export(loaded.network, (torch.from_numpy(traces[:2]),), dynamic_shapes=any_batch)
    torch.export.save(program, "network.pt2")
    logits = torch.export.load("network.pt2").module()(torch.from_numpy(traces))
    omega = logits.softmax(dim=1).reshape(5, 6, 6, 6).sum(dim=(2, 3))
    assert np.asarray(omega) == pytest.approx(loaded.probabilities(traces)[0], abs=1e-3)
