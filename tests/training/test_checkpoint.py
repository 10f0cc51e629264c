import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
import zarr
from support import FIXTURES

import qdot_lightning as qdot
from qdot_lightning import QdotError, load_checkpoint
from qdot_lightning.files import PRETRAINED
from qdot_lightning.wording import as_command

# Format version 1. These files are never rebuilt: every later release must open them as they are.
RUN, DATA = FIXTURES / "v1" / "run", FIXTURES / "v1" / "traces.zarr"


def test_a_version_1_checkpoint_gives_the_answers_that_it_gave():
    expected = np.load(FIXTURES / "v1" / "probabilities.npy")
    found = qdot.estimate(DATA, checkpoint=RUN / "checkpoints/best.ckpt")
    assert np.array([[p.probabilities for p in e.parameters.values()] for e in found]) == pytest.approx(
        expected, abs=1e-4
    )


def test_a_version_1_data_set_opens_and_its_seed_still_gives_its_traces():
    facts = qdot.inspect(DATA)
    assert (facts["format_version"], facts["n_traces"], facts["n_samples"], facts["dt_s"]) == (
        1,
        10,
        400,
        1e-8,
    )
    made, stored = qdot.simulate(10, duration_us=4, seed=5), zarr.open_group(DATA, mode="r")
    assert stored["traces"][:] == pytest.approx(made.traces, abs=1e-4)
    assert np.array_equal(stored["parameters"][:], made.parameters)


@pytest.mark.slow
def test_a_version_1_run_directory_resumes_and_reports():
    shutil.copytree(RUN, "run")
    assert [row["step"] for row in qdot.load_runs("run")[0].history] == [100]
    [finished] = qdot.train("resume=run")
    assert [row["step"] for row in finished.history] == [100, 104]
    assert qdot.report("run").is_file()


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("sprung"),)


def changed(change):
    contents = torch.load(RUN / "checkpoints/best.ckpt", weights_only=True)
    change(contents)
    torch.save(contents, "bad.ckpt")


def flip_a_bit():
    data = bytearray((PRETRAINED / "markovian.ckpt").read_bytes())
    data[len(data) * 3 // 4] ^= 1
    Path("bad.ckpt").write_bytes(data)


DAMAGE = {
    "truncated": lambda: Path("bad.ckpt").write_bytes((RUN / "checkpoints/best.ckpt").read_bytes()[:9000]),
    "damaged or": flip_a_bit,
    "not a checkpoint": lambda: Path("bad.ckpt").touch(),
    "not a qdot checkpoint": lambda: torch.save({"state_dict": {}}, "bad.ckpt"),
    "plain data": lambda: torch.save(Trap(), "bad.ckpt"),
    "upgrade": lambda: changed(lambda c: c.update(format_version=99)),
    "damaged checkpoint": lambda: changed(lambda c: c["state_dict"].popitem()),
    "not finite": lambda: changed(lambda c: next(iter(c["state_dict"].values())).fill_(torch.nan)),
    "model._target_": lambda: changed(
        lambda c: c["hyper_parameters"]["config"]["model"].update(_target_="os.abort")
    ),
    "finite number": lambda: changed(
        lambda c: c["hyper_parameters"]["config"]["data"].update(dt_us="${oc.env:HOME}")
    ),
}


@pytest.mark.parametrize("words", DAMAGE)
def test_a_bad_checkpoint_is_refused_and_never_run(words):
    DAMAGE[words]()
    with pytest.raises(QdotError, match=f"bad.ckpt .*{words}"):
        load_checkpoint("bad.ckpt")
    assert not Path("sprung").exists()


def test_a_checkpoint_saved_on_a_gpu_opens_on_the_cpu(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(torch.serialization, "location_tag", lambda storage: "cuda:3")
        changed(lambda contents: None)
    assert b"cuda:3" in Path("bad.ckpt").read_bytes()
    assert {weight.device.type for weight in load_checkpoint("bad.ckpt").network.parameters()} == {"cpu"}


def test_the_pretrained_models_take_under_5_mb():
    sizes = {path.stem: path.stat().st_size for path in PRETRAINED.iterdir()}
    assert set(sizes) == {"universal", "markovian", "non_markovian", "markovian_v1", "non_markovian_v1"}
    assert sum(sizes.values()) < 5e6


def test_the_pretrained_markovian_network_is_near_the_filter_and_does_not_beat_it():
    metrics = qdot.evaluate("markovian", n_traces=800, duration_us=50).metrics
    paired = metrics["bayes_filter"]["network_minus_this"]
    assert -2 * paired["loss_error"] < paired["loss"] < 0.025
    assert metrics["calibration_error"] < 0.035


@pytest.mark.slow
def test_the_pretrained_non_markovian_network_lies_between_the_white_noise_filter_and_the_limit(monkeypatch):
    monkeypatch.setattr("qdot_lightning.training.evaluation._BUDGET_S", 4)
    evaluation = qdot.evaluate("non_markovian", n_traces=800, duration_us=50)
    metrics, limit = evaluation.metrics, evaluation.metrics["bayes_filter"]
    assert metrics["fidelity"] > 0.70 > 0.58 > metrics["white_noise_filter"]["fidelity"]
    paired = limit["network_minus_this"]
    assert -2 * paired["loss_error"] < paired["loss"] < 0.06
    # The budget paid for some of the traces only, so the limit's score relies on the network's for the rest.
    assert 64 <= limit["n_traces"] < 200
    assert limit["loss"] == pytest.approx(metrics["loss"] - paired["loss"])
    assert f"the first {limit['n_traces']} traces" in str(evaluation)
    assert metrics["calibration_error"] < 0.035


@pytest.mark.parametrize("name", ["markovian", "non_markovian"])
def test_evidence_adds_up_past_the_trained_length(name):
    made, checkpoint = qdot.simulate(40, duration_us=4000, detector=name), load_checkpoint(name)
    truth = checkpoint.settings.prior.classes(made.parameters)
    losses = []
    for n_samples in (20_000, 70_001, 400_000):
        found = checkpoint.probabilities(made.traces[:, :n_samples])
        losses.append(-np.mean([np.log(p[np.arange(40), c]) for p, c in zip(found, truth.T, strict=True)]))
    assert losses == sorted(losses, reverse=True)
    assert losses[-1] < 0.01


def test_the_refusal_of_a_short_trace_names_options_as_its_reader_types_them():
    checkpoint = load_checkpoint("markovian")
    with pytest.raises(QdotError, match='use method="fit", with pool=True for many short traces, or train'):
        checkpoint.windows(10)
    with as_command(), pytest.raises(QdotError, match="use --method fit, with --pool for many short traces"):
        checkpoint.windows(10)


def test_probabilities_take_one_trace_a_list_or_a_tensor_and_refuse_what_is_no_traces():
    checkpoint, trace = load_checkpoint("markovian"), np.random.default_rng(0).normal(size=1024)
    expected = checkpoint.probabilities(trace[None])[0]
    for given in (trace, [trace.tolist()], torch.tensor(trace, requires_grad=True)):
        assert (checkpoint.probabilities(given)[0] == expected).all()
    for given in (trace[None, None], [trace, trace[1:]], np.append(trace, np.nan), "trace", []):
        with pytest.raises(QdotError, match=r"^traces "):
            checkpoint.probabilities(given)
