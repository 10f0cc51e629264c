"""Hum is subtracted before a network sees the trace, since a convolution would have to cover many periods to do it."""

import math

import torch
from torch import Tensor
from torch.nn import functional

# At most this many spectral lines are taken out of a trace.
_MOST_LINES = 3
# A line under a Hann window is this many spectral bins wide on either side of its peak.
_GAP = 3
# Beyond that gap, the background is averaged over this many spectral bins on either side.
_SIDE = 12
# A peak is a line if its log amplitude exceeds the background by this much, which is a factor of 50 in power. A smooth
# spectrum gets so far in under 1% of traces.
_PROMINENCE = math.log(50) / 2


def without_hum(z: Tensor) -> Tensor:
    """Subtract the strongest sines from traces (n, samples) of zero mean.

    A line must stand above the spectrum on both of its sides.
    """
    z, rows = z.clone(), torch.arange(len(z), device=z.device)
    time = torch.arange(z.shape[1], device=z.device) / z.shape[1]
    window = torch.sin(math.pi * time) ** 2
    for _ in range(_MOST_LINES):
        log_amplitudes = torch.view_as_real(torch.fft.rfft(z[rows] * window)).square()
        log_amplitudes = (log_amplitudes[..., 0] + log_amplitudes[..., 1] + 1e-12).log() / 2
        reach, n_bins = _GAP + _SIDE, log_amplitudes.shape[1]
        padded = functional.pad(log_amplitudes[:, None, 1:], (reach, reach - 1), mode="replicate")[:, 0]
        sums = functional.pad(padded.cumsum(dim=1), (1, 0))
        sides = (sums[:, _SIDE:] - sums[:, :-_SIDE]) / _SIDE
        background = torch.maximum(sides[:, :n_bins], sides[:, -n_bins:])
        prominences, bins = (log_amplitudes - background)[:, _GAP:-1].max(dim=1)
        found = prominences > _PROMINENCE
        if not found.any():
            break
        rows, log_amplitudes, bins = rows[found], log_amplitudes[found], bins[found, None] + _GAP
        near = torch.arange(-1, 2, device=z.device)
        to_peak = log_amplitudes.gather(1, bins + near).argmax(dim=1, keepdim=True) - 1
        bins = (bins + to_peak).clamp_max(n_bins - 2)
        below, peak, above = log_amplitudes.gather(1, bins + near).exp().T
        # This interpolation of the frequency between bins is exact for a Hann window.
        cycles = bins[:, 0] + 2 * (above - below) / (below + 2 * peak + above)
        angles = 2 * math.pi * cycles[:, None] * time
        for wave in (angles.cos(), angles.sin()):
            z[rows] -= wave * 2 * (z[rows] * wave).mean(dim=1, keepdim=True)
    return z
