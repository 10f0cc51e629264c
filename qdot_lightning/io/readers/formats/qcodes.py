"""This module reads QCoDeS databases with SQLite alone, and never writes to them.

A run has a table with a column for each parameter. A row holds one dependent parameter's value with those of
its setpoints, where a value is a number or, for arrays and complex numbers, the bytes of an .npy file.
"""

import contextlib
import datetime
import io
import sqlite3
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from qdot_lightning.errors import QdotError
from qdot_lightning.io.readers.channels.from_columns import non_numeric_notes
from qdot_lightning.io.readers.channels.from_variables import Variable, variable_channels
from qdot_lightning.io.readers.core import Channel, Coordinate, Label, Matrix, Options
from qdot_lightning.io.readers.core.channel import with_notes
from qdot_lightning.io.readers.core.lazy_array import require_loadable
from qdot_lightning.io.readers.formats.table import is_database_in_use
from qdot_lightning.wording import option

_LISTED = 5  # A message lists no more runs than this.


class _Connection(sqlite3.Connection):
    """A `_Connection` closes when the last array that reads from it is dropped."""

    def __del__(self) -> None:
        self.close()


@dataclass(frozen=True)
class _Results:
    """`_Results` are the rows of a run that held a value of one parameter when they were listed."""

    database: sqlite3.Connection
    table: str
    parameter: str
    ids: np.ndarray

    def cells(self, name: str, rows: slice = slice(None), sql: str = "{}") -> Iterator[Any]:
        first, last = self.ids[rows][[0, -1]].tolist()
        query = (
            f"SELECT {sql.format(_quoted(name))} FROM {_quoted(self.table)} "
            f"WHERE {_quoted(self.parameter)} IS NOT NULL AND id BETWEEN ? AND ? ORDER BY id"
        )
        return (cell for (cell,) in self.database.execute(query, (first, last)))

    def first(self, name: str) -> np.ndarray:
        return _decoded(*self.cells(name, slice(0, 1)))

    def vectors(self, name: str) -> Matrix:
        """Return a row for each array, padded with NaN and read on demand."""
        longest = int(np.argmax(list(self.cells(name, sql="coalesce(length({}), 0)"))))
        example = _decoded(*self.cells(name, slice(longest, longest + 1)))
        dtype = np.result_type(example.dtype, np.float32)

        def read(rows: slice, samples: slice) -> np.ndarray:
            tile = np.full((rows.stop - rows.start, samples.stop - samples.start), np.nan, dtype)
            for row, cell in zip(tile, self.cells(name, rows), strict=True):
                values = _decoded(cell).ravel()[samples]
                np.copyto(row[: len(values)], values)
            return tile

        return Matrix((len(self.ids), example.size), dtype, read, chunks=(1, example.size))

    def joined(self, name: str, sizes: np.ndarray | None = None) -> np.ndarray:
        """Return all values end to end, where a row's lone value counts `sizes` times."""
        require_loadable(
            sum(self.cells(name, sql="CASE typeof({0}) WHEN 'blob' THEN length({0}) ELSE 8 END"))
        )
        cells = list(self.cells(name))
        values = _all_decoded(cells) if any(isinstance(cell, bytes) for cell in cells) else _numbers(cells)
        return np.repeat(values, sizes) if sizes is not None and len(values) == len(sizes) else values


def read_qcodes(path: Path, options: Options) -> list[Channel]:
    database = _connect(path)
    run = _find_run(_runs(database), options.run)
    table = _table_of(database, run["id"])
    layouts = database.execute(
        "SELECT layout_id, parameter, unit FROM layouts WHERE run_id = ?", (run["id"],)
    )
    labels = {key: replace(Label.parse(name, unit), name=name) for key, name, unit in layouts}
    links = database.execute("SELECT dependent, independent FROM dependencies ORDER BY axis_num").fetchall()
    setpoints = {key: [labels[on] for dependent, on in links if dependent == key] for key in labels}
    channels, alone, texts = [], [], []
    for key, label in labels.items():
        if table is None or any(label in others for others in setpoints.values()):
            continue
        query = f"SELECT id FROM {_quoted(table)} WHERE {_quoted(label.name)} IS NOT NULL ORDER BY id"
        results = _Results(database, table, label.name, np.array(database.execute(query).fetchall()).ravel())
        if not len(results.ids) or (example := results.first(label.name)).dtype.kind not in "biufc":
            texts.append(label.name)
        elif example.ndim == 1 and example.size > 1 and (setpoints[key] or len(results.ids) > 1):
            channels.append(_array_channel(results, label, setpoints[key], options))
        elif setpoints[key]:
            channels.append(_long_channel(results, label, setpoints[key], options))
        else:
            values = results.joined(label.name)
            values = values.reshape(-1, example.shape[-1]) if example.ndim > 1 else values
            alone.append(Variable(label.name, values, [("unit", label.unit)]))
    with contextlib.suppress(QdotError):  # They may all be single values.
        channels += variable_channels(alone, options)
    if not channels:
        raise QdotError(f"has no trace in run {run['id']}; if it was kept in memory, read its netCDF export")
    # Beside traces, one value for each value of a gate is no rival for being the signal.
    if any(channel.times for channel in channels):
        channels = [c if c.times or c.values.shape[0] > 1 else replace(c, role="spare") for c in channels]
    unfinished = [] if run["completed"] else [f"run {run['id']} is unfinished; this is what it holds so far"]
    return with_notes(channels, unfinished + non_numeric_notes(texts))


def list_runs(path: Path) -> list[dict[str, Any]]:
    """Return the id, name, experiment, sample, GUID, start, parameters and rows of each run, and whether it ended."""
    with contextlib.closing(_connect(path)) as database:
        runs = _runs(database)
        for run in runs:
            table = _table_of(database, run["id"])
            last = database.execute(f"SELECT max(id) FROM {_quoted(table)}").fetchone()[0] if table else 0
            run["rows"] = last or 0
        return runs


def _connect(path: Path) -> sqlite3.Connection:
    uri = f"{path.resolve().as_uri()}?mode=ro"
    if not is_database_in_use(path):
        with path.open("rb") as file:
            keeps_log = file.read(19)[18:] == b"\x02"
        if keeps_log:  # Even a reader would start a write-ahead log, and leave it behind.
            uri += "&immutable=1"
    database = sqlite3.connect(uri, uri=True, timeout=30, check_same_thread=False, factory=_Connection)
    tables = {name for (name,) in database.execute("SELECT name FROM sqlite_master WHERE type = 'table'")}
    if not {"experiments", "runs", "layouts", "dependencies"} <= tables:
        raise QdotError("is an SQLite database, but not one of QCoDeS; export the trace as CSV")
    return database


def _runs(database: sqlite3.Connection) -> list[dict[str, Any]]:
    has_guid = any(column[1] == "guid" for column in database.execute("PRAGMA table_info(runs)"))
    rows = database.execute(
        f"SELECT run_id, runs.name, experiments.name, sample_name, {'guid' if has_guid else 'NULL'}, "
        "run_timestamp, parameters, is_completed FROM runs LEFT JOIN experiments USING (exp_id) ORDER BY run_id"
    )
    return [
        {
            **dict(zip(("id", "name", "experiment", "sample", "guid"), names, strict=True)),
            "started": started
            and datetime.datetime.fromtimestamp(started, datetime.UTC).isoformat(" ", "seconds"),
            "parameters": parameters.split(",") if parameters else [],
            "completed": bool(completed),
        }
        for *names, started, parameters, completed in rows
    ]


def _find_run(runs: list[dict[str, Any]], wanted: int | str | None) -> dict[str, Any]:
    if not runs:
        raise QdotError("is a QCoDeS database with no runs yet")
    found = runs
    if wanted is not None:
        matches = (
            [run for run in runs if str(run[key]) == str(wanted).strip()] for key in ("id", "guid", "name")
        )
        found = next(filter(None, matches), [])
    if len(found) == 1:
        return found[0]
    cause = f"{len(found) or 'no'} runs" + ("" if wanted is None else f" called {str(wanted)!r}")
    choices = found or runs
    latest = ", ".join(f"{run['id']} ({run['name']})" for run in choices[-_LISTED:])
    earlier = "..., " if len(choices) > _LISTED else ""
    raise QdotError(f"has {cause}; give {option('run')} one of {earlier}{latest}, as qdot inspect lists them")


def _table_of(database: sqlite3.Connection, run_id: int) -> str | None:
    query = "SELECT m.name FROM runs JOIN sqlite_master m ON m.name = result_table_name AND type = 'table'"
    return next((name for (name,) in database.execute(f"{query} WHERE run_id = ?", (run_id,))), None)


def _array_channel(results: _Results, label: Label, setpoints: list[Label], options: Options) -> Channel:
    """Return a channel with an array in each row, whose setpoints are single values or arrays too."""
    coordinates = []
    for setpoint in setpoints:
        is_array = results.first(setpoint.name).size > 1
        values = results.vectors(setpoint.name) if is_array else Matrix.of(results.joined(setpoint.name))
        axes = (-2, -1) if is_array else (-2,)
        coordinates.append(Coordinate(setpoint, values, axes, True, options.names_time(setpoint)))
    return Channel(label, results.vectors(label.name), tuple(coordinates))


def _long_channel(results: _Results, label: Label, setpoints: list[Label], options: Options) -> Channel:
    """Return a channel of all its values end to end, with the value of each setpoint beside each."""
    values, sizes = results.joined(label.name), None
    if len(values) != len(results.ids):
        sizes = np.array([_decoded(cell).size for cell in results.cells(label.name)])
    coordinates = (
        Coordinate(each, Matrix.of(results.joined(each.name, sizes)), (-1,), True, options.names_time(each))
        for each in setpoints
    )
    return Channel(label, Matrix.of(values), tuple(coordinates))


def _decoded(cell: Any) -> np.ndarray:
    if not isinstance(cell, bytes):
        return _numbers([cell]).reshape(())
    try:
        return np.lib.format.read_array(io.BytesIO(cell), allow_pickle=False)
    except ValueError as error:
        if "allow_pickle" not in str(error):
            raise
        raise QdotError(
            "holds pickled Python objects, which are never loaded; save numeric arrays"
        ) from error


def _all_decoded(cells: list[Any]) -> np.ndarray:
    """Return the cells' values end to end. Each complex number is an .npy file, whose header is parsed only once."""
    first = _decoded(cells[0])
    header = (
        cells[0][: len(cells[0]) - first.nbytes] if isinstance(cells[0], bytes) and first.ndim < 2 else b""
    )
    if header and all(
        isinstance(c, bytes) and len(c) == len(cells[0]) and c.startswith(header) for c in cells
    ):
        return np.frombuffer(b"".join(cell[len(header) :] for cell in cells), first.dtype)
    return np.concatenate([_decoded(cell).ravel() for cell in cells])


def _numbers(cells: list[Any]) -> np.ndarray:
    try:
        return np.array(cells, float)  # NaN is stored as the text "nan".
    except ValueError:
        return np.array(cells, str)


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'
