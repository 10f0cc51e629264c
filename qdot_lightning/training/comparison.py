"""A network beside its references: the figures of metrics.json, and their table."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from qdot_lightning.data.settings import Settings
from qdot_lightning.data.sources import MAX_JOINT_CANDIDATES
from qdot_lightning.training.scores import FIGURES, Scores

_NO_ERROR = 1e-3  # an rms error so small means that every trace was right, and gives no ratio


def beside(network: Scores, reference: Scores) -> dict[str, Any]:
    """A reference's figures for the network's traces, with their paired differences.

    If it saw only the first of them, its overall figures are the network's on all less the paired differences.
    That is as unbiased as its own means, and shares the luck of the traces.
    """
    figures, paired = reference.figures(), network.minus(reference)
    if len(reference.truth) < len(network.truth):
        ours = network.figures()
        for name in FIGURES:
            figures[name] = ours[name] - paired[name]
            figures[f"{name}_error"] = float(np.hypot(ours[f"{name}_error"], paired[f"{name}_error"]))
    mine, theirs = network.first(len(reference.truth)).by_parameter(), reference.by_parameter()
    for name, own in theirs.items():
        errs = own["rms_error"] > _NO_ERROR
        own["network_rms_over_this"] = mine[name]["rms_error"] / own["rms_error"] if errs else None
    return figures | {"network_minus_this": paired, "parameters": theirs}


def comparison(settings: Settings, network: Scores, references: dict[str, Scores]) -> dict[str, Any]:
    """The network's figures, with each reference's under its name. `limit` names the one it cannot beat."""
    exact = references.get("bayes_filter") is not references.get("white_noise_filter")
    out: dict[str, Any] = {"duration_us": settings.duration_us, "detector": settings.detector_name}
    out |= network.figures() | {"parameters": network.by_parameter()}
    out["limit"] = "bayes_filter" if exact else "exact_jumps" if "exact_jumps" in references else None
    return out | {name: beside(network, scores) for name, scores in references.items()}


def filters(metrics: dict[str, Any]) -> tuple[dict[str, Any] | None, dict[str, Any] | None]:
    """The figures of the exact posterior and of the white-noise filter, each if the metrics have it."""
    if metrics.get("limit") == "bayes_filter":
        return metrics["bayes_filter"], metrics.get("white_noise_filter")
    return None, metrics.get("bayes_filter")


def comparison_table(figures: dict[str, Any]) -> str:
    """`comparison` as text for people."""

    def row(label: str, values: dict[str, Any], sign: str = "") -> str:
        cells = [f"{values[key]:{sign}.4f} ± {values[f'{key}_error']:.4f}" for key in ("fidelity", "loss")]
        cells.insert(1, f"{values['distance_mhz']:{sign}#.3g} ± {values['distance_mhz_error']:#.2g}")
        cells.append(f"{values['calibration_error']:.4f}" if "calibration_error" in values else "")
        return f"{label:<34}" + "".join(f"{cell:>21}" for cell in cells).rstrip()

    titles = ("fidelity", "distance (MHz)", "loss", "calibration error")
    lines = [
        f"{figures['detector']}, T = {figures['duration_us']:g} µs, {figures['n_traces']} test traces",
        " " * 34 + "".join(f"{title:>21}" for title in titles),
        row("network", figures),
    ]
    limit, white = filters(figures)
    for label, values in (("Bayes filter (the limit)", limit), ("white-noise filter (the paper's)", white)):
        if values:
            some = f" on {values['n_traces']}" if values["n_traces"] < figures["n_traces"] else ""
            lines += [
                row(label, values),
                row(f"network − this, paired{some}", values["network_minus_this"], "+"),
            ]
    if not (limit or white):
        lines.append(
            f"(no Bayes filter: it needs a known detector and, in a run, a grid of at most {MAX_JOINT_CANDIDATES})"
        )
    if "exact_jumps" in figures:
        lines.append(row("exact jump times (the ceiling)", figures["exact_jumps"]))
    for name, values in figures.get("final_weights", {}).items():
        lines.append(row(f"final weights, {name.replace('_', ' ')}", values))
    return "\n".join([*lines, *_parameter_lines(figures)])


def _parameter_lines(figures: dict[str, Any]) -> Iterator[str]:
    limit = figures.get(figures.get("limit") or "", {}).get("parameters", {})
    if figures.get("parameters"):
        titles = ("rms error", "over the limit's", "95% interval covers", "p of uniform ranks")
        yield "\n" + " " * 34 + "".join(f"{title:>21}" for title in titles)
    for name, own in figures.get("parameters", {}).items():
        over = limit.get(name, {}).get("network_rms_over_this")
        ratio = f"{over:.2f}" if over else "-"
        cells = (f"{own['rms_error']:.1%}", ratio, f"{own['coverage']:.1%}", f"{own['rank_p_value']:.2g}")
        yield f"{name:<34}" + "".join(f"{cell:>21}" for cell in cells)
