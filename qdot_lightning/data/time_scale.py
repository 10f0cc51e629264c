"""The default recipe is tuned to the paper's dot, and is stretched or shrunk for a dot that is slower or faster."""

import numpy as np

from qdot_lightning.physics.simulator import Simulator

# At the middle and at the top of the paper's grid, the master equation's fastest mode has these rates for each sample.
_PAPERS_RATES = np.array([0.074, 0.108])
# The scale is halved or doubled at most this often. One more halving would leave a frame of under one sample.
_MOST_DOUBLINGS = 2


def time_scale(simulator: Simulator) -> float:
    """Return about how many samples this dot takes for what the paper's does in one, as a power of two.

    The measure is the largest eigenvalue of the generator, so a drive counts as a jump does. The scale moves from 1
    only as far as both the middle and the top of the prior call for, so that a wide prior loses neither.
    """
    sizes = [np.abs(values) for values in simulator.prior.candidates]
    points = np.array([(np.median(each), each.max()) for each in sizes]).T * simulator.dt_us
    rates = [np.abs(np.linalg.eigvals(simulator.system.equation.generator(point))).max() for point in points]
    doublings = np.median([0, *np.log2(_PAPERS_RATES / np.maximum(rates, 1e-12))])
    return 2 ** round(np.clip(doublings, -_MOST_DOUBLINGS, _MOST_DOUBLINGS))
