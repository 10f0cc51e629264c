"""Dead time: a detector that misses short dwells at both levels. At one level alone, that is the mark of a drive."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from qdot_lightning.findings import Finding
from qdot_lightning.fit.model.likelihood import log_likelihoods
from qdot_lightning.fit.model.optimise import Optimum, maximise
from qdot_lightning.fit.model.trial import Pilot
from qdot_lightning.physics.systems import System

_SHARES = np.geomspace(0.02, 0.5, 16)  # of the shorter mean dwell, that are tried for the dead time
_PRICE = 2.0  # in log-likelihood, of having chosen it


@dataclass(frozen=True)
class DeadTime:
    telegraph: Pilot
    optimum: Optimum

    @property
    def log_bayes_factor(self) -> float:
        return self.optimum.log_likelihood - self.telegraph.optimum.log_likelihood - _PRICE

    def finding(self) -> Finding:
        model = self.optimum.model
        hidden = float(np.sum(1 / (model.rates[2] * model.mean_dwells)))
        text = (
            "short dwells are missing at both levels, as behind a steep filter or other dead time and not under "
            f"a drive, so the rates may be about {hidden / (1 + hidden):.0%} too low; widen the bandwidth"
        )
        return Finding.of("dead_time", text)


@cache
def _system() -> System:
    """After each jump, a wait before the next can be seen."""
    return System(
        states={"just_empty": 0, "empty": 0, "just_occupied": 1, "occupied": 1},
        jumps={
            "gamma_in": {"from": "empty", "to": "just_occupied"},
            "gamma_out": {"from": "occupied", "to": "just_empty"},
            "recovery": [{"from": f"just_{state}", "to": state} for state in ("empty", "occupied")],
        },
    )


def dead_time(telegraph: Pilot) -> DeadTime:
    dwells = telegraph.model.mean_dwells
    waits = _SHARES[:, None] * dwells.min()
    model = telegraph.model.of_system(_system(), 1.0)
    rows = np.tile(model.coordinates, (len(waits), 1))
    rows[:, :3] = -np.log(np.hstack([dwells - waits, waits]))
    rows = np.clip(rows, *model.axes.bounds)
    best = rows[np.nanargmax(log_likelihoods(telegraph.blocks, model, rows)[0])]
    return DeadTime(telegraph, maximise(telegraph.blocks, model.at(best), tolerance=0.1))
