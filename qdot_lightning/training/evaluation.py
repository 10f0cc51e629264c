"""A checkpoint on test traces, beside the Bayes filter."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from qdot_lightning import checks
from qdot_lightning.data.settings import Settings
from qdot_lightning.data.sources import Source, has_joint_classes
from qdot_lightning.errors import QdotError
from qdot_lightning.targets import Allow
from qdot_lightning.training.checkpoint import Checkpoint, load_checkpoint
from qdot_lightning.training.references import (
    comparison,
    comparison_table,
    pieces,
    reference_scores,
    sampled_reference,
)
from qdot_lightning.training.scores import Scores

_BUDGET_S = 1200.0  # of one core, for the limit behind a detector with memory


@dataclass(frozen=True, repr=False)
class Evaluation:
    """`metrics` has the keys of a run's metrics.json; printing it gives the table."""

    metrics: dict[str, Any]
    scores: dict[str, Scores]

    def __repr__(self) -> str:
        return comparison_table(self.metrics)


def network_scores(
    checkpoint: Checkpoint, source: Source, split: str, indices: np.ndarray, n_samples: int
) -> Scores:
    truth, parts = [], []
    for piece in pieces(source, split, indices, n_samples, with_truth=False):
        truth.append(piece.parameters)
        parts.append(checkpoint.probabilities(piece.traces))
    probabilities = [np.concatenate(p) for p in zip(*parts, strict=True)]
    return Scores(checkpoint.settings.prior, probabilities, np.concatenate(truth))


def evaluate(
    checkpoint: str | Path | Checkpoint,
    *,
    n_traces: int = 4000,
    duration_us: float | None = None,
    seed: int | None = None,
    allow: Allow = None,
) -> Evaluation:
    """Fidelity, distance, loss and calibration with standard errors, and the Bayes filter on the same traces.

    The traces are simulated as in training, from the test split, at the trained length and seed unless given
    others. A network trained on a lab's own data set is tested on that data set's test rows.
    `allow` names a custom network's class, which may then be imported.
    """
    loaded = load_checkpoint(checkpoint, allow=allow)
    config: dict[str, Any] = loaded.config | ({} if seed is None else {"seed": seed})
    config["data"] = dict(config["data"])
    if loaded.settings.simulator is not None:
        config["data"]["store"] = None
    if duration_us is not None:
        config["data"]["duration_us"] = duration_us
    settings = Settings(config)
    if config["data"]["store"] is not None and settings.n_samples > loaded.settings.n_samples:
        raise QdotError(f"the data set's traces last {loaded.settings.duration_us:g} µs; ask for no more")
    source = settings.open_source()
    n_traces = source.size("test", checks.whole("n_traces", n_traces, at_least=2))
    network = network_scores(loaded, source, "test", np.arange(n_traces), settings.n_samples)
    if has_joint_classes(settings.prior):
        references = reference_scores(settings, source, "test", n_traces, _BUDGET_S)
    else:
        references = sampled_reference(settings, n_traces, _BUDGET_S)
    return Evaluation(comparison(settings, network, references), {"network": network, **references})
