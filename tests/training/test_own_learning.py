"""Users' optimisers, schedulers, losses and loaders, and Lightning's and torch's own tools."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import pytorch_lightning as pl
import support
import torch
from pytorch_lightning.callbacks import ModelCheckpoint, StochasticWeightAveraging
from support import SMALL_NETWORK, rows, weights
from torch.optim.lr_scheduler import ExponentialLR, ReduceLROnPlateau
from torch.utils.data import DataLoader, TensorDataset
from user_code import Brier, Net

import qdot_lightning
from qdot_lightning import EstimatorModule, QdotError, TraceDataModule, load_checkpoint
from qdot_lightning.training.callbacks import Saver

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(dirpath has changed|Be aware that|no `val_dataloader`|many workers|SWA is currently)"
)
SCHEDULERS = "+scheduler._target_=torch.optim.lr_scheduler."
ADAMW = ["+optimizer._target_=torch.optim.AdamW", f"{SCHEDULERS}ExponentialLR", "+scheduler.gamma=0.9"]
# No loss falls by this threshold, so each validation but the first halves the rate.
STALLED = {"factor": 0.5, "patience": 0, "threshold": 0.99}


@pytest.fixture(autouse=True)
def quickly(inline, user_code, monkeypatch):
    monkeypatch.setattr("qdot_lightning.jobs.run.draw_curves", lambda run: None)


def tiny(*overrides):
    return support.tiny(*SMALL_NETWORK, *overrides)


class Rates(pl.Callback):
    def __init__(self):
        self.seen = []

    def on_train_batch_start(self, trainer, *_):
        self.seen.append(trainer.optimizers[0].param_groups[0]["lr"])


def fit(module, *data, callbacks=(), ckpt_path=None, **flags):
    """Train under a plain Trainer, and return it with the learning rate of each step."""
    rates, saving = Rates(), any(isinstance(each, ModelCheckpoint) for each in callbacks)
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    trainer = pl.Trainer(
        accelerator="cpu", callbacks=[rates, *callbacks], enable_checkpointing=saving, **quiet, **flags
    )
    trainer.fit(module, *data, ckpt_path=ckpt_path)
    return trainer, rates.seen


def test_a_named_optimiser_keeps_its_own_defaults_and_follows_a_named_scheduler():
    config = support.config(*tiny(), *ADAMW, "+optimizer.amsgrad=true")
    trainer, rates = fit(EstimatorModule(config), TraceDataModule(config), max_steps=12)
    [optimizer] = trainer.optimizers
    assert (type(optimizer), optimizer.defaults["amsgrad"]) == (torch.optim.AdamW, True)
    assert rates == pytest.approx(1e-3 * 0.9 ** np.arange(12))


def test_a_named_loss_and_optimiser_take_the_step_that_torch_alone_takes():
    own = ["+optimizer._target_=torch.optim.SGD", "optimizer.lr=0.1", "+loss._target_=mine.Brier"]
    config = support.config(
        *tiny("trainer.max_steps=1"),
        *own,
        "+loss.weight=3",
        "optimizer.clip_norm=null",
        "optimizer.decay_fraction=0",
    )
    module, network = EstimatorModule(config), EstimatorModule(config).network
    fit(module, TraceDataModule(config), max_steps=1)
    Brier(3)(network, next(iter(TraceDataModule(config).train_dataloader()))).backward()
    expected = [weight - 0.1 * weight.grad for weight in network.parameters()]
    torch.testing.assert_close(list(module.network.parameters()), expected)


def test_a_subclass_may_give_the_loss():
    class Mine(EstimatorModule):
        def loss(self, batch):
            return Brier()(self.network, batch)

    config = support.config(*tiny("data.teacher=false"))
    modules = Mine(config), EstimatorModule(config | {"loss": {"_target_": "mine.Brier"}})
    for module in modules:
        fit(module, TraceDataModule(config), max_steps=3)
    torch.testing.assert_close(*(module.state_dict() for module in modules), atol=0, rtol=0)


@pytest.mark.parametrize(
    "own",
    [
        [*ADAMW, "+loss._target_=mine.Brier", "+detector.parts.peak._target_=mine.Peak"],
        [f"{SCHEDULERS}ReduceLROnPlateau", *(f"+scheduler.{k}={v}" for k, v in STALLED.items())],
        [f"{SCHEDULERS}OneCycleLR", "+scheduler.max_lr=0.01", "+scheduler.total_steps=${trainer.max_steps}"],
        ["+simulator._target_=mine.Wander", "+optimizer._target_=torch.optim.SGD", "+optimizer.momentum=0.9"],
    ],
    ids=["exponential", "plateau", "one_cycle", "simulator"],
)
def test_an_interrupted_run_with_a_users_code_resumes_exactly(qdot, refuses, monkeypatch, own):
    save = Saver.on_train_epoch_end

    def save_and_copy(saver, trainer, module):
        """Copy the directory as a kill after step 4 would leave it."""
        save(saver, trainer, module)
        if trainer.global_step == 4:
            shutil.copytree("whole", "broken", ignore=shutil.ignore_patterns(".lock"))

    monkeypatch.setattr(Saver, "on_train_epoch_end", save_and_copy)
    assert qdot("train", *tiny(), *own, "out=whole")[0] == 0
    refuses("--allow", "train", "resume=broken")
    allow = [f"--allow={word.partition('=')[2]}" for word in own if "_target_" in word]
    assert qdot("train", "resume=broken", *allow)[0] == 0
    torch.testing.assert_close(weights("broken"), weights("whole"), atol=0, rtol=0)
    assert rows("broken/curves.csv") == rows("whole/curves.csv")
    assert "already finished" in qdot("train", *tiny(), *own, "resume=broken")[1]


@pytest.mark.parametrize(
    ("words", "overrides"),
    [
        ("unexpected keyword argument 'speed'", [ADAMW[0], "+optimizer.speed=1"]),
        ("optimizer must be a torch Optimizer", ["+optimizer._target_=builtins.list"]),
        ("ExponentialLR cannot be built", [ADAMW[1]]),
        ("scheduler names no class", ["+scheduler.gamma=0.9"]),
        ("has weights, which would not be trained", ["+loss._target_=torch.nn.PReLU"]),
    ],
)
def test_a_bad_optimiser_scheduler_or_loss_is_one_line_and_leaves_no_run(refuses, words, overrides):
    refuses(words, "train", *tiny(), *overrides, "out=a")
    assert not Path("a").exists()


def test_a_loss_that_fails_is_named():
    config = support.config(*tiny(), "+loss._target_=torch.nn.MSELoss")
    with pytest.raises(QdotError, match=r"^loss \(torch.nn.MSELoss\) failed"):
        fit(EstimatorModule(config), TraceDataModule(config), max_steps=1)


@pytest.mark.parametrize("trigger", [{}, {"save_on_train_epoch_end": False}, {"every_n_train_steps": 3}])
@pytest.mark.parametrize("kind", ["step", "epoch", "plateau"])
def test_resuming_leaves_a_subclasss_learning_rate_alone(kind, trigger):
    class Mine(EstimatorModule):
        def configure_optimizers(self):
            optimizer = torch.optim.Adam(self.parameters(), 1e-3)
            scheduler = {"scheduler": ExponentialLR(optimizer, 0.5), "interval": kind}
            if kind == "plateau":
                scheduler = {
                    "scheduler": ReduceLROnPlateau(optimizer, **STALLED),
                    "monitor": "validation/loss",
                }
            return {"optimizer": optimizer, "lr_scheduler": scheduler}

    config, saver = support.config(*tiny()), ModelCheckpoint("saved", "{step}", save_top_k=-1, **trigger)
    _, whole = fit(Mine(config), TraceDataModule(config), callbacks=[saver], max_steps=16)
    halvings = {"step": 15, "epoch": 3, "plateau": 2}[kind]
    assert whole[-1] == pytest.approx(1e-3 / 2**halvings)
    step = 9 if "every_n_train_steps" in trigger else 8
    _, resumed = fit(Mine(config), TraceDataModule(config), ckpt_path=f"saved/step={step}.ckpt", max_steps=16)
    assert resumed == whole[step:]


def test_stochastic_weight_averaging_gives_the_mean_of_the_epochs_or_is_refused(refuses):
    class Keep(pl.Callback):
        def on_train_epoch_start(self, trainer, pl_module):
            kept.append(pl_module.network.evidence.bias.detach().clone())

    config, kept = support.config(*tiny()), []
    module = EstimatorModule(config)
    fit(module, TraceDataModule(config), callbacks=[Keep(), StochasticWeightAveraging(0.01, 2)], max_steps=12)
    torch.testing.assert_close(module.network.evidence.bias, (kept[1] + kept[2]) / 2)
    for start, flags in ((2, {"max_epochs": 10}), (4, {"max_steps": 12})):
        with pytest.raises(QdotError, match=r"would lose its average.* 3 epochs"):
            callbacks = [StochasticWeightAveraging(0.01, start)]
            fit(EstimatorModule(config), TraceDataModule(config), callbacks=callbacks, **flags)
    entry = "{_target_:pytorch_lightning.callbacks.StochasticWeightAveraging,swa_lrs:0.01,swa_epoch_start:2}"
    refuses("use pytorch_lightning.callbacks.WeightAveraging", "train", *tiny(), f"+callbacks.swa={entry}")


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("compiled", ["our network", "a given network", "the module"])
@pytest.mark.slow
def test_a_checkpoint_from_torch_compile_opens_and_resumes_with_or_without_it(compiled):
    def build(wrap):
        if compiled == "a given network":
            torch.manual_seed(0)
            return EstimatorModule(config, network=wrap(Net(216)))
        module = EstimatorModule(config)
        if compiled == "the module":
            return wrap(module)
        module.network = wrap(module.network)
        return module

    def compile_(module):
        return torch.compile(module, backend="eager")  # This backend needs no C++ compiler.

    config = support.config(*tiny("data.short_samples=null"))
    fit(build(compile_), TraceDataModule(config), max_steps=2)[0].save_checkpoint("compiled.ckpt")
    fit(build(lambda m: m), TraceDataModule(config), max_steps=2)[0].save_checkpoint("plain.ckpt")
    opened = [load_checkpoint(f"{name}.ckpt", allow="user_code.Net") for name in ("compiled", "plain")]
    torch.testing.assert_close(*(each.network.state_dict() for each in opened))
    for wrap, path in ((compile_, "plain.ckpt"), (lambda m: m, "compiled.ckpt")):
        assert fit(build(wrap), TraceDataModule(config), ckpt_path=path, max_steps=3)[0].global_step == 3


def loader(n_traces, seed, duration_us=4, **options):
    made = qdot_lightning.simulate(n_traces, system="telegraph", duration_us=duration_us, seed=seed)
    pairs = TensorDataset(torch.from_numpy(made.traces), torch.from_numpy(made.parameters))
    return DataLoader(pairs, **{"batch_size": 16} | options)


@pytest.fixture(scope="module")
def telegraph():
    return support.config("system=telegraph", "data.duration_us=4")


def test_a_plain_loader_teaches_the_network_and_its_checkpoint_claims_no_detector(telegraph):
    module, held_out = EstimatorModule(telegraph), loader(200, seed=1)
    trainer, rates = fit(module, loader(800, seed=0), held_out, max_epochs=2)
    assert (trainer.global_step, rates[-1] < 0.02 * max(rates)) == (100, True)
    [tested] = trainer.test(module, held_out, verbose=False)
    trainer.save_checkpoint("a.ckpt")
    opened, (traces, truth) = load_checkpoint("a.ckpt"), held_out.dataset.tensors
    grids = opened.settings.prior.candidates
    means = np.column_stack(
        [p @ grid for p, grid in zip(opened.probabilities(traces.numpy()), grids, strict=True)]
    )
    distance = np.abs(means - truth.numpy()).mean()
    assert tested["test/distance_mhz"] == pytest.approx(distance, rel=1e-4)
    assert distance < 0.85 * (truth - truth.mean(dim=0)).abs().mean()
    assert (opened.config["detector"], opened.lengths) == (None, (400, 400))
    assert qdot_lightning.estimate(traces[0].numpy(), dt_s=1e-8, checkpoint=opened)[0].parameters
    with pytest.raises(QdotError, match="your own DataLoader"):
        qdot_lightning.evaluate(opened)


@pytest.mark.parametrize(
    "scheduler", [None, {"_target_": "torch.optim.lr_scheduler.ReduceLROnPlateau", **STALLED}]
)
def test_a_training_on_a_plain_loader_resumes_exactly(telegraph, scheduler):
    whole, resumed = (EstimatorModule(telegraph | {"scheduler": scheduler}) for _ in range(2))
    data, saver = (loader(32, seed=0), loader(8, seed=1)), ModelCheckpoint("saved", "{step}", save_top_k=-1)
    fit(whole, *data, callbacks=[saver], max_epochs=4)
    fit(resumed, *data, ckpt_path="saved/step=2.ckpt", max_epochs=4)
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), atol=0, rtol=0)
    opened = EstimatorModule.load_from_checkpoint(
        "saved/step=8.ckpt", allow=scheduler and scheduler["_target_"]
    )
    assert opened.settings.config == whole.settings.config


@pytest.mark.parametrize(
    ("words", "change"),
    [
        ("must be two tensors", lambda traces, truth: traces),
        ("in the order gamma_in, gamma_out", lambda traces, truth: (traces, truth[:, :1])),
        ("is not in prior.gamma_in", lambda traces, truth: (traces, truth * 1e6)),
        ("not finite", lambda traces, truth: (traces / 0, truth)),
        ("set data.duration_us=3", lambda traces, truth: {"traces": traces[:, :300], "parameters": truth}),
    ],
)
def test_a_bad_batch_is_refused(telegraph, words, change):
    bad = loader(4, seed=0, collate_fn=lambda pairs: change(*torch.utils.data.default_collate(pairs)))
    with pytest.raises(QdotError, match=words):
        fit(EstimatorModule(telegraph), bad, max_steps=1)
