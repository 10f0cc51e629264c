"""The public pieces under a plain Trainer."""

from pathlib import Path

import pytest
import pytorch_lightning as pl
import torch
from omegaconf import OmegaConf
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint
from support import SMALL_NETWORK, rows, tiny
from user_code import Net

import qdot_lightning as qdot
from qdot_lightning import QdotError

pytestmark = pytest.mark.filterwarnings("ignore:.*(dirpath has changed|Be aware that|no `val_dataloader`)")
QUIET = {"accelerator": "cpu", "enable_progress_bar": False, "enable_model_summary": False}


class Watch(pl.Callback):
    def __init__(self):
        self.traces, self.rates = [], []

    def on_train_batch_start(self, trainer, pl_module, batch, batch_idx):
        self.traces += [tuple(trace[:4].tolist()) for trace in batch["traces"]]
        self.rates.append(trainer.optimizers[0].param_groups[0]["lr"])


@pytest.fixture(scope="module")
def config():
    """Twelve steps, and validations that are unevenly spaced, as by default."""
    return qdot.compose(*tiny("trainer.validate_every=null", *SMALL_NETWORK))


def fit(config, *callbacks, module=None, ckpt_path=None, **flags):
    watch, module = Watch(), module or qdot.EstimatorModule(config)
    flags = QUIET | {"logger": False, "enable_checkpointing": bool(callbacks)} | flags
    trainer = pl.Trainer(callbacks=[watch, *callbacks], **flags)
    trainer.fit(module, qdot.TraceDataModule(config), ckpt_path=ckpt_path)
    return trainer, module, watch


def steps(module):
    return [row["step"] for row in module.tally.history]


def test_fit_validate_test_and_predict_agree_with_the_saved_checkpoint(config):
    curves, saver = qdot.Curves(), ModelCheckpoint(monitor="validation/loss")
    trainer, module, watch = fit(config, curves, saver, max_steps=32, logger=True)
    assert len(set(watch.traces)) == len(watch.traces) > 32 * 7
    assert min(watch.rates) > 0 and watch.rates[-1] < 0.05 * max(watch.rates)
    assert [row["step"] for row in curves.history] == [2, 8, 18, 32]
    assert [row["step"] for row in rows(Path(trainer.log_dir, "curves.csv"))] == ["2", "8", "18", "32"]
    assert Path(trainer.log_dir, "curves.png").is_file()

    best, data = qdot.load_checkpoint(saver.best_model_path), qdot.TraceDataModule(config)
    assert best.config["trainer"]["max_steps"] == 32
    [validated] = trainer.validate(module, data, ckpt_path="best", verbose=False)
    assert validated["validation/loss"] == pytest.approx(
        min(row["figures"]["loss"] for row in curves.history)
    )
    [tested] = trainer.test(module, data, verbose=False)
    evaluation = qdot.evaluate(best, n_traces=21)
    assert tested["test/loss"] == pytest.approx(evaluation.metrics["loss"], rel=1e-5)
    [predicted] = trainer.predict(module, data)
    assert predicted["omega"].numpy() == pytest.approx(
        evaluation.scores["network"].probabilities[0], abs=1e-5
    )
    in_amperes = next(iter(data.test_dataloader()))["traces"].double() * 1e-9 + 1e-3
    [own] = trainer.predict(module, torch.utils.data.DataLoader(in_amperes, batch_size=21))
    torch.testing.assert_close(own, predicted, atol=1e-4, rtol=0)


@pytest.mark.filterwarnings("ignore:.*max_epochs")
@pytest.mark.parametrize(
    ("flags", "validations"),
    [
        ({}, [3, 12]),
        ({"max_epochs": 1}, [3]),
        ({"max_steps": 12, "val_check_interval": 5}, [5, 10, 12]),
        ({"max_steps": 12, "val_check_interval": 10, "accumulate_grad_batches": 2}, [5, 10, 12]),
        ({"max_steps": 12, "limit_train_batches": 5}, [3, 8, 12]),
        ({"fast_dev_run": True}, [1]),
    ],
)
def test_a_trainers_flags_move_the_validations_and_repeat_no_trace(config, flags, validations):
    _, module, watch = fit(config, **flags)
    assert steps(module) == validations
    assert len(set(watch.traces)) == len(watch.traces)


def test_overfit_batches_does_repeat_them(config):
    assert len(set(fit(config, max_steps=6, overfit_batches=1)[2].traces)) == 9


@pytest.mark.parametrize("trigger", [{"every_n_train_steps": 5}, {}, {"save_on_train_epoch_end": False}])
def test_a_checkpoint_of_any_step_resumes_exactly(config, trigger):
    saver = ModelCheckpoint("saved", "{step}", save_top_k=-1, **trigger)
    _, whole, _ = fit(config, saver, max_steps=20)
    start = "saved/step=5.ckpt" if "every_n_train_steps" in trigger else "saved/step=9.ckpt"
    _, resumed, _ = fit(config, ModelCheckpoint("again"), max_steps=20, ckpt_path=start)
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), atol=0, rtol=0)
    assert steps(resumed) == steps(whole) == [2, 9, 20]


def test_training_on_in_any_way_meets_new_traces(config):
    trainer, module, first = fit(config, max_steps=6)
    trainer.save_checkpoint("a.ckpt")
    longer = fit(config, max_steps=12, ckpt_path="a.ckpt")[2]
    assert longer.rates[0] == pytest.approx(0.012 * (1 - 6 / 12) / 0.8)
    for later in (
        longer,
        fit(config, module=module, max_steps=6)[2],
        fit(config | {"init": Path("a.ckpt")}, max_steps=6)[2],
        fit(config, module=qdot.EstimatorModule.load_from_checkpoint("a.ckpt"), max_steps=6)[2],
    ):
        assert later.traces and not set(later.traces) & set(first.traces)


def test_early_stopping_needs_no_callback_of_ours(config):
    stopping = EarlyStopping("validation/loss", patience=1, min_delta=10)
    assert fit(config, stopping, max_steps=32)[0].global_step == 8


def test_a_given_network_is_reopened_only_as_it_was(config):
    module = qdot.EstimatorModule(OmegaConf.create(config), network=Net(216, scale=3))
    fit(config, module=module, max_steps=3)[0].save_checkpoint("a.ckpt")
    with pytest.raises(QdotError, match=r"allow=\['user_code\.Net'\]"):
        qdot.EstimatorModule.load_from_checkpoint("a.ckpt")
    with pytest.raises(QdotError, match=r"no longer gives the answers.*network="):
        qdot.load_checkpoint("a.ckpt", allow=["user_code.Net"])  # its default scale is another
    opened = qdot.load_checkpoint("a.ckpt", network=Net(216, scale=3))
    torch.testing.assert_close(opened.network.state_dict(), module.network.state_dict())


def test_what_would_train_wrongly_is_refused(config):
    with pytest.raises(QdotError, match=r"another config .*seed is 1, not 0"):
        fit(config | {"seed": 1}, module=qdot.EstimatorModule(config), max_steps=2)
    with pytest.raises(QdotError, match="bf16-true"):
        fit(config, max_steps=2, precision="bf16-true")
    with pytest.raises(QdotError, match="step 12 got the batch of step 0"):
        trainer = pl.Trainer(
            max_steps=20, logger=False, enable_checkpointing=False, limit_val_batches=0, **QUIET
        )
        trainer.fit(qdot.EstimatorModule(config), qdot.TraceDataModule(config).train_dataloader())


@pytest.mark.filterwarnings("ignore:.*self.log")
@pytest.mark.parametrize("overrides", [[], ["prior=continuous"], ["model=paper"]])
def test_a_training_step_reads_nothing_back_from_its_device(overrides):
    """A meta tensor has no values, so whatever would wait for a GPU raises here."""
    config = qdot.compose(*tiny(*overrides))
    module = qdot.EstimatorModule(config).to("meta")
    batch = module.transfer_batch_to_device(
        next(iter(qdot.TraceDataModule(config).train_dataloader())), "meta", 0
    )
    for _ in range(60):
        module.tally.add_loss(None, torch.zeros((), device="meta"))
    module.on_train_batch_start(batch, 0)
    module.training_step(batch, 0)["loss"].backward()
    assert all(weight.grad.is_meta for weight in module.parameters())
    if not overrides:
        optimizer = module.configure_optimizers()["optimizer"]
        optimizer.step()


def test_batches_are_pinned_for_a_gpu_only(config, monkeypatch):
    data = qdot.TraceDataModule(config)
    data.trainer = pl.Trainer(logger=False, **QUIET)
    assert not data.train_dataloader().pin_memory
    monkeypatch.setattr(data.trainer.strategy, "_root_device", torch.device("cuda"))
    with pytest.warns(UserWarning, match="pin_memory"):  # torch's word that it was asked to, and has no GPU
        monkeypatch.setattr(torch.accelerator, "is_available", lambda: False)
        next(iter(data.train_dataloader()))
