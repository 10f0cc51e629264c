"""This method estimates with the Bayes filter, which gives a posterior over a grid of candidates."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from qdot_lightning import checks
from qdot_lightning.errors import QdotError
from qdot_lightning.estimators.base import Batch, Method, Outcome, PooledTraces
from qdot_lightning.estimators.checks.cross_check import CrossCheck, warnings_of
from qdot_lightning.estimators.checks.simulated import SimulatedCheck
from qdot_lightning.estimators.checks.spectra import SpectrumCheck
from qdot_lightning.estimators.methods import missing_samples
from qdot_lightning.estimators.methods.matching import ordered_for_grid
from qdot_lightning.estimators.methods.posterior import Summary, unlearnt
from qdot_lightning.findings import Finding
from qdot_lightning.fit import evened
from qdot_lightning.fit.records.measurements import Listed
from qdot_lightning.fit.records.pipeline import blank_estimate, fit_record, is_bettered, require_counts
from qdot_lightning.fit.records.review import unlike
from qdot_lightning.fit.records.statistics import ODD
from qdot_lightning.likelihood.grid import MAX_CANDIDATES, BayesFilter
from qdot_lightning.physics.detector import Detector
from qdot_lightning.physics.detector.clicks import ClickCounter
from qdot_lightning.physics.presets import DetectorLike, SystemLike, load_detector, load_system
from qdot_lightning.physics.priors import Prior
from qdot_lightning.physics.simulator import Simulator
from qdot_lightning.physics.stages import durations_s
from qdot_lightning.physics.systems import System
from qdot_lightning.results import Estimate
from qdot_lightning.wording import option

Grid = Mapping[str, Sequence[float]]
# If a greater share of the samples lies far from the detector's levels, the trace is in other units.
_MOST_OUTLIERS = 0.05
# A candidate whose log-likelihood falls so far below the best is given up. The true one comes back from there about
# once in e^16 times.
_HOPELESS = 16.0
_AT_ONCE = 1024  # Events are scored for so many candidates at a time.


def bayes_filter(
    *,
    system: SystemLike = "driven",
    grid: Grid | None = None,
    detector: DetectorLike = "markovian",
    dt_us: float = 0.01,
) -> BayesFilter:
    """Make a Bayes filter to feed by hand, as the samples arrive.

    Args:
        system: A built-in one's name, a YAML file, its keys or a `System`. Its prior gives the candidates.
        grid: Other candidates, in MHz, for the parameters that it names.
        detector: A preset's name, a YAML file, or keys that change the Markovian detector.
        dt_us: The time step in µs.

    Returns:
        The filter stands at the start of a trace, with all candidates equally likely.

    Examples:
        >>> import qdot_lightning as qdot
        >>> bayes = qdot.bayes_filter(grid={"omega": [4, 7, 10]})
        >>> bayes.update(qdot.simulate(duration_us=200, parameters={"omega": 7}).traces[0])
        >>> bayes.posterior.shape, bayes.posterior.sum(axis=(1, 2)).round(2).tolist()
        ((3, 6, 6), [0.0, 1.0, 0.0])
    """
    system, dt_us = load_system(system), checks.number("dt_us", dt_us, above=0)
    return BayesFilter(system, Prior.of(system, grid, "grid"), load_detector(detector, dt_us), dt_us)


class BayesMethod(Method):
    """A `BayesMethod` runs the filter. With `occupied` unset, the detector's levels say which way the signal goes."""

    name = "bayes"
    system: System
    counter: ClickCounter

    def __init__(
        self, system: SystemLike, occupied: str | None, grid: Grid | None, detector: DetectorLike
    ) -> None:
        self.system = load_system("driven" if system == "auto" else system)
        self._ordered = ordered_for_grid(self.system, Prior.of(self.system, grid, "grid"))
        self.prior, given = Prior.of(self._ordered, grid, "grid"), load_detector(detector)
        given.require_suits(self.system)
        self.counter, self._left_out_of_events = (
            given.middle_counter(),
            given.left_out(self.system, timed=True),
        )
        own = "low" if given.occupied_is_low else "high"
        occupied = None if self.system.has_clicks else occupied
        self.occupied, self._detector = occupied or own, detector
        text = (
            "the filter chooses among its grid's candidates; "
            f"for rates off the grid use {option('method', 'fit')}"
        )
        self._notes = [Finding.of("grid_answer", text)]
        if self.occupied != own:
            text = f"the levels of detector '{given.name}' were reversed, to make the occupied one {occupied}"
            self._notes.append(Finding.of("detector_reversed", text))
        self._cross_check = CrossCheck(
            self._ordered, self.prior, self.occupied, "what the filter assumes", given
        )
        self._summary = Summary(self._ordered, self.prior, self.system.parameters)
        self._model = lru_cache(maxsize=4)(self._build)

    def _detector_at(self, dt_us: float) -> Detector | Finding:
        """Return the detector for one time step, or the warning that the grid is too fast for it."""
        detector = load_detector(self._detector, dt_us)
        jumps = max(np.abs(values).max() for values in self.prior.candidates) * dt_us
        # The likelihood of counts is exact for bins of any length.
        if jumps > 1 and not self.system.has_clicks:
            text = (
                f"the grid's fastest rate is {jumps:.3g} a sample, too fast to resolve; "
                f"give another {option('grid')}"
            )
            return Finding.of("grid_too_fast", text)
        is_reversed = detector.occupied_is_low != (self.occupied == "low")
        return detector.reversed(self.system.n_levels) if is_reversed else detector

    def _build(self, dt_us: float) -> tuple[BayesFilter, SimulatedCheck | SpectrumCheck] | Finding:
        if isinstance(detector := self._detector_at(dt_us), Finding):
            return detector
        bayes = BayesFilter(self._ordered, self.prior, detector, dt_us)
        check = SimulatedCheck if self.system.shows_levels else SpectrumCheck
        return bayes, check(Simulator(self._ordered, self.prior, detector, dt_us), absolute=True)

    def require_usable(self, n_samples: int, dt_s: float) -> None:
        self._model(dt_s * 1e6)  # A calibration holds at its own time step only.

    def __call__(self, batch: Batch) -> list[Outcome]:
        blank, model = self.blank(batch), self._model(batch.dt_s * 1e6)
        if isinstance(model, Finding):
            return [Outcome(blank.with_findings([model]))] * len(batch)
        bayes, check = model
        if self.system.has_clicks:
            require_counts(self.system, batch.traces)
        outcomes = {}
        for rows, mended, lost in missing_samples.groups(batch.traces):
            usable = [i for i, samples in enumerate(mended) if _is_in_range(bayes, samples)]
            for i in set(range(len(rows))) - set(usable):
                outcomes[rows[i]] = Outcome(blank.with_findings([_out_of_range(bayes, mended[i])]))
            if not usable:
                continue
            log_likelihoods = np.array([bayes.score_own(batch.traces[rows[i]], _HOPELESS)[0] for i in usable])
            checked = mended if len(usable) == len(rows) else mended[usable]
            misfits = check(checked, self.prior.joint_candidates[log_likelihoods.argmax(axis=1)])
            misfits = list(map(lost.overrule, misfits))
            # A suspect trace may suit no candidate, so it is scored again without giving any up.
            if again := [place for place, misfit in enumerate(misfits) if misfit.suspect]:
                whole = [batch.traces[rows[usable[place]]] for place in again]
                log_likelihoods[again] = bayes.score(whole, batch.threads)
            marginals = self.prior.marginals(log_likelihoods)
            estimates = self._summary(replace(blank, levels=bayes.signals.tolist() or None), marginals)
            for place, i in enumerate(usable):
                findings = [
                    *lost.findings(exact=True),
                    *self._findings(bayes.left_out, [p[place] for p in marginals]),
                ]
                outcomes[rows[i]] = self._cross_check(
                    estimates[place], findings, misfits[place], batch, rows[i]
                )
        return [outcomes[row] for row in range(len(batch))]

    def pooled(self, pool: PooledTraces) -> Outcome:
        """Add the log-likelihoods of the shots of a pulse sequence. The fit checks the result, and decodes."""
        traces, dt_s = pool.traces, pool.dt_s
        blank = Estimate(
            self.name,
            self.system.name,
            sum(map(len, traces)),
            dt_s,
            {},
            _system=self.system,
            _occupied=self.occupied,
        )
        if isinstance(detector := self._detector_at(dt_s * 1e6), Finding):
            return Outcome(blank.with_findings([detector]))
        durations = (
            durations_s(self.system.stages, self.system.conditions, pool.conditions, len(traces)) * 1e6
        )
        distinct, which = np.unique(durations, axis=0, return_inverse=True)
        even = [
            each if (found := evened(each, own)) is None else found
            for each, own in zip(traces, pool.times, strict=True)
        ]
        total = np.zeros((1, len(self.prior.joint_candidates)))
        for number, own in enumerate(distinct):
            bayes = BayesFilter(self._ordered, self.prior, detector, dt_s * 1e6, durations_us=own)
            shots = [even[trace] for trace in np.flatnonzero(which == number)]
            samples = np.concatenate(shots)
            if not _is_in_range(bayes, samples := samples[np.isfinite(samples)]):
                return Outcome(blank.with_findings([_out_of_range(bayes, samples)]))
            total += bayes.score(shots, pool.threads).sum(axis=0)
        marginals = self.prior.marginals(total)
        [estimate] = self._summary(replace(blank, levels=bayes.signals.tolist() or None), marginals)
        fit = pool.fit(replace(self.system, prior={}), self.occupied, detector)
        findings = [*self._cross_check.disagreements(estimate, fit.estimate.parameters), *warnings_of(fit)]
        findings += self._findings(bayes.left_out, [each[0] for each in marginals])
        return Outcome(replace(estimate, traces=fit.estimate.traces).with_findings(findings), fit)

    def listed(self, events: Listed, needs_fit: bool) -> Outcome:
        """Score the grid on a record of events. If that is unlike the best candidate's, the fit says why."""
        if np.prod(self.prior.shape, dtype=float) > MAX_CANDIDATES:
            raise QdotError(
                f"the Bayes filter takes at most {MAX_CANDIDATES} candidates; use a coarser prior"
            )
        events = replace(events, system=replace(self._ordered, prior=self.prior.values))
        theta = self.prior.joint_candidates
        own, total = np.tile(self.counter.dark_counts_mhz, (len(theta), 1)), np.zeros((1, len(theta)))
        for group in (groups := events.groups()):
            for first in range(0, len(theta), _AT_ONCE):
                rows = slice(first, first + _AT_ONCE)
                total[:, rows] += group.gains(theta[rows], own[rows], 1)
        marginals = self.prior.marginals(total)
        [estimate] = self._summary(
            replace(blank_estimate(events, self.name, self.occupied), _system=self.system), marginals
        )
        best = theta[total.argmax()]
        findings = [unlike(events, "the best candidate")] * (groups[0].departure(best, own[0]) > ODD)
        is_suspect = bool(findings) or (not self._left_out_of_events and is_bettered(events, best))
        fit = fit_record(events, self.occupied) if needs_fit or is_suspect else None
        if fit and is_suspect:
            findings += self._cross_check.disagreements(estimate, fit.estimate.parameters)
        findings += self._findings(self._left_out_of_events, [each[0] for each in marginals])
        return Outcome(estimate.with_findings(findings), fit)

    def _findings(self, left_out: list[str], probabilities: list[np.ndarray]) -> Iterator[Finding]:
        if left_out:
            text = f"the posterior is not exact: of the detector, the filter leaves out {'; '.join(left_out)}"
            yield Finding.of("inexact_detector", text)
        for name in unlearnt(self.prior, probabilities):
            text = (
                f"the data cannot determine {name}: its posterior is about as flat as its prior, so read its "
                "interval and not its value; record for longer, or fix it or another parameter"
            )
            yield Finding.of("undetermined", text)
        yield from self._notes


def _is_in_range(bayes: BayesFilter, samples: np.ndarray) -> bool:
    """Return whether the start of a trace varies, and lies near the levels of the filter's detector."""
    if bayes.system.has_clicks:
        return len(samples) > 0
    head = samples[: 10**6]
    return len(head) > 1 and bayes.outlier_share(head) <= _MOST_OUTLIERS and head.min() < head.max()


def _out_of_range(bayes: BayesFilter, samples: np.ndarray) -> Finding:
    head = np.asarray(samples[: 10**6], dtype=float)
    spread = f"{head.mean():.3g} ± {head.std():.2g}" if len(head) else "none is finite"
    return Finding.of(
        "other_units",
        f"the samples ({spread}) do not fit the detector's levels, "
        f"{' and '.join(f'{signal:g}' for signal in bayes.signals)} nA; "
        f"give {option('detector')}, or use the fit",
    )
