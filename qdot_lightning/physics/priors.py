"""A prior says what the parameters may be before a trace is seen, and which classes a network chooses among."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from qdot_lightning import checks
from qdot_lightning.errors import QdotError
from qdot_lightning.physics.system_keys import RESERVED_NAMES, read_values
from qdot_lightning.physics.systems import System

# A value may miss its class by this share of its size, since labels are stored in float32.
_ROUNDING = 1e-5


@dataclass(frozen=True)
class Prior:
    """A `Prior` is a distribution of independent parameters, in 1/µs. A parameter with a single value is fixed.

    With `bins` unset, each parameter is uniform on its `values`. Otherwise each is log-uniform from the least of its
    values to the greatest, and its classes are so many bins of equal width in the logarithm. A range that reaches zero
    has no logarithm, so it is uniform.

    `constants` names the parameters that the system itself fixes, for which no estimator gets credit.
    """

    values: Mapping[str, Sequence[float]]
    bins: int | None = None
    constants: frozenset[str] = frozenset()

    @classmethod
    def of(cls, system: System, changes: Any = None, key: str = "prior", bins: int | None = None) -> "Prior":
        """Return the system's own prior, with the values in `changes` replaced. Errors refer to `changes` as `key`."""
        system.require_no_laws()
        values = dict(system.prior) | system.checked_values(key, changes)
        if missing := [name for name in system.parameters if name not in values]:
            raise QdotError(
                f"the system {system.name} has no values for {', '.join(missing)}; "
                f"give them in its prior, or as {key}.{missing[0]}"
            )
        values = system.checked_values(key, {name: values[name] for name in system.parameters})
        return cls(values, bins, frozenset(name for name in system.fixed if len(values[name]) == 1))

    @classmethod
    def of_values(cls, given: Mapping[str, Any], key: str = "prior", bins: int | None = None) -> "Prior":
        """Return the prior of parameters that belong to no system, and so may have any sign."""
        for name in given:
            if not (isinstance(name, str) and name.isidentifier()) or name in RESERVED_NAMES:
                reserved = ", ".join(RESERVED_NAMES)
                raise QdotError(
                    f"{key} has {name!r:.80}; a parameter's name is one word, and none of {reserved}"
                )
        values = {name: read_values(f"{key}.{name}", entry) for name, entry in given.items()}
        return cls(values, bins, frozenset(name for name in values if len(values[name]) == 1))

    @classmethod
    def from_config(cls, config: Mapping[str, Any], owner: System | Sequence[str]) -> "Prior":
        """Read a config's `prior`, for a system or for the names of the parameters of a user's simulator."""
        names = owner.parameters if isinstance(owner, System) else owner
        continuous = checks.one_of("prior.kind", config.get("kind"), ("grid", "continuous")) == "continuous"
        checks.known_keys("prior", config, ["kind", *names, *(["bins"] if continuous else [])])
        bins = checks.whole("prior.bins", config.get("bins"), at_least=2) if continuous else None
        if not isinstance(owner, System):
            return cls.of_values({name: config.get(name) for name in names}, bins=bins)
        changes = {name: config[name] for name in names if config.get(name) is not None}
        return cls.of(owner, changes, bins=bins)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.values)

    @property
    def is_grid(self) -> bool:
        return self.bins is None

    def between(self, name: str, shares: np.ndarray) -> np.ndarray:
        """Return the values that lie these shares of the way through a parameter's range, on the prior's own scale."""
        low, high = min(self.values[name]), max(self.values[name])
        return low * (high / low) ** shares if low * high > 0 else low + (high - low) * shares

    @cached_property
    def candidates(self) -> list[np.ndarray]:
        """Return, for each parameter, the value that each of its classes stands for."""
        return [
            self.between(name, (np.arange(self.bins) + 0.5) / self.bins)
            if self.bins and len(values) > 1
            else np.array(values, dtype=float)
            for name, values in self.values.items()
        ]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(values) for values in self.candidates)

    @property
    def joint_candidates(self) -> np.ndarray:
        """Return every combination of candidates, (combinations, parameters), with the last changing fastest."""
        return np.stack(np.meshgrid(*self.candidates, indexing="ij"), axis=-1).reshape(-1, len(self.shape))

    def sample(self, uniform: np.ndarray) -> np.ndarray:
        """Turn uniform deviates, (n, parameters), into draws from the prior with the same shape."""
        if self.is_grid:
            columns = [c[(u * len(c)).astype(int)] for c, u in zip(self.candidates, uniform.T, strict=True)]
        else:
            columns = [self.between(name, u) for name, u in zip(self.names, uniform.T, strict=True)]
        return np.column_stack(columns)

    def classes(self, theta: np.ndarray) -> np.ndarray:
        """Return the class of each value in `theta`, (n, parameters). A value that has no class is an error."""
        columns = []
        for name, values, candidates in zip(self.names, theta.T, self.candidates, strict=True):
            bounds = self.between(name, np.linspace(0, 1, len(candidates) + 1))
            if self.is_grid:
                found = np.abs(values[:, None] - candidates).argmin(axis=1)
                nearest = candidates[found]
            else:
                found, nearest = np.searchsorted(bounds[1:-1], values), values.clip(bounds[0], bounds[-1])
            outside = ~(np.abs(values - nearest) <= _ROUNDING * np.abs(nearest))
            if outside.any():
                remedy = "list it there or use prior=continuous" if self.is_grid else "widen that range"
                raise QdotError(
                    f"a trace has {name}={values[outside][0]:g} MHz, which is not in prior.{name}; {remedy}"
                )
            columns.append(found)
        return np.column_stack(columns)

    def marginals(self, log_likelihood: np.ndarray) -> list[np.ndarray]:
        """Return each parameter's posterior, (n, classes), from the `log_likelihood`, (n, joint candidates)."""
        joint = np.exp(log_likelihood - log_likelihood.max(axis=1, keepdims=True))
        joint = (joint / joint.sum(axis=1, keepdims=True)).reshape(-1, *self.shape)
        axes = set(range(1, joint.ndim))
        return [joint.sum(axis=tuple(axes - {axis})) for axis in sorted(axes)]
