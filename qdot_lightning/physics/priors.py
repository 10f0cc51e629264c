"""What the parameters may be before a trace is seen, and the classes that a network chooses among."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from qdot_lightning import checks
from qdot_lightning.errors import QdotError

PAPER_GRID = {
    "omega": [4.0, 5.2, 6.4, 7.6, 8.8, 10.0],
    **{rate: [1.0, 2.0, 3.0, 4.0, 5.0, 6.0] for rate in ("gamma_up", "gamma_down", "gamma_in", "gamma_out")},
}


@dataclass(frozen=True)
class Prior:
    """Independent parameters, in 1/µs.

    With `bins` unset, each is uniform on its `values`. Otherwise each is log-uniform from the least of its
    values to the greatest, and the classes are so many bins of equal width in the logarithm.
    """

    values: Mapping[str, Sequence[float]]
    bins: int | None = None

    @classmethod
    def from_config(cls, config: Mapping[str, Any], names: Sequence[str]) -> "Prior":
        continuous = checks.one_of("prior.kind", config.get("kind"), ("grid", "continuous")) == "continuous"
        checks.known_keys("prior", config, ["kind", *names, *(["bins"] if continuous else [])])
        values = {}
        for name in names:
            given = config.get(name)
            listed = given if isinstance(given, list | tuple) else [given]
            values[name] = sorted(checks.number(f"prior.{name}", value, above=0) for value in listed)
            if not listed or len(set(listed)) < len(listed):
                raise QdotError(f"prior.{name} must list distinct values, got {given!r}")
            if continuous and len(listed) < 2:
                raise QdotError(
                    f"prior.{name} must be a range [low, high] for prior=continuous, got {given!r}"
                )
        return cls(values, checks.whole("prior.bins", config.get("bins"), at_least=2) if continuous else None)

    @classmethod
    def papers(
        cls, names: Sequence[str], changes: Mapping[str, Any] | None = None, key: str = "prior"
    ) -> "Prior":
        """The paper's grid, but for `changes`, which errors call `key`. Telegraph rates share the dot's values."""
        checks.known_keys(key, changes or {}, names)
        values = {name: PAPER_GRID[name] for name in names}
        return cls.from_config({"kind": "grid", **values, **(changes or {})}, names)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.values)

    @property
    def is_grid(self) -> bool:
        return self.bins is None

    @cached_property
    def edges(self) -> list[np.ndarray]:
        """The bounds of each parameter's bins (for a grid, of one bin over its whole range)."""
        return [np.geomspace(min(v), max(v), (self.bins or 1) + 1) for v in self.values.values()]

    @cached_property
    def candidates(self) -> list[np.ndarray]:
        """The value that each class stands for, for each parameter."""
        if self.is_grid:
            return [np.array(v, dtype=float) for v in self.values.values()]
        return [np.sqrt(edges[1:] * edges[:-1]) for edges in self.edges]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(values) for values in self.candidates)

    @property
    def joint_candidates(self) -> np.ndarray:
        """Every combination, (prod(shape), parameters), in C order."""
        return np.stack(np.meshgrid(*self.candidates, indexing="ij"), axis=-1).reshape(-1, len(self.shape))

    def sample(self, uniform: np.ndarray) -> np.ndarray:
        """Parameters from uniform deviates of the same shape, (n, parameters)."""
        if self.is_grid:
            columns = [c[(u * len(c)).astype(int)] for c, u in zip(self.candidates, uniform.T, strict=True)]
        else:
            columns = [e[0] * (e[-1] / e[0]) ** u for e, u in zip(self.edges, uniform.T, strict=True)]
        return np.column_stack(columns)

    def classes(self, theta: np.ndarray) -> np.ndarray:
        """The class of each value in `theta`, (n, parameters). A value with no class is an error."""
        columns = []
        for name, values, candidates in zip(self.names, theta.T, self.candidates, strict=True):
            with np.errstate(divide="ignore", invalid="ignore"):
                offsets = np.abs(np.log(values[:, None] / candidates))
            reach = 0 if self.is_grid else np.log(candidates[1] / candidates[0]) / 2
            stray = ~(offsets.min(axis=1) <= reach + 1e-5)
            if stray.any():
                mend = "list it there or use prior=continuous" if self.is_grid else "widen that range"
                raise QdotError(
                    f"a trace has {name}={values[stray][0]:g} MHz, which is not in prior.{name}; {mend}"
                )
            columns.append(offsets.argmin(axis=1))
        return np.column_stack(columns)

    def marginals(self, log_likelihood: np.ndarray) -> list[np.ndarray]:
        """Each parameter's posterior, (n, classes), from the log-likelihood of the joint candidates."""
        joint = np.exp(log_likelihood - log_likelihood.max(axis=1, keepdims=True))
        joint = (joint / joint.sum(axis=1, keepdims=True)).reshape(-1, *self.shape)
        axes = set(range(1, joint.ndim))
        return [joint.sum(axis=tuple(axes - {axis})) for axis in sorted(axes)]
