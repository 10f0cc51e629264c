"""This module names the files of a run directory, writes them and reads them back. It does not import torch."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from qdot_lightning import checks
from qdot_lightning.errors import QdotError
from qdot_lightning.files import require_version, write_csv, write_json, write_yaml
from qdot_lightning.plain_yaml import read_mapping
from qdot_lightning.tables import Shown, Table

# Version 2 is the same, but has no time scale, and no simulator, parts, optimiser, scheduler or loss of a user's own.
# Version 1 has no custom models, callbacks, loggers or Trainer flags either.
FORMAT_VERSION = 3
CONFIG = "config.yaml"
METRICS = "metrics.json"
HISTORY = "history.json"
ERROR = "error.txt"
BEST = "checkpoints/best.ckpt"
LAST = "checkpoints/last.ckpt"
SUMMARY = "summary.csv"
# Keys that begin like these say where and how a run is carried out, and may change when it is resumed. What the run
# learns from may not change.
FREE_ON_RESUME = (
    *("logger.", "data.num_workers", "trainer.progress", "trainer.accumulate_grad_batches"),
    *("trainer.accelerator", "trainer.devices", "trainer.num_nodes", "trainer.precision"),
    *(
        "trainer.strategy",
        "trainer.profiler",
        "trainer.max_time",
        "trainer.log_every_n_steps",
        "trainer.enable_",
    ),
    *("trainer.deterministic", "trainer.benchmark", "trainer.detect_anomaly", "trainer.num_sanity_val_steps"),
)
# Releases 2 and 3 each added these keys. A config from before such a release has these values.
_ADDED_KEYS = (
    {"data.teacher": False, "model.by_length": False},
    {"data.time_scale": 1}
    | {f"detector.{key}": 0 for key in ("dark_counts_mhz", "dead_time_us", "jitter_us")},
)
_UNLESS_STORED = {key: value for added in _ADDED_KEYS for key, value in added.items()}
# A list of more values than this is taken for a recording, and a logger is shown only its length.
_LONGEST_SHOWN = 100


@dataclass(frozen=True, repr=False)
class Run(Shown):
    """A `Run` holds the config and the results of one training. It prints as the table that ends a training.

    Attributes:
        path: The run is stored in this directory.
        config: This is the config in its config.yaml.
        history: Each validation has a row with its `step`, its metrics under `figures`, and a histogram of the
            distances as `counts` between `edges_mhz`.
        metrics: These are the test metrics in its metrics.json. They are None until the run has finished.
    """

    path: Path
    config: dict[str, Any]
    history: list[dict[str, Any]]
    metrics: dict[str, Any] | None

    def __repr__(self) -> str:
        return f"Run({self.path}, {'finished' if self.metrics else 'unfinished'})"

    def _table(self) -> Table:
        from qdot_lightning.training.comparison import comparison_table

        if not self.metrics:
            return Table(
                f"{self.path}: unfinished, at step {self.history[-1]['step'] if self.history else 0}", []
            )
        table = comparison_table(self.metrics)
        return replace(table, title=f"{self.path}: {table.title}")

    @property
    def detector(self) -> str:
        """Return the detector's name."""
        if self.config["model"]["name"] == "universal":
            return "any detector"
        return str((self.config["detector"] or {}).get("name", "measured"))

    @property
    def model(self) -> str:
        """Return the name of one of our networks, or the class of a custom one."""
        return str(self.config["model"].get("_target_", self.config["model"]["name"]))

    @property
    def duration_us(self) -> float:
        """The longest training traces last this many µs."""
        return float(self.config["data"]["duration_us"])


def best_loss(history: list[dict[str, Any]]) -> float:
    return float(min(row["figures"]["loss"] for row in history))


def write_config(folder: Path, config: dict[str, Any]) -> None:
    write_yaml(folder / CONFIG, {"format_version": FORMAT_VERSION, **config})


def read_config(folder: Path) -> dict[str, Any]:
    config = read_mapping(folder / CONFIG)
    if "format_version" not in config:
        raise QdotError(f"{folder / CONFIG} was not written by qdot train; give a run directory")
    require_version(folder / CONFIG, config.pop("format_version"), FORMAT_VERSION)
    return config


def write_history(folder: Path, history: list[dict[str, Any]], tags: dict[str, Any]) -> None:
    """Rewrite the curves whole, so that a kill can neither tear nor double a row."""
    write_json(folder / HISTORY, {"format_version": FORMAT_VERSION, "history": history})
    rows = [{"step": row["step"], **tags, **row["figures"]} for row in history]
    write_csv(folder / "curves.csv", rows, expendable=True)
    bars = [
        {"step": row["step"], **tags, "low_mhz": low, "high_mhz": high, "count": count}
        for row in history
        for low, high, count in zip(row["edges_mhz"], row["edges_mhz"][1:], row["counts"], strict=False)
    ]
    write_csv(folder / "distances.csv", bars, expendable=True)


def read_run(folder: Path) -> Run:
    """Read a run directory, and refuse one whose config or history lacks what a `Run` needs."""
    history = read_mapping(folder / HISTORY).get("history", []) if (folder / HISTORY).exists() else []
    metrics = read_mapping(folder / METRICS) if (folder / METRICS).exists() else None
    run = Run(folder, read_config(folder), history, metrics)
    try:
        _ = (
            run.detector,
            run.model,
            run.duration_us,
            [(row["step"], row["figures"]["loss"]) for row in history],
        )
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise QdotError(f"{folder} is a damaged run directory ({error!r}); restore it") from error
    return run


def load_runs(directory: str | Path) -> list[Run]:
    """Read back what `qdot train` made, finished or not.

    Args:
        directory: Give the directory of a run or of a sweep.

    Returns:
        The list holds the one run, or a sweep's runs sorted by detector and trace length.

    Examples:
        This example reads what `qdot train experiment=smoke out=runs/smoke` has made.

        >>> import qdot_lightning as qdot
        >>> [run] = qdot.load_runs("runs/smoke")
        >>> run.detector, run.model, run.history[-1]["step"] == run.config["trainer"]["max_steps"]
        ('markovian', 'pooled', True)
    """
    folder = checks.path("directory", directory)
    found = [folder / CONFIG] if (folder / CONFIG).is_file() else sorted(folder.glob(f"*/{CONFIG}"))
    if not found:
        raise QdotError(f"{folder} holds no run (no {CONFIG}); give a directory that qdot train made")
    return sorted((read_run(path.parent) for path in found), key=lambda run: (run.detector, run.duration_us))


def summarise_sweep(folder: Path) -> list[dict[str, Any]]:
    """Return one row for each job, including failed and unfinished ones, and write the rows to summary.csv."""
    rows = []
    for job in sorted({path.parent for name in (CONFIG, ERROR) for path in folder.glob(f"*/{name}")}):
        row: dict[str, Any] = {"job": job.name, "status": "unfinished"}
        if (job / METRICS).exists():
            run = read_run(job)
            metrics = run.metrics or {}
            keys = ("detector", "duration_us", "fidelity", "distance_mhz", "loss", "calibration_error")
            row |= {"status": "done"} | {key: metrics[key] for key in keys}
            row |= {f"filter_{key}": metrics.get("bayes_filter", {}).get(key) for key in keys[2:4]}
            row |= {"model": run.model, "validation_loss": best_loss(run.history) if run.history else None}
            row |= {"limit": metrics.get("limit")}
            row |= {
                f"white_noise_filter_{key}": metrics.get("white_noise_filter", {}).get(key)
                for key in keys[2:4]
            }
        if (job / ERROR).exists():
            row |= {"status": "failed", "error": (job / ERROR).read_text(encoding="utf-8").strip()}
        rows.append(row)
    if rows:
        write_csv(folder / SUMMARY, rows, expendable=True)
    return rows


def is_extended(folder: Path, config: dict[str, Any]) -> bool:
    """Return whether the config asks for another number of steps than the stored run has."""
    return bool(config["trainer"]["max_steps"] != read_config(folder)["trainer"]["max_steps"])


def extend(folder: Path, config: dict[str, Any]) -> None:
    """Record a run's new number of steps.

    Its test metrics are kept as metrics-STEPS.json, so the run no longer counts as finished.
    """
    if is_extended(folder, config):
        stored = read_config(folder)
        if (folder / METRICS).exists():
            (folder / METRICS).replace(folder / f"metrics-{int(stored['trainer']['max_steps'])}.json")
        stored["trainer"]["max_steps"] = config["trainer"]["max_steps"]
        write_config(folder, stored)


def is_unused(folder: Path) -> bool:
    """Return whether a run may start here, because the folder is absent or holds only what a failed start leaves."""
    if not folder.is_dir():
        return not folder.is_file()
    return all(path.name in (".lock", ERROR, f".{CONFIG}.partial") for path in folder.iterdir())


def require_unused(folder: Path) -> None:
    if not is_unused(folder):
        raise QdotError(f"{folder} is not empty; go on with resume={folder}, or choose another out=")


def flatten(config: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return the config as one flat dict with dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in config.items():
        flat |= flatten(value, f"{prefix}{key}.") if isinstance(value, dict) else {f"{prefix}{key}": value}
    return flat


def without_recordings(value: Any) -> Any:
    """Return a config for a logger to show, in which each long list is replaced by its length."""
    if isinstance(value, dict):
        return {key: without_recordings(item) for key, item in value.items()}
    return f"{len(value)} values" if isinstance(value, list) and len(value) > _LONGEST_SHOWN else value


def implied(folder: Path) -> dict[str, Any]:
    """Return the keys that the config of an older run lacks, with the values that the run began under."""
    stored = flatten(read_config(folder))
    lacking = [added for added in _ADDED_KEYS if not stored.keys() & added.keys()]
    return {key: value for added in lacking for key, value in added.items()}


def first_conflict(
    stored: dict[str, Any], wanted: dict[str, Any], within: Iterable[str] | None = None
) -> str | None:
    """Describe the first difference that would change what a resumed run learns, or return None if there is none.

    If `within` is given, only those keys or sections are compared. More steps are no conflict, since the run trains on.
    """
    old, new = (_UNLESS_STORED | flatten(config) for config in (stored, wanted))
    prefixes = ("",) if within is None else tuple(f"{key}." for key in within)
    for key in old | new:
        before, now = old.get(key), new.get(key)
        longer = key == "trainer.max_steps" and type(before) is type(now) is int and now > before
        must_agree = f"{key}.".startswith(prefixes) and not key.startswith(FREE_ON_RESUME)
        if must_agree and before != now and not longer:
            return f"{key} is {before!s:.60}, not {now!s:.60}"
    # A network's outputs follow the order of the parameters, which the comparison by key does not see.
    before, now = _parameter_order(old), _parameter_order(new)
    if before != now and "system.".startswith(prefixes):
        return f"the system's parameters are in the order {', '.join(before)}, not {', '.join(now)}"
    return None


def _parameter_order(flat: dict[str, Any]) -> list[str]:
    """List the parameters of a user's system from a flattened config. For a built-in system the list is empty."""
    sections = ("system.hamiltonian.", "system.jumps.")
    names = (key.split(".")[2] for section in sections for key in flat if key.startswith(section))
    return list(dict.fromkeys(names))
