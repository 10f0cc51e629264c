"""These functions format results as text for people, and as rows for a CSV file."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from qdot_lightning.physics.presets import load_system
from qdot_lightning.physics.structure import same_dynamics
from qdot_lightning.results import Estimate, Parameter, is_fixed, where_swept
from qdot_lightning.units import format_quantity, format_si

_STRONG = 0.7  # The table shows a correlation only if it is stronger than this.
_LONGEST_LIST = 12  # A longer list would not fit on a line, so only its length is shown.


def estimate_text(estimate: Estimate, numbered: bool) -> str:
    """Return the lines that `qdot estimate` prints for one trace. With `numbered`, its index follows its source."""
    name = f"{estimate.source}[{estimate.index}]" if numbered else estimate.source
    name += where_swept(estimate)
    size = f"{estimate.n_samples} samples of {format_si(estimate.dt_s, 's')}"
    if estimate.events:
        size = f"{estimate.n_samples} {estimate.events}, {format_si(estimate.dt_s, 's')} apart on average"
    if estimate.traces:
        size = f"{len(estimate.traces)} traces pooled, {size}"
    rows = [
        (key, _interval(parameter, "rad/s" if estimate.is_angular(key) else "Hz", is_fixed(parameter)))
        for key, parameter in estimate.parameters.items()
    ]
    if estimate.levels:
        rows.append(("levels", ", ".join(f"{level:.6g}" for level in estimate.levels)))
    if not _parameters_are_level_rates(estimate):
        rows += [(f"level {i} to {j}", _interval(rate, "Hz")) for i, j, rate in _rates(estimate) if rate.high]
    pairs = ((a, b, r) for a, row in (estimate.correlations or {}).items() for b, r in row.items() if a < b)
    derived = estimate.assumed[0].derived if estimate.assumed[0] else {}
    if strong := [
        f"{a} and {b} {r:+.2f}" for a, b, r in pairs if abs(r) > _STRONG and not {a, b} & derived.keys()
    ]:
        rows.append(("correlated", ", ".join(strong[:_LONGEST_LIST])))
    if starts := [each["start"] for each in estimate.traces or () if each["start"]]:
        shares = (f"{state} {sum(each[state] for each in starts) / len(starts):.1%}" for state in starts[0])
        rows.append(("start", ", ".join(shares)))
    if readout := estimate.readout:
        rows.append(
            (
                "readout",
                f"fidelity {readout['fidelity']:.2%}; by the best threshold {readout['threshold_fidelity']:.2%}",
            )
        )
    width = max([10, *(len(key) for key, _ in rows)]) + 1
    lines = [f"{name}: {estimate.system}, by {estimate.method}; {size}"]
    lines += [f"  {key:<{width}}{text}" for key, text in rows]
    lines += [f"  warning: {warning}" for warning in estimate.warnings]
    lines += [f"  note: {note}" for note in estimate.notes]
    return "\n".join(lines)


def plan_text(plan: Mapping[str, Any]) -> str:
    """Return the lines that `qdot plan` prints."""
    steps = f"in steps of {format_si(plan['dt_s'], 's')}" if plan["dt_s"] else "of timed clicks"
    size = f"{format_si(plan['duration_s'], 's')} {steps}"
    lines = [
        f"{plan['system']} behind the detector {plan['detector']}: {size}; errors are one standard deviation"
    ]
    width = max([10, *map(len, plan["parameters"])]) + 1
    for name, each in plan["parameters"].items():
        unit = {"1/s": "Hz", "rad/s": "rad/s"}.get(each["unit"])
        written = partial(format_si, unit=unit) if unit else partial(format_quantity, unit=each["unit"])
        error = "cannot be determined" if each["error"] is None else f"± {written(each['error'], digits=2)}"
        share = "" if each["relative_error"] is None else f" ({each['relative_error']:.1%})"
        lines.append(f"  {name:<{width}}{written(each['value']):>13}   {error}{share}")
    return "\n".join([*lines, *(f"  warning: {text}" for text in plan["warnings"])])


def _parameters_are_level_rates(estimate: Estimate) -> bool:
    """Return whether the system is a telegraph under any names, so that its level rates would repeat its parameters."""
    system = estimate.assumed[0]
    if system and estimate.events and len(system.states) == system.n_levels:
        return True
    # An estimate that assumed no system, as the universal network's, gives the two rates of a telegraph.
    return system is None or same_dynamics(system, load_system("telegraph"))


def _interval(parameter: Parameter, unit: str, fixed: bool = False) -> str:
    written = (
        partial(format_si, unit=unit)
        if parameter.unit is None
        else partial(format_quantity, unit=parameter.unit)
    )
    value, low, high = map(written, (parameter.value, parameter.low, parameter.high))
    return f"{value:>13}   " + ("fixed" if fixed else f"95%: {low} to {high}")


def _rates(estimate: Estimate) -> list[tuple[int, int, Parameter]]:
    """List the rate from level i to level j as (i, j, rate), for each pair of different levels."""
    return [(i, j, rate) for i, row in enumerate(estimate.rates or ()) for j, rate in enumerate(row) if rate]


def estimate_row(estimate: Estimate) -> list[dict[str, Any]]:
    """Return the cells of one CSV row in groups.

    Rows can differ in their columns, and the groups keep related columns together all the same.
    """
    swept = {f"swept_{key}": value for key, value in (estimate.swept or {}).items()}
    for number, each in enumerate(estimate.also_swept or (), start=2):
        swept |= {f"swept_{number}_{key}": value for key, value in each.items()}
    fitted = {"log_likelihood": estimate.log_likelihood, "converged": estimate.converged}
    return [
        {key: getattr(estimate, key) for key in ("source", "index", "method", "system", "n_samples", "dt_s")},
        _columns(estimate.parameters),
        {"warnings": " | ".join(estimate.warnings), "notes": " | ".join(estimate.notes)},
        {"codes": " ".join(each.code for each in estimate.findings)},
        swept,
        {f"level_{number}": signal for number, signal in enumerate(estimate.levels or ())},
        _columns({f"levels_{i}_to_{j}": rate for i, j, rate in _rates(estimate)}),
        fitted if estimate.method == "fit" else {},
        {"n_traces": len(estimate.traces), **(estimate.readout or {})} if estimate.traces else {},
    ]


def _columns(parameters: Mapping[str, Parameter]) -> dict[str, float]:
    """Return cells for each parameter's value and for the ends of its interval. Their names say if they are in 1/s."""
    return {
        f"{name}{suffix}{'_per_s' if parameter.unit is None else ''}": getattr(parameter, field)
        for name, parameter in parameters.items()
        for suffix, field in (("", "value"), ("_low", "low"), ("_high", "high"))
    }


def _cell(value: Any) -> str:
    if isinstance(value, list):
        return f"{len(value)} values" if len(value) > _LONGEST_LIST else f"[{', '.join(map(_cell, value))}]"
    return "-" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)


def mapping_text(mapping: Mapping[str, Any], indent: str = "") -> str:
    """Format a nested mapping with a line for each key, and indent each level."""
    lines = []
    for key, value in mapping.items():
        if isinstance(value, dict):
            lines += [f"{indent}{key}:", mapping_text(value, indent + "  ")]
        else:
            lines.append(f"{indent}{key}: {_cell(value)}")
    return "\n".join(filter(None, lines))


def rows_text(rows: Sequence[Mapping[str, Any]], columns: Sequence[str]) -> str:
    """Format the given columns of the rows as an aligned table under a header."""
    cells = [list(columns), *([_cell(row.get(column)) for column in columns] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in cells)
