"""This module lays a channel out as rows along its time axis, and keeps every other axis as a swept quantity."""

from dataclasses import dataclass, field, replace

import numpy as np

from qdot_lightning.errors import QdotError
from qdot_lightning.io.readers.channels.patterns import MIN_RUN, breaks, changes, one_for_each_row, period
from qdot_lightning.io.readers.channels.swept import as_loop, unused_notes
from qdot_lightning.io.readers.core import Channel, Coordinate, Label, Matrix
from qdot_lightning.io.readers.core.lazy_array import TILE_SAMPLES
from qdot_lightning.io.readers.core.time_stamps import EVEN
from qdot_lightning.io.readers.recording.axes import TimeAxis

_CHANCE = 5  # The mean difference between n samples varies by chance by less than this share, divided by √n.


@dataclass(frozen=True, eq=False)
class Setting:
    """A `Setting` has one value for each row or, if it has `starts`, for the samples from each of them on."""

    label: Label
    values: np.ndarray
    starts: np.ndarray | None = None

    def at(self, rows: np.ndarray, samples: np.ndarray) -> np.ndarray:
        return self.values[
            rows if self.starts is None else np.searchsorted(self.starts, samples, "right") - 1
        ]


@dataclass(frozen=True, eq=False)
class TimedRows:
    """`TimedRows` hold a signal whose samples run along each row, with one row of `stamps` for all, if there are any.

    `starts` are the samples at which a new trace is known to begin, and the first of them is 0.
    """

    values: Matrix
    stamps: Matrix | None
    starts: np.ndarray
    settings: list[Setting]
    notes: list[str] = field(default_factory=list)


def lay_out(channel: Channel, time: TimeAxis) -> TimedRows:
    """Turn the channel so that time runs along its rows, and sort a table in which time is not the innermost loop."""
    sizes, starts = channel.sizes, np.array([0, *channel.starts])
    stamps, settings, columns, unplaced = None, [], {}, {}
    for each in channel.coordinates:
        ways = channel.ways_of(each.label)
        is_twin = time.clock and each.label == time.clock.label and len(ways) > 1
        values = each.values.turned(sizes, time.axis) if len(each.axes) > 1 else each.values
        if each is time.clock:
            stamps = values.row(0) if values.shape[0] == 1 or _keep_step(values) else values
        elif is_twin or each.label == time.stamp or (len(ways) > 1 and each.axes == (time.axis,)):
            continue
        elif len(ways - {(time.axis,)}) > 1:
            unplaced[each.label] = f"{each.label.name!r} fits more than one axis, and is left out"
        elif not each.axes:
            settings.append(Setting(each.label, values.load()[0], starts[: values.size]))
        elif time.axis not in each.axes:
            shape = [-1 if axis in each.axes else 1 for axis in range(-len(sizes), 0)]
            grid = np.broadcast_to(values.load().reshape(shape), sizes)
            settings.append(Setting(each.label, np.moveaxis(grid, time.axis, -1)[..., 0].ravel()))
        elif values.shape[0] > 1 and (firsts := one_for_each_row(values)) is not None:
            settings.append(Setting(each.label, firsts))
        else:
            columns[each] = values
    rows = TimedRows(channel.values.turned(sizes, time.axis), stamps, starts, settings, [*unplaced.values()])
    loops = _loops(columns, rows)
    unused = [each for each in columns if each not in loops and not each.is_setpoint]
    rows.notes.extend(unused_notes([each.label for each in unused]))
    if rows.values.shape[0] > 1 and (loops or (stamps and stamps.shape[0] > 1)):
        rows, loops = _end_to_end(rows, {each: columns[each] for each in loops})
    if loops:
        rows = _split_at_loops(rows, loops)
    runs = np.diff(changes(rows.stamps.head()), prepend=0) if rows.stamps else np.zeros(0)
    _refuse_turns(rows.values, runs, "time stamp")
    if len(runs) >= MIN_RUN and runs.max() == runs.min() > 1:
        rows.notes.append(f"each time stamp comes {runs[0]} times, and is taken to be rounded")
    for ramp in [*unused, time.clock] if rows.values.shape[0] == 1 else []:
        if ramp and ramp not in channel.times and not ramp.label.is_index:
            rounds = (
                np.full(MIN_RUN, k) if (k := period(ramp.values)) else np.diff(breaks(ramp.values.head()))
            )
            _refuse_turns(rows.values, rounds, f"round of {ramp.label.name!r}")
    return rows


def _keep_step(stamps: Matrix) -> bool:
    """Return whether every row of stamps is the first, but for a shift."""
    first = stamps.row(0).load()[0].astype(float)
    tolerance = EVEN * np.abs(np.diff(first)).mean()
    shifts = (tile - first[samples] for _, samples, tile in stamps.tiles())
    return bool(np.isfinite(first).all()) and not any(
        (np.abs(s - s[:, :1]) > tolerance).any() for s in shifts
    )


def _loops(columns: dict[Coordinate, Matrix], rows: TimedRows) -> dict[Coordinate, np.ndarray]:
    """Return the first row of each coordinate along the samples that is the variable of a loop, and no second clock."""
    clocks = [rows.stamps.row(0).load()[0]] if rows.stamps and columns else []
    loops, starts = {}, rows.starts[1:]
    for each, values in sorted(columns.items(), key=lambda entry: len(changes(entry[1].head()))):
        row = values.row(0).load()[0]
        times_at_first = (clocks[0] if clocks else np.arange(len(row)))[row == row[0]]
        if each.label.is_shot or (each.is_setpoint and len(np.unique(times_at_first)) > 1):
            loops[each] = row
        elif row.dtype.kind in "iuf" and (found := as_loop(each.label, row, clocks, starts)) is not None:
            loops[each] = found
        starts = np.union1d(starts, changes(loops[each])) if each in loops else starts
    return {each: loops[each] for each in columns if each in loops}


def _end_to_end(
    rows: TimedRows, loops: dict[Coordinate, Matrix]
) -> tuple[TimedRows, dict[Coordinate, np.ndarray]]:
    """Join the rows into one, without their padding, so that each can keep its own stamps and loops."""
    values = rows.values.load()
    stamps = np.broadcast_to(rows.stamps.load(), values.shape) if rows.stamps else values
    kept = ~np.logical_and.accumulate(np.isnan(stamps + values)[:, ::-1], axis=1)[:, ::-1]
    starts = np.append(0, np.cumsum(kept.sum(axis=1))[:-1])
    settings = [Setting(s.label, s.at(np.arange(len(starts)), 0 * starts), starts) for s in rows.settings]
    joined = TimedRows(
        Matrix.of(values[kept]), rows.stamps and Matrix.of(stamps[kept]), starts, settings, rows.notes
    )
    return joined, {each: np.broadcast_to(grid.load(), values.shape)[kept] for each, grid in loops.items()}


def _split_at_loops(rows: TimedRows, loops: dict[Coordinate, np.ndarray]) -> TimedRows:
    """Start a trace wherever a loop moves on. If loops run within time, first sort the samples by their values."""
    order = np.arange(rows.values.shape[1])
    keys = np.array([np.searchsorted(rows.starts, order, "right"), *map(_codes, loops.values())])
    moves = np.diff(keys).any(axis=0)
    values, stamps = rows.values, rows.stamps
    is_frequent = moves.sum() * MIN_RUN > len(order)
    if is_frequent and stamps and np.mean(np.diff(stamps.load()[0].astype(float))[moves] < 0) < 1 / 2:
        order = np.lexsort(keys[::-1])
        values, stamps = Matrix.of(values.load()[0][order]), Matrix.of(stamps.load()[0][order])
        moves = np.diff(keys[:, order]).any(axis=0)
    starts = np.flatnonzero(np.append(True, moves))
    settings = [Setting(each.label, each.at(0 * starts, order[starts]), starts) for each in rows.settings]
    settings += [Setting(each.label, row[order[starts]], starts) for each, row in loops.items()]
    shots = [each.label.name for each, row in loops.items() if each.label.is_shot and len(changes(row))]
    notes = [f"a new trace starts wherever {name!r} changes" for name in shots]
    return replace(
        rows, values=values, stamps=stamps, starts=starts, settings=settings, notes=rows.notes + notes
    )


def _codes(column: np.ndarray) -> np.ndarray:
    return np.unique(column, return_inverse=True)[1]


def _refuse_turns(values: Matrix, runs: np.ndarray, subject: str) -> None:
    """Refuse the samples of several traces that take turns, where no swept quantity tells them apart.

    `runs` are the numbers of samples, k, that share a stamp or a round of a ramp. Rounded stamps give such runs too,
    but only in traces that take turns does a sample lie closer to the one k places on than to the next.
    """
    if len(runs) < MIN_RUN or (turns := int(np.median(runs))) < 2:
        return
    signal = values.head(TILE_SAMPLES).astype(complex)
    near, far = (np.abs(signal[lag:] - signal[:-lag]) for lag in (1, turns))
    near, far = near[np.isfinite(near)], far[np.isfinite(far)]
    if len(far) and far.mean() < (1 - _CHANCE / np.sqrt(len(far))) * near.mean():
        raise QdotError(
            f"has {turns} samples for each {subject}, from traces that take turns; "
            "give each trace a column of its own, or number them in a column called 'shot' beside the times"
        )
