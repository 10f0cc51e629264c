"""The model of a record gives it coordinates: first for what the system leaves open, and then for the detector."""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from qdot_lightning.errors import QdotError
from qdot_lightning.fit.model.coordinates import Scale, Scales
from qdot_lightning.fit.model.objective import Objective
from qdot_lightning.fit.model.rate_matrices import ends_of, leaves_lone_states
from qdot_lightning.fit.records.measurements import JumpList, Measurement, Sampled
from qdot_lightning.physics.experiments import unchecked_theta_mhz

_LEAST_EFFICIENCY = 1e-6  # A detector sees at least this share of the jumps that it is meant to see.
_SAME = 1e-7  # Two log-likelihoods that differ by less than this share are the same but for rounding.


class RecordModel:
    """A `RecordModel` turns coordinates into the likelihood of a measurement.

    Attributes:
        names: These are the unknowns, the parameters and the efficiencies that are fitted.
        magnitudes: These are the energy shifts whose sign the record cannot show.
        tried: This has the ends, (2, names), of the coordinates among which a search draws.
    """

    def __init__(self, measurement: Measurement) -> None:
        self.measurement, self.system, laws = measurement, measurement.system, measurement.system.formulas
        self.fixed = {name: self.system.ranges[name][0] for name in self.system.fixed}
        self.names = [name for name in laws.fitted if name not in self.fixed]
        self.magnitudes: list[str] = []
        self._lay_out()
        self.magnitudes = [name for name in self.names if self.system.is_shift(name) and self._is_even(name)]
        self._lay_out()

    def _lay_out(self) -> None:
        scales, units, tried = zip(*map(self._scale, self.names), strict=True)
        own = self.measurement.own_scales
        self.scales, self._units = Scales([*scales, *own]), np.array([*units, *[1.0] * len(own)])
        self.tried = Scales(scales).encode(np.transpose(tried))

    def _scale(self, name: str) -> tuple[Scale, float, tuple[float, float]]:
        """Return a name's scale, the value in its own unit that 1 stands for there, and the range that is searched."""
        system, measurement = self.system, self.measurement
        slow, fast, fastest = measurement.rates_mhz
        if name in (share for _, share in system.efficiencies):
            return Scale(_LEAST_EFFICIENCY, 1), 1.0, (min(10 * slow / fast, 0.1), 1)
        if name in system.unknowns and name in system.prior:
            low, high = system.ranges[name]
            unit = 1.0 if low > 0 else (high - low) / 4
            return Scale(low / unit, high / unit, 0.0 if low > 0 else None), unit, (low / unit, high / unit)
        if not system.formulas.is_rate(name):
            raise QdotError(
                f"the fit of this record needs a range for {name}; give its two ends in the system's prior"
            )
        if name not in system.hamiltonian:
            scale = Scale(0, min(fastest, self._fastest_jump(name)), 1 / measurement.total_us)
            return scale, 1e6, (slow / 3, fast)
        if isinstance(measurement, Sampled):  # A faster oscillation would look like a slower one.
            factor = max(abs(term["factor"]) for term in system.hamiltonian[name]) or 1.0
            fastest = np.pi / measurement.dt_us / factor
        if system.is_shift(name) and name not in self.magnitudes:
            unit = np.sqrt(slow * fast)
            return Scale(-fastest / unit, fastest / unit, None), 1e6 * unit, (-4, 4)
        return Scale(0, fastest, 3 * slow, power=2), 1e6, (slow, fast)

    def _fastest_jump(self, name: str) -> float:
        """Return the rate beyond which most dwells would go unseen, where a second, false maximum lies."""
        listed, terms = self.measurement, self.system.jumps.get(name, ())
        leaves_level = any(
            source != target for source, target in (ends_of(self.system, term) for term in terms)
        )
        if not (isinstance(listed, JumpList) and listed.dead_time_us and leaves_level):
            return np.inf
        per_dead_time = 1 if leaves_lone_states(self.system, name) else 10
        return per_dead_time / listed.dead_time_us / max(term["factor"] for term in terms)

    def _is_even(self, name: str) -> bool:
        """Return whether the likelihood stays the same when this parameter alone changes its sign."""
        shares = np.random.default_rng(0).uniform(0.55, 0.7, len(self.names))
        point = self.tried[0] + np.ptp(self.tried, axis=0) * shares
        rows = np.tile(np.append(point, self.own_starts[0]), (2, 1))
        rows[1, self.names.index(name)] *= -1
        [[one, other]] = self.objective(self.measurement.sizes[0]).log_likelihoods(rows)
        return bool(abs(one - other) < _SAME * (1 + abs(one)))

    @property
    def own_starts(self) -> np.ndarray:
        own = self.measurement.own_starts
        return self.scales.encode(np.pad(own, ((0, 0), (len(self.names), 0))))[:, len(self.names) :]

    def encode(self, values: np.ndarray) -> np.ndarray:
        """Return the coordinates of the `names` for rows of their values, in 1/s or in their declared units."""
        padded = np.pad(values, ((0, 0), (0, len(self._units) - len(self.names))))
        return self.scales.encode(padded / self._units)[:, : len(self.names)]

    def decode(self, rows: np.ndarray) -> np.ndarray:
        # Rounding would leave a value of zero a little above it.
        is_least = np.abs(rows - self.scales.bounds[0]) < 1e-12
        return np.where(is_least, self.scales.low, self.scales.decode(rows)) * self._units

    def own(self, rows: np.ndarray) -> np.ndarray:
        return self.decode(rows)[..., len(self.names) :]

    def given(self, rows: np.ndarray, group: Measurement) -> dict[str, np.ndarray]:
        """Return all that the formulas take, for rows of coordinates and under the conditions of one group."""
        known = self.fixed | {name: own[0] for name, own in group.conditions.items() if not np.ptp(own)}
        fitted = dict(zip(self.names, self.decode(rows).T, strict=False))
        return {name: np.full(len(rows), value) for name, value in known.items()} | fitted

    def theta(self, rows: np.ndarray, group: Measurement) -> np.ndarray:
        """Return θ in 1/µs. What a law makes of it is kept within reach of the likelihood."""
        theta = np.nan_to_num(unchecked_theta_mhz(self.system, self.given(rows, group)))
        n_terms = len(self.system.hamiltonian)
        if self.system.laws:
            fastest = self.measurement.rates_mhz[2]
            quickest = np.pi / group.dt_us if isinstance(group, Sampled) else fastest
            theta[:, :n_terms] = theta[:, :n_terms].clip(-quickest, quickest)
            theta[:, n_terms:] = theta[:, n_terms:].clip(0, fastest)
        return theta

    @cached_property
    def groups(self) -> Sequence[Measurement]:
        return self.measurement.groups()

    def heads(self, size: float) -> list[Measurement]:
        """Return the start of each group, with about `size` samples or events in all."""
        share = min(size / self.measurement.size, 1)
        return [group.head(max(round(share * group.size), 16)) for group in self.groups]

    def objective(self, size: float = np.inf) -> Objective:
        """Return the log-likelihood of about the first `size` samples or events."""
        groups, bounds = self.heads(size), self.scales.bounds
        # The optimiser takes a score for every four blocks, and should take one for each event.
        n_blocks, free = 4 * sum(group.size for group in groups), np.flatnonzero(bounds[0] < bounds[1])
        return Objective(partial(self._log_likelihoods, groups), n_blocks, bounds, free, len(self.names))

    def _log_likelihoods(self, groups: list[Measurement], rows: np.ndarray, segments: int) -> np.ndarray:
        """Share the segments among the groups by their sizes, with at least one for each."""
        share = segments / sum(group.size for group in groups)
        parts = [self._gains(group, rows, max(1, round(share * group.size))) for group in groups]
        return np.sum(parts, axis=0) if segments == 1 else np.concatenate(parts)

    def _gains(self, group: Measurement, rows: np.ndarray, segments: int) -> np.ndarray:
        with np.errstate(all="ignore"):  # Far from the maximum, rounding may leave a record no probability.
            gains = group.gains(self.theta(rows, group), self.own(rows), segments)
        return np.nan_to_num(gains, nan=-1e9, neginf=-1e9)
