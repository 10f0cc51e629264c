"""These functions read the traces of a file or of an array in memory."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qdot_lightning.errors import QdotError
from qdot_lightning.io.readers.channels.from_memory import array_in_memory
from qdot_lightning.io.readers.channels.select import choose
from qdot_lightning.io.readers.core import Channel, Options
from qdot_lightning.io.readers.core.recording import Recording
from qdot_lightning.io.readers.formats.table import list_channels
from qdot_lightning.io.readers.recording.assemble import assemble, require_usable
from qdot_lightning.io.readers.recording.axes import find_time_axis
from qdot_lightning.io.readers.recording.iq_axis import PROBE_SAMPLES, best_axis, probe
from qdot_lightning.io.readers.recording.rows import lay_out

_MAX_AXIS_FILES = 1024  # No more files than this are tried for a common I/Q axis.
_SHARING_FILES = 16  # The samples for that axis are shared among this many files, if they are long enough.


def read_traces(path: str | Path, *, axis: Sequence[float] | None = None, **given: Any) -> Recording:
    """Read one channel of a file with the `given` `Options`. `axis` is a direction (I, Q) to project I and Q on."""
    with naming_errors(str(path)):
        options = Options(**given)
        channels = list_channels(Path(path), options)
        return assemble(str(path), choose(channels, options.channel), signal_names(channels), options, axis)


def from_array(
    array: ArrayLike | Sequence[ArrayLike],
    *,
    dt_s: float | None = None,
    source: str = "array",
    axis: Sequence[float] | None = None,
    shots: bool = False,
) -> Recording:
    """Read an array as if it came from an .npy file, or read a list of traces of any lengths.

    Masked samples count as missing. A pandas Series or an xarray DataArray brings its own times.
    """
    with naming_errors(source):
        options = Options(dt_s, shots=shots)
        channel = array_in_memory(array, options)
        return assemble(source, channel, signal_names([channel]), options, axis)


def common_axis(paths: Sequence[str | Path], **given: Any) -> tuple[float, float] | None:
    """Return the best I/Q axis for all the files together, for `read_traces`, or None if they hold no I and Q.

    It takes about half a million samples, from files all over the list. Unreadable files are skipped.
    """
    paths = list(paths)
    share = PROBE_SAMPLES // min(max(len(paths), 1), _SHARING_FILES)
    # Multiples of the golden ratio spread any first few over the whole list.
    order = np.argsort(np.arange(len(paths)) * 0.6180339887 % 1)[:_MAX_AXIS_FILES]
    probes: dict[int, np.ndarray] = {}
    n_real = 0
    for index in order.tolist():
        with contextlib.suppress(QdotError), naming_errors(str(paths[index])):
            options = Options(**given, preview=True)
            channel = choose(list_channels(Path(paths[index]), options), options.channel)
            require_usable(channel.values)
            values = lay_out(channel, find_time_axis(channel, options)).values
            if values.dtype.kind != "c":
                n_real += 1
            elif len(points := probe(values, share)):
                probes[index] = points
        if sum(map(len, probes.values())) >= PROBE_SAMPLES or n_real >= _SHARING_FILES * (1 + len(probes)):
            break
    return best_axis([probes[index] for index in sorted(probes)]) if probes else None


def signal_names(channels: list[Channel]) -> list[str]:
    return [channel.label.name for channel in channels if channel.role == "signal"]


@contextlib.contextmanager
def naming_errors(source: str) -> Iterator[None]:
    """Put the file's name before the message of any error. Within the readers, a message starts with its verb."""
    try:
        yield
    except QdotError as error:
        named = str(error).startswith((str(Path(source)), str(Path(source).absolute())))
        if named and Path(source).is_dir():  # A data set's own errors name it already.
            raise
        raise QdotError(f"{source} {error}") from error.__cause__
    except PermissionError as error:
        raise QdotError(f"{source} may not be read; check its permissions") from error
    except Exception as error:  # Each library has its own exceptions for a damaged file.
        cause = " ".join(f"{type(error).__name__}: {error}".split())[:200]
        # These errors show a layout that the reader does not expect, and are no sign of damage.
        is_layout = isinstance(error, TypeError | AttributeError | LookupError | NotImplementedError)
        mend = (
            "save the trace as a plain numeric array"
            if is_layout
            else "if it is damaged, save or copy it again"
        )
        raise QdotError(f"{source} cannot be read ({cause}); {mend}") from error
