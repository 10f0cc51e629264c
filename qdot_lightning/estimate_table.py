"""This module words an estimate as the table that the command prints, a notebook shows and the page carries."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import pairwise

from qdot_lightning.results import Estimate, Parameter, is_fixed, level_rates, where_swept
from qdot_lightning.tables import LONGEST_LIST, Table
from qdot_lightning.units import format_quantity, format_si

_STRONG = 0.7  # The table shows a correlation only if it is stronger than this.


def estimate_table(estimate: Estimate) -> Table:
    shown = distinct_parameters(estimate)
    rows: list[tuple[str, ...]] = [
        (name, *_interval(parameter, "rad/s" if estimate.is_angular(name) else "Hz", is_fixed(parameter)))
        for name, parameter in shown.items()
    ]
    if estimate.levels:
        rows.append(("levels", _levels(estimate.levels, estimate.level_unit or "")))
    rows += [(name, *_interval(rate, "Hz")) for name, rate in further_rates(estimate).items()]
    return Table(_title(estimate), [*rows, *_remarks(estimate, shown)], estimate.warnings, estimate.notes)


def distinct_parameters(estimate: Estimate) -> dict[str, Parameter]:
    """Return the parameters, without any rate of a scheme of hidden states that is just gamma_in or gamma_out."""
    pairs = [(0, 1), (1, 0)] if _has_overall_rates(estimate) else []
    repeats = {_parameter_between(estimate, *pair) for pair in pairs}
    return {name: each for name, each in estimate.parameters.items() if name not in repeats}


def further_rates(estimate: Estimate) -> dict[str, Parameter]:
    """Name the rates between levels that can happen, and that do not merely repeat a parameter."""
    return {
        f"level {i} to {j}": rate
        for i, j, rate in level_rates(estimate)
        if rate.high and not (_has_overall_rates(estimate) or _parameter_between(estimate, i, j))
    }


def _has_overall_rates(estimate: Estimate) -> bool:
    """Return whether gamma_in and gamma_out were added to a system's parameters, as the rates between two levels."""
    system = estimate.assumed[0]
    are_added = "gamma_in" in estimate.parameters and not (system and "gamma_in" in system.parameters)
    return are_added and len(estimate.rates or ()) == 2


def _parameter_between(estimate: Estimate, source: int, target: int) -> str | None:
    """Name the parameter, if any, that the rate from one level to another equals at all values of the others."""
    system = estimate.assumed[0]
    if system is None:
        return None
    # Every state of the level must leave for the other level by the same one parameter, with a factor of 1.
    factors = {state: Counter[str]() for state, level in system.states.items() if level == source}
    for name, terms in system.jumps.items():
        for term in terms:
            if term["from"] in factors and system.states[term["to"]] == target:
                factors[term["from"]][name] += term["factor"]
    return next(
        (name for name in estimate.parameters if all(own == {name: 1} for own in factors.values())), None
    )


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


def _remarks(estimate: Estimate, shown: Iterable[str]) -> Iterator[tuple[str, str]]:
    """Yield the rows of any strong correlations, of the states at the start of pooled traces, and of a readout."""
    pairs = ((a, b, r) for a, row in (estimate.correlations or {}).items() for b, r in row.items() if a < b)
    fitted = {*shown} - {*(estimate.assumed[0].derived if estimate.assumed[0] else ())}
    if strong := [f"{a} and {b} {r:+.2f}" for a, b, r in pairs if abs(r) > _STRONG and {a, b} <= fitted]:
        yield "correlated", ", ".join(strong[:LONGEST_LIST])
    if starts := [each["start"] for each in estimate.traces or () if each["start"]]:
        shares = (f"{state} {sum(each[state] for each in starts) / len(starts):.1%}" for state in starts[0])
        yield "start", ", ".join(shares)
    if readout := estimate.readout:
        by_threshold = f"by the best threshold {readout['threshold_fidelity']:.2%}"
        yield "readout", f"fidelity {readout['fidelity']:.2%}; {by_threshold}"
