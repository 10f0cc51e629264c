"""The pooled network's first layer takes the sensor's gain and offset out of a trace."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from qdot_lightning.networks.base import standardised

# Some of the statistics are taken on the means of blocks of this many samples.
_BLOCK_SAMPLES = 8
# The autocorrelation of those means is taken at these lags, in blocks.
_LAGS = (1, 2, 4)
# The learnt correction has this weight, so that the closed form leads early in the training.
_CORRECTION_WEIGHT = 0.3


class Leveller(nn.Module):
    """A `Leveller` maps the two charge levels to about ±1, from statistics that no gain or offset can change.

    Scaling to unit variance would move the levels with the occupancy. Products of neighbouring samples are
    blind to white noise, and their second and third moments give both levels in closed form. A small network
    learns the correction for filtering and for noise that is not white.
    """

    def __init__(self) -> None:
        super().__init__()
        self.hidden, self.correction = nn.Linear(6 + len(_LAGS), 32), nn.Linear(32, 2)
        nn.init.zeros_(self.correction.weight)
        nn.init.zeros_(self.correction.bias)

    def forward(self, traces: Tensor) -> Tensor:
        with torch.no_grad():
            z = standardised(traces)
            pairs = z[:, 1:] * z[:, :-1]
            second = pairs.mean(dim=1)
            middle = (pairs[:, 1:] * z[:, :-2]).mean(dim=1) / second.clamp_min(0.01) / 2
            half_step = (middle * middle + second.clamp_min(0.01)).sqrt()
            smooth = functional.avg_pool1d(z[:, None], _BLOCK_SAMPLES)[:, 0]
            squares = smooth * smooth
            variance = squares.mean(dim=1) + 1e-6
            statistics = [
                (1 - second).clamp_min(1e-3).log(),
                (2 * half_step).log(),
                middle / half_step,
                variance,
                (squares * smooth).mean(dim=1) / (2 * half_step),
                ((squares * squares).mean(dim=1) / variance**2).clamp_min(1).log(),
                *(
                    (smooth[:, lag:] * smooth[:, :-lag]).sum(dim=1) / smooth.shape[1] / variance
                    for lag in _LAGS
                ),
            ]
        features = functional.silu(self.hidden(torch.stack(statistics, dim=1)))
        log_gain, offset = (_CORRECTION_WEIGHT * self.correction(features)).T
        gain = log_gain.exp() / half_step
        return torch.addcmul((offset - middle * gain)[:, None], z, gain[:, None])
