"""This module words an estimate as the table that the command prints, a notebook shows and the page carries."""

from collections import Counter
from collections.abc import Iterable, Iterator

from qdot_lightning.results import Estimate, Parameter, is_fixed, level_rates, where_swept
from qdot_lightning.tables import LONGEST_LIST, Table
from qdot_lightning.units import digits_to_resolve, format_quantity, format_si

_STRONG = 0.7  # The table shows a correlation only if it is stronger than this.


def estimate_table(estimate: Estimate) -> Table:
    shown = distinct_parameters(estimate)
    rows: list[tuple[str, ...]] = [
        (name, *value_and_interval(estimate, name, each)) for name, each in shown.items()
    ]
    if levels := estimate.levels:
        digits = digits_to_resolve(levels, 3)
        rows.append(
            ("levels", ", ".join(format_quantity(each, estimate.level_unit or "", digits) for each in levels))
        )
    rows += [
        (name, *value_and_interval(estimate, name, each)) for name, each in further_rates(estimate).items()
    ]
    return Table(
        _title(estimate), [*rows, *_remarks(estimate, shown)], coded_warnings(estimate), estimate.notes
    )


def unit_of(estimate: Estimate, name: str) -> str:
    """Return the unit in which tables and plots give a parameter or a rate between levels. A pure number has ""."""
    declared = estimate.parameters[name].unit if name in estimate.parameters else None
    if declared is None:
        return "rad/s" if estimate.is_angular(name) else "Hz"
    return "" if declared == "1" else declared


def value_and_interval(estimate: Estimate, name: str, parameter: Parameter) -> tuple[str, str]:
    """Word a parameter or a rate between levels to three digits, or to as many as tell its interval's ends apart."""
    numbers, unit = (parameter.value, parameter.low, parameter.high), unit_of(estimate, name)
    on_grid = any(each.candidates for each in estimate.parameters.values())
    # A grid resolves nothing finer than its candidates.
    digits = max(3, digits_to_resolve((parameter.candidates or ()) if on_grid else numbers[1:], 1))
    value, low, high = (format_quantity(each, unit, digits) for each in numbers)
    # A rate between levels lists no candidates, even where it follows from those of a grid.
    if is_fixed(parameter) and (name in estimate.parameters or not on_grid):
        return value, "fixed"
    return value, f"95%: only {low} on the grid" if on_grid and low == high else f"95%: {low} to {high}"


def coded_warnings(estimate: Estimate) -> list[str]:
    """Return the warnings, each followed by the code under which the manual explains it."""
    codes = _codes(estimate)
    return [f"{text} [{codes[text]}]" if text in codes else text for text in estimate.warnings]


def _codes(estimate: Estimate) -> dict[str, str]:
    """Map the text of each finding to its code. An estimate from an old pickle may have no findings."""
    return {each.text: each.code for each in getattr(estimate, "findings", ())}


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


def _remarks(estimate: Estimate, shown: Iterable[str]) -> Iterator[tuple[str, str]]:
    """Yield the rows of any strong correlations, of the states at the start of pooled traces, and of a readout."""
    pairs = ((a, b, r) for a, row in (estimate.correlations or {}).items() for b, r in row.items() if a < b)
    system = estimate.assumed[0]
    fitted = {*shown} - {*(system.derived if system else ())}
    if strong := [f"{a} and {b} {r:+.2f}" for a, b, r in pairs if abs(r) > _STRONG and {a, b} <= fitted]:
        yield "correlated", ", ".join(strong[:LONGEST_LIST])
    # A mean over several conditions would say nothing, and a note may give the start already.
    has_one_start = system and system.start == "free" and not system.needed_conditions
    starts = [each["start"] for each in estimate.traces or () if each["start"]]
    if starts and has_one_start and "start" not in _codes(estimate).values():
        shares = (f"{state} {sum(each[state] for each in starts) / len(starts):.1%}" for state in starts[0])
        yield "start", ", ".join(shares)
    if readout := estimate.readout:
        by_threshold = f"by the best threshold {readout['threshold_fidelity']:.2%}"
        yield "readout", f"fidelity {readout['fidelity']:.2%}; {by_threshold}"
