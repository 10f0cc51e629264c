"""This module presents a run or a sweep as the paper's figures and table, in images and one self-contained page."""

import html
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from qdot_lightning.data.settings import Settings
from qdot_lightning.errors import QdotError
from qdot_lightning.files import require_local, write_csv, write_text
from qdot_lightning.likelihood.grid import BayesFilter
from qdot_lightning.physics.presets import SYSTEM_NAMES, load_system
from qdot_lightning.physics.simulator import Simulator
from qdot_lightning.physics.structure import in_standard_order, same_dynamics
from qdot_lightning.plots.curves import plot_curves, plot_distance_density
from qdot_lightning.plots.physics import plot_bayes, plot_traces
from qdot_lightning.plots.style import html_image, html_page, save_figure
from qdot_lightning.training.comparison import REFERENCE_NAMES, filters, record_kind
from qdot_lightning.training.rundir import Run, load_runs
from qdot_lightning.training.seeds import finished_repeats, over_seeds
from qdot_lightning.wording import option

# These are the distances of the paper's Table I in MHz, by detector and by trace length in µs. They hold only for the
# paper's system and grid.
_PAPER_DISTANCES = {
    "markovian": {50: 0.1084, 200: 0.0064, 500: 0.0028},
    "non_markovian": {50: 0.1166, 200: 0.0050, 500: 0.0033},
}
_CAPTIONS = {
    "fig2-traces": "Fig. 2. Simulated currents.",
    "fig3-distances": "Fig. 3. Density of the distance from the true parameters, on the validation traces.",
    "fig4-curves": "Fig. 4. Distance, fidelity and loss on the validation traces, with their limits dashed.",
    "bayes": "The Bayes filter's pairwise marginals along one trace, seen by a white-noise detector.",
}
_TABLE_CAPTION = (
    "Table I. Fidelity / average distance in MHz. Each run is scored on its own test traces, which the references in "
    "its row share. The Bayes filter is the exact posterior, which no estimator beats; where it cannot be had, the "
    "ceiling is what the exact times of the jumps or clicks, or the sensor's own record, would give. The white-noise "
    "filter is the paper's, which ignores the detector's memory."
)
_SEEDS_CAPTION = (
    " The spread is the standard deviation over seeds. A seed also draws any simulated test traces, so the spread "
    "holds their sampling error as well as the training's."
)
_SPREAD = "spread over seeds"  # The table has this column only if it has a mean over seeds.
_BAYES_CANDIDATES = 12**3  # The Bayes figure cuts a continuous prior into about this many candidates.


def _is_papers(simulator: Simulator | None) -> bool:
    """Return whether a simulator has the paper's driven dot and its grid, under any names and in any order."""
    if simulator is None or not simulator.prior.is_grid:
        return False
    # The paper does not say whether its MHz hold a 2π, so its numbers stand beside each built-in reading of them.
    readings = (load_system(name) for name in SYSTEM_NAMES if name.startswith("driven"))
    papers = next((each for each in readings if same_dynamics(simulator.system, each)), None)
    if papers is None:
        return False
    pairs = zip(in_standard_order(simulator.system).parameters, papers.parameters, strict=True)
    return all(list(simulator.prior.values[own]) == papers.prior[theirs] for own, theirs in pairs)


def table(runs: list[Run]) -> list[dict[str, Any]]:
    """Return Table I: fidelity / distance in MHz on the test traces, beside the references and the paper.

    Each run has a row. After those comes a row for the mean of each group of runs that differ only in their seed.
    """
    repeats = finished_repeats(runs)
    rows = [_row(run.path.resolve().name, [run]) for run in runs] + [_row(*each) for each in repeats]
    # Runs on other kinds of record have other ceilings, each of which gets a column.
    keys = sorted(dict.fromkeys(key for row in rows for key in row), key=lambda key: key == "paper")
    return [{key: row.get(key, "") for key in keys if repeats or key != _SPREAD} for row in rows]


def _row(name: str, group: list[Run]) -> dict[str, str]:
    """Return the row of one run, or of the mean of several seeds."""

    def mean(each_seed: Sequence[Any]) -> dict[str, Any]:
        if not all(each_seed):
            return {}
        return over_seeds(each_seed) if len(each_seed) > 1 else each_seed[0]

    def pair(scores: dict[str, Any], suffix: str = "", digits: int = 3) -> str:
        if f"fidelity{suffix}" not in scores:
            return ""
        return f"{scores[f'fidelity{suffix}']:.3f} / {scores[f'distance_mhz{suffix}']:#.{digits}g}"

    run, metrics = group[0], [each.metrics or {} for each in group]
    settings = Settings(run.config)
    ceiling = REFERENCE_NAMES[record_kind(settings)][1]
    quoted = _PAPER_DISTANCES.get(run.detector, {}) if _is_papers(settings.simulator) else {}
    paper = next((value for length, value in quoted.items() if length == run.duration_us), None)
    network = mean(metrics)
    limit, white = map(mean, zip(*map(filters, metrics), strict=True))
    return {
        "run": name,
        "model": run.model,
        "detector": run.detector,
        "T (µs)": f"{run.duration_us:g}",
        "network": pair(network) or "unfinished",
        "standard error": pair(network, "_error", digits=1),
        _SPREAD: pair(network, "_spread", digits=2),
        "Bayes filter": pair(limit),
        "white-noise filter": pair(white),
        ceiling: pair(mean([each.get("exact_jumps") for each in metrics])),
        "paper": f"> 0.99 / {paper:g}" if paper else "",
    }


def _example(simulator: Simulator, papers: tuple[float, ...], share: float) -> np.ndarray:
    """Return the parameters of an example trace in MHz, in the order of the simulator's system.

    For the paper's system and grid they are `papers`, which lists Ω, γ↑ and γ↓. For any other, they lie the given
    `share` of the way through the prior.
    """
    if _is_papers(simulator):
        values = dict(zip(in_standard_order(simulator.system).parameters, papers, strict=True))
        return np.array([values[name] for name in simulator.prior.names])
    return simulator.prior.sample(np.full((1, len(simulator.prior.names)), share))[0]


def _physics_figures(runs: list[Run]) -> dict[str, Figure]:
    """Draw example traces for the runs' detectors, and the Bayes figure if the prior has pairs and is small enough.

    Runs that have no simulator give no figures.
    """
    simulators = {
        s.detector_name: s.simulator for s in map(Settings, (r.config for r in runs)) if s.simulator
    }
    if not simulators:
        return {}
    first = next(iter(simulators.values()))
    cases = [(first, (5.0, 5.0, 4.0), 0.7), (first, (4.0, 1.0, 1.0), 0.0)]
    cases += [(other, (5.0, 5.0, 4.0), 0.7) for other in list(simulators.values())[1:]]
    traces = {
        f"({chr(ord('a') + i)}) {simulator.detector.name}": simulator.simulate(
            range(1), 1000, parameters=_example(simulator, papers, share)
        )
        for i, (simulator, papers, share) in enumerate(cases)
    }
    free = sum(size > 1 for size in first.prior.shape)
    bins = max(2, int((_BAYES_CANDIDATES + 1) ** (1 / max(free, 1))))
    prior = first.prior if first.prior.is_grid else replace(first.prior, bins=min(bins, 12))
    figures = {"fig2-traces": plot_traces(traces)}
    if len(prior.names) < 2 or np.prod(prior.shape, dtype=float) > 50 * _BAYES_CANDIDATES:
        return figures
    white = replace(first, prior=prior, detector=first.detector.white_part())
    made = white.simulate(range(1), 50_000, parameters=_example(white, (5.2, 3.0, 3.0), 0.4))
    bayes = BayesFilter(white.system, prior, white.detector, white.dt_us)
    times_us = [samples * white.dt_us for samples in (500, 5000, 20_000, 50_000)]
    return figures | {"bayes": plot_bayes(bayes, made, times_us)}


def report(directory: str | Path, out: str | Path | None = None) -> Path:
    """Draw a run or a sweep as the paper's figures and table.

    Args:
        directory: This is the directory of a run or a sweep.
        out: The images, table.csv and index.html go into this folder. The default is `directory`/report.

    Returns:
        The path is that of index.html, which needs no other file.

    Examples:
        After `qdot train experiment=smoke out=runs/smoke`:

        >>> import qdot_lightning as qdot
        >>> qdot.report("runs/smoke").as_posix()
        'runs/smoke/report/index.html'
    """
    runs = load_runs(directory)
    folder = Path(directory) / "report" if out is None else Path(out)
    require_local(folder)
    page = folder / "index.html"
    ours = page.is_file() and b'content="qdot report"' in page.read_bytes()[:300]
    names = [*(f"{name}.png" for name in _CAPTIONS), "table.csv", page.name]
    if out is not None and not ours and (taken := [name for name in names if (folder / name).exists()]):
        raise QdotError(
            f"{folder / taken[0]} exists and is not from an earlier report; choose another {option('out')}"
        )
    figures = {"fig3-distances": plot_distance_density(runs), "fig4-curves": plot_curves(runs)}
    figures |= _physics_figures(runs)
    rows = table(runs)
    write_csv(folder / "table.csv", rows)
    title = Path(directory).resolve().name
    shown = [key for key in rows[0] if any(row[key] for row in rows)]
    parts = [
        f"<h1>{html.escape(title)}</h1>",
        f"<p>{_TABLE_CAPTION}{_SEEDS_CAPTION if _SPREAD in rows[0] else ''}</p>",
        "<table><tr>" + "".join(f"<th>{html.escape(key)}</th>" for key in shown) + "</tr>",
        *("<tr>" + "".join(f"<td>{html.escape(row[key])}</td>" for key in shown) + "</tr>" for row in rows),
        "</table>",
    ]
    for name, caption in _CAPTIONS.items():
        if name in figures:
            save_figure(figures[name], folder / f"{name}.png")
            parts.append(f"<h3>{caption}</h3>{html_image((folder / f'{name}.png').read_bytes(), name)}")
    write_text(page, html_page("qdot report", title, parts))
    return page
