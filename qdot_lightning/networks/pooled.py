"""The pooled network is a small 1D CNN that averages over time, so its size does not depend on a trace's length.

A trace's log-likelihood is a sum of local terms. The network is built the same way: convolutions describe
each moment, their mean over time gives the evidence per sample, and the length scales it.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from qdot_lightning.networks.base import Network, full_precision, standardised
from qdot_lightning.networks.leveller import Leveller

# For a trace of this many samples times the time scale, the head's output is the log-likelihood itself.
_UNIT_SAMPLES = 1000
# The freely learnt logits have this weight beside the parabolas.
_FREE_LOGIT_WEIGHT = 0.02
# With this weight, the trends with length count about as much as the peaks over the usual lengths.
_TREND_WEIGHT = 0.3


class Convolution(nn.Module):
    """This layer is a 1D convolution followed by a SiLU, and its weight is one matrix.

    It works on (n, time, channels), which is the layout that CPUs run fastest.
    """

    def __init__(
        self, inputs: int, outputs: int, size: int, stride: int = 1, dilation: int = 1, gain: float = 1
    ) -> None:
        super().__init__()
        fan_in = size * inputs
        self.weight = nn.Parameter(torch.randn(outputs, fan_in) * gain * math.sqrt(2 / fan_in))
        self.bias = nn.Parameter(torch.zeros(outputs))
        self.size, self.stride, self.dilation = size, stride, dilation

    def forward(self, frames: Tensor) -> Tensor:
        weight = self.weight.view(len(self.weight), 1, self.size, -1).permute(0, 3, 1, 2)
        padding = (self.dilation * (self.size - 1) + 1 - self.stride) // 2
        image = frames[:, None].permute(0, 3, 1, 2)
        image = functional.conv2d(
            image, weight, self.bias, (1, self.stride), (0, padding), (1, self.dilation)
        )
        return functional.silu(image).permute(0, 2, 3, 1).squeeze(1)


def residual_stages(widths: Sequence[int], dilations: Sequence[Sequence[int]]) -> nn.ModuleList:
    """Build a stage for each width, with one convolution for each of its `dilations`."""
    return nn.ModuleList(
        nn.ModuleList(Convolution(width, width, 3, dilation=dilation, gain=0.5) for dilation in stage)
        for width, stage in zip(widths, dilations, strict=True)
    )


def through_stage(stage: nn.Module, frames: Tensor) -> Tensor:
    """Pass the frames through one of the `residual_stages`, in which each convolution adds to its input."""
    for convolution in stage.children():
        frames = frames + convolution(frames)
    return frames


class PooledCNN(Network):
    """This network passes frames of `frame` samples through one stage for each width, and averages over time.

    Each later stage halves the frame rate, and a stage has one residual convolution for each of its `dilations`. With
    `by_length`, the peak of a parameter's own output may move and widen with the length of the trace. That is needed
    because a marginal posterior stops narrowing where the trace determines only a mix of parameters.

    `scaling` says how a trace enters: with its two "levels" at about ±1, with unit "variance", or with "none" of its
    gain and offset taken out, where only the largest samples are compressed.
    """

    def __init__(
        self,
        shape: Sequence[int],
        joint: bool,
        frame: int,
        widths: Sequence[int],
        dilations: Sequence[Sequence[int]],
        hidden: int,
        by_length: bool = False,
        time_scale: float = 1,
        scaling: str = "levels",
    ) -> None:
        super().__init__(shape, joint)
        self.frame, self.stride = frame, frame * 2 ** (len(widths) - 1)
        self.unit_samples = _UNIT_SAMPLES * time_scale
        self.absolute = scaling == "none"
        self.leveller = Leveller() if scaling == "levels" else torch.asinh if self.absolute else standardised
        self.entries = nn.ModuleList(
            [Convolution(frame, widths[0], 3), *(Convolution(a, b, 4, stride=2) for a, b in pairwise(widths))]
        )
        self.stages = residual_stages(widths, dilations)
        self.exit = Convolution(widths[-1], hidden, 1)
        self.linear, self.curved = nn.Linear(hidden, hidden), nn.Linear(hidden, hidden)
        self.evidence = nn.Linear(hidden, math.prod(shape) if joint else sum(shape))
        with torch.no_grad():
            self.evidence.weight *= 0.1
        self.peaks = None if joint else nn.Linear(hidden, 2 * len(shape))
        self.trends = nn.Linear(hidden, 2 * len(shape)) if by_length and not joint else None
        if self.trends is not None:
            nn.init.zeros_(self.trends.weight)
            nn.init.zeros_(self.trends.bias)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        """Set the trends to zero if the stored weights have none, so that `init=` can take such weights."""
        if self.trends is not None:
            for name, weight in self.trends.named_parameters(f"{prefix}trends"):
                state_dict.setdefault(name, torch.zeros_like(weight))
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    def first_filters(self) -> Tensor:
        return self.get_parameter("entries.0.weight")

    def forward(self, traces: Tensor) -> Tensor:
        n_samples = traces.shape[1]
        # The statistics and the evidence are small differences of large sums, too fine for half precision.
        with full_precision(traces.device):
            normalised = self.leveller(traces.float())
        frames = functional.pad(normalised, (0, -n_samples % self.stride)).unflatten(1, (-1, self.frame))
        for entry, stage in zip(self.entries, self.stages, strict=True):
            frames = through_stage(stage, entry(frames))
        pooled = self.exit(frames).sum(dim=1, dtype=torch.float32) * (self.stride / n_samples)
        with full_precision(traces.device):
            return self._head(pooled, n_samples / self.unit_samples) * (n_samples / self.unit_samples)

    def _head(self, pooled: Tensor, length: float) -> Tensor:
        """Turn the time-averaged features into logits per `unit_samples` samples, which is the unit of `length`."""
        features = self.linear(pooled) + functional.silu(self.curved(pooled))
        if self.peaks is None:
            return self.evidence(features)
        # Neighbouring bins have nearly the same likelihood, so each parameter gets a parabola with a learnt
        # centre and width. The free logits only correct its shape.
        peaks = self.peaks(features)
        if self.trends is not None:
            peaks = peaks + _TREND_WEIGHT * math.log(length) * self.trends(features)
        centres, sharpness = peaks.chunk(2, dim=1)
        parabolas = []
        for i, size in enumerate(self.shape):
            distances = torch.linspace(-1, 1, size, device=pooled.device) - centres[:, i, None]
            parabolas.append(-4 * sharpness[:, i, None].exp() * distances**2)
        return torch.cat(parabolas, dim=1) + _FREE_LOGIT_WEIGHT * self.evidence(features)
