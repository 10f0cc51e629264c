"""Labelled traces by split and index, from the simulator or from a Zarr data set."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from qdot_lightning.errors import QdotError
from qdot_lightning.likelihood.jump_times import JumpLikelihood
from qdot_lightning.physics.priors import Prior
from qdot_lightning.physics.randomness import Purpose, Streams
from qdot_lightning.physics.simulator import Simulator

if TYPE_CHECKING:
    from qdot_lightning.io.store import Store

MAX_JOINT_CANDIDATES = 4096  # beyond which the last layer and the labels cost more than the rest
_IN_MEMORY_BYTES = 2**29
_SHARES = 10  # of a data set's rows, of which validation and test get one each


def has_joint_classes(prior: Prior) -> bool:
    """Whether the candidates are few enough to give each combination its own probability."""
    return prior.is_grid and np.prod(prior.shape, dtype=float) <= MAX_JOINT_CANDIDATES


def relative(log_likelihood: np.ndarray) -> np.ndarray:
    """Less the best of each row, which float32 can then hold."""
    return (log_likelihood - log_likelihood.max(axis=1, keepdims=True)).astype(np.float32)


# What only a simulator knows, as arrays with one row a trace. Batches carry them under the same names.
Truth = dict[str, Any]


@dataclass(frozen=True)
class Labelled:
    traces: np.ndarray  # (n, samples), float32
    parameters: np.ndarray  # (n, p), MHz
    truth: Truth = field(default_factory=dict)


class Source(Protocol):
    def size(self, split: str, wanted: int) -> int:
        """How many traces the split has, up to `wanted`."""

    def draw(self, split: str, indices: np.ndarray, n_samples: int, with_truth: bool = False) -> Labelled:
        """The same traces for the same arguments, in any process."""


class SimulatedSource:
    """Fresh traces without end. The splits differ in the generator's counter, so they share nothing."""

    def __init__(self, simulator: Simulator) -> None:
        self.simulator = simulator
        joint = has_joint_classes(simulator.prior)
        self._likelihood = (
            JumpLikelihood(simulator.system.equation, simulator.prior.joint_candidates) if joint else None
        )

    def size(self, split: str, wanted: int) -> int:
        return wanted

    def draw(self, split: str, indices: np.ndarray, n_samples: int, with_truth: bool = False) -> Labelled:
        made = self.simulator.simulate(indices, n_samples, split=split)
        if not with_truth or self._likelihood is None:
            return Labelled(made.traces, made.parameters)
        heights = self._likelihood(made.paths, n_samples * made.dt_us)
        return Labelled(made.traces, made.parameters, {"jump_log_likelihood": relative(heights)})


class StoredSource:
    """A data set's rows: a tenth each for validation and test, and the rest reshuffled on every pass.

    The split does not depend on the seed, so a run that starts from another's weights meets no leak.
    """

    def __init__(self, store: "Store", prior: Prior, seed: int) -> None:
        names = store.parameter_names or prior.names
        if sorted(names) != sorted(prior.names) or store.parameters.shape[1] != len(names):
            held = ", ".join(store.parameter_names or [f"{store.parameters.shape[1]} unnamed parameters"])
            raise QdotError(f"{store.path} holds {held}, not {', '.join(prior.names)}; set system= to match")
        if store.n_traces < _SHARES:
            raise QdotError(f"{store.path} has {store.n_traces} traces; three splits need at least {_SHARES}")
        self._parameters = store.parameters[:, [names.index(name) for name in prior.names]]
        try:
            prior.classes(self._parameters)
        except QdotError as error:
            raise QdotError(f"{store.path}: {error}") from error
        self._store, self._seed = store, seed
        order, tenth = _permutation(0, "test", 0, store.n_traces), store.n_traces // _SHARES
        self._rows = {
            "test": order[:tenth],
            "validation": order[tenth : 2 * tenth],
            "train": order[2 * tenth :],
        }
        self._pass: tuple[int, np.ndarray] = (-1, order)
        small = 4 * store.n_traces * store.n_samples <= _IN_MEMORY_BYTES
        self._traces = store.read(0, store.n_traces) if small else None

    def size(self, split: str, wanted: int) -> int:
        return min(wanted, len(self._rows[split]))

    def _training_row(self, index: int) -> int:
        number, place = divmod(index, len(self._rows["train"]))
        if self._pass[0] != number:
            self._pass = number, _permutation(self._seed, "train", number, len(self._rows["train"]))
        return int(self._rows["train"][self._pass[1][place]])

    def draw(self, split: str, indices: np.ndarray, n_samples: int, with_truth: bool = False) -> Labelled:
        starts = np.zeros(len(indices), dtype=int)
        if split == "train":
            rows = np.array([self._training_row(index) for index in indices])
            uniform = Streams(self._seed, split, indices).uniform(Purpose.CROP, 1)[:, 0]
            starts = (uniform * (self._store.n_samples - n_samples + 1)).astype(int)
        else:
            rows = self._rows[split][indices]
        traces = np.empty((len(rows), n_samples), dtype=np.float32)
        for trace, row, start in zip(traces, rows, starts, strict=True):
            whole = self._store.read(row, row + 1)[0] if self._traces is None else self._traces[row]
            trace[:] = whole[start : start + n_samples]
        return Labelled(traces, self._parameters[rows])


def _permutation(seed: int, split: str, number: int, count: int) -> np.ndarray:
    """From our own generator, because NumPy's shuffles may change between its releases."""
    return np.argsort(
        Streams(seed, split, np.array([number])).uniform(Purpose.SHUFFLE, count)[0], kind="stable"
    )
