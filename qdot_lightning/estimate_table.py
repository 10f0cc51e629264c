"""This module words an estimate as the table that the command prints, a notebook shows and the page carries."""

import math
from collections import Counter
from collections.abc import Iterator
from functools import partial
from itertools import pairwise

from qdot_lightning.results import Estimate, Parameter, is_fixed, level_rates, where_swept
from qdot_lightning.tables import LONGEST_LIST, Table
from qdot_lightning.units import format_quantity, format_si

_STRONG = 0.7  # The table shows a correlation only if it is stronger than this.


def estimate_table(estimate: Estimate) -> Table:
    rows: list[tuple[str, ...]] = [
        (name, *_interval(parameter, "rad/s" if estimate.is_angular(name) else "Hz", is_fixed(parameter)))
        for name, parameter in estimate.parameters.items()
    ]
    if estimate.levels:
        rows.append(("levels", _levels(estimate.levels, estimate.level_unit or "")))
    rows += [(name, *_interval(rate, "Hz")) for name, rate in further_rates(estimate).items()]
    return Table(_title(estimate), [*rows, *_remarks(estimate)], estimate.warnings, estimate.notes)


def further_rates(estimate: Estimate) -> dict[str, Parameter]:
    """Name the rates between levels that can happen, and that do not merely repeat a parameter."""
    return {
        f"level {i} to {j}": rate
        for i, j, rate in level_rates(estimate)
        if rate.high and not _is_a_parameter(estimate, i, j)
    }


def _is_a_parameter(estimate: Estimate, source: int, target: int) -> bool:
    """Return whether the rate from one level to another is one of the estimate's parameters, at any of their values."""
    system = estimate.assumed[0]
    has_overall_rates = "gamma_in" in estimate.parameters and not (system and "gamma_in" in system.parameters)
    if has_overall_rates and len(estimate.rates or ()) == 2:
        return True
    if system is None:
        return False
    # Every state of the level must leave for the other level by the same one parameter, with a factor of 1.
    factors = {state: Counter[str]() for state, level in system.states.items() if level == source}
    for name, terms in system.jumps.items():
        for term in terms:
            if term["from"] in factors and system.states[term["to"]] == target:
                factors[term["from"]][name] += term["factor"]
    return any(all(own == {name: 1} for own in factors.values()) for name in estimate.parameters)


def _title(estimate: Estimate) -> str:
    is_numbered = estimate.index or vars(estimate).get("_numbered")
    name = f"{estimate.source}[{estimate.index}]" if is_numbered else estimate.source
    size = f"{estimate.n_samples} samples of {format_si(estimate.dt_s, 's')}"
    if estimate.events:
        size = f"{estimate.n_samples} {estimate.events}, {format_si(estimate.dt_s, 's')} apart on average"
    if estimate.traces:
        size = f"{len(estimate.traces)} traces pooled, {size}"
    return f"{name}{where_swept(estimate)}: {estimate.system}, by {estimate.method}; {size}"


def _levels(levels: list[float], unit: str) -> str:
    """List the levels to six digits, or to as many as give three of the least step on a large offset."""
    least_step = min((high - low for low, high in pairwise(sorted(levels)) if high > low), default=math.inf)
    digits = 3 + math.ceil(math.log10(max(max(map(abs, levels)) / least_step, 1e3)))
    return ", ".join(format_quantity(level, unit, min(digits, 15)) for level in levels)


def _interval(parameter: Parameter, unit: str, fixed: bool = False) -> tuple[str, str]:
    written = (
        partial(format_si, unit=unit)
        if parameter.unit is None
        else partial(format_quantity, unit=parameter.unit)
    )
    value, low, high = map(written, (parameter.value, parameter.low, parameter.high))
    return value, "fixed" if fixed else f"95%: {low} to {high}"


def _remarks(estimate: Estimate) -> Iterator[tuple[str, str]]:
    """Yield the rows of any strong correlations, of the states at the start of pooled traces, and of a readout."""
    pairs = ((a, b, r) for a, row in (estimate.correlations or {}).items() for b, r in row.items() if a < b)
    derived = estimate.assumed[0].derived if estimate.assumed[0] else {}
    if strong := [
        f"{a} and {b} {r:+.2f}" for a, b, r in pairs if abs(r) > _STRONG and not {a, b} & derived.keys()
    ]:
        yield "correlated", ", ".join(strong[:LONGEST_LIST])
    if starts := [each["start"] for each in estimate.traces or () if each["start"]]:
        shares = (f"{state} {sum(each[state] for each in starts) / len(starts):.1%}" for state in starts[0])
        yield "start", ", ".join(shares)
    if readout := estimate.readout:
        by_threshold = f"by the best threshold {readout['threshold_fidelity']:.2%}"
        yield "readout", f"fidelity {readout['fidelity']:.2%}; {by_threshold}"
