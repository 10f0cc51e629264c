"""The fit goes from samples to an estimate in six stages. Each has a folder, and imports none of the later ones."""

from collections.abc import Sequence

import numpy as np

from qdot_lightning import checks
from qdot_lightning.errors import QdotError
from qdot_lightning.fit.checks.review import review
from qdot_lightning.fit.dynamics.choose import choose_dynamics
from qdot_lightning.fit.levels.find import find_levels
from qdot_lightning.fit.output.result import Fit
from qdot_lightning.fit.output.summary import summarise
from qdot_lightning.fit.samples.defects import interpret_samples
from qdot_lightning.fit.samples.joined import JoinedTraces
from qdot_lightning.fit.task import FitTask, NoRates
from qdot_lightning.fit.uncertainty.intervals import find_intervals
from qdot_lightning.physics.presets import SystemLike, load_system
from qdot_lightning.physics.systems import MAX_LEVELS, System
from qdot_lightning.progress import announce, one_fit
from qdot_lightning.wording import option


@one_fit()
def _fit(task: FitTask) -> Fit:
    if task.system:
        task.system.require_levels("the fit of levels")
    if task.system and task.system.is_experiment:
        raise QdotError(
            f"the system {task.system.name} has conditions or stages, which only an estimate can take; use a steady one"
        )
    try:
        interpretations = interpret_samples(task.traces)
        announce("finding the levels")
        levels = find_levels(task, interpretations)
        announce("fitting the dot")
        choice = choose_dynamics(task, levels)
        announce("finding the intervals")
        intervals = find_intervals(task, choice)
        announce("checking the fit")
        findings = review(task, levels, choice, intervals)
        return summarise(task, choice, intervals, findings)
    except NoRates as reason:
        return Fit(task.empty_estimate().with_findings(reason.findings), task.traces)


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
    joined = JoinedTraces.of([samples], [times], pooled=False)
    return _fit(_checked_task(joined, dt_s, system, occupied, levels))


def fit_pooled(
    traces: Sequence[np.ndarray],
    dt_s: float,
    *,
    system: SystemLike = "auto",
    occupied: str = "low",
    levels: int | None = None,
    times: Sequence[np.ndarray | None] | None = None,
) -> Fit:
    """Fit one dot, one detector and one start to many traces of any lengths. The arguments are as in `fit_trace`."""
    return _fit(pooled_task(traces, dt_s, system, occupied, levels, times))


def pooled_task(
    traces: Sequence[np.ndarray],
    dt_s: float,
    system: SystemLike,
    occupied: str,
    levels: int | None,
    times: Sequence[np.ndarray | None] | None,
) -> FitTask:
    """Check the arguments of `fit_pooled`, and join its traces."""
    if not len(traces) or not all(len(trace) for trace in traces):
        raise QdotError("pooling needs one or more traces, and samples in each")
    joined = JoinedTraces.of(traces, times or [None] * len(traces), pooled=True)
    return _checked_task(joined, dt_s, system, occupied, levels)


def checked_levels(levels: int | None, system: System | None) -> int | None:
    """Check the number of levels that the user asks for, which must be that of any system given with it."""
    if levels is not None:
        levels = checks.whole(option("levels"), levels, at_least=2, at_most=MAX_LEVELS)
    if system and levels not in (None, system.n_levels):
        raise QdotError(
            f"the system {system.name} has {system.n_levels} levels and not {levels}; drop {option('levels')}"
        )
    return levels


def _checked_task(
    traces: JoinedTraces, dt_s: float, system: SystemLike, occupied: str, levels: int | None
) -> FitTask:
    given = None if isinstance(system, str) and system == "auto" else load_system(system)
    checks.one_of("occupied", occupied, ("low", "high"))
    dt_s = checks.number("dt_s", dt_s, above=0)
    return FitTask(traces, dt_s, given, occupied, checked_levels(levels, given))
