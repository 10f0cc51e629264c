"""This module opens what the user names, files or an array, as recordings."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from qdot_lightning import checks
from qdot_lightning.errors import QdotError
from qdot_lightning.io.readers import Recording, common_axis, from_array, read_traces

TraceInput = str | Path | ArrayLike | Sequence[str | Path] | Sequence[ArrayLike]


def paths_of(source: TraceInput) -> list[str]:
    """Return the files that a source names. An array names none."""
    listed: Sequence[Any] = source if isinstance(source, list | tuple) else [source]
    return (
        [os.fspath(each) for each in listed] if all(isinstance(e, str | os.PathLike) for e in listed) else []
    )


def and_others(names: list[str]) -> str:
    """Name several files as one source, such as "a.csv and 2 other files"."""
    others = len(names) - 1
    return names[0] + (f" and {others} other file{'s' if others > 1 else ''}" if others else "")


def recordings(source: TraceInput, **options: Any) -> Iterator[Recording | QdotError]:
    """Yield each file's recording, read with the readers' `options`, or the error that says why it has none.

    The I and Q of all files are projected onto one common direction.
    """
    if options.get("dt_s") is not None:
        options["dt_s"] = checks.number("dt_s", options["dt_s"], above=0)
    paths = paths_of(source)
    iq_direction, settled = None, len(paths) < 2
    for place, path in enumerate(paths or [None]):
        try:
            recording = (
                _of_array(source, **options)
                if path is None
                else read_traces(path, axis=iq_direction, **options)
            )
            # The common direction is sought only once a file has I and Q, so that other files are not read twice.
            if path and recording.axis and not settled:
                iq_direction, settled = common_axis(paths[place:], **options) or recording.axis, True
                recording = read_traces(path, axis=iq_direction, **options)
            recording.require_dt_s()
        except QdotError as error:
            yield error
        else:
            yield recording


def open_recording(source: TraceInput, **options: Any) -> Recording:
    """Return the recording of one file or one array, or raise the error that says why it has none."""
    if len(paths_of(source)) > 1:
        raise QdotError("give one file or one array here, not a list of files")
    [recording] = recordings(source, **options)
    if isinstance(recording, QdotError):
        raise recording
    return recording


def _of_array(array: Any, dt_s: float | None = None, shots: bool = False, **for_files: Any) -> Recording:
    if hasattr(array, "traces") and hasattr(array, "dt_us"):
        raise QdotError(f"this is a whole simulation; give its .traces, with dt_s={array.dt_us * 1e-6:g}")
    for name, value in for_files.items():
        if value is not None:
            raise QdotError(f"{name} is for files, and an array has none to choose; drop it")
    recording = from_array(array, dt_s=dt_s, shots=shots)
    if recording.steps_s is None:
        is_bare = recording.why_no_dt == "has no time step"
        cause = "" if is_bare else f", since it {recording.why_no_dt}"
        raise QdotError(f"an array needs dt_s, the time step in seconds{cause}")
    return recording
