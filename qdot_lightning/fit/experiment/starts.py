"""Unknowns need no prior. Many guesses are drawn from their units, and are fitted to the survey's counts of jumps.

That takes no pass over the samples. The likelihood itself then judges the results.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qdot_lightning.fit.experiment.design import Design, bins_of
from qdot_lightning.fit.experiment.model import FASTEST, Unknowns, bounded
from qdot_lightning.fit.experiment.survey import Survey
from qdot_lightning.fit.model.coordinates import Scale
from qdot_lightning.fit.model.rate_matrices import has_hidden_states
from qdot_lightning.physics.stages import stage_entries
from qdot_lightning.physics.systems import System
from qdot_lightning.physics.unit_algebra import PER_SECOND, Unit

_MOST_SETS = 48  # Neighbouring groups are merged until there are at most so many sets.
_DRAWS = 400  # So many guesses are drawn,
_KEPT, _ROUNDS = 16, 20  # and so many of the best are improved, by at most so many steps.
_FIRST_KEPT, _FIRST_ROUNDS = 64, 5  # With laws, so many of them get so many steps before that.
_FLAT = 0.1  # A law is flat if it varies by less than this share across the sweep.
_SUREST = 100.0  # No count weighs more than one of so many jumps, since the survey is only good to 10%.
_DAMPINGS = np.array([0.1, 1.0, 30.0])  # Each step tries its damping times each of these.
_NEAR, _FAR = 1.5, 6.0  # Half the guesses lie within the first, and all within the second, number of decades.
_RANGE = 1e9  # A fit may take an unknown so many times its natural size from the guess.


@dataclass(frozen=True, eq=False)
class Guesser:
    """A `Guesser` compares rows of values, one for each of the system's `fitted` names, with the survey's counts."""

    system: System
    design: Design
    survey: Survey

    @cached_property
    def guesses(self) -> np.ndarray:
        """Return the improved guesses, (guesses, names), with the best first."""
        drawn = self._drawn(np.random.default_rng(0))
        # A law that is flat across the sweep may fit fairly well, but no slope leads from there to a better one.
        theta = self._theta_per_s(drawn)
        with np.errstate(invalid="ignore"):  # A wild guess may give infinite rates.
            is_flat = ~(np.ptp(theta, axis=1) > _FLAT * np.abs(theta).max(axis=1)).any(axis=1)
        values = drawn[np.lexsort((self._costs(drawn), is_flat))]
        if self.system.laws:
            values = self._improved(values[:_FIRST_KEPT], _FIRST_ROUNDS)
        return self._improved(values[:_KEPT], _ROUNDS)

    def _improved(self, values: np.ndarray, rounds: int) -> np.ndarray:
        """Improve all guesses at once by the Levenberg-Marquardt method, and return them with the best first."""
        damping, costs, each = np.full(len(values), 0.1), self._costs(values), np.arange(len(values))
        for _ in range(rounds):
            residuals, slopes = self._slopes(values)
            normal = slopes @ slopes.mT
            # No step goes further than this, even if the counts ignore it. A positive unknown moves in its logarithm.
            doubled = 2 * np.maximum(np.abs(values), self._sizes)
            reach = np.where(self._is_like_a_condition, self._sizes, doubled)
            reach = np.where(self._is_positive, 3.0, reach)
            stiffness = np.diagonal(normal, axis1=1, axis2=2) + 10 / reach**2
            tried = damping * _DAMPINGS[:, None]
            damped = normal + (tried[..., None] * stiffness)[..., None] * np.eye(values.shape[1])
            steps = np.clip(-np.linalg.solve(damped, slopes @ residuals[..., None])[..., 0], -reach, reach)
            trials = np.where(self._is_positive, values * np.exp(steps * self._is_positive), values + steps)
            trial_costs = self._costs(trials.reshape(-1, values.shape[1])).reshape(tried.shape)
            best = trial_costs.argmin(axis=0)
            gains = costs - trial_costs[best, each]
            values = np.where(gains[:, None] > 0, trials[best, each], values)
            costs = np.minimum(costs, trial_costs[best, each])
            damping = np.clip(np.where(gains > 0, tried[best, each], damping * 100), 1e-6, 1e6)
            if np.median(gains) < 0.1 and gains[costs.argmin()] < 0.1:
                break
        return values[np.argsort(costs)]

    @cached_property
    def _is_like_a_condition(self) -> np.ndarray:
        """Return for each name whether it has the unit of a law's condition, as the centre of an edge does."""
        units = self.system.formulas.units
        swept = [
            Unit.of(units[name])
            for name in self.system.formulas.conditions
            if np.ptp(self.design.conditions[name])
        ]
        return np.array([any(map(Unit.of(units[name]).equals, swept)) for name in self.names])

    def unknowns_at(self, values: np.ndarray) -> Unknowns:
        """Choose coordinates around one guess, such that a step of 1 changes the rates by a factor of about e."""
        slopes = self._slopes(values[None])[1][0]
        slopes /= np.where(self._is_positive, values, 1.0)[:, None]
        errors = 1 / (np.linalg.norm(slopes, axis=1) + 1e-300)
        by_a_factor = errors * np.sqrt(self._weights.sum())
        units, scales = np.ones(len(values)), []
        for place, name in enumerate(self.names):
            value, size, is_rate = values[place], self._sizes[place], self.system.formulas.is_rate(name)
            if name in self._fixed:
                scales.append(Scale(value, value, None))
            elif not self._is_positive[place]:
                units[place] = min(by_a_factor[place], max(abs(value), size))
                scales.append(Scale(value / units[place] - _RANGE, value / units[place] + _RANGE, None))
            else:
                # Below this shift the data cannot tell the unknown from zero, and its coordinate becomes linear.
                shift = min(errors[place], 1 / self.design.total_s if is_rate else size / 1000)
                is_parameter = name in self.system.parameters
                high = FASTEST / self.design.step_s if is_parameter else max(value, shift) * _RANGE
                scales.append(Scale(min(value, shift) / 1e6, high, shift))
        return Unknowns(self.names, units, tuple(scales))

    @property
    def names(self) -> tuple[str, ...]:
        return self.system.formulas.fitted

    @cached_property
    def _fixed(self) -> dict[str, float]:
        return {name: low for name, (low, high) in self.system.ranges.items() if low == high}

    @cached_property
    def _merged(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the middle one of each run of merged groups, and their jumps and their seconds at each level."""
        runs = bins_of(np.arange(self.design.n_groups), max(_MOST_SETS // self.design.n_stages, 2))
        firsts = np.flatnonzero(np.diff(runs, prepend=-1))
        jumps, samples = (np.add.reduceat(each, firsts) for each in (self.survey.jumps, self.survey.samples))
        return firsts + np.bincount(runs) // 2, jumps, samples * self.design.step_s

    @cached_property
    def _weights(self) -> np.ndarray:
        jumps = self._merged[1][..., self.system.equation.joins].ravel() + 0.5
        return jumps / (1 + jumps / _SUREST)

    def _theta_per_s(self, values: np.ndarray) -> np.ndarray:
        groups = self._merged[0]
        zeros = np.zeros((len(values), len(groups)))
        given = {
            name: zeros + self._fixed.get(name, values[:, [place]]) for place, name in enumerate(self.names)
        }
        given |= {name: column[groups] for name, column in self.design.conditions.items()}
        return self.system.formulas.theta_per_s(given)

    def _residuals(self, values: np.ndarray) -> np.ndarray:
        """Return how far the logarithm of each count lies from its expectation, in standard deviations."""
        (groups, jumps, seconds), equation, step_s = self._merged, self.system.equation, self.design.step_s
        theta = bounded(self.system, self._theta_per_s(values) * step_s)
        generators = equation.stage_generators(theta.reshape(-1, theta.shape[2]))
        flat = generators.reshape(-1, *generators.shape[2:])
        if not has_hidden_states(self.system):
            rates = flat.mT
        else:  # The rates between the levels then depend on the states in which the dot spends the stage.
            durations = np.minimum(self.design.durations_s[groups] / step_s, self.design.stage_samples.max())
            durations = np.tile(durations, (len(values), 1))
            entries = stage_entries(equation, generators, durations).reshape(len(flat), -1)
            mean = equation.mean_over(flat * durations.reshape(-1, 1, 1), entries, 1.0)
            rates = equation.occupations_and_rates(flat, mean + 1e-12 * equation.trace)[1]
        # The survey's blocks show at most about one jump each.
        rates = np.maximum(rates.reshape(len(values), *jumps.shape), 0)
        rates /= 1 + rates * self.survey.scales[:, None, None] / 4
        misfits = np.log((rates * seconds[..., None] / step_s + 0.5) / (jumps + 0.5))[..., equation.joins]
        return np.nan_to_num(misfits.reshape(len(values), -1), nan=30.0) * np.sqrt(self._weights)

    def _costs(self, values: np.ndarray) -> np.ndarray:
        return np.sum(self._residuals(values) ** 2, axis=1)

    def _slopes(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the residuals, and their slopes in each value or in its logarithm, (guesses, names, counts)."""
        count = values.shape[1]
        changes = 1e-6 * np.where(self._is_positive, values, np.maximum(np.abs(values), self._sizes / 1000))
        rows = values[:, None] + changes[:, None] * np.eye(count + 1, count, -1)
        residuals = self._residuals(rows.reshape(-1, count)).reshape(len(values), count + 1, -1)
        differences = residuals[:, 1:] - residuals[:, :1]
        return residuals[:, 0], differences / np.where(self._is_positive, 1e-6, changes)[..., None]

    @cached_property
    def _known_sizes(self) -> list[tuple[Unit, float]]:
        """List the units of which the experiment shows a size: that of the rates, and those of the conditions."""
        _, jumps, seconds = self._merged
        known = [(PER_SECOND, (jumps.sum() + 1) / (seconds.sum() + self.design.step_s))]
        for name in self.system.formulas.conditions:
            column = self.design.conditions[name]
            known.append((Unit.of(self.system.conditions[name]), np.ptp(column) or abs(column[0]) or 1.0))
        return known

    @cached_property
    def _sizes(self) -> np.ndarray:
        """Return a natural size for each name: the product of powers of the known sizes that has its unit."""
        units = [Unit.of(self.system.formulas.units[name]) for name in self.names]
        known, sizes = zip(*self._known_sizes, strict=True)
        bases = sorted({base for unit in (*units, *known) for base, _ in unit.powers})

        def powers(listed: list[Unit] | tuple[Unit, ...]) -> np.ndarray:
            return np.array([[dict(unit.powers).get(base, 0.0) for unit in listed] for base in bases])

        exponents = np.linalg.lstsq(powers(known), powers(units))[0]
        logarithms = np.log([size * unit.scale for unit, size in zip(known, sizes, strict=True)]) @ exponents
        return np.exp(logarithms) / [unit.scale for unit in units]

    def _drawn_by_units(self, rng: np.random.Generator, is_positive: np.ndarray) -> np.ndarray:
        """Draw values around the natural sizes. The system's own parameters get rates that the traces could show."""
        shape = (_DRAWS, len(self.names))
        decades = rng.uniform(-1, 1, shape) * rng.choice([_NEAR, _FAR], (_DRAWS, 1))
        values = self._sizes * 10**decades * np.where(is_positive, 1, rng.choice([-1, 1], shape))
        longest, shortest = self.design.stage_samples.clip(max=1e12).max(), self.survey.scales.min()
        slowest, fastest = np.log([0.1 / longest, 0.5 / shortest])
        for place, name in enumerate(self.names):
            unit = Unit.of(self.system.formulas.units[name])
            if name in self.system.parameters:
                per_sample = np.exp(rng.uniform(slowest, fastest, _DRAWS))
                values[:, place] = np.sign(values[:, place]) * per_sample / self.design.step_s
            for condition in self.system.formulas.conditions:
                # An unknown with the unit of a condition may mark a place along it.
                if unit.equals(Unit.of(self.system.conditions[condition])) and not is_positive[place]:
                    among = rng.choice(self.design.conditions[condition], _DRAWS)
                    values[:, place] = np.where(rng.random(_DRAWS) < 0.5, among, values[:, place])
        return values

    def _drawn(self, rng: np.random.Generator) -> np.ndarray:
        """Draw the guesses. Half of them lie within any ranges that the prior gives."""
        values = self._drawn_by_units(rng, self._is_positive)
        for name, (low, high) in self.system.ranges.items():
            place, some = self.names.index(name), slice(None, None, 1 if low == high else 2)
            spacing = np.geomspace if low > 0 else np.linspace
            count = len(values[some])
            values[some, place] = low if low == high else rng.choice(spacing(low, high)[1:], count)
        return values

    @cached_property
    def _is_positive(self) -> np.ndarray:
        """Return for each name whether only positive values make sense.

        That is so if its opposite leaves all the rates as they are, or if it mostly makes one of them negative.
        """
        values = self._drawn_by_units(np.random.default_rng(1), np.ones(len(self.names), dtype=bool))
        theta, found = self._theta_per_s(values), []

        def are_valid(theta: np.ndarray) -> np.ndarray:
            rates = theta[..., len(self.system.hamiltonian) :]
            # A rate that underflows keeps its sign.
            return ~(np.signbit(rates) | np.isnan(rates)).any(axis=(1, 2))

        is_valid = are_valid(theta)
        for place, name in enumerate(self.names):
            opposite = self._theta_per_s(values * np.where(np.arange(len(self.names)) == place, -1, 1))
            stays_valid = are_valid(opposite[is_valid])
            may_be_negative = name in self._fixed or self.system.ranges.get(name, [0])[0] < 0
            is_even = np.array_equal(opposite, theta, equal_nan=True)
            needs_its_sign = stays_valid.sum() < 0.05 * is_valid.sum()
            is_positive = name in self.system.parameters or is_even or needs_its_sign
            found.append(is_positive and not may_be_negative)
        return np.array(found)
