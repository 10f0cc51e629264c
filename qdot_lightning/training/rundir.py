"""A run directory: what it holds, and reading it back. No torch."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from qdot_lightning.errors import QdotError
from qdot_lightning.files import read_mapping, require_version, write_csv, write_json, write_yaml

FORMAT_VERSION = 1
CONFIG, METRICS, HISTORY, ERROR = "config.yaml", "metrics.json", "history.json", "error.txt"
BEST, LAST = "checkpoints/best.ckpt", "checkpoints/last.ckpt"
SUMMARY = "summary.csv"
# Where and how a run is carried out may change when it is resumed; what it learns from may not.
FREE_ON_RESUME = (
    *("logger.", "data.num_workers", "trainer.progress", "trainer.accumulate_grad_batches"),
    *("trainer.accelerator", "trainer.devices", "trainer.num_nodes", "trainer.precision"),
)


@dataclass(frozen=True, repr=False)
class Run:
    """One training: its `config`, its validation `history`, and its test `metrics` once it has finished."""

    path: Path
    config: dict[str, Any]
    history: list[dict[str, Any]]
    metrics: dict[str, Any] | None

    def __repr__(self) -> str:
        return f"Run({self.path}, {'finished' if self.metrics else 'unfinished'})"

    @property
    def detector(self) -> str:
        return str((self.config["detector"] or {}).get("name", "measured"))

    @property
    def duration_us(self) -> float:
        return float(self.config["data"]["duration_us"])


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
    write_csv(folder / "curves.csv", [{"step": row["step"], **tags, **row["figures"]} for row in history])
    bars = [
        {"step": row["step"], **tags, "low_mhz": low, "high_mhz": high, "count": count}
        for row in history
        for low, high, count in zip(row["edges_mhz"], row["edges_mhz"][1:], row["counts"], strict=False)
    ]
    write_csv(folder / "distances.csv", bars)


def read_run(folder: Path) -> Run:
    history = read_mapping(folder / HISTORY).get("history", []) if (folder / HISTORY).exists() else []
    metrics = read_mapping(folder / METRICS) if (folder / METRICS).exists() else None
    run = Run(folder, read_config(folder), history, metrics)
    try:
        _ = run.detector, run.duration_us, [(row["step"], row["figures"]["loss"]) for row in history]
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise QdotError(f"{folder} is a damaged run directory ({error!r}); restore it") from error
    return run


def load_runs(directory: str | Path) -> list[Run]:
    """The run in a run directory, or the runs of a sweep, ordered by detector and trace length."""
    folder = Path(directory)
    found = [folder / CONFIG] if (folder / CONFIG).is_file() else sorted(folder.glob(f"*/{CONFIG}"))
    if not found:
        raise QdotError(f"{folder} holds no run (no {CONFIG}); give a directory that qdot train made")
    return sorted((read_run(path.parent) for path in found), key=lambda run: (run.detector, run.duration_us))


def summarise_sweep(folder: Path) -> list[dict[str, Any]]:
    """One row for each job, failed and unfinished ones too; also written to summary.csv."""
    rows = []
    for job in sorted({path.parent for name in (CONFIG, ERROR) for path in folder.glob(f"*/{name}")}):
        row: dict[str, Any] = {"job": job.name, "status": "unfinished"}
        if (job / METRICS).exists():
            metrics = read_mapping(job / METRICS)
            keys = ("detector", "duration_us", "fidelity", "distance_mhz", "loss", "calibration_error")
            row |= {"status": "done"} | {key: metrics[key] for key in keys}
            row |= {f"filter_{key}": metrics.get("bayes_filter", {}).get(key) for key in keys[2:4]}
        elif (job / ERROR).exists():
            row |= {"status": "failed", "error": (job / ERROR).read_text().strip()}
        rows.append(row)
    if rows:
        write_csv(folder / SUMMARY, rows)
    return rows


def require_unused(folder: Path) -> None:
    if folder.is_file() or (
        folder.is_dir() and any(p.name not in (".lock", ERROR) for p in folder.iterdir())
    ):
        raise QdotError(f"{folder} is not empty; go on with resume={folder}, or choose another out=")


def flatten(config: dict[str, Any]) -> dict[str, Any]:
    """The config under dotted keys."""
    flat: dict[str, Any] = {}
    for section, value in config.items():
        flat |= (
            {f"{section}.{k}": v for k, v in value.items()} if isinstance(value, dict) else {section: value}
        )
    return flat


def first_conflict(
    stored: dict[str, Any], wanted: dict[str, Any], keys: Iterable[str] | None = None
) -> str | None:
    """The first difference, among `keys` or all, that would change the result of a resumed run."""
    old, new = flatten(stored), flatten(wanted)
    for key in old | new if keys is None else keys:
        if not key.startswith(FREE_ON_RESUME) and old.get(key) != new.get(key):
            return f"{key} is {old.get(key)!s:.60}, not {new.get(key)!s:.60}"
    return None
