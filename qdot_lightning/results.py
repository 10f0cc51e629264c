"""The result that every method returns."""

from collections.abc import Iterable
from copy import copy
from dataclasses import InitVar, dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any

from qdot_lightning.findings import Finding

if TYPE_CHECKING:
    from qdot_lightning.physics.systems import System

Z_95 = 1.959964  # A 95% interval reaches so many standard errors to either side.
_OPTIONAL = ("traces", "readout", "swept")  # keys that a record has only where they apply


@dataclass(frozen=True)
class Parameter:
    """One parameter, in 1/s; Ω and other terms of the Hamiltonian are in rad/s.

    Attributes:
        value: The posterior mean, or for the fit the maximum.
        low: The lower end of its 95% interval.
        high: The upper end.
        candidates: The values among which a grid or a network's classes choose, or None.
        probabilities: One for each of those.
    """

    value: float
    low: float
    high: float
    candidates: list[float] | None = None
    probabilities: list[float] | None = None


def is_fixed(parameter: Parameter) -> bool:
    """Whether it was given. A grid that is sure of one candidate has an interval of no width too."""
    return parameter.low == parameter.high and len(parameter.candidates or ()) < 2


@dataclass(frozen=True)
class Estimate:
    """What one trace says. Where nothing is resolved, `parameters` is empty and `warnings` says why.

    Attributes:
        method: "fit", "network" or "bayes".
        system: The name of the system that was given or found.
        n_samples: The length of the trace.
        dt_s: Its time step in seconds.
        parameters: By name.
        warnings: Reasons not to trust the numbers.
        notes: How the trace was read and treated.
        source: Its file, or "array".
        index: Its place there, from 0.
        findings: The warnings and notes again, each with a stable `code`, its `severity` and its `text`.
        levels: Each level's signal in the trace's unit; None for a network.
        rates: `rates[i][j]` counts the jumps from level i to level j for each second spent at i; None for i = j.
        log_likelihood: Of the fit.
        converged: Whether the fit did.
        traces: If pooled, each one's `source` and `index`, and the probability of each state at its `start`.
        readout: If that start is a spin to be read, the `fidelity` and the `threshold_fidelity`.
        swept: If the file holds a swept quantity, its `name`, its `unit` and this trace's `value`.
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
    # What was taken as given, for tables and plots. They are no fields, so `asdict` gives plain data.
    _system: InitVar["System | None"] = None
    _occupied: InitVar[str] = "low"

    def __post_init__(self, _system: "System | None", _occupied: str) -> None:
        vars(self).update(_system=_system, _occupied=_occupied)

    def with_findings(self, findings: Iterable[Finding]) -> "Estimate":
        """With these in place of its own, and with `warnings` and `notes` to match."""
        findings = list(findings)
        warnings, notes = ([f.text for f in findings if f.severity == kind] for kind in ("warning", "note"))
        return replace(self, findings=findings, warnings=warnings, notes=notes)

    @property
    def assumed(self) -> "tuple[System | None, str]":
        return vars(self).get("_system"), vars(self).get("_occupied", "low")

    def is_angular(self, parameter: str) -> bool:
        system = self.assumed[0]
        return parameter in system.hamiltonian if system else parameter == "omega"

    def to_dict(self) -> dict[str, Any]:
        """The record that `qdot estimate --json` prints."""
        record = {name: _plain(getattr(self, name)) for name in _KEYS}
        return {key: value for key, value in record.items() if value is not None or key not in _OPTIONAL}


def where_swept(estimate: Estimate) -> str:
    """What follows a trace's name, such as " at gate = -410 mV"; empty if nothing was swept."""
    if not (swept := estimate.swept):
        return ""
    value = "-" if swept["value"] is None else f"{swept['value']:.6g}"
    return f" at {swept['name']} = {value} {swept['unit'] or ''}".rstrip()


_KEYS = list(dict.fromkeys(["source", "index", *(each.name for each in fields(Estimate))]))


def _plain(value: Any) -> Any:
    """A copy in lists and dicts. `asdict` would take longer than a network takes for the trace."""
    if isinstance(value, Parameter | Finding):
        return {key: copy(each) for key, each in vars(value).items() if each is not None}
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    return [_plain(each) for each in value] if isinstance(value, list) else value
