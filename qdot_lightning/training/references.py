"""What a network is measured against: the Bayes filter and the exact jump times, on the same traces."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from qdot_lightning.data.settings import Settings
from qdot_lightning.data.sources import MAX_JOINT_CANDIDATES, Labelled, Source
from qdot_lightning.physics.bayes_filter import BayesFilter
from qdot_lightning.training.scores import Scores

_PIECE_SAMPLES = 2**21


def pieces(
    source: Source, split: str, indices: np.ndarray, n_samples: int, with_jumps: bool
) -> Iterator[Labelled]:
    """The traces of a split, a few megabytes at a time."""
    size = max(1, _PIECE_SAMPLES // n_samples)
    for start in range(0, len(indices), size):
        yield source.draw(split, indices[start : start + size], n_samples, with_jumps)


def reference_scores(settings: Settings, source: Source, split: str, n_traces: int) -> dict[str, Scores]:
    """Scores under "bayes_filter" and "exact_jumps", each where it can be had.

    The filter needs a known detector and a grid. For a non-Markovian detector it models only the white part,
    as the paper's filter does, and is then a rival and not the limit.
    """
    prior = settings.prior
    if settings.simulator is None or not prior.is_grid or np.prod(prior.shape) > MAX_JOINT_CANDIDATES:
        return {}
    bayes = BayesFilter(settings.system, prior, settings.simulator.detector.white_part(), settings.dt_us)
    truth, marginals = [], dict[str, list[list[np.ndarray]]]()
    for piece in pieces(source, split, np.arange(n_traces), settings.n_samples, with_jumps=True):
        truth.append(piece.parameters)
        found = {"bayes_filter": bayes.score(piece.traces), "exact_jumps": piece.jump_log_likelihood}
        for name, log_likelihood in found.items():
            if log_likelihood is not None:
                marginals.setdefault(name, []).append(prior.marginals(log_likelihood))
    return {
        name: Scores(prior, [np.concatenate(p) for p in zip(*parts, strict=True)], np.concatenate(truth))
        for name, parts in marginals.items()
    }


def comparison(settings: Settings, network: Scores, references: dict[str, Scores]) -> dict[str, Any]:
    """The network's figures, with each reference's under its name. `limit` names the one it cannot beat."""
    markovian = settings.simulator is not None and settings.simulator.detector.is_markovian
    limit = "bayes_filter" if markovian else "exact_jumps"
    out: dict[str, Any] = {"duration_us": settings.duration_us, "detector": settings.detector_name}
    out |= network.figures()
    out["limit"] = limit if limit in references else None
    for name, scores in references.items():
        out[name] = scores.figures() | {"network_minus_this": network.minus(scores)}
    return out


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
    if "bayes_filter" in figures:
        role = "the limit" if figures["limit"] == "bayes_filter" else "white-noise model"
        lines.append(row(f"Bayes filter ({role})", figures["bayes_filter"]))
        lines.append(row("network − filter, paired", figures["bayes_filter"]["network_minus_this"], "+"))
    else:
        lines.append(
            f"(no Bayes filter: it needs a known detector and a grid of at most {MAX_JOINT_CANDIDATES})"
        )
    if "exact_jumps" in figures:
        lines.append(row("exact jump times (the ceiling)", figures["exact_jumps"]))
    for name, values in figures.get("final_weights", {}).items():
        lines.append(row(f"final weights, {name.replace('_', ' ')}", values))
    return "\n".join(lines)
