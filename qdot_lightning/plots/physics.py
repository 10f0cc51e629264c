"""These functions draw simulated traces and the Bayes filter at work, as in the paper's Fig. 2 and Bayes figure."""

import textwrap
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import combinations

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from qdot_lightning.errors import QdotError
from qdot_lightning.likelihood.grid import BayesFilter
from qdot_lightning.physics.simulator import Simulation
from qdot_lightning.plots.style import COLOURS, SYMBOLS, literal, mega_unit, panels

_MAX_PAIRS = 10  # The Bayes figure leaves out the pairs of parameters beyond this number.


def plot_traces(simulations: Mapping[str, Simulation]) -> Figure:
    """Draw the paper's Fig. 2: simulated currents in nA against time in µs, shaded up to the true level.

    Args:
        simulations: This maps each title to a result of `simulate`. The first trace of each is drawn.

    Returns:
        The figure has a panel for each simulation.

    Examples:
        >>> import qdot_lightning as qdot
        >>> made = {name: qdot.simulate(duration_us=10, detector=name) for name in ("markovian", "faint")}
        >>> qdot.plot_traces(made).savefig("traces.png")
    """
    figure, axes = panels(len(simulations), 1, 9, 1.8)
    for ax, (title, made) in zip(axes[:, 0], simulations.items(), strict=True):
        time_us = np.arange(made.traces.shape[1]) * made.dt_us
        shade = {"color": COLOURS[4], "alpha": 0.2, "linewidth": 0, "step": "mid"}
        with suppress(QdotError):  # A user's simulator gives no true level.
            level = made.occupancy[0] / max(np.ceil(made.occupancy.max() - 1e-6), 1)
            ax.fill_between(time_us, level, transform=ax.get_xaxis_transform(), **shade)
        is_dot = bool(ax.collections)
        ax.plot(time_us, made.traces[0], color=COLOURS[0], linewidth=0.6)
        pairs = zip(made.parameter_names, made.parameters[0], strict=True)
        values = ", ".join(
            f"{SYMBOLS.get(name, name)} = {value:.3g}" + f" {mega_unit(name)}" * is_dot
            for name, value in pairs
        )
        ax.set_title(textwrap.fill(f"{literal(title)}: {values}", 110), loc="left", fontsize=10)
        label = "current (nA)" if made.clicks_us is None else "clicks"
        ax.set(ylabel=label if is_dot else "signal", xlim=(0, time_us[-1]))
    is_shaded = any(ax.collections for ax in axes.flat)
    axes[-1, 0].set_xlabel("time (µs)" + "; shaded where the dot is occupied" * is_shaded)
    return figure


def plot_bayes(bayes: BayesFilter, simulation: Simulation, times_us: Sequence[float]) -> Figure:
    """Draw the paper's Bayes figure: the filter's pairwise marginals along a trace, with a cross at the truth.

    Args:
        bayes: The filter comes from `bayes_filter`. It is reset, and left at the last time.
        simulation: This comes from `simulate`. Its first trace is used.
        times_us: The marginals are shown at these times, in µs.

    Returns:
        The figure has a column for each time, and a row for each of up to ten pairs of parameters.

    Examples:
        >>> import qdot_lightning as qdot
        >>> qdot.plot_bayes(qdot.bayes_filter(), qdot.simulate(), [5, 50]).savefig("bayes.png")
    """
    names, values, truth = bayes.prior.names, bayes.prior.candidates, simulation.parameters[0]
    varied = [i for i, size in enumerate(bayes.prior.shape) if size > 1]
    pairs = list(combinations(varied if len(varied) > 1 else range(len(names)), 2))[:_MAX_PAIRS]
    if not pairs:
        raise QdotError(f"the system {bayes.system.name} has one parameter, and so no pairs to draw")
    figure, axes = panels(len(pairs), len(times_us), 2.6, 2.3, sharey="row")
    units = ["Mrad/s" if name in bayes.system.hamiltonian else "MHz" for name in names]
    labels = [f"{SYMBOLS.get(name, name)} ({unit})" for name, unit in zip(names, units, strict=True)]
    bayes.reset()
    done = 0
    for column, time_us in zip(axes.T, sorted(times_us), strict=True):
        bayes.update(simulation.traces[0, done : (done := round(time_us / simulation.dt_us))])
        column[0].set_title(f"t = {time_us:.4g} µs")
        for ax, (y, x) in zip(column, pairs, strict=True):
            marginal = bayes.posterior.sum(axis=tuple(set(range(len(names))) - {x, y}))
            mesh = ax.pcolormesh(values[x], values[y], marginal, cmap="Blues", norm=PowerNorm(0.5, 0, 1))
            ax.plot(truth[x], truth[y], "x", color=COLOURS[1], markeredgewidth=2)
            ax.set_xlabel(labels[x])
            if ax in axes[:, 0]:
                ax.set_ylabel(labels[y])
            if max(bayes.prior.shape) <= 8:
                ax.set(xticks=values[x], yticks=values[y])
    figure.colorbar(mesh, ax=axes, label="probability", shrink=0.6)
    return figure
