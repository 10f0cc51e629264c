"""A detector with a dead time misses short dwells at both levels. At one level alone, that is the mark of a drive."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from qdot_lightning.findings import Finding
from qdot_lightning.fit.model.compare import compare
from qdot_lightning.fit.model.likelihood import log_likelihoods
from qdot_lightning.fit.model.maximum import fit_model
from qdot_lightning.fit.model.model import Model
from qdot_lightning.fit.model.optimise import CLOSE
from qdot_lightning.fit.model.trial import TrialFit
from qdot_lightning.physics.systems import System

_SHARES = np.geomspace(0.02, 0.5, 16)  # These shares of the shorter mean dwell are tried as the dead time.


@dataclass(frozen=True)
class DeadTime:
    """This is the best model with a dead time, and the evidence for it against the plain telegraph."""

    model: Model
    log_bayes_factor: float

    def finding(self) -> Finding:
        recovery_rate = self.model.theta[2]
        unseen_per_seen = float(np.sum(1 / (recovery_rate * self.model.mean_dwells)))
        return Finding.of(
            "dead_time",
            "short dwells are missing at both levels, as behind a steep filter or other dead time and not under a "
            f"drive, so the rates may be about {unseen_per_seen / (1 + unseen_per_seen):.0%} too low; widen the "
            "bandwidth",
        )


@cache
def _system() -> System:
    """Return a telegraph that has to wait after each jump before the next can be seen."""
    return System(
        states={"just_empty": 0, "empty": 0, "just_occupied": 1, "occupied": 1},
        jumps={
            "gamma_in": {"from": "empty", "to": "just_occupied"},
            "gamma_out": {"from": "occupied", "to": "just_empty"},
            "recovery": [{"from": f"just_{state}", "to": state} for state in ("empty", "occupied")],
        },
    )


def fit_dead_time(telegraph: TrialFit) -> DeadTime:
    dwells = telegraph.model.mean_dwells
    waits = _SHARES[:, None] * dwells.min()
    model = telegraph.model.with_system(_system(), 1.0)
    starts = np.tile(model.coordinates, (len(waits), 1))
    starts[:, :3] = -np.log(np.hstack([dwells - waits, waits]))
    starts = np.clip(starts, *model.scales.bounds)
    start = starts[log_likelihoods(telegraph.blocks, model, starts).argmax()]
    best = fit_model(telegraph.blocks, model.at(start), CLOSE)
    return DeadTime(best.model, compare("dead time", best.log_likelihood, telegraph.log_likelihood).margin)
