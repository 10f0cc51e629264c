"""This module reads a file or an array as events: their times or delays, and perhaps the signal after each."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qdot_lightning.errors import QdotError
from qdot_lightning.io.readers.channels.from_memory import channels_in_memory
from qdot_lightning.io.readers.core import Channel, Label, Matrix, Options
from qdot_lightning.io.readers.core.labels import find_label, listing
from qdot_lightning.io.readers.core.lazy_array import require_loadable
from qdot_lightning.io.readers.formats.table import list_channels
from qdot_lightning.io.readers.read import naming_errors
from qdot_lightning.io.readers.recording.assemble import require_usable
from qdot_lightning.units import seconds_per
from qdot_lightning.wording import option

_COARSEST = 0.05  # Rounding may move a time by no more than this share of the mean delay.
_NUMBERS_LEVELS = re.compile(r"level|state|charge|occup", re.IGNORECASE)
_NAMES_DWELLS = re.compile(r"dwell|duration", re.IGNORECASE)
_MAY_BE_EVENTS = re.compile(r"delay|dwell|duration|wait|tag|click|arrival", re.IGNORECASE)


class EventFile(NamedTuple):
    """An `EventFile` has the `times_s` or the delays of each run in seconds, and any `signals` beside them.

    `are_levels` says that the signals' name calls them the numbers of levels, and `are_dwells` that the times' name
    calls them dwells. `unit` is that of the signals, if it is known.
    """

    source: str
    times_s: list[np.ndarray]
    signals: list[np.ndarray] | None
    are_levels: bool
    are_dwells: bool
    notes: list[str]
    unit: str | None


class _Series(NamedTuple):
    label: Label
    values: Matrix
    starts: tuple[int, ...] = ()


def read_events(source: Any, is_file: bool, with_signals: bool, **given: Any) -> EventFile:
    """Read the events of a file or an array, with the `given` `Options`. There, `dt_s` is the length of a tick."""
    name = str(source) if is_file else "array"
    with naming_errors(name):
        options = Options(**given, events=True)
        channels = list_channels(Path(name), options) if is_file else channels_in_memory(source, options)
        times, signal = _choose(_all_series(channels), options, with_signals)
        runs, notes = _runs(times), list(dict.fromkeys(note for each in channels for note in each.notes))
        signals = None if signal is None else _runs(signal)
        if signals and list(map(len, signals)) != list(map(len, runs)):
            raise QdotError("has not one signal for each time; save the two side by side")
        unit_s = _unit_s(times.label, runs, options, notes if is_file else [])
        are_levels = signal is not None and bool(_NUMBERS_LEVELS.search(signal.label.name))
        are_dwells = bool(_NAMES_DWELLS.search(times.label.name))
        times_s, unit = [_exact(run) * unit_s for run in runs], signal.label.signal_unit if signal else None
        return EventFile(name, times_s, signals, are_levels, are_dwells, notes, unit)


def _all_series(channels: list[Channel]) -> list[_Series]:
    """List each array of the file once, whether the reader took it for a signal or for a signal's times."""
    found: dict[str, _Series] = {}
    for channel in channels:
        along = (each for each in channel.coordinates if each.values.size == channel.values.size)
        found |= {
            each.label.name: _Series(each.label, each.values) for each in along if not each.label.is_index
        }
        found[channel.label.name] = _Series(channel.label, channel.values, channel.starts)
    return list(found.values())


def _choose(series: list[_Series], options: Options, with_signals: bool) -> tuple[_Series, _Series | None]:
    """Return the times, and the signals if they are wanted."""
    labels = [each.label for each in series]

    def named(argument: str, wanted: str) -> _Series:
        place = int(wanted) - 1 if wanted.isdigit() else find_label(labels, wanted)
        if place is None or not 0 <= place < len(series):
            raise QdotError(f"has no {wanted!r}; give {option(argument)} one of {listing(labels)}")
        return series[place]

    signal = named("channel", options.channel) if options.channel else None
    if options.time_column is not None:
        times = named("time_column", str(options.time_column).strip())
    elif signal and not with_signals:
        times = signal
    else:
        rest = [each for each in series if each is not signal]
        likely = [each for each in rest if _may_be_times(each.label)]
        is_bare = len(rest) <= 2 and not any(each.label.text for each in rest)
        if len(likely := likely or rest[: 1 if is_bare else None]) != 1 or (
            len(series) > 1 and not with_signals
        ):
            cause = "" if with_signals else ", and clicks have only their times"
            raise QdotError(f"has {listing(labels)}{cause}; name the times with {option('time_column')}")
        times = likely[0]
    if not with_signals:
        return times, None
    others = [each for each in ([signal] if signal else series) if each is not times]
    if not others:
        raise QdotError(
            f"has only times; for clicks, give a system with a detected jump, such as "
            f"{option('system', 'fluorescence')}, and for jumps, add a column with the signal after each"
        )
    if len(others) > 1:
        raise QdotError(f"has {listing(labels)}; name the signal after each jump with {option('channel')}")
    return times, others[0]


def _may_be_times(label: Label) -> bool:
    return bool(label.text) and (label.may_be_time or bool(_MAY_BE_EVENTS.search(label.name)))


def _runs(series: _Series) -> list[np.ndarray]:
    """Return each row or piece of an array, without the NaN that pads its end."""
    require_usable(series.values)
    require_loadable(series.values.n_bytes)
    if series.values.dtype.kind == "c":
        raise QdotError(f"has complex numbers in {series.label.name!r}; save real ones")
    runs = []
    for run in (piece for row in series.values.load() for piece in np.split(row, series.starts)):
        run = run[: np.flatnonzero(~np.isnan(run)).max(initial=-1) + 1]
        if not np.isfinite(run).all():
            raise QdotError(
                f"has no finite value in {series.label.name!r} at event {np.isfinite(run).argmin()}, counting from 0; "
                "split the record there"
            )
        runs.append(run)
    return runs


def _exact(run: np.ndarray) -> np.ndarray:
    """Return the times as float64. Refuse those that were rounded too coarsely, and count huge ones from the first."""
    if run.dtype.kind == "f" and len(run) > 1 and (np.diff(run) >= 0).all():
        if np.spacing(run[-1]) > _COARSEST * (run[-1] - run[0]) / len(run) > 0:
            raise QdotError(
                f"has times whose {run.dtype} cannot resolve the delays between them; save the delays"
            )
    elif run.dtype.kind in "iu" and len(run) and run[0] > 2**48:
        run = run.astype(np.int64) - run[:1].astype(np.int64)
    return run.astype(float)


def _unit_s(label: Label, runs: list[np.ndarray], options: Options, notes: list[str]) -> np.float64:
    """Return the seconds that 1 stands for among the times, or refuse where that would be a guess."""
    if options.dt_s and options.time_unit:
        raise QdotError(
            f"cannot have both {option('dt_s')} and {option('time_unit')} for its events; drop one"
        )
    own_s = None if label.rival_unit else label.unit_s or seconds_per(label.unit or "")
    unit_s = options.dt_s or seconds_per(options.time_unit or "") or own_s
    if own_s and unit_s != own_s:
        notes.append(f"{label.name!r} is read in units of {unit_s:g} s, though the file says {own_s:g} s")
    if unit_s:
        return np.float64(unit_s)
    if label.unit or not any((run % 1).any() for run in runs):
        cause = f"is in {label.unit!r}" if label.unit else "holds whole numbers of no stated unit"
        raise QdotError(
            f"has no unit of time: {label.name!r} {cause}; give {option('time_unit')}, "
            f"or the length of a tick as in {option('dt_s', 1e-9)}"
        )
    notes.append(
        f"{label.name!r} has no unit and is read in seconds; if it is not, give {option('time_unit')}"
    )
    return np.float64(1)
