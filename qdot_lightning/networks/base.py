"""Every network gives logits that are log-likelihoods, so those of independent traces can be added."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn


class Network(nn.Module, ABC):
    """A `Network` maps traces (n, samples) to logits, which are log-likelihoods up to a constant.

    `shape` holds the number of classes of each parameter. With `joint`, there is one logit for each combination of
    classes. Otherwise there is one for each class of each parameter, one parameter after another.

    A network takes the gain and offset out of a trace itself. Training and inference meet traces in different units,
    and in this way they cannot treat them differently. One that is `absolute` takes samples that have no gain or
    offset, such as counts, as they are.
    """

    absolute = False

    def __init__(self, shape: Sequence[int], joint: bool) -> None:
        super().__init__()
        self.shape, self.joint = tuple(shape), joint

    @abstractmethod
    def first_filters(self) -> Tensor:
        """Return the weights of the first layer, which meets the trace, as (filters, samples)."""

    def log_marginals(self, logits: Tensor) -> list[Tensor]:
        """Return each parameter's log-probabilities, (n, classes)."""
        if self.joint:
            return marginalise(logits, self.shape)
        return [part.log_softmax(dim=1) for part in logits.split(list(self.shape), dim=1)]


def standardised(traces: Tensor) -> Tensor:
    """Scale each row to zero mean and unit variance, in float32. A constant row becomes zeros."""
    z = traces - traces.mean(dim=1, keepdim=True)
    z = z / z.abs().mean(dim=1, keepdim=True).clamp_min(1e-30)  # Squares of amperes would underflow.
    return (z * (z * z).mean(dim=1, keepdim=True).clamp_min(1e-6).rsqrt()).float()


def full_precision(device: torch.device) -> AbstractContextManager[Any]:
    """Return a context within which mixed precision is switched off."""
    if torch.amp.is_autocast_available(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()


def marginalise(joint_logits: Tensor, shape: Sequence[int]) -> list[Tensor]:
    """Turn logits for all combinations of classes into each parameter's log-probabilities, (n, classes)."""
    joint = joint_logits.log_softmax(dim=1).unflatten(1, tuple(shape))
    axes = range(1, joint.ndim)
    return [torch.logsumexp(joint, [other for other in axes if other != axis]) for axis in axes]
