"""The backward pass finds what the level did in each sample, given the whole trace."""

from typing import NamedTuple

import numpy as np

from qdot_lightning.likelihood.branches import Chain
from qdot_lightning.likelihood.observed import Observed
from qdot_lightning.likelihood.recursion import Recursion
from qdot_lightning.likelihood.state_space import StateSpace
from qdot_lightning.physics.jit import kernel

# The backward pass keeps its vector below this. In a trace that the model cannot make, the past may rule out a state
# that the future requires, and the vector's entry for that state would overflow.
_LARGEST = 1e100


class Filtered(NamedTuple):
    """A `Filtered` holds the forward pass of one candidate, from which the backward pass starts.

    `history` is as `Recursion.advance` describes it, and `starts` and `sets` are as in `Observed`.
    """

    chain: Chain
    log_likelihood: float
    history: np.ndarray
    starts: np.ndarray
    sets: np.ndarray

    @classmethod
    def of(
        cls, samples: Observed | np.ndarray, chain: Chain, form: StateSpace, running: Recursion | None = None
    ) -> "Filtered":
        """Run the forward pass from the start, or from where the same candidate's `running` recursion has got to."""
        samples, width = Observed.of(samples), len(chain.trace) + len(chain.branches.source) + 1
        history = np.empty((len(samples), width), dtype=np.float32)
        gain = (running or Recursion(chain, form)).advance(samples, history=history)[0, 0]
        return cls(chain, float(gain), history, samples.starts, samples.sets)

    @property
    def densities(self) -> np.ndarray:
        """Return the density of each sample on each branch, with the shape (samples, branches)."""
        return self.history[:, len(self.chain.trace) : -1]

    @property
    def innovations(self) -> np.ndarray:
        """Return each sample minus its prediction from the samples before it, supposing that the level stays."""
        return self.history[:, -1]

    def probabilities(self) -> np.ndarray:
        """Return the posterior probability of each branch in each sample, with the shape (samples, branches)."""
        return self._backward(np.empty(0))[0]

    def origins(self) -> np.ndarray:
        """Return the dot's coordinates at the start of each trace, given that whole trace, as (traces, D)."""
        return self._backward(np.empty(0))[1]

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Draw one path from the posterior, and return its branch in each sample."""
        return self._backward(rng.random(len(self.history)))[0].argmax(axis=1)

    def _backward(self, uniform: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        branches, edges, trace, transfers, _ = self.chain
        by_set = transfers[0].reshape(-1, len(branches.source), *transfers.shape[2:])
        branch, row, column = np.nonzero(by_set.any(axis=0))
        places = np.stack(
            [branch, edges[branches.target[branch]] + row, edges[branches.source[branch]] + column]
        )
        out = np.zeros((len(self.history), len(branches.source)), dtype=np.float32)
        origins, entries = np.empty((self.starts.sum(), len(trace))), by_set[:, branch, row, column].copy()
        marks = self.starts, self.sets
        _backward(self.history, *marks, trace, places.astype(np.uint64), entries, uniform, out, origins)
        return out, origins


@kernel
def _backward(
    history: np.ndarray,
    starts: np.ndarray,
    sets: np.ndarray,
    trace: np.ndarray,
    places: np.ndarray,
    entries: np.ndarray,
    uniform: np.ndarray,
    out: np.ndarray,
    origins: np.ndarray,
) -> None:
    """Fill `out`, (samples, branches), with the branches' probabilities, and `origins` with x at each start.

    The kernel goes from the last sample to the first. It keeps a vector `future` such that `future · x` is proportional
    to the likelihood of the later samples:

        probability[b] ∝ density[b] · future · transfers[b] · x,        future ← Σ_b density[b] · future · transfers[b].

    `entries`, (sets, entries), are the non-zero entries of the transfers, and `places`, (3, entries), holds the branch,
    the row and the column of each. If `uniform` has a deviate for each sample, one branch is drawn with it. That branch
    alone then gets a 1 in `out` and enters `future`.
    """
    n_coordinates, n_branches = len(trace), out.shape[1]
    future, weights, terms = trace.copy(), np.empty(n_branches), np.empty(entries.shape[1])
    origin = len(origins)
    for t in range(len(history) - 1, -1, -1):
        for branch in range(n_branches):
            weights[branch] = 0.0
        total, largest, own = 1e-300, 1e-100, np.uint64(sets[t] if t < len(sets) else 0)
        for k in range(len(terms)):
            density = history[t, np.uint64(n_coordinates) + places[0, k]]
            terms[k] = future[places[1, k]] * entries[own, k] * density
            largest = max(largest, abs(terms[k]))
            weight = terms[k] * history[t, places[2, k]]
            weights[places[0, k]] += weight
            total += weight
        chosen = -1
        if len(uniform):
            rest = uniform[t] * total
            for branch in range(n_branches):
                if weights[branch] > 0 and rest >= 0:
                    chosen, rest = branch, rest - weights[branch]
            out[t, chosen], total = 1.0, weights[chosen] + 1e-300
        scale = 1 / total
        future_scale = min(scale, _LARGEST / largest)
        for i in range(n_coordinates):
            future[i] = 0.0
        for k in range(len(terms)):
            if chosen < 0 or np.int64(places[0, k]) == chosen:
                future[places[2, k]] += terms[k] * future_scale
        if chosen < 0:
            for branch in range(n_branches):
                out[t, branch] = weights[branch] * scale
        if t < len(starts) and starts[t]:
            origin -= 1
            for i in range(n_coordinates):
                origins[origin, i], future[i] = future[i] * history[t, i] * (scale / future_scale), trace[i]
