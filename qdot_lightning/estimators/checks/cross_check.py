"""Why a trace is unlike its answer. The check only says that it is; the fit, which is tied to no grid, says why."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from qdot_lightning.estimators.base import Batch, Outcome
from qdot_lightning.estimators.checks.simulated import Misfit
from qdot_lightning.findings import Finding
from qdot_lightning.fit import fit_trace
from qdot_lightning.physics.presets import is_built_in
from qdot_lightning.physics.priors import Prior
from qdot_lightning.physics.systems import System
from qdot_lightning.results import Estimate, Parameter

_WIDER = 1.4  # than the fit's 95% intervals, one of three of which misses the truth too often
# Standard deviations of a lean that earn a warning. Beyond the grid the error has no bound, so less will do.
_INWARDS, _OUTWARDS = 2.8, 2.2
_WRONG_MODEL = ("driven_other_level", "no_drive")  # the fit's codes


class Referee:
    """`known` completes "the trace is unlike"."""

    def __init__(self, system: System, prior: Prior, occupied: str, known: str) -> None:
        # A config or a grid may have fixed or freed a parameter of a user's system.
        self._system = system if is_built_in(system) else replace(system, prior=prior.values)
        self._prior, self._occupied, self._known = prior, occupied, known

    def __call__(
        self, estimate: Estimate, findings: list[Finding], misfit: Misfit, batch: Batch, row: int
    ) -> Outcome:
        """The estimate with the verdict and then its own `findings`."""
        times = batch.times[row]
        if not misfit.suspect and times is None:
            return Outcome(estimate.with_findings([*self._leanings(estimate, misfit), *findings]))
        fit = fit_trace(
            batch.traces[row], batch.dt_s, system=self._system, occupied=self._occupied, times=times
        )
        causes = [
            replace(each, text=f"by the fit, {each.text}")
            for each in fit.estimate.findings
            if each.severity == "warning"
        ]
        fitted = fit.estimate.parameters
        # Under the wrong model, all else that the fit says only follows from that.
        root = next((each for code in _WRONG_MODEL for each in causes if each.code == code), None)
        disagreements = sorted(self._disagreements(estimate, fitted), key=lambda each: each.code)
        causes = [root] if root else [*disagreements, *causes]
        if misfit.odd and not root and not any(each.code == "beyond_grid" for each in causes):
            text = (
                f"the trace is unlike {self._known} ({', '.join(misfit.odd[:3])}); "
                "check --dt, --occupied and the detector, and compare with --method fit"
            )
            causes.insert(0, Finding.of("unlike_model", text))
            estimate = estimate if fitted else replace(estimate, parameters={}, rates=None, levels=None)
        causes = causes or list(self._leanings(estimate, misfit, fitted))
        return Outcome(estimate.with_findings([*causes, *findings]), fit)

    def _disagreements(self, estimate: Estimate, fitted: dict[str, Parameter]) -> Iterator[Finding]:
        for name, theirs in fitted.items():
            ours, values = estimate.parameters[name], self._range(estimate, name)
            low, high = _widened(theirs)
            if low == high:
                continue
            text = f"the fit disagrees on {name}: it finds {self._system.format(name, theirs.value)}"
            above = int(np.searchsorted(values, theirs.value))
            if high < values[0] or values[-1] < low:
                ends = self._span(name, values[0], values[-1])
                yield Finding.of("beyond_grid", f"{text}, beyond the candidates of {ends}; use --method fit")
            elif self._prior.is_grid and not ((low <= values) & (values <= high)).any():
                pair = self._span(name, values[above - 1], values[above], "and")
                yield Finding.of(
                    "between_candidates", f"{text}, between the candidates {pair}; use --method fit"
                )
            elif high < ours.low or ours.high < low:
                yield Finding.of("fit_disagrees", text)

    def _leanings(
        self, estimate: Estimate, misfit: Misfit, fitted: dict[str, Parameter] | None = None
    ) -> Iterator[Finding]:
        """Where the dwells point out of the answer's interval, too faintly to be worth a fit or against its word."""
        for name, lean in misfit.leans.items() if self._prior.is_grid else ():
            ours, values = estimate.parameters[name], self._range(estimate, name)
            best, step = int(np.argmax(ours.probabilities or 0)), 1 if lean > 0 else -1
            if fitted and fitted[name].low <= values[best] <= fitted[name].high:
                continue
            text = (
                f"the dwells put {name} {'above' if lean > 0 else 'below'} "
                f"{self._system.format(name, values[best])}, by {abs(lean):.1f} standard deviations, so it may lie"
            )
            if not 0 <= best + step < len(values):
                if abs(lean) > _OUTWARDS and max(ours.probabilities or [0]) > 1 / 2:
                    yield Finding.of(
                        "beyond_grid", f"{text} beyond the candidates; compare with --method fit"
                    )
            elif abs(lean) > _INWARDS and not ours.low <= values[best + step] <= ours.high:
                yield Finding.of(
                    "between_candidates", f"{text} between two candidates; compare with --method fit"
                )

    def _range(self, estimate: Estimate, name: str) -> np.ndarray:
        """In 1/s at the trace's own time step: a grid's candidates, or the ends of a continuous prior."""
        values = np.array(estimate.parameters[name].candidates)
        if self._prior.is_grid or len(values) < 2:
            return values
        own = self._prior.candidates[self._prior.names.index(name)]
        return self._prior.between(name, np.array([0.0, 1.0])) * np.ptp(values) / np.ptp(own)

    def _span(self, name: str, low: float, high: float, word: str = "to") -> str:
        return f" {word} ".join(dict.fromkeys(self._system.format(name, end) for end in (low, high)))


def _widened(parameter: Parameter) -> tuple[float, float]:
    value, ends = parameter.value, np.array([parameter.low, parameter.high])
    low, high = value * (ends / value) ** _WIDER if parameter.low > 0 else value + (ends - value) * _WIDER
    return low, high
