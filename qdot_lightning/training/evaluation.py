"""This module scores a checkpoint on test traces, beside the Bayes filter."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from qdot_lightning import checks, targets
from qdot_lightning.data import own_code
from qdot_lightning.data.settings import Settings
from qdot_lightning.data.sources import Source, has_joint_classes
from qdot_lightning.errors import QdotError
from qdot_lightning.tables import Shown, Table
from qdot_lightning.training.checkpoint import Checkpoint, load_checkpoint
from qdot_lightning.training.comparison import comparison, comparison_table
from qdot_lightning.training.record import read_record
from qdot_lightning.training.references import pieces, reference_scores, sampled_reference
from qdot_lightning.training.scores import Scores

# The exact posterior behind a detector with memory is costly, and may take this many seconds of one core.
_BUDGET_S = 1200.0


@dataclass(frozen=True, repr=False)
class Evaluation(Shown):
    """An `Evaluation` holds what `evaluate` found. It prints as the command's table, and shows as HTML.

    Attributes:
        metrics: The metrics have the same keys as a run's metrics.json.
        scores: These hold the posteriors of the "network" and of each reference, by name.
    """

    metrics: dict[str, Any]
    scores: dict[str, Scores]

    def __repr__(self) -> str:
        return str(self)

    def _table(self) -> Table:
        return comparison_table(self.metrics)


def network_scores(
    checkpoint: Checkpoint, source: Source, split: str, indices: np.ndarray, n_samples: int
) -> Scores:
    """Run the checkpoint's network on these traces of a split, and return its posteriors beside the truth."""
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
    allow: targets.Allow = None,
) -> Evaluation:
    """Score a network on test traces, beside the exact posterior on the same ones.

    The traces are simulated as in training. A network trained on a lab's own data set gets that set's test rows.

    Args:
        checkpoint: Give anything that `load_checkpoint` takes, or its result.
        n_traces: This many traces are scored. A costly reference takes only the first of them.
        duration_us: The traces last this many µs. By default they have the trained length.
        seed: The traces follow from this seed. By default it is the training's.
        allow: The checkpoint may import these classes, for its network, its simulator and its detector parts.

    Returns:
        The result holds the fidelity, the distance in MHz and the loss with their standard errors, and each
        parameter's coverage and ranks.

    Examples:
        >>> import qdot_lightning as qdot
        >>> found = qdot.evaluate("markovian", n_traces=200, duration_us=50)
        >>> found.metrics["limit"], abs(found.metrics["bayes_filter"]["network_minus_this"]["fidelity"]) < 0.03
        ('bayes_filter', True)
    """
    # One refusal lists all that must be imported. The network of a `Checkpoint` has been built already.
    record = checkpoint if isinstance(checkpoint, Checkpoint) else read_record(checkpoint)
    model = None if record is checkpoint else record.config["model"]
    targets.require_allowed(record.path, [model, *own_code.entries(record.config)], allow)
    loaded = load_checkpoint(checkpoint, allow=allow)
    config: dict[str, Any] = loaded.config | ({} if seed is None else {"seed": seed})
    config["data"] = dict(config["data"])
    if loaded.settings.simulator is not None:
        config["data"]["store"] = None
    if duration_us is not None:
        config["data"]["duration_us"] = checks.number("duration_us", duration_us, above=0)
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
