"""The figure of `qdot estimate --plot` can also be drawn later, for an estimate of any method."""

from collections.abc import Mapping
from typing import Any

from matplotlib.figure import Figure

from qdot_lightning.errors import QdotError
from qdot_lightning.estimators.base import Batch, fit_row
from qdot_lightning.estimators.batches import pool
from qdot_lightning.estimators.batches.cut import Cut
from qdot_lightning.estimators.batches.sources import TraceInput, paths_of, recordings
from qdot_lightning.estimators.batches.stream import Answer
from qdot_lightning.estimators.methods.fit import FitMethod
from qdot_lightning.fit.model.rate_matrices import is_scheme
from qdot_lightning.physics.experiments import checked_conditions
from qdot_lightning.plots.records import plot_fit
from qdot_lightning.results import Estimate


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

    Returns:
        The trace with its decoded level, the histograms of its levels and dwells, and each parameter's interval.

    Examples:
        >>> import qdot_lightning as qdot
        >>> traces = qdot.simulate(system="telegraph").traces
        >>> [found] = qdot.estimate(traces, dt_s=1e-8)
        >>> qdot.plot_estimate(traces, found).savefig("trace.png")
    """
    if estimate.events:
        raise QdotError(
            "an estimate from events is drawn only as it is made, by the command's option for a plot"
        )
    is_pooled, (system, its_own) = estimate.traces is not None, estimate.assumed
    options = {"dtype": dtype, "time_column": time_column, "time_unit": time_unit, "run": run}
    opened = recordings(source, dt_s=estimate.dt_s, channel=channel, shots=is_pooled, **options)
    opened = map(Cut.of(between_s, window_s), opened)
    dot, side = system or estimate.system, occupied or its_own
    levels = None
    if (
        system and len(system.states) > 2 and is_scheme(system) and not bins
    ):  # It is found sooner than it is fitted.
        dot, levels = "auto", system.n_levels
    method = FitMethod(dot, side, levels)
    pooling = pool.Pooling(checked_conditions(conditions, None), bins, window_s is not None)
    for each in pool.pooled(opened, method, pooling) if is_pooled else opened:
        if isinstance(each, QdotError):
            raise each
        if isinstance(each, Answer):
            if each.fit and (each.estimate.index, each.estimate.n_samples) == (
                estimate.index,
                estimate.n_samples,
            ):
                return plot_fit(estimate, each.fit)
        elif (each.source == estimate.source or len(paths_of(source)) < 2) and estimate.index < len(
            each.traces
        ):
            samples, times = each.traces[estimate.index], each.times(estimate.index)
            if len(samples) == estimate.n_samples:
                batch = Batch(samples[None], estimate.dt_s, [times])
                return plot_fit(estimate, fit_row(batch, 0, method.system, side, levels))
    raise QdotError(
        f"the source has no trace {estimate.index} of {estimate.source} with {estimate.n_samples} samples; "
        "give the estimate's own, and the same between_s, window_s and bins"
    )
