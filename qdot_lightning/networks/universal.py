"""The universal network counts the jumps between two levels, at rates over decades and through any detector.

A U-Net says for each frame of a few samples how much of it was occupied and how many jumps it holds. The sums give both
rates, as jumps over time spent. A small head corrects the rates for what the detector hides, and says how far to trust
them.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from qdot_lightning.data.universal import Kind
from qdot_lightning.networks.base import Network, full_precision, standardised
from qdot_lightning.networks.hum import without_hum
from qdot_lightning.networks.pooled import Convolution, residual_stages, through_stage

# This many frames of one stage make one frame of the next.
_COARSER = 4
# The statistics of a trace are taken on this many time scales, each twice as long as the last.
_OCTAVES = 8
_N_STATISTICS = 2 * _OCTAVES + _OCTAVES + 1
# Two moving averages, over this many frames each, follow the baseline.
_BASELINES = (17, 129)


class Counts(NamedTuple):
    """`Counts` holds what the U-Net finds in n traces. The `totals` of a long trace are the mean over its windows."""

    occupied: Tensor  # These logits, (n, frames), give the share of each frame that is occupied.
    log_jumps: Tensor  # This is the log of the expected number of jumps in each frame, (n, frames).
    totals: Tensor  # These features of the whole trace, (n, features), are the head's input.


class Verdict(NamedTuple):
    """A `Verdict` holds the head's estimates for n traces."""

    # These are the logs of the rates per sample, (n, 2), in and then out. A rate is the number of jumps out of a level
    # over the time spent in it.
    log_rates: Tensor
    # These are the variances, (n, 2), of the log rates about those that counting the true jumps would give.
    count_variances: Tensor
    kinds: Tensor  # These logits, (n, len(Kind)), say what the trace shows.


class UniversalCNN(Network):
    """This U-Net has one stage for each width, which a trace passes on the way down and again on the way up.

    Each stage has a quarter of the frame rate of the one before. For each parameter, `log_candidates` holds the log
    rates per sample of its classes, and `roles` holds 0 if it is the rate in and 1 if it is the rate out. These two
    serve only for the logits that every network must give.
    """

    def __init__(
        self,
        log_candidates: Sequence[Sequence[float]],
        roles: Sequence[int],
        frame: int,
        widths: Sequence[int],
        dilations: Sequence[Sequence[int]],
        hidden: int,
    ) -> None:
        super().__init__([len(values) for values in log_candidates], joint=False)
        self.frame, self.stride = frame, frame * _COARSER ** (len(widths) - 1)
        self._log_candidates, self._roles = log_candidates, roles
        self.leveller = _perceptron(_N_STATISTICS, hidden, 1 + sum(widths))
        self.entries = nn.ModuleList(
            [
                Convolution(frame + len(_BASELINES), widths[0], 3),
                *(Convolution(a, b, _COARSER, stride=_COARSER) for a, b in pairwise(widths)),
            ]
        )
        self.down, self.up = residual_stages(widths, dilations), residual_stages(widths, dilations)
        self.finer = nn.ModuleList(nn.Linear(b, a * _COARSER) for a, b in pairwise(widths))
        self.context = _perceptron(_N_STATISTICS + sum(widths), hidden, 2 * sum(widths))
        self.exit = nn.Linear(widths[0], 2)
        features = 2 + _N_STATISTICS + sum(widths) + 3 * widths[0]
        self.head = nn.Sequential(
            nn.Linear(features, hidden), nn.SiLU(), _perceptron(hidden, hidden, 4 + len(Kind))
        )
        self._widths = list(widths)

    def first_filters(self) -> Tensor:
        return self.get_parameter("entries.0.weight")

    def forward(self, traces: Tensor) -> Tensor:
        verdict = self.judge(self.read(traces).totals, traces.shape[1])
        cycles = traces.shape[1] / (-verdict.log_rates).exp().sum(dim=1, keepdim=True)
        variances = verdict.count_variances + 1 / cycles
        logits = []
        for role, values in zip(self._roles, self._log_candidates, strict=True):
            distances = traces.new_tensor(values) - verdict.log_rates[:, role, None]
            logits.append(-(distances**2) / (2 * variances[:, role, None]))
        return torch.cat(logits, dim=1)

    def read(self, traces: Tensor) -> Counts:
        """Run the U-Net on traces (n, samples). Samples after the last whole frame are left out."""
        n_frames = traces.shape[1] // self.frame
        with torch.no_grad(), full_precision(traces.device):
            z = standardised(without_hum(standardised(traces[:, : n_frames * self.frame])))
            statistics, frames = _statistics(z), _frames(z.unflatten(1, (n_frames, self.frame)))
        log_gain, *biases = self.leveller(statistics).split([1, *self._widths], dim=1)
        frames = frames * log_gain.clamp(-3, 3).exp()[:, None]
        skips: list[Tensor] = []
        for entry, stage, bias in zip(self.entries, self.down, biases, strict=True):
            spare = -frames.shape[1] % _COARSER if skips else 0
            padded = functional.pad(frames, (0, 0, 0, spare)) if spare else frames
            frames = through_stage(stage, entry(padded) + bias[:, None])
            skips.append(frames)
        context = self.context(torch.cat([statistics, *(each.mean(dim=1).asinh() for each in skips)], dim=1))
        modulations = context.split([2 * width for width in self._widths], dim=1)
        means: list[Tensor] = []
        for depth in reversed(range(len(skips))):
            gain, bias = modulations[depth][:, None].chunk(2, dim=2)
            own = torch.addcmul(bias, skips[depth], 1 + gain.tanh())
            if means:
                own = own + self.finer[depth](frames).view(len(z), -1, own.shape[2])[:, : own.shape[1]]
            frames = through_stage(self.up[depth], own)
            means.append(frames.mean(dim=1))
        with full_precision(traces.device):
            frames = frames.float()
            occupied, log_jumps = self.exit(frames).unbind(dim=2)
            # The number of jumps in a frame starts near e^-3 in an untrained network, and stays under e^3.
            log_jumps = 3 - functional.softplus(6 - log_jumps)
            share = occupied.sigmoid()
            weights = torch.stack([log_jumps.clamp_min(-20).exp(), share, 1 - share], dim=1)
            weighted = (weights @ frames).flatten(1) / n_frames
            totals = torch.cat([weights.mean(dim=2), weighted, statistics, *means], dim=1)
        return Counts(occupied, log_jumps, totals)

    def judge(self, totals: Tensor, n_samples: int) -> Verdict:
        """Estimate the rates and the kind of trace from the `totals` of windows that have `n_samples` each."""
        weights, weighted, rest = totals.tensor_split([3, 3 + 3 * self._widths[0]], dim=1)
        weights = weights + self.frame / n_samples / 2  # A trace with no jumps then has finite rates.
        features = weighted.unflatten(1, (3, -1)) / weights[..., None]
        log_jumps, log_occupied, log_empty = weights.log().unbind(dim=1)
        log_shares = torch.stack([log_empty, log_occupied], dim=1)
        counted = log_jumps[:, None] - log_shares - math.log(2 * self.frame)
        with full_precision(totals.device):
            inputs = torch.cat([(counted + 4) / 2, features.flatten(1).asinh(), rest.asinh()], dim=1)
            corrections, log_errors, kinds = self.head(inputs).split([2, 2, len(Kind)], dim=1)
        cycles = weights[:, :1] * n_samples / (2 * self.frame)
        return Verdict(counted + corrections / 2, (2 * log_errors.clamp(-5, 5)).exp() / cycles, kinds)


def _perceptron(inputs: int, hidden: int, outputs: int) -> nn.Sequential:
    """Build a perceptron with one hidden layer, whose output is zero before training."""
    last = nn.Linear(hidden, outputs)
    nn.init.zeros_(last.weight)
    nn.init.zeros_(last.bias)
    return nn.Sequential(nn.Linear(inputs, hidden), nn.SiLU(), last)


def _frames(samples: Tensor) -> Tensor:
    """Split samples (n, frames, frame) by time scale, so that a drifting baseline leaves the fast channels alone.

    The channels are the samples less the short moving average, the short average less the long one, and the long one.
    """
    means = samples.mean(dim=2)
    sums = functional.pad(means.cumsum(dim=1), (1, 0))
    places = torch.arange(means.shape[1], device=means.device)
    ends = [
        ((places - w // 2).clamp_min(0), (places + w // 2 + 1).clamp_max(len(places))) for w in _BASELINES
    ]
    near, far = (((sums[:, stop] - sums[:, start]) / (stop - start))[..., None] for start, stop in ends)
    return 4 * (torch.cat([samples - near, near - far, far], dim=2) / 4).asinh()


def _statistics(z: Tensor) -> Tensor:
    """Return the statistics, (n, _N_STATISTICS), of standardised traces.

    They describe the length, the size and the tails of the changes on each octave of time scales, and the skewness and
    kurtosis of the signal on every second octave.
    """
    columns = [z.new_full((len(z),), math.log(z.shape[1] / 2048))]
    for octave in range(_OCTAVES):
        if octave % 2 == 0:
            squares = z * z
            power = squares.mean(dim=1) + 1e-6
            columns += [
                ((squares * z).mean(dim=1) / power**1.5).asinh(),
                ((squares * squares).mean(dim=1) / power**2 + 0.1).log() - 1,
            ]
        first, second = z[:, : z.shape[1] // 2 * 2].unflatten(1, (-1, 2)).unbind(dim=2)
        changes, z = first - second, (first + second) / 2
        log_rms = ((changes * changes).mean(dim=1) + 1e-6).log() / 2
        columns += [log_rms + 0.5, 4 * ((changes.abs().mean(dim=1) + 1e-3).log() - log_rms) + 1]
    return torch.stack(columns, dim=1)
