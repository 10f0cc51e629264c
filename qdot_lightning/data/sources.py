"""A source gives labelled traces by split and index, from the simulator or from a Zarr data set."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from qdot_lightning.data.own_code import OwnSimulator
from qdot_lightning.errors import QdotError
from qdot_lightning.likelihood.grid import BayesFilter
from qdot_lightning.likelihood.jump_times import JumpLikelihood
from qdot_lightning.physics.detector import Detector
from qdot_lightning.physics.priors import Prior
from qdot_lightning.physics.randomness import Purpose, Streams
from qdot_lightning.physics.simulator import Simulation, Simulator

if TYPE_CHECKING:
    from qdot_lightning.io.store import Store

# A grid with more combinations of candidates than this gets no logit for each, since the network's last layer and the
# labels would then cost more than all the rest.
MAX_JOINT_CANDIDATES = 4096
# A data set up to this size is read into memory at once, and a larger one trace by trace.
_IN_MEMORY_BYTES = 2**29
# A data set's rows are cut into this many equal parts, of which validation and test get one each.
_PARTS = 10


def has_joint_classes(prior: Prior) -> bool:
    """Return whether the candidates are few enough to give each combination its own probability."""
    return prior.is_grid and np.prod(prior.shape, dtype=float) <= MAX_JOINT_CANDIDATES


def relative_to_best(log_likelihood: np.ndarray) -> np.ndarray:
    """Subtract each row's greatest log-likelihood, so that float32 can hold the result, and convert to it."""
    return (log_likelihood - log_likelihood.max(axis=1, keepdims=True)).astype(np.float32)


# A `Truth` holds what only a simulator knows, as arrays with one row for each trace. Batches carry the arrays under the
# same names.
Truth = dict[str, Any]


@dataclass(frozen=True)
class Labelled:
    """A `Labelled` holds float32 `traces` (n, samples) and their true `parameters` (n, parameters) in MHz."""

    traces: np.ndarray
    parameters: np.ndarray
    truth: Truth = field(default_factory=dict)


class Source(Protocol):
    """A `Source` gives the traces of the splits "train", "validation" and "test"."""

    def size(self, split: str, wanted: int) -> int:
        """Return how many traces the split has, up to `wanted`."""

    def draw(self, split: str, indices: np.ndarray, n_samples: int, with_truth: bool = False) -> Labelled:
        """Return the traces with these indices. The same arguments give the same traces in any process."""


def ceiling(simulator: Simulator, theta: np.ndarray) -> Callable[[Simulation], np.ndarray] | None:
    """Return a function that scores the candidates `theta` on the record before the detector, or None if none can.

    That record is the true times of the jumps or of the clicks, or under back-action the sensor's own current. The
    scores are log-likelihoods, (traces, candidates).
    """
    system, detector, dt_us = simulator.system, simulator.detector, simulator.dt_us
    if system.acts_back:
        # During the warm-up of a response, a dot that is not steady waits in its start, which no filter models.
        waits = detector.response and (system.stages or not system.equation.is_steady)
        if waits or detector.sensor.left_out():
            return None
        bayes = BayesFilter(system, simulator.prior, Detector(detector.name, detector.sensor), dt_us, theta)
        return lambda made: bayes.score(np.asarray(made._sensed), threads=1)
    if system.stages:  # The likelihood of jump times knows only steady rates.
        return None
    likelihood = JumpLikelihood(system.counting if system.has_clicks else system.equation, theta)
    return lambda made: likelihood(made.paths, made.traces.shape[1] * dt_us)


class SimulatedSource:
    """This source simulates fresh traces without end.

    The splits use different counters of the random generator, so they share nothing.
    """

    def __init__(self, simulator: Simulator | OwnSimulator) -> None:
        self.simulator = simulator

    def __getstate__(self) -> dict[str, Any]:
        return {"simulator": self.simulator}

    @cached_property
    def _likelihood(self) -> Callable[[Simulation], np.ndarray] | None:
        # A detector part never sees the parameters, so the posterior from the jump times is a fair label behind any.
        ours = self.simulator.first if isinstance(self.simulator, OwnSimulator) else self.simulator
        if isinstance(ours, Simulator) and has_joint_classes(ours.prior):
            return ceiling(ours, ours.prior.joint_candidates)
        return None

    def size(self, split: str, wanted: int) -> int:
        return wanted

    def draw(self, split: str, indices: np.ndarray, n_samples: int, with_truth: bool = False) -> Labelled:
        made = self.simulator.simulate(indices, n_samples, split=split)
        if not with_truth or self._likelihood is None:
            return Labelled(made.traces, made.parameters)
        truth = {"jump_log_likelihood": relative_to_best(self._likelihood(made))}
        return Labelled(made.traces, made.parameters, truth)


class StoredSource:
    """This source reads a data set, and keeps a tenth of its rows each for validation and test.

    The other rows are for training, and are reshuffled on every pass. The split does not depend on the seed, so a run
    that starts from another's weights is never tested on rows that those weights have seen.
    """

    def __init__(self, store: "Store", prior: Prior, seed: int, from_start: bool = False) -> None:
        """A shorter trace is cut from anywhere in a row, unless it must come `from_start`, as one with stages must."""
        self._from_start = from_start
        names = store.parameter_names or prior.names
        if sorted(names) != sorted(prior.names) or store.parameters.shape[1] != len(names):
            held = ", ".join(store.parameter_names or [f"{store.parameters.shape[1]} unnamed parameters"])
            raise QdotError(f"{store.path} holds {held}, not {', '.join(prior.names)}; set system= to match")
        if store.n_traces < _PARTS:
            raise QdotError(f"{store.path} has {store.n_traces} traces; three splits need at least {_PARTS}")
        self._parameters = store.parameters[:, [names.index(name) for name in prior.names]]
        try:
            prior.classes(self._parameters)
        except QdotError as error:
            raise QdotError(f"{store.path}: {error}") from error
        self._store, self._seed = store, seed
        shuffled, tenth = _permutation(0, "test", 0, store.n_traces), store.n_traces // _PARTS
        self._rows = {
            "test": shuffled[:tenth],
            "validation": shuffled[tenth : 2 * tenth],
            "train": shuffled[2 * tenth :],
        }
        self._pass: tuple[int, np.ndarray] = (-1, shuffled)
        small = 4 * store.n_traces * store.n_samples <= _IN_MEMORY_BYTES
        self._traces = store.read(0, store.n_traces) if small else None

    def size(self, split: str, wanted: int) -> int:
        return min(wanted, len(self._rows[split]))

    def _training_row(self, index: int) -> int:
        """Return the row for a training index. The indices run through the training rows in one pass after another."""
        number, place = divmod(index, len(self._rows["train"]))
        if self._pass[0] != number:
            self._pass = number, _permutation(self._seed, "train", number, len(self._rows["train"]))
        return int(self._rows["train"][self._pass[1][place]])

    def draw(self, split: str, indices: np.ndarray, n_samples: int, with_truth: bool = False) -> Labelled:
        starts = np.zeros(len(indices), dtype=int)
        if split == "train":
            rows = np.array([self._training_row(index) for index in indices])
            uniform = Streams(self._seed, split, indices).uniform(Purpose.CROP, 1)[:, 0]
            starts = (uniform * (self._store.n_samples - n_samples + 1)).astype(int) * (not self._from_start)
        else:
            rows = self._rows[split][indices]
        traces = np.empty((len(rows), n_samples), dtype=np.float32)
        for trace, row, start in zip(traces, rows, starts, strict=True):
            whole = self._store.read(row, row + 1)[0] if self._traces is None else self._traces[row]
            trace[:] = whole[start : start + n_samples]
        return Labelled(traces, self._parameters[rows])


def _permutation(seed: int, split: str, number: int, count: int) -> np.ndarray:
    """Shuffle `range(count)` with our own generator, because NumPy's shuffles may change between its releases."""
    uniform = Streams(seed, split, np.array([number])).uniform(Purpose.SHUFFLE, count)[0]
    return np.argsort(uniform, kind="stable")
