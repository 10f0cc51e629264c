"""Is a trace like those that its answer makes? A posterior is worth no more than that.

The trace is cut into windows of some tens of cycles. Figures of each window's histogram, spectrum and dwells are
compared with those of windows simulated at the answer. Their means grow more exact with the trace's length, as the
posterior does.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from qdot_lightning.data.fingerprint import FEATURES, fingerprint, standard_fingerprint, standardise
from qdot_lightning.estimators.checks.dwell_tests import DwellTests, Expected
from qdot_lightning.estimators.checks.trigger import BINS, FIGURES, Trigger
from qdot_lightning.physics.simulator import Simulator

_SHORTEST = 64  # samples, below which there is nothing to compare
_CYCLES = 32  # in a window, for the middle of the prior
_WINDOWS = (2**10, 2**16)  # the bounds of its length
_MOST_SAMPLES = 2**21  # of a longer trace, windows from all over it
_REPLICAS, _AS_MUCH = 48, 3  # simulated windows: at least so many, and so many times the trace's
_REACH = 4  # long dwells that the bins of the dwells span
_AT_ONCE = 2**17  # samples, which then stay in the CPU's cache
_NOISE = 0.2  # of a step, to which averaging brings the noise down for the trigger
_IN_NOISE = 0.5  # the weight of what it finds where that would average the dwells away
# In standard deviations. The figures' tails are heavier than a Gaussian's.
_LEANING, _RIVAL, _SHIFT, _ODD = 2.0, 3.7, 6.0, 5.0
_SPARE_TRACES = 20  # beyond the number of features, for their correlations to be worth inverting


@dataclass(frozen=True)
class Misfit:
    """How one trace departs from its answer.

    It is `suspect` if some figure's mean is beyond chance, however slightly in size. `odd` names the figures in
    which even single windows stand apart, the worst first. `leans` has the parameters that the dwells put above (+)
    or below (−) the answer, by so many standard deviations.
    """

    suspect: bool = False
    odd: list[str] = field(default_factory=list)
    leans: dict[str, float] = field(default_factory=dict)


class SimulatedCheck:
    """With `absolute`, the mean and the spread in nA count too."""

    def __init__(self, simulator: Simulator, *, absolute: bool = False) -> None:
        self._simulator, self._absolute = simulator, absolute
        self._names = [*FEATURES, *(("offset", "gain") if absolute else ()), *FIGURES]
        equation, prior, dt_us = simulator.system.equation, simulator.prior, simulator.dt_us
        typical = np.array([np.median(values) for values in prior.candidates])
        slow = np.array([np.quantile(np.abs(values), 0.1) for values in prior.candidates])
        dwells, long_dwells = np.minimum(equation.mean_dwells(np.array([typical, slow]) * dt_us), _WINDOWS[1])
        self._window = int(np.clip(_CYCLES * dwells.sum(), *_WINDOWS))

        signals = simulator.detector.middle().sensor.signals(equation.n_levels)[0]
        sample = simulator.simulate(range(64), 2 * _SHORTEST, split="check", parameters=typical).traces
        noise = np.median(np.abs(np.diff(sample))) / (0.6745 * np.sqrt(2))
        needed = np.ceil((noise / (_NOISE * np.diff(np.sort(signals)).min())) ** 2)
        average = int(np.clip(needed, 1, max(1, min(dwells.min() / 2, _SHORTEST))))
        self._trust = 1.0 if needed <= average else _IN_NOISE
        width = int(np.ceil(_REACH * long_dwells.max() / (BINS * average)))
        self._trigger = Trigger(np.argsort(signals), average, width)
        self._dwell_tests = DwellTests(equation, prior, average * width * dt_us)
        self._expected = lru_cache(maxsize=512)(self._simulate)

    def __call__(self, traces: np.ndarray, answers: np.ndarray, sign: int = 1) -> list[Misfit]:
        """For `sign * traces`, finite and (n, samples), and their `answers`, (n, parameters) in MHz."""
        if traces.shape[1] < _SHORTEST:
            return [Misfit()] * len(traces)
        if self._simulator.system.equation.is_steady:
            windows = _cut(traces, _rounded(traces.shape[1] // max(1, traces.shape[1] // self._window)))
        else:  # only the first window starts as the simulated ones do
            windows = traces[:, None, : _rounded(min(traces.shape[1], _WINDOWS[1]))]
        _, count, length = windows.shape
        replicas = _REPLICAS * 2 ** max(0, int(np.ceil(np.log2(_AS_MUCH * count / _REPLICAS))))
        found = [self._expected(tuple(theta), length, replicas) for theta in answers.tolist()]
        means, deviations, *expected = map(np.array, zip(*found, strict=True))
        figures, counts = self._describe(windows, sign)
        offsets = (figures - means[:, None]) / (deviations[:, None] + 1e-9)
        offsets[..., -len(FIGURES) :] *= self._trust
        doubt = np.sqrt(1 + count / replicas)  # the simulation has its own error
        shifts, gaps = offsets.mean(axis=1) * np.sqrt(count) / doubt, np.sqrt(np.mean(offsets**2, axis=1))
        tests = self._dwell_tests(counts, Expected(*expected)) * self._trust / doubt
        rivals, leans = tests[:, 0], tests[:, 1:]
        calm = (rivals <= _RIVAL) & (np.abs(leans) <= _RIVAL).all(axis=1)
        calm &= (np.abs(shifts) <= _SHIFT).all(axis=1) & (gaps <= _ODD).all(axis=1)
        leans = np.where(np.abs(leans) > _LEANING, leans, 0).tolist()
        return [
            Misfit(
                not calm[i],
                [] if calm[i] else _worst(self._names, gaps[i]),
                {name: z for name, z in zip(self._dwell_tests.names, leans[i], strict=True) if z},
            )
            for i in range(len(traces))
        ]

    def _simulate(self, theta: tuple[float, ...], length: int, replicas: int) -> tuple[np.ndarray, ...]:
        """Each figure's mean and deviation among windows simulated at `theta`, and what is expected of the dwells."""
        made = self._simulator.simulate(range(replicas), length, split="check", parameters=np.array(theta))
        figures, counts = self._describe(made.traces.reshape(_REPLICAS, -1, length), 1)
        dwells = self._dwell_tests.expected(np.array(theta), counts)
        return figures.mean(axis=(0, 1)), figures.std(axis=(0, 1), ddof=1), *dwells

    def _describe(self, windows: np.ndarray, sign: int) -> tuple[np.ndarray, np.ndarray]:
        """For (n, count, length): the figures, (n, count, figures), and each trace's dwells, (n, levels, BINS)."""
        n, count, length = windows.shape
        rows, size, parts = windows.reshape(-1, length), max(1, _AT_ONCE // length), []
        counts = np.zeros((n, len(self._trigger.order), BINS))
        for first in range(0, len(rows), size):
            z, means, deviations = standardise(rows[first : first + size])
            if sign < 0:
                np.negative(z, out=z)
            of_dwells = self._trigger(z, np.arange(first, first + len(z)) // count, counts)
            scale = [means, deviations] if self._absolute else []
            parts.append(np.column_stack([standard_fingerprint(z), *scale, of_dwells]))
        return np.concatenate(parts).reshape(n, count, -1), counts


class StoredCheck:
    """For a network with no simulator: the `fingerprints` of its training traces, of `length` samples, stand in.

    They know nothing of the answer, so every trace stays suspect.
    """

    def __init__(self, fingerprints: np.ndarray, length: int) -> None:
        self._mean, self._deviation, self._length = (
            fingerprints.mean(axis=0),
            fingerprints.std(axis=0),
            length,
        )
        self._weights = np.eye(len(FEATURES))
        if (spare := len(fingerprints) - len(FEATURES) - 2) >= _SPARE_TRACES:
            # They span the whole prior, so each feature is judged by what the others lead one to expect.
            precision = np.linalg.inv(np.corrcoef(fingerprints.T) + 1e-3 * self._weights)
            self._weights = precision / np.sqrt(np.diag(precision)) * spare / len(fingerprints)

    def __call__(self, traces: np.ndarray, answers: np.ndarray, sign: int = 1) -> list[Misfit]:
        if traces.shape[1] < _SHORTEST:
            return [Misfit()] * len(traces)
        misfits = []
        for windows in _cut(traces, min(traces.shape[1], self._length)):
            offsets = (fingerprint(sign * windows.astype(float)) - self._mean) / (self._deviation + 1e-9)
            gaps = np.sqrt(np.mean((offsets @ self._weights) ** 2, axis=0))
            misfits.append(Misfit(True, _worst(FEATURES, gaps)))
        return misfits


def _rounded(length: int) -> int:
    """Down by 3% at most, so that traces of similar lengths share their simulations."""
    return length - length % 2 ** max(0, length.bit_length() - 6)


def _cut(traces: np.ndarray, length: int) -> np.ndarray:
    """(n, count, length)."""
    count = traces.shape[1] // length
    windows = traces[:, : count * length].reshape(len(traces), count, length)
    most = max(1, _MOST_SAMPLES // length)
    return windows if count <= most else windows[:, np.linspace(0, count - 1, most).astype(int)]


def _worst(names: Sequence[str], gaps: np.ndarray) -> list[str]:
    return [names[i] for i in np.argsort(-gaps) if not gaps[i] <= _ODD]
