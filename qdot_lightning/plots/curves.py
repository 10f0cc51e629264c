"""These functions draw the learning curves, as in the paper's Figs. 3 and 4."""

from collections.abc import Sequence
from statistics import fmean

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from qdot_lightning.plots.style import COLOURS, label_axis, literal, panels
from qdot_lightning.training.comparison import limit_name
from qdot_lightning.training.rundir import Run
from qdot_lightning.training.seeds import by_seed, shared_name

_LABELS = {"distance_mhz": "average distance (MHz)", "fidelity": "fidelity", "loss": "loss"}


def _by_detector(runs: Sequence[Run]) -> dict[str, list[Run]]:
    groups: dict[str, list[Run]] = {}
    for run in runs:
        groups.setdefault(run.detector, []).append(run)
    return groups


def _label(seeds: Sequence[Run], group: Sequence[Run]) -> str:
    """Label one run, or several seeds, by the trace length, and by the directory too if others have that length."""
    run = seeds[0]
    twins = sum(other.duration_us == run.duration_us for other in group) > len(seeds)
    name, count = (
        (shared_name(seeds), f"mean and range of {len(seeds)} seeds") if seeds[1:] else (run.path.name, "")
    )
    return ", ".join(filter(None, [f"T = {run.duration_us:g} µs", literal(name) if twins else "", count]))


def _draw_curve(ax: Axes, seeds: Sequence[Run], key: str, colour: str, label: str) -> None:
    """Draw a metric's mean over the seeds that reached each step, in a band from the lowest to the highest."""
    at_step: dict[int, list[float]] = {}
    for run in seeds:
        for row in run.history:
            at_step.setdefault(row["step"], []).append(row["figures"][key])
    steps = sorted(at_step)
    mean, low, high = ([pick(at_step[step]) for step in steps] for pick in (fmean, min, max))
    ax.plot(steps, mean, ".-", color=colour, markersize=4, label=label)
    if len(seeds) > 1:
        ax.fill_between(steps, low, high, color=colour, alpha=0.25, linewidth=0)


def plot_curves(runs: Sequence[Run]) -> Figure:
    """Draw the paper's Fig. 4: distance in MHz, fidelity and loss against the learning step, with the limit dashed.

    Runs that differ only in their seed are drawn as their mean, in a band from the lowest to the highest.

    Args:
        runs: These come from `load_runs` or `train`.

    Returns:
        The figure has a row of three panels for each detector.

    Examples:
        After `qdot train experiment=smoke out=runs/smoke`:

        >>> import qdot_lightning as qdot
        >>> qdot.plot_curves(qdot.load_runs("runs/smoke")).savefig("curves.png")
    """
    groups = _by_detector(runs)
    figure, axes = panels(len(groups), 3, 3.7, 2.8, sharey="col")
    for row, (detector, group) in zip(axes, groups.items(), strict=True):
        # A run that has not been validated yet adds nothing to a mean, and is not counted in one.
        curves = by_seed(run for run in group if run.history) + [[run] for run in group if not run.history]
        for ax, (key, label) in zip(row, _LABELS.items(), strict=True):
            limits = set()
            for number, seeds in enumerate(curves):
                colour = COLOURS[number % len(COLOURS)]
                _draw_curve(ax, seeds, key, colour, _label(seeds, group))
                if tested := [run.metrics for run in seeds if run.metrics and run.metrics["limit"]]:
                    # The limit is scored on the validation traces too, so it shares the curve's sampling error.
                    limit = fmean(metrics["validation_limit"][key] for metrics in tested)
                    ax.axhline(limit, color=colour, linestyle="--", linewidth=1)
                    limits.add(limit_name(tested[0]))
            if limits:
                ax.plot([], [], "--", color="grey", linewidth=1, label=f"limit: {', '.join(sorted(limits))}")
            ax.set(xlabel="learning step", yscale="linear" if key == "fidelity" else "log")
            label_axis(ax.yaxis, label)
        row[0].set_title(literal(detector), loc="left", fontweight="bold")
        row[-1].set_title("on the validation traces", loc="right", fontsize=9)
        row[1].legend(frameon=False, fontsize=8, loc="best")
    return figure


def plot_distance_density(runs: Sequence[Run]) -> Figure:
    """Draw the paper's Fig. 3: the probability density of a trace's average distance, in 1/MHz, against the step.

    Args:
        runs: These come from `load_runs` or `train`.

    Returns:
        The figure has a panel for each run, in a row for each detector.

    Examples:
        After `qdot train experiment=smoke out=runs/smoke`:

        >>> import qdot_lightning as qdot
        >>> qdot.plot_distance_density(qdot.load_runs("runs/smoke")).savefig("density.png")
    """
    groups = _by_detector(runs)
    figure, axes = panels(len(groups), max(map(len, groups.values())), 3.9, 2.8)
    for row, (detector, group) in zip(axes, groups.items(), strict=True):
        for ax in row[len(group) :]:
            ax.set_visible(False)
        for ax, run in zip(row, group, strict=False):
            ax.set(ylabel="distance (MHz)", xscale="log")
            label_axis(ax.xaxis, "learning step")
            ax.set_title(f"{literal(detector)}, {_label([run], group)}", fontsize=10)
            if run.history:
                edges, counts = run.history[0]["edges_mhz"], np.array([r["counts"] for r in run.history])
                density = counts / counts.sum(axis=1, keepdims=True) / np.diff(edges)
                steps = [run.history[0]["step"] / 2, *(r["step"] for r in run.history)]
                mesh = ax.pcolormesh(steps, edges, density.T, cmap="magma_r", norm=PowerNorm(0.5))
                figure.colorbar(mesh, ax=ax, label="density (1/MHz)")
    return figure
