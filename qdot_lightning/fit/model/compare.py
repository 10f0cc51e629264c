"""Every choice between two models is one comparison: a candidate must beat the present model by its price.

The decisions are logged at the level DEBUG, so `logging.getLogger("qdot_lightning.fit")` shows how a fit came about.
"""

import logging
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_LOG = logging.getLogger(__name__)

# A price is in log-likelihood, and may depend on the size of the problem.
PRICES: dict[str, Callable[..., float]] = {
    # Levels must beat Gaussian noise. Under slow noise they must also gain something in each cycle, or else the rates
    # come from the shape of the spectrum alone, which that noise confounds.
    "levels": lambda cycles_in_slow_noise=0: max(10.0, 0.15 * cycles_in_slow_noise),
    # A further level of the quick model must gain more than its rates do by chance, and more still in a long window.
    "proposed level": lambda levels, blocks: 6.0 + levels + 3e-4 * blocks,
    # Two neighbouring levels stay apart if they beat noise of any shape, also by so much for each jump between them.
    # Aliased hum gains up to half of that, and levels that are 3σ apart for six blocks gain twice as much.
    "distinct levels": lambda jumps: 8.0 + 0.25 * jumps,
    # It takes less to warn of jumps within a level than to fit them.
    "jumps within a level": lambda jumps: 8.0 + 0.1 * jumps,
    # A hidden state pays the Bayesian information criterion for its two rates, and 1 beyond it. It must also gain
    # something for each dwell, since in a long trace every real device departs a little from the model.
    "hidden state": lambda dwells: max(1.0 + np.log(dwells), 0.01 * dwells),
    # Jumps that show only in finer blocks must gain well beyond what chance gives.
    "bursts": lambda: 10.0,
    # Each part of the detector must earn its place, since one that is not needed only widens the intervals. Behind
    # many levels it must also gain something for each block, as it makes every pass over the trace much slower.
    "detector part": lambda levels=2, blocks=0: 2.0 + 5e-4 * (levels - 2) * blocks,
    # White noise alone is preferred to all the parts together unless it loses more than 5.
    "white noise alone": lambda: -5.0,
    # A calibration reports a response only if it gains as much.
    "measured response": lambda: 5.0,
    # Single samples change from means to instants, or back, for as much as a part of the detector costs.
    "other sampling": lambda: 2.0,
    # A dead time pays for having been chosen from a range.
    "dead time": lambda: 2.0,
    # A drive's evidence has paid for the search already. It needs a Bayes factor of 3, the usual mark of substance.
    "drive": lambda: np.log(3.0),
    # The ranges of a prior are dropped for a gain that chance gives once in a hundred traces.
    "beyond the prior": lambda: 3.3,
    # Free rates contradict a system if they gain 8 more than their free parameters do by chance.
    "free rates": lambda free_parameters: 8.0 + free_parameters / 2,
    # In an experiment, a part of the detector or a trend of the step must also gain something for each block. One that
    # gains less moves no rate, and would only make each pass over all the traces several times as slow.
    "part of an experiment": lambda blocks: 2.0 + 2e-4 * blocks,
    "gain_trend": lambda blocks: 5.0 + 2e-4 * blocks,
    # A start other than the steady one shows only in the first blocks of each trace.
    "start_weights": lambda blocks: 5.0,
    # Further free rates contradict an experiment's system if they gain what chance gives once in 1000 times. They
    # must also gain something for each jump, as rates that are 3% off would.
    "departures": lambda added, jumps: added / 2 + 2.2 * np.sqrt(added) + 3.0 + 5e-4 * jumps,
    # A dead time after each click gains this much by chance once in 400 records, and dark counts theirs once in 140.
    "dead time of clicks": lambda: 6.0,
    "dark counts": lambda: 3.0,
    # A peak in the spectrum must beat white noise by much more, since the search tries many frequencies.
    "spectral peak": lambda: 8.0,
    # Values are clearly better than another method's if they gain 2.5 beyond what chance gives on average.
    "nearby values": lambda free_parameters: 2.5 + free_parameters / 2,
}


class Decision(NamedTuple):
    """A decision records how much log-likelihood the candidate `name` gains, and what it has to pay."""

    name: str
    gain: float
    price: float

    @property
    def margin(self) -> float:
        """Return the gain less the price, which serves as the logarithm of a Bayes factor."""
        return self.gain - self.price

    @property
    def accepted(self) -> bool:
        return bool(self.gain > self.price)


def compare(name: str, candidate: float, present: float, **sizes: float) -> Decision:
    """Compare the log-likelihoods of two models of the same blocks, at the price that `name` and `sizes` give."""
    decision = Decision(name, candidate - present, PRICES[name](**sizes))
    _LOG.debug("%s: gains %.1f at a price of %.1f", *decision)
    return decision
