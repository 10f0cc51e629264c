"""This module says what a file holds, for `qdot inspect`."""

import contextlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from qdot_lightning.errors import QdotError
from qdot_lightning.io.readers.core import Channel, Options
from qdot_lightning.io.readers.core.recording import Recording
from qdot_lightning.io.readers.formats.table import find_format, list_channels
from qdot_lightning.io.readers.read import naming_errors, signal_names
from qdot_lightning.io.readers.recording.assemble import assemble
from qdot_lightning.wording import option

_RUNS_TRIED = 5  # Only so many of a database's last runs are searched for a trace.


def describe_file(path: str | Path, **given: Any) -> dict[str, Any]:
    """Return what a file holds, as plain JSON data.

    Of several channels, the first that can be read is described. A QCoDeS database also gives its `runs`, and unless
    `run` is given, the last one that holds a trace is described.
    """
    with naming_errors(str(path)):
        options = Options(**given)
        if find_format(Path(path), options).name == "qcodes":
            return _describe_database(Path(path), options)
        return _describe(path, options) | _data_set_facts(Path(path))


def _describe(path: str | Path, options: Options) -> dict[str, Any]:
    channels = [channel for channel in list_channels(Path(path), options) if channel.role == "signal"]
    recording = _first_readable(str(path), channels, options)
    lengths, notes, steps = recording.traces.lengths, list(recording.notes), recording.steps_s
    if len(channels) > 1:
        notes.append(
            f"these figures are for the channel {recording.channel!r}; to estimate, choose one with {option('channel')}"
        )
    if steps is None:
        notes.append(f"it {recording.why_no_dt}; to estimate, give it with {option('dt_s')}")
    facts = {
        "kind": "traces",
        "n_traces": len(lengths),
        "n_samples": int(lengths.max()),
        "min_samples": int(lengths.min()),
        "dt_s": recording.dt_s,
        "channels": recording.channels,
        "unit": recording.unit,
        "notes": notes,
    }
    if steps is not None and recording.dt_s is None:
        facts["dt_range_s"] = [float(steps.min()), float(steps.max())]
    ranges = [
        {"name": swept.name, "unit": swept.unit, "low": float(values.min()), "high": float(values.max())}
        for swept in recording.all_swept
        if len(values := swept.values[np.isfinite(swept.values)])
    ]
    facts |= {"swept": ranges[0]} if ranges else {}
    facts |= {"also_swept": ranges[1:]} if ranges[1:] else {}
    return facts


def _describe_database(path: Path, options: Options) -> dict[str, Any]:
    from qdot_lightning.io.readers.formats.qcodes import list_runs

    runs = list_runs(path)
    if options.run is not None or not runs:
        return _describe(path, options) | {"runs": runs}
    for run in [run for run in runs if run["rows"]][: -_RUNS_TRIED - 1 : -1]:
        with contextlib.suppress(QdotError):  # A run with no trace must not hide the list.
            facts = _describe(path, replace(options, run=run["id"]))
            if len(runs) > 1:
                facts["notes"].append(
                    f"these figures are for run {run['id']}; choose one with {option('run')}"
                )
            return facts | {"runs": runs}
    sizes = dict.fromkeys(["n_traces", "n_samples", "min_samples"], 0)
    notes = [f"its last runs hold no trace; choose one with {option('run')}"]
    return {
        "kind": "traces",
        **sizes,
        "dt_s": None,
        "channels": [],
        "unit": None,
        "notes": notes,
        "runs": runs,
    }


def _first_readable(source: str, channels: list[Channel], options: Options) -> Recording:
    for channel in channels[:-1]:
        with contextlib.suppress(QdotError):  # A broken channel must not hide the names of the others.
            return assemble(source, channel, signal_names(channels), options)
    return assemble(source, channels[-1], signal_names(channels), options)


def _data_set_facts(path: Path) -> dict[str, Any]:
    if not path.is_dir():
        return {}
    from qdot_lightning.io.readers.formats.zarr import is_data_set
    from qdot_lightning.io.store import open_store

    if not is_data_set(path):
        return {}
    store = open_store(path)
    return {
        "kind": "dataset",
        "format_version": store.format_version,
        "parameter_names": store.parameter_names and list(store.parameter_names),
        "config": store.config,
    }
