"""These rows show a record of clicks, a list of jumps, or the trace of a sensor that acts back."""

from contextlib import suppress
from functools import partial

import numpy as np
from matplotlib.figure import SubFigure

from qdot_lightning.errors import QdotError
from qdot_lightning.findings import level_names
from qdot_lightning.fit.records import statistics
from qdot_lightning.fit.records.measurements import JumpList, Listed, Measurement, Sampled, WeakTraces
from qdot_lightning.fit.records.pipeline import RecordFit
from qdot_lightning.plots.sheet import FIT, SIGNAL, Row, grid_of, legend_above, side_by_side
from qdot_lightning.plots.style import COLOURS, label_axis, literal, squared, tick_times
from qdot_lightning.units import with_unit

_SHOWN_SAMPLES, _SHOWN_EVENTS = 2000, 150
# The fit's curves come from about so many simulated samples, or events.
_SIMULATED_SAMPLES, _SIMULATED_EVENTS = 2**21, 2**17
_MOST_COPIES = 256
_WIDE_POWER = 30  # A spectrum that spans this factor gets a logarithmic axis, on which its floor shows.


def rows(fit: RecordFit, unit: str | None) -> list[Row]:
    shown = fit.measurement.head(fit.measurement.sizes[1])
    simulated = None
    if fit.theta is not None:
        wanted = _SIMULATED_EVENTS if shown.events else _SIMULATED_SAMPLES
        copies = int(np.clip(wanted // shown.size, 1, _MOST_COPIES))
        with suppress(QdotError):  # The estimate then warns that the record is unlike the fit.
            simulated = shown.replica(fit.theta, fit.own, copies)
    found = [Row(2.2, partial(_draw_record, shown, unit))]
    if isinstance(shown, WeakTraces) and fit.theta is not None:
        found.append(Row(1.8, partial(_draw_populations, shown, fit.theta, fit.own)))
    if isinstance(shown, Listed) and simulated:
        found.append(Row(2.6 * grid_of(shown.system.n_levels)[0], partial(_draw_waits, shown, simulated)))
    elif isinstance(shown, Sampled) and len(shown.present) > 64:
        found.append(Row(2.8, partial(_draw_spectrum, shown, simulated, unit)))
    return found


def _draw_record(shown: Measurement, unit: str | None, panel: SubFigure) -> None:
    axes, run = panel.subplots(), shown.runs[0]
    if isinstance(shown, Sampled):
        samples = run[:_SHOWN_SAMPLES]
        samples = shown.origin + shown.unit * samples if isinstance(shown, WeakTraces) else samples
        axes.plot(np.arange(len(samples)) * shown.dt_us / 1e6, samples, color=SIGNAL, linewidth=0.6)
        label_axis(axes.yaxis, *(("signal", unit) if isinstance(shown, WeakTraces) else ("clicks in a bin",)))
    elif isinstance(shown, JumpList):
        axes.step((run[:_SHOWN_EVENTS, 0] - run[0, 0]) / 1e6, run[:_SHOWN_EVENTS, 1], where="post", color=FIT)
        axes.set(ylabel="level", yticks=range(shown.system.n_levels))
    else:
        axes.eventplot(run[:_SHOWN_EVENTS] / 1e6, color=FIT, linewidth=0.8)
        axes.set(ylabel="clicks", yticks=[])
    axes.margins(x=0)
    axes.set_xlabel("time; only the start of the record is shown")
    tick_times(axes.xaxis)


def _draw_populations(shown: WeakTraces, theta: np.ndarray, own: np.ndarray, panel: SubFigure) -> None:
    axes, recursion, states = panel.subplots(), shown.recursion(theta[None], own), []
    for sample in shown.runs[0][:_SHOWN_SAMPLES, None]:
        recursion.advance(sample)
        states.append(recursion.state[0].copy())
    times_s = np.arange(1, len(states) + 1) * shown.dt_us / 1e6
    populations = shown.system.equation.populations @ np.transpose(states)
    for number, name in enumerate(shown.system.states):
        axes.plot(
            times_s, populations[number], color=COLOURS[number % len(COLOURS)], label=literal(name), lw=0.9
        )
    axes.set(ylabel="population, given\nthe record so far", ylim=(-0.02, 1.02))
    axes.margins(x=0)
    tick_times(axes.xaxis)
    legend_above(axes)


def _draw_spectrum(shown: Sampled, simulated: Measurement | None, unit: str | None, panel: SubFigure) -> None:
    axes, dt_s = panel.subplots(), shown.dt_us / 1e6
    scale, unit = (shown.unit, unit) if isinstance(shown, WeakTraces) else (1.0, None)
    for each, line, colour, label in ((shown, ".-", SIGNAL, "record"), (simulated, "-", FIT, "fit")):
        if isinstance(each, Sampled):
            cycles, power = statistics.spectrum(each.present, len(shown.present), per_octave=8)
            axes.plot(
                2 * np.pi * cycles / dt_s, power.mean(axis=0) * scale**2, line, color=colour, label=label
            )
    name = with_unit("power, as a sample's variance", unit and squared(unit))
    axes.set(xscale="log", ylabel=literal(name), ylim=(0, None))
    if axes.dataLim.y1 > _WIDE_POWER * axes.dataLim.y0 > 0:
        axes.set(yscale="log", ylim=(axes.dataLim.y0 / 1.5, axes.dataLim.y1 * 1.5))
        label_axis(axes.yaxis, name)
    label_axis(axes.xaxis, "angular frequency", "rad/s")
    legend_above(axes)


def _draw_waits(shown: Listed, simulated: Measurement, panel: SubFigure) -> None:
    assert isinstance(simulated, Listed)
    (waits, levels), (others, their_levels), count = shown.waits, simulated.waits, shown.system.n_levels
    for level, axes in enumerate(side_by_side(panel, count)):
        own, theirs = waits[levels == level] / 1e6, others[their_levels == level] / 1e6
        if len(own) and own.max() > 0:
            edges = np.linspace(
                0, np.quantile(own, 0.98) or own.max(), int(np.clip(np.sqrt(len(own)), 6, 80)) + 1
            )
            axes.stairs(np.histogram(own, edges)[0], edges, fill=True, color=SIGNAL, label="record")
            expected = np.histogram(theirs, edges)[0] * len(own) / max(len(theirs), 1)
            axes.plot((edges[1:] + edges[:-1]) / 2, expected, color=FIT, label="fit")
            if level == 0:
                axes.set_ylabel("number")
                legend_above(axes)
        label_axis(
            axes.xaxis, f"dwell, {level_names(count)[level]}" if count > 1 else "delay between clicks", "s"
        )
