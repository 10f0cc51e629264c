"""This check asks whether a trace is like those that its answer makes. A posterior is worth nothing otherwise.

The trace is cut into windows of some tens of cycles. Statistics of each window's histogram, spectrum and dwells are
compared with those of windows simulated at the answer. Their means grow more exact with the trace's length, as the
posterior does.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from qdot_lightning.data.fingerprint import FEATURES, fingerprint, standard_fingerprint, standardise
from qdot_lightning.estimators.checks.dwell_tests import DwellTests, Expected
from qdot_lightning.estimators.checks.trigger import BINS, JUMP_STATISTICS, Trigger
from qdot_lightning.physics.simulator import Simulator

_SHORTEST = 64  # A trace with fewer samples has nothing to compare, and is not checked.
_CYCLES = 32  # A window holds so many tunnelling cycles, for the middle of the prior.
_WINDOWS = (2**10, 2**16)  # A window's length in samples stays within these limits.
_MOST_SAMPLES = 2**21  # Of a longer trace, only so many samples are checked, in windows from all over it.
_REPLICAS = 48  # At least so many windows are simulated.
_AS_MUCH = 3  # The simulated windows are also at least so many times as many as the trace's.
_REACH = 4  # The histogram of the dwells covers so many mean dwells, for the slow end of the prior.
_AT_ONCE = 2**17  # So many samples are described at a time, since they then stay in the CPU's cache.
_NOISE = 0.2  # For the trigger, samples are averaged until the noise is this share of a step.
_IN_NOISE = 0.5  # The trigger's results get this weight where so much averaging would remove the dwells.
# The next four limits are in standard deviations. The statistics have heavier tails than a Gaussian has.
_SCORE_Z = 2.0  # A score test beyond this is reported in `Misfit.score_z`.
_RIVAL = 3.7  # Any test of the dwells beyond this makes the trace suspect.
_SHIFT = 6.0  # A statistic whose mean over the windows lies beyond this makes the trace suspect.
_ODD = 5.0  # A statistic whose single windows lie beyond this, in the root mean square, is named as odd.
# The features' correlations are worth inverting if there are so many more training traces than features.
_SPARE_TRACES = 20


@dataclass(frozen=True)
class Misfit:
    """A `Misfit` says how one trace departs from its answer.

    The trace is `suspect` if some statistic's mean is beyond chance, however small the difference. `odd` names the
    statistics in which even single windows stand apart, the worst first. `score_z` has the parameters that the dwells
    put above (+) or below (−) the answer, by so many standard deviations.
    """

    suspect: bool = False
    odd: list[str] = field(default_factory=list)
    score_z: dict[str, float] = field(default_factory=dict)


class SimulatedCheck:
    """A `SimulatedCheck` compares traces with simulations. With `absolute`, the mean and spread in nA count too."""

    def __init__(self, simulator: Simulator, *, absolute: bool = False) -> None:
        self._simulator, self._absolute = simulator, absolute
        self._names = [*FEATURES, *(("offset", "gain") if absolute else ()), *JUMP_STATISTICS]
        equation, prior, dt_us = simulator.system.equation, simulator.prior, simulator.dt_us
        typical = np.array([np.median(values) for values in prior.candidates])
        slow = np.array([np.quantile(np.abs(values), 0.1) for values in prior.candidates])
        dwells, long_dwells = np.minimum(equation.mean_dwells(np.array([typical, slow]) * dt_us), _WINDOWS[1])
        self._window = int(np.clip(_CYCLES * dwells.sum(), *_WINDOWS))

        signals = simulator.detector.middle().sensor.signals(equation.n_levels)[0]
        sample = simulator.simulate(range(64), 2 * _SHORTEST, split="check", parameters=typical).traces
        noise = np.median(np.abs(np.diff(sample))) / (0.6745 * np.sqrt(2))
        needed = np.ceil((noise / (_NOISE * np.diff(np.sort(signals)).min())) ** 2)
        block_samples = int(np.clip(needed, 1, max(1, min(dwells.min() / 2, _SHORTEST))))
        self._trust = 1.0 if needed <= block_samples else _IN_NOISE
        bin_blocks = int(np.ceil(_REACH * long_dwells.max() / (BINS * block_samples)))
        self._trigger = Trigger(np.argsort(signals), block_samples, bin_blocks)
        self._dwell_tests = DwellTests(equation, prior, block_samples * bin_blocks * dt_us)
        self._expected = lru_cache(maxsize=512)(self._simulate)

    def __call__(self, traces: np.ndarray, answers: np.ndarray, sign: int = 1) -> list[Misfit]:
        """Check `sign * traces`, finite and (n, samples), against their `answers`, (n, parameters) in MHz."""
        if traces.shape[1] < _SHORTEST:
            return [Misfit()] * len(traces)
        if self._simulator.system.equation.is_steady and not self._simulator.system.stages:
            windows = _cut(traces, _rounded(traces.shape[1] // max(1, traces.shape[1] // self._window)))
        else:  # Only the first window starts as the simulated ones do.
            windows = traces[:, None, : _rounded(min(traces.shape[1], _WINDOWS[1]))]
        _, count, length = windows.shape
        replicas = _REPLICAS * 2 ** max(0, int(np.ceil(np.log2(_AS_MUCH * count / _REPLICAS))))
        found = [self._expected(tuple(theta), length, replicas) for theta in answers.tolist()]
        means, deviations, *expected = map(np.array, zip(*found, strict=True))
        statistics, counts = self._describe(windows, sign)
        offsets = (statistics - means[:, None]) / (deviations[:, None] + 1e-9)
        offsets[..., -len(JUMP_STATISTICS) :] *= self._trust
        inflation = np.sqrt(1 + count / replicas)  # The simulation has its own error.
        shifts, gaps = offsets.mean(axis=1) * np.sqrt(count) / inflation, np.sqrt(np.mean(offsets**2, axis=1))
        tests = self._dwell_tests(counts, Expected(*expected)) * self._trust / inflation
        rivals, score_z = tests[:, 0], tests[:, 1:]
        passes = (rivals <= _RIVAL) & (np.abs(score_z) <= _RIVAL).all(axis=1)
        passes &= (np.abs(shifts) <= _SHIFT).all(axis=1) & (gaps <= _ODD).all(axis=1)
        score_z = np.where(np.abs(score_z) > _SCORE_Z, score_z, 0).tolist()
        return [
            Misfit(
                not passes[i],
                [] if passes[i] else _worst(self._names, gaps[i]),
                {name: z for name, z in zip(self._dwell_tests.names, score_z[i], strict=True) if z},
            )
            for i in range(len(traces))
        ]

    def _simulate(self, theta: tuple[float, ...], length: int, replicas: int) -> tuple[np.ndarray, ...]:
        """Simulate windows at `theta`. Return each statistic's mean and deviation, and the `Expected` dwells."""
        made = self._simulator.simulate(range(replicas), length, split="check", parameters=np.array(theta))
        statistics, counts = self._describe(made.traces.reshape(_REPLICAS, -1, length), 1)
        dwells = self._dwell_tests.expected(np.array(theta), counts)
        return statistics.mean(axis=(0, 1)), statistics.std(axis=(0, 1), ddof=1), *dwells

    def _describe(self, windows: np.ndarray, sign: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the statistics of each window, and the dwell counts of each trace.

        `windows` has the shape (n, count, length), and the results have (n, count, statistics) and (n, levels, BINS).
        """
        n, count, length = windows.shape
        rows, size, parts = windows.reshape(-1, length), max(1, _AT_ONCE // length), []
        counts = np.zeros((n, len(self._trigger.levels_by_signal), BINS))
        for first in range(0, len(rows), size):
            z, means, deviations = standardise(rows[first : first + size])
            if sign < 0:
                np.negative(z, out=z)
            of_dwells = self._trigger(z, np.arange(first, first + len(z)) // count, counts)
            scale = [means, deviations] if self._absolute else []
            parts.append(np.column_stack([standard_fingerprint(z), *scale, of_dwells]))
        return np.concatenate(parts).reshape(n, count, -1), counts


class StoredCheck:
    """A `StoredCheck` serves a network that has no simulator, by comparing traces with its training traces.

    `fingerprints` has the features of those traces, which had `length` samples. They know nothing of the answer, so
    every trace stays suspect, for the fit to judge. Where the fit is known not to model the sensor, `fit_holds` is
    false, and only an odd trace is suspect.
    """

    def __init__(self, fingerprints: np.ndarray, length: int, fit_holds: bool = True) -> None:
        self._fit_holds = fit_holds
        self._mean, self._deviation, self._length = (
            fingerprints.mean(axis=0),
            fingerprints.std(axis=0),
            length,
        )
        self._weights = np.eye(len(FEATURES))
        if (spare := len(fingerprints) - len(FEATURES) - 2) >= _SPARE_TRACES:
            # The training traces cover the whole prior, so each feature is judged by what the others predict.
            precision = np.linalg.inv(np.corrcoef(fingerprints.T) + 1e-3 * self._weights)
            self._weights = precision / np.sqrt(np.diag(precision)) * spare / len(fingerprints)

    def __call__(self, traces: np.ndarray, answers: np.ndarray, sign: int = 1) -> list[Misfit]:
        if traces.shape[1] < _SHORTEST:
            return [Misfit()] * len(traces)
        misfits = []
        for windows in _cut(traces, min(traces.shape[1], self._length)):
            offsets = (fingerprint(sign * windows.astype(float)) - self._mean) / (self._deviation + 1e-9)
            gaps = np.sqrt(np.mean((offsets @ self._weights) ** 2, axis=0))
            odd = _worst(FEATURES, gaps)
            misfits.append(Misfit(self._fit_holds or bool(odd), odd))
        return misfits


def _rounded(length: int) -> int:
    """Round a length down by 3% at most, so that traces of similar lengths share their simulations."""
    return length - length % 2 ** max(0, length.bit_length() - 6)


def _cut(traces: np.ndarray, length: int) -> np.ndarray:
    """Cut the traces into windows, (n, count, length). Of a very long trace, keep an evenly spread choice."""
    count = traces.shape[1] // length
    windows = traces[:, : count * length].reshape(len(traces), count, length)
    most = max(1, _MOST_SAMPLES // length)
    return windows if count <= most else windows[:, np.linspace(0, count - 1, most).astype(int)]


def _worst(names: Sequence[str], gaps: np.ndarray) -> list[str]:
    """Return the names of the statistics that are odd, the worst first."""
    return [names[i] for i in np.argsort(-gaps) if not gaps[i] <= _ODD]
