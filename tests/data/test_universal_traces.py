import numpy as np
import pytest
import torch
from support import config, metrics

from qdot_lightning import QdotError, evaluate, load_checkpoint
from qdot_lightning.data.settings import Settings
from qdot_lightning.data.universal import Kind
from qdot_lightning.networks.build import build_network

SOURCE = Settings(config("experiment=universal")).open_source()


def test_a_trace_follows_from_its_split_and_index_alone():
    some, one, other = (
        SOURCE.draw(split, np.array(indices), 300).traces
        for split, indices in [("train", [4, 7]), ("train", [7]), ("test", [7])]
    )
    assert np.array_equal(some[1], one[0])
    assert not np.allclose(one, other)


def test_the_labels_agree_with_the_rates_and_the_traces():
    drawn = SOURCE.draw("train", np.arange(400), 4096, with_truth=True)
    truth, kinds = drawn.truth, drawn.truth["kind"]
    assert set(kinds) == set(Kind) and np.isfinite(drawn.traces).all()
    assert np.array_equal(truth["jumps"].sum(axis=1), truth["dwells"].sum(axis=1))
    share = truth["occupancy"].mean(axis=1)
    expected = drawn.parameters * 4096 * np.c_[1 - share, share]
    for kind in (Kind.TELEGRAPH, Kind.BUNCHED, Kind.REGULAR):
        rows = (kinds == kind) & (expected.min(axis=1) > 20)
        assert np.mean(truth["dwells"][rows] / expected[rows]) == pytest.approx(1, abs=0.08)
    # The occupied level is the low one, and no response's delay shifts the trace against its label.
    plain = kinds == Kind.TELEGRAPH
    edges, steps = np.diff(truth["occupancy"][plain]), np.diff(drawn.traces[plain])
    overlaps = [-np.median((np.roll(edges, lag, axis=1) * steps).mean(axis=1)) for lag in range(-3, 4)]
    assert np.argmax(overlaps) == 3 and overlaps[3] > 0


def test_the_recipe_learns_and_its_run_can_be_evaluated(qdot, inline, without_rendering):
    small = ["data.duration_us=512", "data.short_batch_size=16", "data.n_validation=40", "data.n_test=40"]
    steps = [
        "trainer.max_steps=60",
        "trainer.validate_every=30",
        "model.widths=[8,16]",
        "model.dilations=[[1],[1]]",
    ]
    assert qdot("train", "experiment=universal", *small, *steps, "out=run")[0] == 0
    assert metrics("run")["loss"] < np.log(512) - 0.4  # which is what guessing gives
    assert evaluate("run", n_traces=40).metrics["loss"] == pytest.approx(metrics("run")["loss"], abs=1e-3)


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        (["model=universal"], "use experiment=universal"),
        (["experiment=universal", "data.short_samples=100"], "under 256"),
    ],
)
def test_a_config_that_the_network_cannot_learn_from_is_refused(overrides, words):
    with pytest.raises(QdotError, match=words):
        config(*overrides)


def universal_settings(name, states, jumps):
    """Return the settings of the pretrained universal network, but for another system."""
    pretrained = load_checkpoint("universal").config
    prior = {"kind": "continuous", "bins": 512} | {rate: pretrained["prior"]["gamma_in"] for rate in jumps}
    return Settings(pretrained | {"system": {"name": name, "states": states, "jumps": jumps}, "prior": prior})


@pytest.mark.parametrize("names", [("load", "unload"), ("gamma_out", "gamma_in")])
@pytest.mark.parametrize("roles", [[0, 1], [1, 0]])
def test_a_renamed_or_reordered_telegraph_gets_its_rates_by_their_roles(names, roles):
    terms = [{"from": "off", "to": "on"}, {"from": "on", "to": "off"}]
    copy = universal_settings("mine", {"on": 1, "off": 0}, {names[role]: terms[role] for role in roles})
    original = load_checkpoint("universal")
    ours, theirs = (each.open_source().draw("test", np.arange(3), 512) for each in (copy, original.settings))
    assert np.array_equal(ours.traces, theirs.traces)
    assert np.array_equal(ours.parameters, theirs.parameters[:, roles])
    network, traces = build_network(copy).requires_grad_(False), torch.from_numpy(ours.traces)
    network.load_state_dict(original.weights)
    logits, expected = (each(traces).unflatten(1, (2, -1)) for each in (network, original.network))
    torch.testing.assert_close(logits, expected[:, roles])


@pytest.mark.parametrize(
    ("states", "way_out"),
    [
        ({"empty": 0, "occupied": 1}, [{"from": "occupied", "to": "empty", "factor": 2}]),
        (
            {"empty": 0, "occupied": 1, "hidden": 1},
            [{"from": "occupied", "to": "hidden"}, {"from": "hidden", "to": "empty"}],
        ),
    ],
)
def test_another_system_that_is_merely_called_telegraph_is_refused(states, way_out):
    jumps = {"gamma_in": {"from": "empty", "to": "occupied"}, "gamma_out": way_out}
    with pytest.raises(QdotError, match="brings its own telegraph traces"):
        universal_settings("telegraph", states, jumps)
