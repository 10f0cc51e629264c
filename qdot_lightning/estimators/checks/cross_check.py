"""The cross check finds out why a trace is unlike its answer.

The simulated check only says that it is. The fit, which is tied to no grid, says why.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from qdot_lightning.estimators.base import Batch, Outcome, fit_row
from qdot_lightning.estimators.checks.simulated import Misfit
from qdot_lightning.findings import Finding
from qdot_lightning.fit import Fit
from qdot_lightning.physics.detector import Detector
from qdot_lightning.physics.priors import Prior
from qdot_lightning.physics.structure import is_copy_of_built_in
from qdot_lightning.physics.systems import System
from qdot_lightning.results import Estimate, Parameter
from qdot_lightning.wording import option

# The fit's 95% intervals are widened by this factor, since one of three would miss the truth too often.
_WIDER = 1.4
# A score test that points to another candidate earns a warning beyond so many standard deviations.
_INWARDS = 2.8
_OUTWARDS = 2.2  # One that points off the grid earns it sooner, since the error has no bound there.
# With these codes the fit says that the system itself is wrong.
_WRONG_MODEL = ("driven_other_level", "no_drive")


class CrossCheck:
    """A `CrossCheck` fits the suspect traces, and warns where the fit contradicts a network or the filter.

    `reference` names what the trace was compared with, in words that can follow "the trace is unlike".
    """

    def __init__(
        self, system: System, prior: Prior, occupied: str, reference: str, detector: Detector | None = None
    ) -> None:
        # A config or a grid may have fixed or freed a parameter of a user's system.
        self._system = system if is_copy_of_built_in(system) else replace(system, prior=prior.values)
        self._prior, self._occupied, self._reference, self._detector = prior, occupied, reference, detector

    def __call__(
        self, estimate: Estimate, findings: list[Finding], misfit: Misfit, batch: Batch, row: int
    ) -> Outcome:
        """Return the estimate with the warnings of the checks, followed by the method's own `findings`."""
        if not misfit.suspect and batch.times[row] is None:
            return Outcome(estimate.with_findings([*self._score_warnings(estimate, misfit), *findings]))
        fit = fit_row(batch, row, self._system, self._occupied, detector=self._detector)
        causes, fitted = warnings_of(fit), fit.estimate.parameters
        # Under the wrong model, all else that the fit says only follows from that.
        root = next((each for code in _WRONG_MODEL for each in causes if each.code == code), None)
        disagreements = sorted(self.disagreements(estimate, fitted), key=lambda each: each.code)
        causes = [root] if root else [*disagreements, *causes]
        if misfit.odd and not root and not any(each.code == "beyond_grid" for each in causes):
            text = (
                f"the trace is unlike {self._reference} ({', '.join(misfit.odd[:3])}); "
                f"check {option('dt_s')}, {option('occupied')} and the detector, "
                f"and compare with {option('method', 'fit')}"
            )
            causes.insert(0, Finding.of("unlike_model", text))
            estimate = estimate if fitted else replace(estimate, parameters={}, rates=None, levels=None)
        causes = causes or list(self._score_warnings(estimate, misfit, fitted))
        return Outcome(estimate.with_findings([*causes, *findings]), fit)

    def disagreements(self, estimate: Estimate, fitted: dict[str, Parameter]) -> Iterator[Finding]:
        """Warn of each fitted parameter that lies beyond the candidates, between them, or apart from the estimate."""
        for name, theirs in ((name, each) for name, each in fitted.items() if name in self._prior.names):
            ours, values = estimate.parameters[name], self._range(estimate, name)
            low, high = _widened(theirs)
            if low == high:
                continue
            text = f"the fit disagrees on {name}: it finds {self._system.format(name, theirs.value)}"
            above = int(np.searchsorted(values, theirs.value))
            if high < values[0] or values[-1] < low:
                ends = self._format_pair(name, values[0], values[-1])
                yield Finding.of(
                    "beyond_grid", f"{text}, beyond the candidates of {ends}; use {option('method', 'fit')}"
                )
            elif self._prior.is_grid and not ((low <= values) & (values <= high)).any():
                pair = self._format_pair(name, values[above - 1], values[above], "and")
                yield Finding.of(
                    "between_candidates",
                    f"{text}, between the candidates {pair}; use {option('method', 'fit')}",
                )
            elif high < ours.low or ours.high < low:
                yield Finding.of("fit_disagrees", text)

    def _score_warnings(
        self, estimate: Estimate, misfit: Misfit, fitted: dict[str, Parameter] | None = None
    ) -> Iterator[Finding]:
        """Warn of each parameter that the dwells put outside the estimate's interval.

        This is for evidence too faint to be worth a fit, or for a fit that gave no warning. A parameter is passed over
        if its `fitted` interval holds the likeliest candidate.
        """
        for name, z in misfit.score_z.items() if self._prior.is_grid else ():
            ours, values = estimate.parameters[name], self._range(estimate, name)
            best, step = int(np.argmax(ours.probabilities or 0)), 1 if z > 0 else -1
            if fitted and fitted[name].low <= values[best] <= fitted[name].high:
                continue
            text = (
                f"the dwells put {name} {'above' if z > 0 else 'below'} "
                f"{self._system.format(name, values[best])}, by {abs(z):.1f} standard deviations, so it may lie"
            )
            if not 0 <= best + step < len(values):
                if abs(z) > _OUTWARDS and max(ours.probabilities or [0]) > 1 / 2:
                    yield Finding.of(
                        "beyond_grid", f"{text} beyond the candidates; compare with {option('method', 'fit')}"
                    )
            elif abs(z) > _INWARDS and not ours.low <= values[best + step] <= ours.high:
                yield Finding.of(
                    "between_candidates",
                    f"{text} between two candidates; compare with {option('method', 'fit')}",
                )

    def _range(self, estimate: Estimate, name: str) -> np.ndarray:
        """Return a grid's candidates, or the ends of a continuous prior, in 1/s at the trace's own time step."""
        values = np.array(estimate.parameters[name].candidates)
        if self._prior.is_grid or len(values) < 2:
            return values
        own = self._prior.candidates[self._prior.names.index(name)]
        return self._prior.between(name, np.array([0.0, 1.0])) * np.ptp(values) / np.ptp(own)

    def _format_pair(self, name: str, low: float, high: float, word: str = "to") -> str:
        return f" {word} ".join(dict.fromkeys(self._system.format(name, end) for end in (low, high)))


def warnings_of(fit: Fit) -> list[Finding]:
    """Return the fit's warnings, worded for the estimate of another method."""
    warnings = (each for each in fit.estimate.findings if each.severity == "warning")
    return [replace(each, text=f"by the fit, {each.text}") for each in warnings]


def _widened(parameter: Parameter) -> tuple[float, float]:
    """Return a fitted interval widened by `_WIDER`, on a logarithmic scale if it is positive."""
    value, ends = parameter.value, np.array([parameter.low, parameter.high])
    low, high = value * (ends / value) ** _WIDER if parameter.low > 0 else value + (ends - value) * _WIDER
    return low, high
