"""This module compares a network with its references, and makes the contents of metrics.json and their table."""

from typing import Any

import numpy as np

from qdot_lightning.data.settings import Settings
from qdot_lightning.data.sources import MAX_JOINT_CANDIDATES
from qdot_lightning.tables import Table
from qdot_lightning.training.scores import METRICS, Scores

# A relative rms error below this means that every trace was right, so no ratio to it is given.
_NO_ERROR = 1e-3
# Error bars pass if the test that the truth's ranks are uniform gives at least this p-value.
_HONEST_P = 0.01
# For each kind of record, these are the names of the filter that is not exact, and of the ceiling.
REFERENCE_NAMES = {
    None: ("paper's white-noise filter", "exact jump times"),
    "clicks": ("filter (not exact here)", "exact click times"),
    "back_action": ("white-noise filter", "sensor's own record"),
}


def record_kind(settings: Settings) -> str | None:
    """Return "clicks" or "back_action" for such a record, and None for a trace that shows the levels."""
    if not settings.system or settings.system.shows_levels:
        return None
    return "clicks" if settings.system.has_clicks else "back_action"


def beside(network: Scores, reference: Scores) -> dict[str, Any]:
    """Return a reference's metrics on the network's traces, with the paired differences between the two.

    The reference may have seen only the first of the traces. Its overall metrics are then the network's on all traces,
    less the paired differences. That is as unbiased as the reference's own means, and it shares the network's luck in
    the draw of the traces.
    """
    metrics, paired = reference.metrics(), network.minus(reference)
    if len(reference.truth) < len(network.truth):
        ours = network.metrics()
        for name in METRICS:
            metrics[name] = ours[name] - paired[name]
            metrics[f"{name}_error"] = float(np.hypot(ours[f"{name}_error"], paired[f"{name}_error"]))
    mine, theirs = network.first(len(reference.truth)).by_parameter(), reference.by_parameter()
    for name, own in theirs.items():
        has_error = own["rms_error"] > _NO_ERROR
        own["network_rms_over_this"] = mine[name]["rms_error"] / own["rms_error"] if has_error else None
    return metrics | {"network_minus_this": paired, "parameters": theirs}


def comparison(settings: Settings, network: Scores, references: dict[str, Scores]) -> dict[str, Any]:
    """Return the network's metrics, with each reference's under its name. `limit` names the one that it cannot beat."""
    exact = references.get("bayes_filter") is not references.get("white_noise_filter")
    out: dict[str, Any] = {"duration_us": settings.duration_us, "detector": settings.detector_name}
    out |= network.metrics() | {"parameters": network.by_parameter()}
    out["limit"] = "bayes_filter" if exact else "exact_jumps" if "exact_jumps" in references else None
    if record := record_kind(settings):
        out["record"] = record
    return out | {name: beside(network, scores) for name, scores in references.items()}


def filters(metrics: dict[str, Any]) -> tuple[dict[str, Any] | None, dict[str, Any] | None]:
    """Return the metrics of the exact posterior and of the white-noise filter, with None for one that is absent."""
    if metrics.get("limit") == "bayes_filter":
        return metrics["bayes_filter"], metrics.get("white_noise_filter")
    return None, metrics.get("bayes_filter")


def limit_name(metrics: dict[str, Any]) -> str:
    """Return what a figure calls the reference that the network cannot beat."""
    return "Bayes filter" if metrics["limit"] == "bayes_filter" else REFERENCE_NAMES[metrics.get("record")][1]


def comparison_table(metrics: dict[str, Any]) -> Table:
    """Return the result of `comparison` as a table."""

    def row(label: str, values: dict[str, Any], sign: str = "") -> tuple[str, ...]:
        fidelity, loss = (
            f"{values[key]:{sign}.4f} ± {values[f'{key}_error']:.4f}" for key in ("fidelity", "loss")
        )
        distance = f"{values['distance_mhz']:{sign}#.3g} ± {values['distance_mhz_error']:#.2g}"
        calibration = f"{values['calibration_error']:.4f}" if "calibration_error" in values else ""
        return label, fidelity, distance, loss, calibration

    rows = [
        ("", "fidelity", "distance (MHz)", "loss", "calibration"),
        ("", "(1 is best)", "(0 is best)", "(less is better)", "error"),
        row("network", metrics),
    ]
    (limit, white), notes = filters(metrics), []
    inexact, ceiling = REFERENCE_NAMES[metrics.get("record")]
    for label, values in (("Bayes filter (the limit)", limit), (inexact, white)):
        if values:
            rows += [
                row(label, values),
                row("  network minus this filter", values["network_minus_this"], "+"),
            ]
            if values["n_traces"] < metrics["n_traces"]:
                notes.append(f"the row '{label}' rests on the first {values['n_traces']} traces")
    if not (limit or white):
        needs = f"a known detector and, in a run, a grid of at most {MAX_JOINT_CANDIDATES}"
        rows.append((f"(no Bayes filter: it needs {needs})",))
    if "exact_jumps" in metrics:
        rows.append(row(f"{ceiling} (ceiling)", metrics["exact_jumps"]))
    for name, values in metrics.get("final_weights", {}).items():
        rows.append(row(f"final weights, {name.replace('_', ' ')}", values))
    title = f"{metrics['detector']}, T = {metrics['duration_us']:g} µs, {metrics['n_traces']} test traces"
    return Table(title, [*rows, *_parameter_rows(metrics)], notes=notes, is_grid=True)


def _parameter_rows(metrics: dict[str, Any]) -> list[tuple[str, ...]]:
    """Return the rows of each parameter's error, coverage and test of ranks."""
    limit = metrics.get(metrics.get("limit") or "", {}).get("parameters", {})
    whose = "Bayes filter's" if metrics.get("limit") == "bayes_filter" else "ceiling's"
    rows = [
        ("", "rms", "as a multiple of", "truth within the", "are the error"),
        ("", "error", f"the {whose}", "95% interval", "bars honest?"),
    ]
    for name, own in metrics.get("parameters", {}).items():
        over, p_value = limit.get(name, {}).get("network_rms_over_this"), own["rank_p_value"]
        ratio = f"{over:.2f}" if over else "-"
        verdict = f"{'yes' if p_value >= _HONEST_P else 'no'} (p = {p_value:.2g})"
        rows.append((name, f"{own['rms_error']:.1%}", ratio, f"{own['coverage']:.1%}", verdict))
    return [row if limit else row[:2] + row[3:] for row in rows] if metrics.get("parameters") else []
