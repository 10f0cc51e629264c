"""These functions draw the learning curves, as in the paper's Figs. 3 and 4."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from qdot_lightning.plots.style import COLOURS, literal, panels
from qdot_lightning.training.rundir import Run

_LABELS = {"distance_mhz": "average distance (MHz)", "fidelity": "fidelity", "loss": "loss"}
_LIMITS = {"bayes_filter": "Bayes filter", "exact_jumps": "exact jump times"}


def _by_detector(runs: Sequence[Run]) -> dict[str, list[Run]]:
    groups: dict[str, list[Run]] = {}
    for run in runs:
        groups.setdefault(run.detector, []).append(run)
    return groups


def _label(run: Run, group: Sequence[Run]) -> str:
    """Label a run by its trace length, and also by its directory if another run of the group has that length."""
    twins = sum(other.duration_us == run.duration_us for other in group) > 1
    return f"T = {run.duration_us:g} µs" + (f", {literal(run.path.name)}" if twins else "")


def plot_curves(runs: Sequence[Run]) -> Figure:
    """Draw the paper's Fig. 4: distance in MHz, fidelity and loss against the learning step, with the limit dashed.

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
        for ax, (key, label) in zip(row, _LABELS.items(), strict=True):
            limits = set()
            for number, run in enumerate(group):
                colour = COLOURS[number % len(COLOURS)]
                steps, values = [r["step"] for r in run.history], [r["figures"][key] for r in run.history]
                ax.plot(steps, values, ".-", color=colour, markersize=4, label=_label(run, group))
                if run.metrics and run.metrics["limit"]:
                    # The limit is scored on the validation traces too, so it shares the curve's sampling error.
                    ax.axhline(
                        run.metrics["validation_limit"][key], color=colour, linestyle="--", linewidth=1
                    )
                    limits.add(_LIMITS[run.metrics["limit"]])
            if limits:
                ax.plot([], [], "--", color="grey", linewidth=1, label=f"limit: {', '.join(sorted(limits))}")
            ax.set(xlabel="learning step", ylabel=label, yscale="linear" if key == "fidelity" else "log")
            if key != "fidelity":
                _plain_log_ticks(ax)
        row[0].set_title(literal(detector), loc="left", fontweight="bold")
        row[1].legend(frameon=False, fontsize=8, loc="lower right")
    return figure


def _plain_log_ticks(ax: Axes) -> None:
    """Label a logarithmic y-axis with plain numbers, and more densely if it covers a narrow range."""
    low, high = ax.get_ylim()
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high > 5 * low else range(1, 10)))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_formatter(NullFormatter())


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
            ax.set(xlabel="learning step", ylabel="distance (MHz)", xscale="log")
            ax.set_title(f"{literal(detector)}, {_label(run, group)}", fontsize=10)
            if run.history:
                edges, counts = run.history[0]["edges_mhz"], np.array([r["counts"] for r in run.history])
                density = counts / counts.sum(axis=1, keepdims=True) / np.diff(edges)
                steps = [run.history[0]["step"] / 2, *(r["step"] for r in run.history)]
                mesh = ax.pcolormesh(steps, edges, density.T, cmap="magma_r", norm=PowerNorm(0.5))
                figure.colorbar(mesh, ax=ax, label="density (1/MHz)")
    return figure
