"""From samples to an estimate."""

from collections.abc import Sequence

import numpy as np

from qdot_lightning import checks
from qdot_lightning.errors import QdotError
from qdot_lightning.findings import Finding
from qdot_lightning.fit.checks import misfit as diagnostics
from qdot_lightning.fit.dynamics.choose import choose_system, follow_system
from qdot_lightning.fit.levels.find import Found, find_dot
from qdot_lightning.fit.levels.guess import MIN_BLOCKS
from qdot_lightning.fit.model.model import all_joined, skeleton
from qdot_lightning.fit.output.result import Fit
from qdot_lightning.fit.output.summary import summarise
from qdot_lightning.fit.samples.blocks import Signal
from qdot_lightning.fit.samples.defects import ways_to_read
from qdot_lightning.fit.samples.joined import Layout
from qdot_lightning.physics.presets import SystemLike, load_system
from qdot_lightning.physics.systems import MAX_LEVELS, System
from qdot_lightning.results import Estimate


def fit_trace(
    samples: np.ndarray,
    dt_s: float,
    *,
    system: SystemLike = "auto",
    occupied: str = "low",
    levels: int | None = None,
    times: np.ndarray | None = None,
) -> Fit:
    """Fit a dot and a detector to one real trace of any gain and offset, sampled every `dt_s` seconds.

    A missing sample is NaN, and one beyond the range is infinite. With uneven steps, `times` has each sample's
    time in units of `dt_s`. `system` is any system, or "auto" for as many levels (or `levels`), hidden states and
    as much of a drive as the data support. `occupied` says whether electrons make the signal "low" or "high".
    A trace that shows no tunnelling gives no parameters and a warning.
    """
    return _fit(Layout.of([samples], [times], pooled=False), dt_s, system, occupied, levels)


def fit_pooled(
    traces: Sequence[np.ndarray],
    dt_s: float,
    *,
    system: SystemLike = "auto",
    occupied: str = "low",
    levels: int | None = None,
    times: Sequence[np.ndarray | None] | None = None,
) -> Fit:
    """The same for one dot and detector behind many traces of any lengths, with a fitted start."""
    if not len(traces) or not all(len(trace) for trace in traces):
        raise QdotError("pooling needs one or more traces, and samples in each")
    return _fit(Layout.of(traces, times or [None] * len(traces), pooled=True), dt_s, system, occupied, levels)


def checked_levels(levels: int | None, system: System | None) -> int | None:
    """The number of levels that the user asks for, which must be that of any system given with it."""
    if levels is not None:
        levels = checks.whole("--levels", levels, at_least=2, at_most=MAX_LEVELS)
    if system and levels not in (None, system.n_levels):
        raise QdotError(
            f"the system {system.name} has {system.n_levels} levels and not {levels}; drop --levels"
        )
    return levels


def _fit(layout: Layout, dt_s: float, system: SystemLike, occupied: str, levels: int | None) -> Fit:
    given = None if isinstance(system, str) and system == "auto" else load_system(system)
    checks.one_of("occupied", occupied, ("low", "high"))
    dt_s = checks.number("dt_s", dt_s, above=0)
    levels = checked_levels(levels, given)
    assumed = given or skeleton(all_joined(levels or 2))
    blank = Estimate("fit", assumed.name, layout.n_readings, dt_s, {}, _system=assumed, _occupied=occupied)

    step_s = dt_s * layout.step
    joins = skeleton(assumed.equation.joins).equation.joins if given or levels else None
    found, findings = _find(layout, step_s, joins, falls=occupied == "low")
    if found is None:
        return Fit(blank.with_findings(findings), layout)
    choice = follow_system(found.pilot, given, step_s) if given else choose_system(found.pilot)
    if isinstance(choice, Finding):
        return Fit(blank.with_findings([choice, *findings]), layout)
    if refusal := diagnostics.refusal(choice.solution):
        return Fit(blank.with_findings([refusal, *findings]), layout)
    return summarise(blank, layout, choice, [*found.findings, *findings], automatic=given is None)


def _find(
    layout: Layout, dt_s: float, joins: np.ndarray | None, falls: bool
) -> tuple[Found | None, list[Finding]]:
    """The levels by the first way of reading the samples that shows any, and what to say of that way."""
    if layout.n_readings < MIN_BLOCKS:
        reason = f"no two levels are resolved: {layout.n_readings} samples are too few"
        return None, [Finding.of("too_short", reason)]
    failures = []
    for readings, findings in ways_to_read(layout):
        signal = Signal.of(readings, falls)
        if signal.unit and len(readings.probe) >= MIN_BLOCKS:
            found = find_dot(signal, dt_s, joins)
        else:
            found = Finding.of(
                "no_levels", "no two levels are resolved: the signal is constant, or mostly missing"
            )
        if isinstance(found, Found):
            return found, findings
        failures.append([found, *findings])
    return None, failures[-1]
