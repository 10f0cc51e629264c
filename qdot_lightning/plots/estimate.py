"""The figure of `qdot estimate --plot` suits the kind of record, and can be drawn for an estimate of any method."""

import sys
from collections.abc import Iterator, Mapping
from contextlib import closing
from typing import Any

from matplotlib.figure import Figure

from qdot_lightning.errors import QdotError
from qdot_lightning.estimators.api import Request
from qdot_lightning.estimators.base import Batch, fit_row
from qdot_lightning.estimators.batches.cut import Cut
from qdot_lightning.estimators.batches.sources import TraceInput, paths_of, recordings
from qdot_lightning.fit import Fit
from qdot_lightning.fit.experiment.result import ExperimentFit
from qdot_lightning.fit.model.rate_matrices import is_scheme, rate_matrix
from qdot_lightning.fit.records.pipeline import RecordFit
from qdot_lightning.physics.presets import DetectorLike, load_detector, load_system
from qdot_lightning.plots import experiment, records, trace
from qdot_lightning.plots.sheet import sheet
from qdot_lightning.results import Estimate


def plot_fit(estimate: Estimate, fit: Fit, unit: str | None, start_s: float = 0.0) -> Figure:
    """Draw an estimate of any method, which may be empty, with the `fit` of the same samples, which are in `unit`.

    They were cut from their trace at `start_s`.
    """
    dt_s = estimate.dt_s * fit.traces.step
    match fit:
        case RecordFit():
            rows = records.rows(fit, unit)
        case ExperimentFit():
            rows = experiment.rows(fit, dt_s, unit)
        case _:
            rows = trace.rows(fit, dt_s, unit)
    return sheet(estimate, fit, rows, start_s)


def plot_estimate(
    source: TraceInput,
    estimate: Estimate,
    *,
    channel: str | None = None,
    occupied: str | None = None,
    dtype: str | None = None,
    time_column: str | None = None,
    time_unit: str | None = None,
    run: int | str | None = None,
    conditions: Mapping[str, Any] | None = None,
    between_s: tuple[float | None, float | None] | None = None,
    window_s: float | None = None,
    bins: int | None = None,
    events: str | None = None,
    dt_s: float | None = None,
    dead_time_s: float | None = None,
    detector: DetectorLike | None = None,
) -> Figure:
    """Draw what `qdot estimate --plot` draws, for an estimate of any method. A fit does the decoding.

    Args:
        source: The one that the estimate was made from.
        estimate: One of those that `estimate` gave. It knows its own trace, time step and system.
        channel: The channel to read; "A,B" takes two as I and Q.
        occupied: "low" or "high"; the estimate's own unless given.
        dtype: For raw binary, the NumPy type of a sample, such as "int16" or ">f4".
        time_column: The column or array that holds the times, by name or by its number from 1.
        time_unit: The unit of those times, such as "ms".
        run: The run of a QCoDeS database, by its id, GUID or name.
        conditions: Those that `estimate` was given.
        between_s: The stretch that `estimate` was given.
        window_s: The window that `estimate` was given.
        bins: The number of bins that `estimate` was given.
        events: For a list of events, "times" or "delays", as `estimate` was given.
        dt_s: For a list of events, the tick that `estimate` was given. A trace's time step is the estimate's own.
        dead_time_s: For a list of events, the dead time that `estimate` was given.
        detector: For clicks and under back-action, the detector that `estimate` was given.

    Returns:
        The trace with its decoded level, the histograms of its levels and dwells, and each parameter's interval.

    Examples:
        >>> import qdot_lightning as qdot
        >>> traces = qdot.simulate(system="telegraph").traces
        >>> [found] = qdot.estimate(traces, dt_s=1e-8)
        >>> qdot.plot_estimate(traces, found).savefig("trace.png")
    """
    if estimate.events and events is None:
        raise QdotError(
            'the estimate is from a list of events; add events="times" or "delays", as it was made'
        )
    system, side = estimate.assumed[0] or load_system(estimate.system), estimate.assumed[1]
    # The fit finds a scheme of its own sooner than it fits it, and each list of jumps has its own rate matrix.
    is_found = len(system.states) > 2 and is_scheme(system) and not bins and not estimate.events
    is_counted = estimate.events == "jumps" and system == rate_matrix(system.equation.joins)
    request = Request(
        system="auto" if is_found or is_counted else system,
        levels=system.n_levels if is_found else None,
        occupied=occupied or (None if estimate.events and side == "low" else side),
        detector=None if system.shows_levels else detector,
        pool=estimate.traces is not None,
        conditions=conditions,
        between_s=between_s,
        window_s=window_s,
        bins=bins,
        events=events,
        dead_time_s=dead_time_s,
        dt_s=dt_s if estimate.events else estimate.dt_s,
        channel=channel,
        dtype=dtype,
        time_column=time_column,
        time_unit=time_unit,
        run=run,
    )
    fits = _among_answers if request.pool or events else _of_one_trace
    for found in fits(source, estimate, request):
        return plot_fit(estimate, *found)
    raise QdotError(
        f"the source has no trace {estimate.index} of {estimate.source} with {estimate.n_samples} "
        f"{estimate.events or 'samples'}; give the estimate's own, and the same between_s, window_s, bins and occupied"
    )


def _among_answers(
    source: TraceInput, estimate: Estimate, request: Request
) -> Iterator[tuple[Fit, str | None, float]]:
    """Fit all pools or lists of events in turn, and yield the fit, the unit and the start of the estimate's own."""
    with closing(request.answers(source, sys.maxsize)) as answers:
        for answer in answers:
            if isinstance(answer, QdotError):
                raise answer
            other = answer.estimate
            is_same = (other.index, other.n_samples) == (estimate.index, estimate.n_samples)
            is_same &= request.pool or _is_its_file(other.source, source, estimate)
            is_same &= not estimate.events or other.levels == estimate.levels
            if is_same and answer.fit:
                yield answer.fit, answer.unit, answer.start_s


def _of_one_trace(
    source: TraceInput, estimate: Estimate, request: Request
) -> Iterator[tuple[Fit, str | None, float]]:
    """Find the estimate's own trace without fitting any other, and yield its fit, its unit and its start."""
    system = None if request.system == "auto" else request.system
    detector = None if request.detector is None else load_detector(request.detector)
    for each in map(Cut.of(request.between_s, request.window_s), recordings(source, **request.for_reading)):
        if isinstance(each, QdotError):
            raise each
        if _is_its_file(each.source, source, estimate) and estimate.index < len(each.traces):
            batch = Batch(each.traces[estimate.index][None], estimate.dt_s, [each.times(estimate.index)])
            if batch.traces.size == estimate.n_samples:
                fit = fit_row(batch, 0, system, request.occupied, request.levels, detector)
                yield fit, each.unit, 0.0 if each.starts_s is None else float(each.starts_s[estimate.index])


def _is_its_file(name: str, source: TraceInput, estimate: Estimate) -> bool:
    """Return whether the file `name` may be the estimate's. A lone file may have been moved since."""
    return name == estimate.source or len(paths_of(source)) < 2
