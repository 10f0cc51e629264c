"""Every method returns its result as an `Estimate`."""

from collections.abc import Iterable
from copy import copy
from dataclasses import InitVar, dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any

from qdot_lightning.findings import Finding
from qdot_lightning.tables import Shown, Table

if TYPE_CHECKING:
    from qdot_lightning.physics.systems import System

Z_95 = 1.959964  # A 95% interval reaches so many standard errors to either side.
# A record has these keys only where they apply.
_OPTIONAL = ("traces", "readout", "swept", "also_swept", "correlations", "events", "level_unit")


@dataclass(frozen=True)
class Parameter:
    """A `Parameter` is one estimated value with its interval, in 1/s. Terms of the Hamiltonian, as Ω, are in rad/s.

    Attributes:
        value: This is the posterior mean, or for the fit the value of maximum likelihood.
        low: This is the lower end of the 95% interval.
        high: This is its upper end.
        candidates: A grid or a network chose among these values. For other methods it is None.
        probabilities: These are the posterior probabilities of the candidates.
        unit: An unknown or a derived quantity that is no rate has this unit, which is "" if its formula hides it. For
            all that is in 1/s it is None.
    """

    value: float
    low: float
    high: float
    candidates: list[float] | None = None
    probabilities: list[float] | None = None
    unit: str | None = None


def is_fixed(parameter: Parameter) -> bool:
    """Return whether the value was given. A grid that is sure of one candidate has an interval of no width too."""
    return parameter.low == parameter.high and len(parameter.candidates or ()) < 2


@dataclass(frozen=True)
class Estimate(Shown):
    """An `Estimate` holds what one trace says. If nothing is resolved, `parameters` is empty and `warnings` says why.

    It prints as the command's table, and a notebook shows that as HTML.

    Attributes:
        method: The method is "fit", "network" or "bayes".
        system: This names the system that was given or found.
        n_samples: The trace has so many samples.
        dt_s: This is its time step in seconds.
        parameters: This maps each parameter's name to its estimate.
        warnings: These are reasons not to trust the numbers.
        notes: These say how the trace was read and treated.
        source: This is the trace's file, or "array".
        index: This is the trace's place there, counted from 0.
        findings: These are the warnings and notes again, each with a stable `code`, its `severity` and its `text`.
        levels: This lists each level's signal in the trace's unit. It is None for a network.
        rates: `rates[i][j]` counts the jumps from level i to level j for each second spent at i. It is None for i = j.
        log_likelihood: This is the log-likelihood that the fit reached.
        converged: This says whether the fit converged.
        traces: If traces were pooled, this lists each one's `source` and `index`, and the probability of each state
            at its `start`. If a stage reads a spin, `read` has the probability that the spin was up then.
        readout: If the traces read a spin, this holds the `fidelity` and the `threshold_fidelity`.
        swept: If the file holds a swept quantity, this holds its `name`, its `unit` and this trace's `value`.
        also_swept: If it holds several, this lists the others in the same form.
        correlations: For the fit, `correlations[a][b]` is the correlation of the errors of two fitted parameters.
        events: If the record is a list of "clicks" or of "jumps", this says which. `n_samples` then counts them, and
            `dt_s` is the mean time between them.
        level_unit: This is the unit of `levels`, if the file states one. It is None for the Bayes filter, whose levels
            are its detector's, and for pooled files that differ in their units.
    """

    method: str
    system: str
    n_samples: int
    dt_s: float
    parameters: dict[str, Parameter]
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    source: str = "array"
    index: int = 0
    findings: list[Finding] = field(default_factory=list)
    levels: list[float] | None = None
    rates: list[list[Parameter | None]] | None = None
    log_likelihood: float | None = None
    converged: bool | None = None
    traces: list[dict[str, Any]] | None = None
    readout: dict[str, float] | None = None
    swept: dict[str, Any] | None = None
    also_swept: list[dict[str, Any]] | None = None
    correlations: dict[str, dict[str, float]] | None = None
    # Tables and plots need to know what was taken as given. An `InitVar` is no field, so `asdict` gives plain data.
    _system: InitVar["System | None"] = None
    _occupied: InitVar[str] = "low"
    events: str | None = None
    level_unit: str | None = None
    _numbered: InitVar[bool] = False  # Its source gave several estimates, so its name needs its index.

    def __post_init__(self, _system: "System | None", _occupied: str, _numbered: bool) -> None:
        vars(self).update(_system=_system, _occupied=_occupied, _numbered=_numbered)

    def _table(self) -> Table:
        from qdot_lightning.estimate_table import estimate_table

        return estimate_table(self)

    def with_findings(self, findings: Iterable[Finding]) -> "Estimate":
        """Return a copy with these findings in place of its own, and with `warnings` and `notes` to match."""
        findings = list(findings)
        warnings, notes = ([f.text for f in findings if f.severity == kind] for kind in ("warning", "note"))
        return replace(self, findings=findings, warnings=warnings, notes=notes)

    @property
    def assumed(self) -> "tuple[System | None, str]":
        """Return the system that was assumed, if any, and whether an occupied dot was taken to give "low" or "high"."""
        return vars(self).get("_system"), vars(self).get("_occupied", "low")

    def is_angular(self, parameter: str) -> bool:
        """Return whether the parameter is a term of the Hamiltonian, and so is in rad/s."""
        system = self.assumed[0]
        return parameter in system.hamiltonian if system else parameter == "omega"

    def to_dict(self) -> dict[str, Any]:
        """Return the estimate as plain data, which is the record that the command prints as JSON."""
        record = {name: _plain(getattr(self, name)) for name in _KEYS}
        return {key: value for key, value in record.items() if value is not None or key not in _OPTIONAL}


def level_rates(estimate: Estimate) -> list[tuple[int, int, Parameter]]:
    """List the rate from level i to level j as (i, j, rate), for each pair of different levels."""
    return [(i, j, rate) for i, row in enumerate(estimate.rates or ()) for j, rate in enumerate(row) if rate]


def where_swept(estimate: Estimate) -> str:
    """Return the text that follows a trace's name, such as " at gate = -410 mV", or "" if nothing was swept."""
    return f" at {swept_text([estimate.swept, *(estimate.also_swept or ())])}" if estimate.swept else ""


def swept_text(quantities: Iterable[dict[str, Any]]) -> str:
    """Return a text such as "gate = -410 mV, field = 1 T"."""
    values = ((each, "-" if each["value"] is None else f"{each['value']:.6g}") for each in quantities)
    return ", ".join(f"{each['name']} = {value} {each['unit'] or ''}".rstrip() for each, value in values)


_KEYS = list(dict.fromkeys(["source", "index", *(each.name for each in fields(Estimate))]))


def _plain(value: Any) -> Any:
    """Return a copy made of lists and dicts. `asdict` would take longer than a network takes for the trace."""
    if isinstance(value, Parameter | Finding):
        return {key: copy(each) for key, each in vars(value).items() if each is not None}
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    return [_plain(each) for each in value] if isinstance(value, list) else value
