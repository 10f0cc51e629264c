"""What a researcher might write. The `user_code` fixture copies it to the working directory as mine.py."""

import multiprocessing
import os
from pathlib import Path

import numpy as np
import pytorch_lightning as pl
import torch
from torch import nn


class Net(nn.Module):
    """It does nothing about gain and offset, and has buffers and dropout."""

    def __init__(self, n_outputs, width=8, scale=1.0, activation=None):
        super().__init__()
        self.scale = scale
        self.body = nn.Sequential(nn.Conv1d(1, width, 8, 4), nn.BatchNorm1d(width), activation or nn.SiLU())
        self.head = nn.Sequential(nn.Dropout(0.1), nn.Linear(width, n_outputs))

    def forward(self, traces):
        return self.scale * self.head(self.body(traces[:, None]).mean(dim=2))


class OneLength(nn.LazyLinear):
    def __init__(self, n_outputs, extra=0):
        super().__init__(n_outputs + extra)


class Counter(pl.Callback):
    """Counts the traces, and leaves the count in the working directory."""

    def __init__(self, as_numpy=False):
        self.count, self.as_numpy = 0, as_numpy

    def on_train_batch_end(self, trainer, pl_module, outputs, batch, batch_idx):
        self.count += len(batch["traces"])

    def on_validation_epoch_end(self, trainer, pl_module):
        pl_module.log("mine/count", float(self.count), sync_dist=True)

    def on_train_end(self, trainer, pl_module):
        Path(f"count-{trainer.global_rank}.txt").write_text(str(self.count))

    def state_dict(self):
        return {"count": np.array(self.count) if self.as_numpy else self.count}

    def load_state_dict(self, state):
        self.count = state["count"]


class Census(pl.Callback):
    """Notes the loader's workers that are alive at the end of each training batch."""

    def on_train_batch_end(self, trainer, *_):
        with Path("workers.txt").open("a") as file:
            print(*(f"{p._popen.method}:{p.pid}" for p in multiprocessing.active_children()), file=file)


class FailsOnRankOne(pl.Callback):
    def __init__(self):
        if os.environ.get("LOCAL_RANK") == "1":
            raise OSError("no such scratch disk")


class Peak:
    """A detector part that bends the signal and adds noise of its own."""

    def __init__(self, width=1.0, noise=0.01):
        self.width, self.noise = width, noise

    def __call__(self, samples, dt_us, rng):
        return np.cosh((samples - 5) / self.width) ** -2 + rng.normal(0, self.noise, len(samples))


class Faulty:
    """A detector part, or a simulator, that goes wrong in one way. With `chance`, it does so on few traces."""

    prior = {"a": [1, 2]}  # noqa: RUF012

    def __init__(self, fault, chance=1.0):
        self.fault, self.chance = fault, chance

    def __call__(self, first, second, rng):
        samples = rng.normal(size=second) if isinstance(first, dict) else first
        if rng.random() > self.chance:
            return samples
        if self.fault == "raises":
            raise RuntimeError("the fridge\nis warm")
        unseeded = np.random.default_rng().normal(size=len(samples))
        return {"nan": samples * np.nan, "short": samples[1:], "none": None, "unseeded": unseeded}[self.fault]


class Wander:
    """A simulator of correlated noise with a tone, whose parameters have either sign."""

    def __init__(self, tone=0.3):
        self.tone, self.prior = tone, {"memory": [-0.6, 0, 0.6], "amplitude": [0.5, 3]}

    def __call__(self, parameters, n_samples, rng):
        noise = rng.normal(size=n_samples + 1)
        wave = parameters["amplitude"] * np.sin(self.tone * np.arange(n_samples))
        return noise[1:] + parameters["memory"] * noise[:-1] + wave


class Brier:
    """A loss: the squared error of each parameter's probabilities."""

    def __init__(self, weight=1.0):
        self.weight = weight

    def __call__(self, network, batch):
        pairs = zip(network.log_marginals(network(batch["traces"])), batch["classes"].T, strict=True)
        errors = [(p.exp() - torch.eye(p.shape[1])[true]).square().sum(dim=1).mean() for p, true in pairs]
        return self.weight * sum(errors)
