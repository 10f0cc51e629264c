"""The public readers."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qdot_lightning.errors import QdotError
from qdot_lightning.io.readers.channels.from_memory import array_in_memory
from qdot_lightning.io.readers.channels.select import choose
from qdot_lightning.io.readers.core.channel import Channel
from qdot_lightning.io.readers.core.options import Options
from qdot_lightning.io.readers.core.recording import Recording
from qdot_lightning.io.readers.formats.table import find_format, list_channels
from qdot_lightning.io.readers.recording.assemble import assemble, require_usable
from qdot_lightning.io.readers.recording.iq_axis import PROBE_SAMPLES, best_axis, probe

_AXIS_FILES, _AXIS_FULL_FILES = 1024, 16  # that are tried, and that share the samples
_RUNS_TRIED = 5  # from the last, for one with a trace


def read_traces(path: str | Path, *, axis: Sequence[float] | None = None, **given: Any) -> Recording:
    """One channel of a file, by the `Options` given. `axis` is a direction (I, Q) in place of the file's best."""
    with _naming(str(path)):
        options = Options(**given)
        channels = list_channels(Path(path), options)
        return assemble(str(path), choose(channels, options.channel), _names(channels), options, axis)


def from_array(
    array: ArrayLike | Sequence[ArrayLike],
    *,
    dt_s: float | None = None,
    source: str = "array",
    axis: Sequence[float] | None = None,
    shots: bool = False,
) -> Recording:
    """Check an array as if it came from an .npy file, or a list of traces of any lengths.

    Masked samples count as missing. A pandas Series or an xarray DataArray brings its own times.
    """
    with _naming(source):
        options = Options(dt_s, shots=shots)
        channel = array_in_memory(array, options)
        return assemble(source, channel, _names([channel]), options, axis)


def common_axis(paths: Sequence[str | Path], **given: Any) -> tuple[float, float] | None:
    """The best I/Q axis for all the files together, to give to `read_traces`; None if they hold no I and Q.

    It takes about half a million samples, from files all over the list. Unreadable files are skipped.
    """
    paths = list(paths)
    share = PROBE_SAMPLES // min(max(len(paths), 1), _AXIS_FULL_FILES)
    # Multiples of the golden ratio spread any first few over the whole list.
    order = np.argsort(np.arange(len(paths)) * 0.6180339887 % 1)[:_AXIS_FILES]
    probes: dict[int, np.ndarray] = {}
    n_real = 0
    for index in order.tolist():
        with contextlib.suppress(QdotError), _naming(str(paths[index])):
            options = Options(**given, preview=True)
            values = choose(list_channels(Path(paths[index]), options), options.channel).values
            require_usable(values)
            if values.dtype.kind != "c":
                n_real += 1
            elif len(points := probe(values, share)):
                probes[index] = points
        if sum(map(len, probes.values())) >= PROBE_SAMPLES or n_real >= _AXIS_FULL_FILES * (1 + len(probes)):
            break
    return best_axis([probes[index] for index in sorted(probes)]) if probes else None


def describe_file(path: str | Path, **given: Any) -> dict[str, Any]:
    """What a file holds, as plain JSON data.

    Of several channels, the figures are the first one's. A QCoDeS database also gives its `runs`, and unless
    `run` is given the figures are those of the last one that holds a trace.
    """
    with _naming(str(path)):
        options = Options(**given)
        if find_format(Path(path), options) == "qcodes":
            return _describe_database(Path(path), options)
        return _describe(path, options) | _data_set_facts(Path(path))


def _describe(path: str | Path, options: Options) -> dict[str, Any]:
    channels = [channel for channel in list_channels(Path(path), options) if channel.role == "signal"]
    recording = _first_readable(str(path), channels, options)
    lengths, notes, swept = recording.traces.lengths, list(recording.notes), recording.swept
    if len(channels) > 1:
        notes.append(
            f"these figures are for the channel {recording.channel!r}; to estimate, choose one with --channel"
        )
    if recording.dt_s is None:
        notes.append(f"it {recording.why_no_dt}; to estimate, give it with --dt")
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
    if swept and len(values := swept.values[np.isfinite(swept.values)]):
        low, high = float(values.min()), float(values.max())
        facts["swept"] = {"name": swept.name, "unit": swept.unit, "low": low, "high": high}
    return facts


def _describe_database(path: Path, options: Options) -> dict[str, Any]:
    from qdot_lightning.io.readers.formats.qcodes import list_runs

    runs = list_runs(path)
    if options.run is not None or not runs:
        return _describe(path, options) | {"runs": runs}
    for run in [run for run in runs if run["rows"]][: -_RUNS_TRIED - 1 : -1]:
        with contextlib.suppress(QdotError):  # a run with no trace must not hide the list
            facts = _describe(path, replace(options, run=run["id"]))
            if len(runs) > 1:
                facts["notes"].append(f"these figures are for run {run['id']}; choose one with --run")
            return facts | {"runs": runs}
    sizes = dict.fromkeys(["n_traces", "n_samples", "min_samples"], 0)
    notes = ["its last runs hold no trace; choose one with --run"]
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
        with contextlib.suppress(QdotError):  # a broken channel must not hide the names of the others
            return assemble(source, channel, _names(channels), options)
    return assemble(source, channels[-1], _names(channels), options)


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


def _names(channels: list[Channel]) -> list[str]:
    return [channel.label.name for channel in channels if channel.role == "signal"]


@contextlib.contextmanager
def _naming(source: str) -> Iterator[None]:
    """Start every message with the file's name. Within this package, messages start with their verb."""
    try:
        yield
    except QdotError as error:
        named = str(error).startswith((str(Path(source)), str(Path(source).absolute())))
        if named and Path(source).is_dir():  # the data set's own errors
            raise
        raise QdotError(f"{source} {error}") from error.__cause__
    except PermissionError as error:
        raise QdotError(f"{source} may not be read; check its permissions") from error
    except Exception as error:  # each library has its own exceptions for a damaged file
        cause = " ".join(f"{type(error).__name__}: {error}".split())[:200]
        raise QdotError(
            f"{source} cannot be read ({cause}); if it is damaged, save or copy it again"
        ) from error
