"""All that a user may ask of an estimate, the same from the command line and from Python."""

import math
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from qdot_lightning import checks
from qdot_lightning.errors import QdotError
from qdot_lightning.estimators import decoding
from qdot_lightning.estimators.base import FitMethod, Method
from qdot_lightning.estimators.batches import stream as answers
from qdot_lightning.estimators.batches.sources import TraceInput, paths_of, recordings
from qdot_lightning.estimators.batches.stream import Answer, Answers
from qdot_lightning.estimators.methods.bayes import BayesMethod, Grid
from qdot_lightning.estimators.outputs.base import require_apart
from qdot_lightning.estimators.outputs.state_files import decoded_files
from qdot_lightning.physics.presets import DetectorLike, SystemLike
from qdot_lightning.physics.threads import available_cores
from qdot_lightning.targets import Allow

if TYPE_CHECKING:
    from qdot_lightning.training.checkpoint import Checkpoint

_MOST_JOBS = 1024
_FOR_READING = ("dt_s", "channel", "dtype", "time_column", "time_unit", "run")


@dataclass(frozen=True, kw_only=True)
class Request:
    """See `estimate`."""

    checkpoint: "str | Path | Checkpoint | None" = None
    method: str | None = None
    system: SystemLike = "auto"
    dt_s: float | None = None
    channel: str | None = None
    occupied: str | None = None
    grid: Grid | None = None
    detector: DetectorLike | None = None
    allow: Allow = None
    levels: int | None = None
    pool: bool = False
    states: str | Path | None = None
    dwells: str | Path | None = None
    overwrite: bool = False
    jobs: int | None = None
    dtype: str | None = None
    time_column: str | None = None
    time_unit: str | None = None
    run: int | str | None = None

    def answers(self, source: TraceInput, decoded: float = 0) -> Answers:
        """In order, with an error in the place of a bad file. The first `decoded` answers come with a fit.

        The states and the dwells are saved once the last answer has been taken.
        """
        paths = paths_of(source)
        require_apart([self.states, self.dwells], paths)
        files = decoded_files(self.states, self.dwells, self.overwrite)
        with ExitStack() as stack:
            for file in files:
                stack.enter_context(closing(file)).open()
            answered = False
            for answer in stack.enter_context(closing(self._stream(source, math.inf if files else decoded))):
                if files and isinstance(answer, Answer):
                    answered = True
                    for number, trace in enumerate(answer.traces):
                        for place, piece in enumerate(decoding.pieces(answer, number)):
                            for file in files:
                                file.add(trace, piece, is_first=place == 0)
                yield answer
            for file in files if answered else ():
                file.save()

    def _stream(self, source: TraceInput, decoded: float) -> Answers:
        jobs = (
            available_cores() if self.jobs is None else checks.whole("--jobs", self.jobs, at_most=_MOST_JOBS)
        )
        options = {name: getattr(self, name) for name in _FOR_READING}
        opened = recordings(source, shots=checks.flag("pool", self.pool), **options)
        method = self._method()
        if self.pool:
            assert isinstance(method, FitMethod)
            return answers.pooled(opened, method)
        return answers.each_trace(opened, method, n_sources=len(paths_of(source)), jobs=jobs, decoded=decoded)

    def _method(self) -> Method:
        name = self.method or ("fit" if self.checkpoint is None else "network")
        checks.one_of("method", name, ("network", "bayes", "fit"))
        side = checks.one_of("occupied", "low" if self.occupied is None else self.occupied, ("low", "high"))
        if name != "network" and self.checkpoint is not None:
            raise QdotError(f"--method {name} uses no checkpoint; drop one of the two")
        if name != "bayes" and (self.grid is not None or self.detector is not None):
            raise QdotError("--grid and --detector are for the Bayes filter; add --method bayes")
        if name == "fit":
            return FitMethod(self.system, side, self.levels)
        if self.pool or self.levels is not None:
            other = "--method bayes" if name == "bayes" else "--checkpoint"
            raise QdotError(
                f"{'--pool' if self.pool else '--levels'} is for the fit; drop it, or drop {other}"
            )
        if name == "bayes":
            detector = "markovian" if self.detector is None else self.detector
            return BayesMethod(self.system, self.occupied, self.grid, detector)
        if self.checkpoint is None:
            raise QdotError("--method network needs --checkpoint, for example --checkpoint universal")
        from qdot_lightning.estimators.methods.network import NetworkMethod  # torch takes seconds to import
        from qdot_lightning.estimators.methods.universal import UniversalMethod
        from qdot_lightning.training.checkpoint import load_checkpoint

        loaded = load_checkpoint(self.checkpoint, allow=self.allow)
        return (UniversalMethod if loaded.settings.is_universal else NetworkMethod)(loaded, self.system, side)
