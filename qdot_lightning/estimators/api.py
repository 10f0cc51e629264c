"""The Python way in, for every method: from files or an array to a list of results."""

import math
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qdot_lightning.errors import QdotError
from qdot_lightning.estimators.batches.sources import TraceInput
from qdot_lightning.estimators.batches.stream import Answer
from qdot_lightning.estimators.decoding import Decoded, decoded
from qdot_lightning.estimators.methods.bayes import Grid
from qdot_lightning.estimators.request import Request
from qdot_lightning.physics.presets import DetectorLike, SystemLike
from qdot_lightning.results import Estimate
from qdot_lightning.targets import Allow

if TYPE_CHECKING:
    from qdot_lightning.training.checkpoint import Checkpoint


def estimate(
    source: TraceInput,
    *,
    checkpoint: "str | Path | Checkpoint | None" = None,
    method: str | None = None,
    system: SystemLike = "auto",
    dt_s: float | None = None,
    channel: str | None = None,
    occupied: str | None = None,
    grid: Grid | None = None,
    detector: DetectorLike | None = None,
    allow: Allow = None,
    levels: int | None = None,
    pool: bool = False,
    states: str | Path | None = None,
    dwells: str | Path | None = None,
    overwrite: bool = False,
    jobs: int | None = None,
    dtype: str | None = None,
    time_column: str | None = None,
    time_unit: str | None = None,
    run: int | str | None = None,
) -> list[Estimate]:
    """The rates of each trace, with 95% intervals and with warnings where they should not be trusted.

    Args:
        source: A file or a list of files; an array (traces, samples) or (samples,), or a list of traces of any
            lengths; or a pandas Series or xarray DataArray, which brings its own time step. Samples are in any
            unit, but for the Bayes filter in that of its detector. NaN is a missing sample.
        checkpoint: A trained network, or its file or run directory; or "universal", "markovian" or "non_markovian".
        method: "fit" (the default), "network" (implied by `checkpoint`) or "bayes".
        system: "auto", a built-in one's name, a YAML file, its keys or a `System`.
        dt_s: The time step in seconds. It wins over a file's own.
        channel: The channel to read; "A,B" takes two as I and Q.
        occupied: Whether electrons make the signal "low" or "high". Unless given, "low" or what `detector` says.
        grid: For the Bayes filter, candidates in MHz by parameter.
        detector: For the Bayes filter, a preset's name, a YAML file or its keys.
        allow: The classes that a checkpoint may import, such as `["my_nets.Net"]`.
        levels: For the fit, the number of levels. Unless given, the evidence chooses.
        pool: Fit all traces together, which gives a list of one estimate.
        states: A .npy, .csv or .zarr file for the decoded level of every sample.
        dwells: A .csv file for the decoded dwells.
        overwrite: Let those two replace files.
        jobs: How many cores to use; all unless given. It never changes a result.
        dtype: For raw binary, the NumPy type of a sample, such as "int16" or ">f4".
        time_column: The column or array that holds the times, by name or by its number from 1.
        time_unit: The unit of those times, such as "ms".
        run: The run of a QCoDeS database, by its id, GUID or name.

    Returns:
        One for each trace, in order. Rates are in 1/s, and Ω in rad/s.

    Raises:
        QdotError: At the first bad file or argument.

    Examples:
        >>> import qdot_lightning as qdot
        >>> made = qdot.simulate(duration_us=500, system="telegraph", parameters={"gamma_in": 1, "gamma_out": 3})
        >>> [found] = qdot.estimate(made.traces, dt_s=1e-8)
        >>> {name: round(rate.value / 1e6) for name, rate in found.parameters.items()}, found.warnings
        ({'gamma_in': 1, 'gamma_out': 3}, [])
    """
    options = {name: value for name, value in locals().items() if name != "source"}
    return [answer.estimate for answer in _answers(source, options, 0)]


def decode(source: TraceInput, **options: Any) -> list[Decoded]:
    """The level of every sample and the dwells, held in memory. `estimate` can write them to files instead.

    Args:
        source: As in `estimate`.
        **options: Any other arguments of `estimate`. The fit decodes, whichever method gives the rates.

    Returns:
        One for each trace, in order.

    Examples:
        >>> import qdot_lightning as qdot
        >>> [trace] = qdot.decode(qdot.simulate(system="telegraph").traces, dt_s=1e-8)
        >>> trace.states.shape, trace.probabilities.shape
        ((5000,), (5000, 2))
    """
    return [trace for answer in _answers(source, options, math.inf) for trace in decoded(answer)]


def _answers(source: TraceInput, options: dict[str, Any], n_decoded: float) -> Iterator[Answer]:
    with closing(Request(**options).answers(source, n_decoded)) as answers:
        for answer in answers:
            if isinstance(answer, QdotError):
                raise answer
            yield answer
