"""The Bayes filter: the recursion for every candidate of a grid, through a known detector."""

from dataclasses import replace

import numpy as np

from qdot_lightning.errors import QdotError
from qdot_lightning.likelihood.branches import Chain, chain
from qdot_lightning.likelihood.recursion import Recursion
from qdot_lightning.likelihood.state_space import StateSpace, state_space
from qdot_lightning.likelihood.white import WhiteRecursion
from qdot_lightning.physics.detector import Detector
from qdot_lightning.physics.detector.noises import Amplifier
from qdot_lightning.physics.priors import Prior
from qdot_lightning.physics.systems import System
from qdot_lightning.physics.threads import available_cores, thread_map

MAX_CANDIDATES = 10**6
_MAX_ENTRIES = 6 * 10**7  # of all candidates' matrices together, which then take a few GB to prepare
_PIECE = 2**16  # samples at a time
_QUIETEST = 0.01  # noise over the span of the levels; a noiseless detector would have no density
_FAR = 4  # σ beyond the levels, where a sample counts as an outlier
_WILD = 1e4  # spans from the levels, beyond which every sample is alike
_SLOWEST_IN_FLOAT32 = 2e-3  # a sample; float32 runs twice as fast, but rounds a slower rate away
_AGES, _AGEING = 3, 0.8  # beliefs a level behind a slow response, and the share of its delay that each spans
_HOPELESS = 12.0  # log-likelihood below the best, from which the truth comes back about once in e^12 times
_PRUNE_EVERY = 700  # samples
_SLOW = 0.5  # samples of delay; a quicker response has settled by the next sample


class BayesFilter:
    """The posterior over a grid of candidates, updated as samples arrive, in constant memory.

    Attributes:
        log_likelihood: Of all samples so far for each candidate, with the last parameter changing fastest.
        left_out: What it cannot model of the detector, in words.
    """

    def __init__(
        self, system: System, prior: Prior, detector: Detector, dt_us: float, theta: np.ndarray | None = None
    ) -> None:
        """`theta` (n, parameters) takes the place of the prior's grid, for `score` alone."""
        self.system, self.prior, self.left_out = system, prior, detector.left_out()
        equation, drawn = system.equation, detector.middle()
        self.signals = drawn.sensor.signals(system.n_levels)[0]
        self._origin, self._unit = self.signals[0], np.ptp(self.signals)
        typical = np.array([np.median(values) for values in prior.candidates]) * dt_us
        busiest = 1 / equation.mean_dwells(typical).min() if equation.is_steady else 0.0
        one = chain(equation, typical)
        form, delay = self._form(drawn, one, dt_us, busiest)
        most = min(MAX_CANDIDATES, _MAX_ENTRIES // (one.transfers.size + form.covariance.size))
        if theta is None and np.prod(prior.shape, dtype=float) > most:
            raise QdotError(f"the Bayes filter takes at most {most} candidates; use a coarser prior")
        theta = (prior.joint_candidates if theta is None else theta) * dt_us
        dot = chain(equation, theta)
        variances = form.covariance[0, dot.branches.stays, 0, 0]
        seen = form.step[0, 0]
        self._reach = _FAR * np.sqrt(variances.max() + seen @ form.start_covariance[0] @ seen)
        # Nor is float32 fine enough for the covariances of several hidden values.
        rough = np.abs(theta[theta != 0]).min() > _SLOWEST_IN_FLOAT32 and len(seen) <= (delay > 0)
        dtype = np.float32 if rough else np.float64
        self._start: Recursion | WhiteRecursion
        if len(seen) or form.spikes[0, 0]:
            ages = _AGES if delay > _SLOW else 1
            self._start = Recursion(dot, form, ages, max(1, round(_AGEING * delay)), dtype)
            self._cost_ns = ages * len(dot.branches.source) * (2 + len(seen) ** 2 / 2) * (1 if rough else 2)
        else:
            self._start = WhiteRecursion(dot, self._standard(self.signals), variances, dtype)
            self._cost_ns = len(equation.level) ** 2 / 8 * (1 if rough else 2)
        self.reset()

    def _form(
        self, drawn: Detector, dot: Chain, dt_us: float, jumps_a_sample: float
    ) -> tuple[StateSpace, float]:
        """The detector's form in standard units, and the mean delay of its response in samples."""
        delay = drawn.response.form(dt_us, 1).delay if drawn.response else 0.0
        own = state_space(drawn, dot.branches, dt_us).covariance[0, dot.branches.stays, 0, 0]
        lacking = np.maximum((_QUIETEST * self._unit) ** 2 - own, 0)
        audible = replace(drawn, noises=(*drawn.noises, Amplifier(np.sqrt(lacking)[None])))
        form = state_space(audible, dot.branches, dt_us, unsettled=min(delay * jumps_a_sample / 2, 0.25))
        return form.in_units(self._origin, self._unit), delay

    def _standard(self, samples: np.ndarray) -> np.ndarray:
        """A sample that is not finite becomes NaN, which the recursions take for missing."""
        values = (np.asarray(samples, dtype=float) - self._origin) / self._unit
        values[np.isinf(values)] = np.nan
        return np.clip(values, -_WILD, _WILD, out=values)

    def _advance(
        self, running: Recursion | WhiteRecursion, samples: np.ndarray, threads: int = 1
    ) -> np.ndarray:
        values = self._standard(samples)
        present = len(values) - np.count_nonzero(np.isnan(values))
        return running.advance(values, threads=threads)[0] - present * np.log(self._unit)

    def reset(self) -> None:
        """Forget all samples: every candidate returns to its start."""
        self._running = self._start.subset(np.arange(self._start.n))
        self.log_likelihood = np.zeros(self._start.n)

    def update(self, samples: np.ndarray, threads: int | None = 1) -> None:
        """Take in the next samples of the trace.

        Args:
            samples: (samples,), in nA. Through one that is NaN or infinite, the dot evolves unseen.
            threads: How many to use; None is all cores.
        """
        for piece in _pieces(samples):
            self.log_likelihood += self._advance(self._running, piece, threads or available_cores())

    def score(self, traces: np.ndarray | list[np.ndarray], threads: int | None = None) -> np.ndarray:
        """The log-likelihood of each candidate for whole traces, (n, candidates). Leaves the state alone."""
        each = max(1, (threads or available_cores()) // max(1, len(traces)))

        def run(trace: np.ndarray) -> np.ndarray:
            running = self._start.subset(np.arange(self._start.n))
            return np.sum([self._advance(running, piece, each) for piece in _pieces(trace)], axis=0)

        return np.array(thread_map(run, list(traces), threads))

    def score_some(self, trace: np.ndarray, candidates: np.ndarray) -> np.ndarray:
        """The same for one trace and the candidates of these numbers. Up to `group` of them cost as much as one."""
        running = self._start.subset(candidates)
        return np.sum([self._advance(running, piece) for piece in _pieces(trace)], axis=0)

    @property
    def group(self) -> int:
        return self._start.width // np.dtype(self._start.dtype).itemsize

    def score_own(self, trace: np.ndarray, hopeless: float = _HOPELESS) -> tuple[np.ndarray, float]:
        """The same up to a constant, for one trace that a candidate made, and the `seconds` of work that it took.

        Only for such a trace is it safe to give up on the candidates that have fallen `hopeless` behind.
        """
        if isinstance(self._start, WhiteRecursion):
            heights, work = self._start.race(map(self._standard, _pieces(trace)), hopeless)
            return heights, self.seconds(work) / self._start.lanes
        alive, group = np.arange(self._start.n), self.group
        running, heights, start, seconds = self._start.subset(alive), np.zeros(len(alive)), 0, 0.0
        while start < len(trace):
            length = max(_PRUNE_EVERY, start // 3) if len(alive) > group else _PIECE
            piece = trace[start : start + min(length, _PIECE)]
            heights[alive] += self._advance(running, piece)
            heights[alive] -= heights[alive].max()
            start += len(piece)
            seconds += self.seconds(len(piece)) * running.lanes / self._start.lanes
            # Candidates advance in whole groups, so the best of the hopeless fill up the last for nothing.
            needed = -(-np.count_nonzero(heights[alive] > -hopeless) // group) * group
            if needed < len(alive):
                kept = np.sort(np.argsort(-heights[alive])[:needed])
                running, alive = running.subset(kept), alive[kept]
        return heights, seconds

    def seconds(self, n_samples: int) -> float:
        """The work for so many samples, as a time on one core of the benchmarks' machine. It is counted, not timed."""
        return 1e-9 * self._cost_ns * self._start.lanes * n_samples

    def outlier_share(self, samples: np.ndarray) -> float:
        """The share of samples that lie far outside the levels."""
        reach = self._reach * self._unit
        low, high = float(self.signals.min() - reach), float(self.signals.max() + reach)
        return np.count_nonzero((samples < low) | (samples > high)) / len(samples)

    @property
    def log_evidence(self) -> float:
        """The log of the probability density (per nA a sample) of all samples so far."""
        return float(np.logaddexp.reduce(self.log_likelihood) - np.log(self._start.n))

    @property
    def posterior(self) -> np.ndarray:
        """The joint posterior, with one axis for each parameter."""
        weights = np.exp(self.log_likelihood - self.log_likelihood.max())
        return (weights / weights.sum()).reshape(self.prior.shape)

    @property
    def populations(self) -> np.ndarray:
        """The probability of each of the system's states now, given the samples, over all candidates."""
        return self.system.equation.populations @ (self.posterior.ravel() @ self._running.state)


def _pieces(samples: np.ndarray) -> list[np.ndarray]:
    return [samples[start : start + _PIECE] for start in range(0, len(samples), _PIECE)]
