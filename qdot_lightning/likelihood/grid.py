"""The Bayes filter runs the forward recursion for every candidate of a grid, through a detector that is known.

It works in standard units, in which level 0 has the signal 0 and the signals of all levels cover a range of 1.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from qdot_lightning.errors import QdotError
from qdot_lightning.likelihood.branches import Chain, chain, staged_chain
from qdot_lightning.likelihood.clicks import CountRecursion, Split
from qdot_lightning.likelihood.observed import Observed
from qdot_lightning.likelihood.recursion import Recursion
from qdot_lightning.likelihood.state_space import StateSpace, state_space
from qdot_lightning.likelihood.weak import WeakRecursion
from qdot_lightning.likelihood.white import WhiteRecursion
from qdot_lightning.physics.back_action import NoiseUnits, substeps
from qdot_lightning.physics.detector import Detector
from qdot_lightning.physics.detector.noises import Amplifier
from qdot_lightning.physics.priors import Prior
from qdot_lightning.physics.stages import stage_of_samples
from qdot_lightning.physics.systems import System
from qdot_lightning.physics.threads import available_cores, thread_map

MAX_CANDIDATES = 10**6
# The matrices of all candidates together may have so many entries, which already take a few GB to prepare.
_MAX_ENTRIES = 6 * 10**7
# A trace is taken in so many samples at a time.
_PIECE_SAMPLES = 2**16
# A detector with less rms noise than this, in standard units, is given this much. With none it would have no density.
_MIN_NOISE = 0.01
# A sample that lies so many σ beyond the outermost levels counts as an outlier.
_OUTLIER_SIGMAS = 4
# Samples are clipped to this size in standard units, beyond which they all look alike to the filter.
_MAX_SAMPLE = 1e4
# Float32 runs twice as fast as float64, but would round away a rate below this many jumps per sample.
_SLOWEST_IN_FLOAT32 = 2e-3
# Behind a slow response, each level has so many beliefs, which differ in the time since the dot arrived there.
_AGES = 3
# Each of those beliefs covers this share of the response's delay.
_AGE_SHARE_OF_DELAY = 0.8
# A candidate is dropped once its log-likelihood is this far below the best. The true one falls so far behind about once
# in e^12 traces.
_HOPELESS = 12.0
# At least so many samples pass between two looks for candidates to drop.
_PRUNE_EVERY = 700
# A response is slow if its mean delay exceeds so many samples. A quicker one has settled by the next sample.
_SLOW_DELAY_SAMPLES = 0.5

# Clicks and back-action have recursions that take the samples as they are.
_OwnUnits = CountRecursion | WeakRecursion


class BayesFilter:
    """A `BayesFilter` holds the posterior over a grid of candidates, and updates it in constant memory.

    Attributes:
        log_likelihood: This holds each candidate's log-likelihood of all samples so far. The last parameter changes
            fastest along it.
        left_out: This lists, in words, what the filter cannot model of the detector.
    """

    def __init__(
        self,
        system: System,
        prior: Prior,
        detector: Detector,
        dt_us: float,
        theta: np.ndarray | None = None,
        durations_us: np.ndarray | None = None,
    ) -> None:
        """If `theta`, (n, parameters) in 1/µs, is given, it replaces the prior's grid, and only `score` may be used.

        `durations_us` has those of the stages, if the system leaves them to conditions.
        """
        self._durations = (system.durations_us if durations_us is None else durations_us) / dt_us
        detector.require_suits(system)
        self.system, self.prior, self.left_out = system, prior, detector.left_out(system)
        drawn = detector.middle()
        self.signals = np.empty(0) if system.has_clicks else drawn.sensor.signals(system.n_levels)[0]
        typical = np.array([np.median(values) for values in prior.candidates]) * dt_us
        self._initial: Recursion | WhiteRecursion | _OwnUnits
        if system.shows_levels:
            self._prepare_levels(drawn, dt_us, typical, theta)
        else:
            build = self._counts if system.has_clicks else self._weak
            size = build(drawn, dt_us, typical[None]).n_entries
            self._initial = build(drawn, dt_us, self._candidates(theta, 4 * size) * dt_us)
            self._cost_ns = size / 200 if system.has_clicks else size / 8
        self.reset()

    def _candidates(self, theta: np.ndarray | None, n_entries: int) -> np.ndarray:
        """Return `theta` or else the prior's grid, unless that is too large for so many entries of matrices each."""
        most = min(MAX_CANDIDATES, _MAX_ENTRIES // n_entries)
        if theta is None and np.prod(self.prior.shape, dtype=float) > most:
            raise QdotError(f"the Bayes filter takes at most {most} candidates; use a coarser prior")
        return self.prior.joint_candidates if theta is None else theta

    def _counts(self, drawn: Detector, dt_us: float, theta: np.ndarray) -> CountRecursion:
        dark = drawn.middle_counter().dark_counts_mhz * dt_us
        split = Split.of(self.system, theta, dark, self._durations)
        return CountRecursion(split, self._durations, _PIECE_SAMPLES)

    def _weak(self, drawn: Detector, dt_us: float, theta: np.ndarray) -> WeakRecursion:
        system, later = self.system, drawn.white_variance
        units, positions = NoiseUnits.of(drawn.sensor, system.n_levels, dt_us, later_variance=later)
        sensed = NoiseUnits.of(drawn.sensor, system.n_levels, dt_us)[1]
        self._outlier_reach = _OUTLIER_SIGMAS * units.standard(self.signals)[1].max()
        count = int(substeps(system, theta, sensed).max())
        dtype = np.float32 if _suits_float32(theta) else np.float64
        return WeakRecursion(system.equation, theta, self._durations, units, positions, sensed, count, dtype)

    def _prepare_levels(
        self, drawn: Detector, dt_us: float, typical: np.ndarray, theta: np.ndarray | None
    ) -> None:
        """Build the recursion for a dot that jumps between levels. `typical` is in inverse samples."""
        system, equation = self.system, self.system.equation
        self._origin, self._unit = self.signals[0], np.ptp(self.signals)
        jumps_per_sample = 1 / equation.mean_dwells(typical).min() if equation.is_steady else 0.0
        typical_chain = chain(equation, typical)
        form, delay = self._form(drawn, typical_chain, dt_us, jumps_per_sample)
        n_entries = typical_chain.transfers.size * len(self._durations) + form.covariance.size
        theta = self._candidates(theta, n_entries) * dt_us
        dot = staged_chain(equation, theta, self._durations) if system.stages else chain(equation, theta)
        variances = form.covariance[0, dot.branches.stays, 0, 0]
        sample_row = form.step[0, 0]
        greatest_variance = variances.max() + sample_row @ form.start_covariance[0] @ sample_row
        self._outlier_reach = _OUTLIER_SIGMAS * self._unit * np.sqrt(greatest_variance)
        # Float32 is too coarse for slow rates, and for the covariances of any hidden value but that of a single pole.
        use_float32 = _suits_float32(theta) and len(sample_row) <= (delay > 0)
        dtype, slowdown = (np.float32, 1) if use_float32 else (np.float64, 2)
        if len(sample_row) or form.spikes[0, 0] or system.stages:
            ages = _AGES if delay > _SLOW_DELAY_SAMPLES else 1
            self._initial = Recursion(dot, form, ages, max(1, round(_AGE_SHARE_OF_DELAY * delay)), dtype)
            self._cost_ns = ages * len(dot.branches.source) * (2 + len(sample_row) ** 2 / 2) * slowdown
        else:
            self._initial = WhiteRecursion(dot, self._standard(self.signals), variances, dtype)
            self._cost_ns = len(equation.level) ** 2 / 8 * slowdown

    def _form(
        self, drawn: Detector, dot: Chain, dt_us: float, jumps_per_sample: float
    ) -> tuple[StateSpace, float]:
        """Return the detector's state-space form in standard units, and the mean delay of its response in samples."""
        delay = drawn.response.form(dt_us, 1).delay if drawn.response else 0.0
        variances = state_space(drawn, dot.branches, dt_us).covariance[0, dot.branches.stays, 0, 0]
        lacking = np.maximum((_MIN_NOISE * self._unit) ** 2 - variances, 0)
        with_noise_floor = replace(drawn, noises=(*drawn.noises, Amplifier(np.sqrt(lacking)[None])))
        unsettled = min(delay * jumps_per_sample / 2, 0.25)
        form = state_space(with_noise_floor, dot.branches, dt_us, unsettled=unsettled)
        return form.in_units(self._origin, self._unit), delay

    def _standard(self, samples: np.ndarray) -> np.ndarray:
        """Convert samples from nA to standard units. One that is not finite becomes NaN, which marks it as missing."""
        values = (np.asarray(samples, dtype=float) - self._origin) / self._unit
        values[np.isinf(values)] = np.nan
        return np.clip(values, -_MAX_SAMPLE, _MAX_SAMPLE, out=values)

    def _advance(
        self, running: Recursion | WhiteRecursion | _OwnUnits, samples: np.ndarray, threads: int = 1
    ) -> np.ndarray:
        """Advance `running` by `samples`, and return each candidate's gain in log-likelihood, for densities per nA."""
        if isinstance(running, _OwnUnits):
            return running.advance(np.asarray(samples), threads)[0]
        values = self._standard(samples)
        present = len(values) - np.count_nonzero(np.isnan(values))
        if self.system.stages:
            assert isinstance(running, Recursion)
            sets = stage_of_samples(self._durations, running.n_seen, len(values))
            gains = running.advance(Observed(values.astype(np.float32), sets=sets), threads=threads)
        else:
            gains = running.advance(values, threads=threads)
        return gains[0] - present * np.log(self._unit)

    def reset(self) -> None:
        """Forget all samples: every candidate returns to its start."""
        self._running = self._initial.subset(np.arange(self._initial.n))
        self.log_likelihood = np.zeros(self._initial.n)

    def update(self, samples: np.ndarray, threads: int | None = 1) -> None:
        """Take in the next samples of the trace.

        Args:
            samples: The currents in nA, or the clicks in each bin, have the shape (samples,). During one that is
                NaN or infinite, the dot evolves unseen.
            threads: So many threads are used. None means one for each core.
        """
        for piece in _pieces(samples):
            self.log_likelihood += self._advance(self._running, piece, threads or available_cores())

    def score(self, traces: np.ndarray | list[np.ndarray], threads: int | None = None) -> np.ndarray:
        """Return the log-likelihoods of whole traces, (traces, candidates), and leave the filter's state as it is."""
        if isinstance(self._initial, _OwnUnits) and 0 < max(map(len, traces), default=0) <= _PIECE_SAMPLES:
            everyone = self._initial.subset(np.arange(self._initial.n))
            return everyone.score(list(traces), threads=threads or available_cores())
        threads_per_trace = max(1, (threads or available_cores()) // max(1, len(traces)))
        run = partial(self.score_some, candidates=np.arange(self._initial.n), threads=threads_per_trace)
        return np.array(thread_map(run, list(traces), threads))

    def score_some(self, trace: np.ndarray, candidates: np.ndarray, threads: int = 1) -> np.ndarray:
        """Return the log-likelihood of one trace for the `candidates` with these numbers only."""
        running = self._initial.subset(candidates)
        return np.sum([self._advance(running, piece, threads) for piece in _pieces(trace)], axis=0)

    @property
    def group(self) -> int:
        """Return the number of candidates that advance together in one vector, and so cost as much as one."""
        return self._initial.width // np.dtype(self._initial.dtype).itemsize

    def score_own(self, trace: np.ndarray, hopeless: float = _HOPELESS) -> tuple[np.ndarray, float]:
        """Return the log-likelihoods, up to a constant, of a trace that one of the candidates generated.

        A candidate whose log-likelihood falls `hopeless` below the best is dropped and keeps its last value, which is
        safe only for such a trace. The second result is the work that was done, as `seconds` counts it.
        """
        if isinstance(self._initial, WhiteRecursion):
            pieces = map(self._standard, _pieces(trace))
            log_likelihood, work = self._initial.score_with_pruning(pieces, hopeless)
            return log_likelihood, self.seconds(work) / self._initial.lanes
        alive, group = np.arange(self._initial.n), self.group
        running, log_likelihood, start, seconds = self._initial.subset(alive), np.zeros(len(alive)), 0, 0.0
        while start < len(trace):
            length = max(_PRUNE_EVERY, start // 3) if len(alive) > group else _PIECE_SAMPLES
            piece = trace[start : start + min(length, _PIECE_SAMPLES)]
            log_likelihood[alive] += self._advance(running, piece)
            log_likelihood[alive] -= log_likelihood[alive].max()
            start += len(piece)
            seconds += self.seconds(len(piece)) * running.lanes / self._initial.lanes
            # Candidates advance in whole groups, so the best of the hopeless ones fill the last group at no cost.
            needed = -(-np.count_nonzero(log_likelihood[alive] > -hopeless) // group) * group
            if needed < len(alive):
                kept = np.sort(np.argsort(-log_likelihood[alive])[:needed])
                running, alive = running.subset(kept), alive[kept]
        return log_likelihood, seconds

    def seconds(self, n_samples: int) -> float:
        """Return the work for so many samples, as a time on one core of the benchmarks' machine.

        The work is counted from the size of the model, and is not timed.
        """
        return 1e-9 * self._cost_ns * self._initial.lanes * n_samples

    def outlier_share(self, samples: np.ndarray) -> float:
        """Return the share of the samples, in nA, that lie far outside the levels."""
        reach = self._outlier_reach
        low, high = float(self.signals.min() - reach), float(self.signals.max() + reach)
        return np.count_nonzero((samples < low) | (samples > high)) / len(samples)

    @property
    def log_evidence(self) -> float:
        """Return the log of the density of all samples so far, per nA for each sample, averaged over the candidates."""
        return float(np.logaddexp.reduce(self.log_likelihood) - np.log(self._initial.n))

    @property
    def posterior(self) -> np.ndarray:
        """Return the joint posterior, with one axis for each parameter."""
        weights = np.exp(self.log_likelihood - self.log_likelihood.max())
        return (weights / weights.sum()).reshape(self.prior.shape)

    @property
    def populations(self) -> np.ndarray:
        """Return the probability of each of the system's states now, given the samples, averaged over the posterior."""
        return self.system.equation.populations @ (self.posterior.ravel() @ self._running.state)


def _suits_float32(theta: np.ndarray) -> bool:
    """Return whether float32 can hold the slowest of these rates, which are in inverse samples."""
    return bool(np.abs(theta[theta != 0]).min() > _SLOWEST_IN_FLOAT32)


def _pieces(samples: np.ndarray) -> list[np.ndarray]:
    return [samples[start : start + _PIECE_SAMPLES] for start in range(0, len(samples), _PIECE_SAMPLES)]
