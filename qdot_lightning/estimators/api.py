"""`estimate` and `decode` take files or an array, run any of the methods, and return a list of results."""

import math
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing
from pathlib import Path
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

from qdot_lightning import checks
from qdot_lightning.errors import QdotError
from qdot_lightning.estimators.base import Method
from qdot_lightning.estimators.batches.cut import Cut
from qdot_lightning.estimators.batches.events import EventReading, each_record
from qdot_lightning.estimators.batches.pool import Pooling, pooled
from qdot_lightning.estimators.batches.sources import TraceInput, paths_of, recordings
from qdot_lightning.estimators.batches.stream import Answer, Answers, each_trace
from qdot_lightning.estimators.decoding import Decoded, decoded, pieces
from qdot_lightning.estimators.methods.bayes import BayesMethod, Grid
from qdot_lightning.estimators.methods.fit import FitMethod
from qdot_lightning.estimators.outputs.base import require_apart
from qdot_lightning.estimators.outputs.state_files import decoded_files
from qdot_lightning.physics.experiments import checked_conditions
from qdot_lightning.physics.presets import DetectorLike, SystemLike, load_system
from qdot_lightning.physics.threads import available_cores
from qdot_lightning.results import Estimate
from qdot_lightning.tables import ShownList
from qdot_lightning.targets import Allow
from qdot_lightning.wording import option

if TYPE_CHECKING:
    from qdot_lightning.training.checkpoint import Checkpoint

_MOST_JOBS, _MOST_BINS = 1024, 10_000
_FOR_READING = ("dt_s", "channel", "dtype", "time_column", "time_unit", "run")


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
    conditions: Mapping[str, Any] | None = None,
    between_s: tuple[float | None, float | None] | None = None,
    window_s: float | None = None,
    bins: int | None = None,
    events: str | None = None,
    dead_time_s: float | None = None,
) -> list[Estimate]:
    """Estimate the rates of each trace, with 95% intervals and with warnings where they should not be trusted.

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
        detector: For the Bayes filter, a preset's name, a YAML file or its keys. The fit takes one for clicks
            and under back-action.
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
        conditions: This maps a system's conditions to one value, or to one for each trace or each file. A number is in
            the declared unit, and a text such as "3 mV" brings its own. The others come from what the files sweep.
        between_s: Use only this stretch of each trace, in seconds from its first sample.
        window_s: Cut each trace into windows of so many seconds, and give an estimate for each.
        bins: Pool the traces in so many bins of the swept quantity, and give an estimate for each.
        events: The numbers are the "times" of clicks, or the "delays" between them. With a second column, they are
            those of jumps, beside the signal after each. They are in seconds, in `time_unit`, or in ticks of `dt_s`.
        dead_time_s: For events, no click follows another within this time, and no briefer dwell was seen.

    Returns:
        The list has an estimate for each trace, in order. A system with conditions or stages pools all traces, and
        gives one. Rates are in 1/s, and Ω in rad/s. The list prints as the command's tables.

    Raises:
        QdotError: It is raised at the first bad file or argument.

    Examples:
        >>> import qdot_lightning as qdot
        >>> made = qdot.simulate(duration_us=500, system="telegraph", parameters={"gamma_in": 1, "gamma_out": 3})
        >>> [found] = qdot.estimate(made.traces, dt_s=1e-8)
        >>> {name: round(rate.value / 1e6) for name, rate in found.parameters.items()}, found.warnings
        ({'gamma_in': 1, 'gamma_out': 3}, [])
    """
    options = {name: value for name, value in locals().items() if name != "source"}
    return ShownList(answer.estimate for answer in _answers(source, options, 0))


def decode(source: TraceInput, **options: Any) -> list[Decoded]:
    """Decode the level of every sample and the dwells, in memory. `estimate` can write them to files instead.

    Args:
        source: The files or traces, as in `estimate`.
        **options: Any other arguments of `estimate`. The fit decodes, whichever method gives the rates.

    Returns:
        The list has a result for each trace, in order.

    Examples:
        >>> import qdot_lightning as qdot
        >>> [trace] = qdot.decode(qdot.simulate(system="telegraph").traces, dt_s=1e-8)
        >>> trace.states.shape, trace.probabilities.shape
        ((5000,), (5000, 2))
    """
    return ShownList(trace for answer in _answers(source, options, math.inf) for trace in decoded(answer))


def _answers(source: TraceInput, options: dict[str, Any], n_decoded: float) -> Iterator[Answer]:
    """Yield the answers, and raise the first error among them."""
    with closing(Request(**options).answers(source, n_decoded)) as answers:
        for answer in answers:
            if isinstance(answer, QdotError):
                raise answer
            yield answer


class Request(SimpleNamespace):
    """A `Request` holds the keyword arguments of `estimate`, with its defaults, for Python and the command alike."""

    def __init__(self, **arguments: Any) -> None:
        defaults = estimate.__kwdefaults__ or {}
        if unknown := sorted(arguments.keys() - defaults.keys()):
            raise TypeError(f"got an unexpected keyword argument {unknown[0]!r}")
        super().__init__(**defaults | arguments)

    @property
    def for_reading(self) -> dict[str, Any]:
        """Return the arguments that go to the readers."""
        return {name: getattr(self, name) for name in _FOR_READING}

    def answers(self, source: TraceInput, n_decoded: float = 0) -> Answers:
        """Yield the answers in order, with an error in the place of a bad file.

        The first `n_decoded` answers come with a fit. The files of states and dwells are saved once the last answer has
        been taken.
        """
        paths = paths_of(source)
        require_apart([self.states, self.dwells], paths)
        files = decoded_files(self.states, self.dwells, self.overwrite)
        with ExitStack() as stack:
            for file in files:
                stack.enter_context(closing(file)).open()
            answered = False
            for answer in stack.enter_context(
                closing(self._stream(source, math.inf if files else n_decoded))
            ):
                if files and isinstance(answer, Answer):
                    answered = True
                    for number, trace in enumerate(answer.traces):
                        for place, piece in enumerate(pieces(answer, number)):
                            for file in files:
                                file.add(trace, piece, is_first=place == 0)
                yield answer
            for file in files if answered else ():
                file.save()

    def _stream(self, source: TraceInput, n_decoded: float) -> Answers:
        jobs = (
            available_cores()
            if self.jobs is None
            else checks.whole(option("jobs"), self.jobs, at_most=_MOST_JOBS)
        )
        cut, method = Cut.of(self.between_s, self.window_s), self._method()
        self._require_combinable(method, n_decoded)
        pooling = self._pooling(method, jobs)
        if self.events is not None:
            numbers = checks.one_of(option("events"), self.events, ("times", "delays"))
            for key, bound in (("dead_time_s", {"at_least": 0}), ("dt_s", {"above": 0})):
                if getattr(self, key) is not None:
                    checks.number(option(key), getattr(self, key), **bound)
            conditions = pooling.conditions if pooling else None
            reading = EventReading(numbers, self.dead_time_s, self.occupied, conditions, self.for_reading)
            return each_record(source, method, reading, n_decoded)
        opened = map(cut, recordings(source, shots=pooling is not None, **self.for_reading))
        if pooling:
            return pooled(opened, method, pooling)
        return each_trace(opened, method, n_sources=len(paths_of(source)), jobs=jobs, decoded=n_decoded)

    def _require_combinable(self, method: Method, n_decoded: float) -> None:
        """Refuse by name what has no meaning for events, for clicks or under back-action."""
        system = method.system
        if self.events is None and self.dead_time_s is not None:
            raise QdotError(
                f"{option('dead_time_s')} is for a list of events; add {option('events')}, or drop it"
            )
        if self.events is not None:
            for name in ("levels", "bins", "between_s", "window_s", "checkpoint", "states", "dwells"):
                if getattr(self, name) is not None:
                    raise QdotError(f"{option(name)} does not combine with {option('events')}; drop one")
            if n_decoded == math.inf:
                raise QdotError(f"a list of events has no samples to decode; drop {option('events')}")
        elif system:
            if self.bins is not None:
                system.require_levels(option("bins"))
            if n_decoded == math.inf:
                system.require_levels("decoding")
        if system and system.start == "free" and not system.shows_levels and method.name == "fit":
            raise QdotError(
                f"the fit cannot find the free start of {system.name}; give the start in its file"
            )

    def _pooling(self, method: Method, jobs: int) -> Pooling | None:
        """Return how the traces are to be pooled, or None if each is to stand alone."""
        system = method.system if method.system and method.system.is_experiment else None
        bins = None if self.bins is None else checks.whole(option("bins"), self.bins, at_most=_MOST_BINS)
        if self.conditions and not (system or bins):
            raise QdotError(
                f"{option('conditions')} is for a system with conditions, such as {option('system', 'fermi')}, "
                f"or for {option('bins')}"
            )
        if system and system.stages and self.window_s is not None:
            raise QdotError(
                f"a window would not begin with the first stage of {system.name}; drop {option('window_s')}"
            )
        is_free = bins and not (system and system.needed_conditions)
        conditions = checked_conditions(self.conditions, None if is_free else system)
        if method.name == "network" or not (checks.flag("pool", self.pool) or system or bins):
            return None
        return Pooling(conditions, bins, self.window_s is not None, jobs)

    def _method(self) -> Method:
        """Build the method that the arguments ask for, and refuse arguments that belong to another."""
        name = self.method or ("fit" if self.checkpoint is None else "network")
        checks.one_of("method", name, ("network", "bayes", "fit"))
        side = checks.one_of("occupied", "low" if self.occupied is None else self.occupied, ("low", "high"))
        if name != "network" and self.checkpoint is not None:
            raise QdotError(f"{option('method', name)} uses no checkpoint; drop one of the two")
        fit_takes_detector = (
            name == "fit" and self.system != "auto" and not load_system(self.system).shows_levels
        )
        if name != "bayes" and (
            self.grid is not None or (self.detector is not None and not fit_takes_detector)
        ):
            raise QdotError(
                f"{option('grid')} and {option('detector')} are for the Bayes filter; add {option('method', 'bayes')}"
            )
        if name == "fit":
            return FitMethod(self.system, side, self.levels, self.detector)
        if self.pool or self.levels is not None or self.bins is not None:
            for_fit = option("pool", True) if self.pool else option("levels" if self.bins is None else "bins")
            other = option("method", "bayes") if name == "bayes" else option("checkpoint")
            raise QdotError(f"{for_fit} is for the fit; drop it, or drop {other}")
        if name == "bayes":
            detector = "markovian" if self.detector is None else self.detector
            return BayesMethod(self.system, self.occupied, self.grid, detector)
        if self.checkpoint is None:
            raise QdotError(
                f"{option('method', 'network')} needs {option('checkpoint')}, "
                f"for example {option('checkpoint', 'universal')}"
            )
        # These are imported only here, since torch takes seconds to import.
        from qdot_lightning.estimators.methods.network import NetworkMethod
        from qdot_lightning.estimators.methods.universal import UniversalMethod
        from qdot_lightning.training.checkpoint import load_checkpoint

        loaded = load_checkpoint(self.checkpoint, allow=self.allow)
        return (UniversalMethod if loaded.settings.is_universal else NetworkMethod)(loaded, self.system, side)
