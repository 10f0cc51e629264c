"""Clicks and back-action leave no dwells to check, so their traces are compared with simulated ones by the spectrum."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from qdot_lightning.estimators.checks.simulated import Misfit
from qdot_lightning.fit.records import statistics
from qdot_lightning.fit.records.pipeline import is_bettered, sampled
from qdot_lightning.physics.simulator import Simulator

_SHORTEST, _LONGEST = 64, 2**18  # A shorter trace is not checked, and of a longer one only the start.


class SpectrumCheck:
    """A `SpectrumCheck` compares traces with simulations. With `absolute`, their mean and spread count too.

    A trace is suspect too if the likelihood rises well beyond its answer, as it does between a grid's candidates.
    """

    def __init__(self, simulator: Simulator, *, absolute: bool = False) -> None:
        self._simulator, self._absolute = simulator, absolute or simulator.system.has_clicks
        self._simulated = lru_cache(maxsize=512)(self._simulate)

    def __call__(self, traces: np.ndarray, answers: np.ndarray, sign: int = 1) -> list[Misfit]:
        """Check `sign * traces`, finite and (n, samples), against their `answers`, (n, parameters) in MHz."""
        if (length := min(traces.shape[1], _LONGEST)) < _SHORTEST:
            return [Misfit()] * len(traces)
        misfits = []
        for trace, theta in zip(traces, answers.tolist(), strict=True):
            samples = sign * trace[:length].astype(float)
            found = statistics.of_samples(samples, length, self._absolute)
            z = statistics.departure(found, self._simulated(tuple(theta), length), are_events=False)
            odd = ["spectrum"] if z > statistics.ODD else []
            misfits.append(Misfit(bool(odd) or self._is_bettered(samples, np.array(theta)), odd))
        return misfits

    def _is_bettered(self, samples: np.ndarray, theta: np.ndarray) -> bool:
        simulator, detector = self._simulator, self._simulator.detector
        if detector.left_out(simulator.system):  # The likelihood cannot judge then.
            return False
        system, side = replace(simulator.system, prior=simulator.prior.values), detector.occupied_is_low
        traces = sampled(
            system, [samples], simulator.dt_us / 1e6, [None], "low" if side else "high", None, detector
        )
        return is_bettered(traces, theta)

    def _simulate(self, theta: tuple[float, ...], length: int) -> np.ndarray:
        count = statistics.n_replicas(length, are_events=False)
        made = self._simulator.simulate(range(count), length, split="check", parameters=np.array(theta))
        return np.vstack([statistics.of_samples(trace, length, self._absolute) for trace in made.traces])
