import pytest
import torch
from support import FIXTURES, config

from qdot_lightning import load_checkpoint, simulate
from qdot_lightning.data.settings import Settings
from qdot_lightning.networks.build import build_network
from qdot_lightning.networks.pooled import Convolution


def n_weights(*overrides):
    with torch.device("meta"):
        return sum(weight.numel() for weight in build_network(Settings(config(*overrides))).parameters())


@pytest.mark.parametrize(("duration_us", "millions"), [(50, 41), (200, 164), (500, 410)])
def test_the_papers_network_has_the_papers_weights(duration_us, millions):
    dense = duration_us * 100 // 4 * 32
    expected = (9 + 1) * 16 + (9 * 16 + 1) * 32 + (dense + 1) * 1024 + 1025 * 18
    assert n_weights("model=paper", f"data.duration_us={duration_us}") == expected
    assert round(expected / 1e6) == millions


def test_the_pooled_networks_size_does_not_depend_on_the_length():
    assert n_weights("data.duration_us=50") == n_weights("data.duration_us=500") < 200_000


@pytest.mark.parametrize(("gain", "offset"), [(1e-9, 0), (1e-24, 0), (3, -40), (1e4, 1e5)])
def test_the_pooled_network_ignores_gain_and_offset(gain, offset):
    network, traces = load_checkpoint("markovian").network, torch.from_numpy(simulate(8).traces)
    plain, scaled = (
        torch.cat(network.log_marginals(network(x))).exp() for x in (traces, traces * gain + offset)
    )
    assert plain.max() > 0.9
    assert torch.allclose(plain, scaled, atol=2e-3)


@pytest.mark.parametrize(
    ("size", "stride", "dilation", "padding"), [(3, 1, 4, 4), (4, 2, 1, 1), (1, 1, 1, 0)]
)
def test_the_fast_convolution_is_an_ordinary_one(size, stride, dilation, padding):
    torch.manual_seed(0)
    layer, frames = Convolution(5, 7, size, stride, dilation), torch.randn(2, 30, 5)
    weight = layer.weight.view(7, size, 5).transpose(1, 2)
    expected = torch.conv1d(frames.mT, weight, layer.bias, stride, padding, dilation)
    assert torch.allclose(layer(frames), torch.nn.functional.silu(expected).mT, atol=1e-5)


@pytest.mark.parametrize("overrides", [[], ["prior=continuous"], ["model=paper", "data.duration_us=1"]])
@pytest.mark.parametrize("half", [False, True])
def test_marginals_are_float32_probabilities_even_for_a_constant_trace(overrides, half):
    network = build_network(Settings(config(*overrides)))
    with torch.autocast("cpu", enabled=half):
        marginals = network.log_marginals(network(torch.stack([torch.ones(100), torch.arange(100.0)])))
    assert [(p.dtype, p.shape[1]) for p in marginals] == [(torch.float32, size) for size in network.shape]
    assert torch.allclose(torch.cat(marginals).exp().sum(dim=1), torch.ones(6))


def test_weights_without_trends_load_and_give_what_they_gave():
    old = load_checkpoint(FIXTURES / "v1/continuous.ckpt")
    new = build_network(Settings(old.config | {"model": old.config["model"] | {"by_length": True}}))
    torch.nn.init.ones_(new.trends.weight)
    traces = torch.from_numpy(simulate(2).traces)
    new.load_state_dict(old.network.state_dict())
    assert torch.allclose(new(traces), old.network(traces))
    torch.nn.init.ones_(new.trends.bias)
    assert not torch.allclose(new(traces), old.network(traces))
