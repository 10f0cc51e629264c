"""Results as text for people, and as rows for a CSV."""

from collections.abc import Mapping, Sequence
from typing import Any

from qdot_lightning.results import Estimate, Parameter, is_fixed, where_swept
from qdot_lightning.units import format_si

_LONGEST_LIST = 12  # that fits on a line


def estimate_text(estimate: Estimate, numbered: bool) -> str:
    name = f"{estimate.source}[{estimate.index}]" if numbered else estimate.source
    name += where_swept(estimate)
    size = f"{estimate.n_samples} samples of {format_si(estimate.dt_s, 's')}"
    if estimate.traces:
        size = f"{len(estimate.traces)} traces pooled, {size}"
    rows = [
        (key, _interval(parameter, "rad/s" if estimate.is_angular(key) else "Hz", is_fixed(parameter)))
        for key, parameter in estimate.parameters.items()
    ]
    if estimate.levels:
        rows.append(("levels", ", ".join(f"{level:.6g}" for level in estimate.levels)))
    if estimate.system != "telegraph" or len(estimate.parameters) > 2:  # whose two rates stand above
        rows += [(f"level {i} to {j}", _interval(rate, "Hz")) for i, j, rate in _rates(estimate) if rate.high]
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


def _interval(parameter: Parameter, unit: str, fixed: bool = False) -> str:
    value, low, high = (format_si(x, unit) for x in (parameter.value, parameter.low, parameter.high))
    return f"{value:>13}   " + ("fixed" if fixed else f"95%: {low} to {high}")


def _rates(estimate: Estimate) -> list[tuple[int, int, Parameter]]:
    return [(i, j, rate) for i, row in enumerate(estimate.rates or ()) for j, rate in enumerate(row) if rate]


def estimate_row(estimate: Estimate) -> list[dict[str, Any]]:
    """One row's cells in groups, whose columns stay together though they differ from row to row."""
    swept = {f"swept_{key}": value for key, value in (estimate.swept or {}).items()}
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
    return {
        f"{name}{suffix}_per_s": getattr(parameter, field)
        for name, parameter in parameters.items()
        for suffix, field in (("", "value"), ("_low", "low"), ("_high", "high"))
    }


def _cell(value: Any) -> str:
    if isinstance(value, list):
        return f"{len(value)} values" if len(value) > _LONGEST_LIST else f"[{', '.join(map(_cell, value))}]"
    return "-" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)


def mapping_text(mapping: Mapping[str, Any], indent: str = "") -> str:
    lines = []
    for key, value in mapping.items():
        if isinstance(value, dict):
            lines += [f"{indent}{key}:", mapping_text(value, indent + "  ")]
        else:
            lines.append(f"{indent}{key}: {_cell(value)}")
    return "\n".join(filter(None, lines))


def rows_text(rows: Sequence[Mapping[str, Any]], columns: Sequence[str]) -> str:
    cells = [list(columns), *([_cell(row.get(column)) for column in columns] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in cells)
