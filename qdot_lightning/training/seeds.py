"""This module finds the runs of a sweep that differ only in their seed, and gives their mean and spread."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from qdot_lightning.training.rundir import Run
from qdot_lightning.training.scores import METRICS


def by_seed(runs: Iterable[Run]) -> list[list[Run]]:
    """Group the runs that repeat one training with different seeds. A run with no such repeat is a group by itself."""

    def training(run: Run) -> dict[str, Any]:
        # The logger is left out, since a sweep gives each W&B run a name of its own.
        return {key: value for key, value in run.config.items() if key not in ("seed", "logger")}

    def repeats(run: Run, other: Run) -> bool:
        return run.config.get("seed") != other.config.get("seed") and training(run) == training(other)

    groups: list[list[Run]] = []
    for run in runs:
        if group := next((each for each in groups if all(repeats(run, other) for other in each)), None):
            group.append(run)
        else:
            groups.append([run])
    return groups


def shared_name(group: Sequence[Run]) -> str:
    """Return the name of the group's directories without the seed, which is empty if nothing else was swept.

    Directories that differ in more than the seed, as numbered ones do, are all named.
    """
    names = (re.sub(rf"(^|_)seed-{run.config.get('seed')}(?=_|$)", "", run.path.name) for run in group)
    return " + ".join(dict.fromkeys(name.strip("_") for name in names))


def finished_repeats(runs: Iterable[Run]) -> list[tuple[str, list[Run]]]:
    """Return each group of two or more finished seeds, with a name for the row of its mean."""
    groups = [group for group in by_seed(run for run in runs if run.metrics) if len(group) > 1]
    return [(", ".join(filter(None, [shared_name(g), f"mean of {len(g)} seeds"])), g) for g in groups]


def over_seeds(each_seed: Sequence[Mapping[str, Any]]) -> dict[str, float]:
    """Return each metric's mean, with the seeds' standard deviation as NAME_spread and the mean's as NAME_error."""
    summary = {}
    for name in METRICS:
        values = [metrics[name] for metrics in each_seed]
        spread = float(np.std(values, ddof=1))
        summary[name] = float(np.mean(values))
        summary |= {f"{name}_spread": spread, f"{name}_error": spread / len(values) ** 0.5}
    return summary
