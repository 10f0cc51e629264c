"""Taking sines out of a trace. A convolution would need a view of many periods to do it."""

import math

import torch
from torch import Tensor
from torch.nn import functional

_MOST_LINES = 3
_GAP = 3  # spectral bins: the half-width of a line under a Hann window
_SIDE = 12  # spectral bins of background on either side of that
_PROMINENCE = math.log(50) / 2  # in log amplitude; a smooth spectrum reaches it in under 1% of traces


def without_hum(z: Tensor) -> Tensor:
    """For traces (n, samples) of zero mean. A line must stand above the spectrum on both of its sides."""
    z, rows = z.clone(), torch.arange(len(z), device=z.device)
    time = torch.arange(z.shape[1], device=z.device) / z.shape[1]
    window = torch.sin(math.pi * time) ** 2
    for _ in range(_MOST_LINES):
        sizes = torch.view_as_real(torch.fft.rfft(z[rows] * window)).square()
        sizes = (sizes[..., 0] + sizes[..., 1] + 1e-12).log() / 2
        padded = functional.pad(sizes[:, None, 1:], (_GAP + _SIDE, _GAP + _SIDE - 1), mode="replicate")[:, 0]
        sums = functional.pad(padded.cumsum(dim=1), (1, 0))
        sides = (sums[:, _SIDE:] - sums[:, :-_SIDE]) / _SIDE
        background = torch.maximum(sides[:, : sizes.shape[1]], sides[:, -sizes.shape[1] :])
        heights, bins = (sizes - background)[:, _GAP:-1].max(dim=1)
        found = heights > _PROMINENCE
        if not found.any():
            break
        rows, sizes, bins = rows[found], sizes[found], bins[found, None] + _GAP
        near = torch.arange(-1, 2, device=z.device)
        bins = (bins + sizes.gather(1, bins + near).argmax(dim=1, keepdim=True) - 1).clamp_max(
            sizes.shape[1] - 2
        )
        below, peak, above = sizes.gather(1, bins + near).exp().T
        cycles = bins[:, 0] + 2 * (above - below) / (below + 2 * peak + above)  # exact for a Hann window
        angles = 2 * math.pi * cycles[:, None] * time
        for wave in (angles.cos(), angles.sin()):
            z[rows] -= wave * 2 * (z[rows] * wave).mean(dim=1, keepdim=True)
    return z
