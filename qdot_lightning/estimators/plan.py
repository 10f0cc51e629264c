"""`plan` says how long to measure. It takes the Fisher information from the scores of simulated traces."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import yaml

from qdot_lightning import checks
from qdot_lightning.errors import QdotError
from qdot_lightning.fit.records.measurements import CountedClicks, Measurement, TimedClicks, WeakTraces
from qdot_lightning.fit.samples.blocks import DITHER
from qdot_lightning.likelihood.branches import staged_chain
from qdot_lightning.likelihood.observed import Observed
from qdot_lightning.likelihood.recursion import Recursion
from qdot_lightning.likelihood.state_space import StateSpace, state_space
from qdot_lightning.physics.back_action import NoiseUnits, own_share
from qdot_lightning.physics.detector import Detector
from qdot_lightning.physics.experiments import condition_columns, single_values, theta_mhz
from qdot_lightning.physics.presets import DetectorLike, SystemLike, load_detector, load_system, own_step_us
from qdot_lightning.physics.priors import Prior
from qdot_lightning.physics.simulator import Simulator
from qdot_lightning.physics.stages import durations_s, stage_of_samples
from qdot_lightning.physics.systems import System
from qdot_lightning.tables import Shown, Table
from qdot_lightning.units import format_duration, format_quantity, format_si
from qdot_lightning.wording import option

_SAMPLES = 2**21  # So many samples are simulated,
_SEGMENTS = 2**14  # and their scores are taken in so many segments.
# If the fastest rate is below this share of the sampling rate, samples are averaged until it is not.
_FINEST = 1 / 60
_DIFFERENCE = 1e-6  # Each parameter is moved by this share of its size.
_CLICKS_PER_BIN = 0.05  # For timed clicks, so many are simulated in place of each sample.
_MOST_SHOTS = 2**13
_MOST_GROUPS = 64  # More conditions than this are thinned evenly.
# A parameter cannot be determined if the others can stand in for it so well that its variance grows by this factor.
_STOOD_IN_FOR = 2e4
_BATCHES = 8  # The plan's own error is judged by leaving out each of so many parts of the segments,
_ROUGH = 0.08  # and it is worth a warning beyond this share.
_FEW_EVENTS = 0.3  # Beyond this relative error, the likelihood is no longer a parabola.
# These keys of a detector give a noise for each sample, which averaging reduces.
_WHITE_KEYS = ("sensor_noise_na", "amplifier_noise_na")
# These hold only at their own time step.
_PER_SAMPLE_KEYS = ("impulse_response", "correlated_noise_na", "spike_na", "pink_noise_na")


def plan(
    *,
    system: SystemLike = "driven",
    detector: DetectorLike = "markovian",
    at: Mapping[str, Any],
    duration_s: float | None = None,
    precision: float | None = None,
    dt_s: float | None = None,
    conditions: Mapping[str, Any] | None = None,
    shot_s: float | None = None,
) -> dict[str, Any]:
    """Say how well a measurement of some length would give each parameter, or how long one must be.

    The errors are the Cramér-Rao bounds, with the detector's own parameters unknown as they are to the fit.

    Args:
        system: A built-in one's name, a YAML file, its keys or a `System`.
        detector: A preset's name, a YAML file, or keys that change the Markovian detector.
        at: The expected value of each parameter or unknown, written as in a prior: a bare rate is in MHz.
        duration_s: The whole time of the measurement, in seconds. Give this or `precision`.
        precision: The relative error wanted, such as 0.05, for every parameter that can be determined.
        dt_s: The time step in seconds. It is a calibration's own, or else 10 ns, unless given. Clicks are
            counted in bins if it is given, and are otherwise timed.
        conditions: The values of the system's conditions. Equal numbers of traces are taken at each.
        shot_s: The length of a shot, for a system whose traces each begin afresh. With stages, it is one sequence.

    Returns:
        The dict has `duration_s`, `warnings` and `parameters`. Each of those has its `value`, its `error` and its
        `relative_error`, as one standard deviation. The errors are None if no length would determine it. For a
        position along a sweep, whose zero is arbitrary, the error is relative to the sweep's span. The dict prints as
        the command's table.

    Examples:
        >>> import qdot_lightning as qdot
        >>> found = qdot.plan(system="telegraph", at={"gamma_in": 1, "gamma_out": 1}, duration_s=200e-6)
        >>> round(found["parameters"]["gamma_in"]["relative_error"], 2)
        0.1
    """
    if (duration_s is None) == (precision is None):
        raise QdotError(f"give either {option('duration_s', 2e-4)} or {option('precision')}, and not both")
    key, given = ("precision", precision) if duration_s is None else ("duration_s", duration_s)
    wanted = checks.number(option(key), given, above=0)
    if precision is not None and wanted >= 1:
        raise QdotError(
            f"{option('precision')} is a relative error below 1, such as 0.05 for 5%; got {wanted:g}"
        )
    dt_us = (
        own_step_us(detector) or 0.01 if dt_s is None else checks.number(option("dt_s"), dt_s, above=0) * 1e6
    )
    dot = load_system(system)
    is_timed = dot.has_clicks and dt_s is None
    setup = (_Setup if dot.shows_levels else _TimedSetup if is_timed else _RecordSetup)(
        dot,
        single_values(dot, at, "at"),
        _thinned(condition_columns(dot, conditions)),
        load_detector(detector, dt_us),
        dt_us,
        shot_s,
    )
    values, gradients = setup.reported()
    scores, simulated_s = setup.scores()
    errors = _errors(scores, gradients) * math.sqrt(simulated_s)  # These would be left after one second.
    with np.errstate(divide="ignore", invalid="ignore"):
        relative = errors / np.abs(list((values | setup.swept_spans).values()))
    if duration_s is None and not np.isfinite(relative).any():
        raise QdotError(f"no parameter of {dot.name} can be determined at these values, at any length")
    total_s = wanted if precision is None else float(relative[np.isfinite(relative)].max() / wanted) ** 2

    def plain(error: float) -> float | None:
        return float(error / math.sqrt(total_s)) if math.isfinite(error) else None

    parameters = {
        name: {
            "value": value,
            "unit": _unit(dot, name),
            "error": plain(error),
            "relative_error": plain(share),
        }
        for (name, value), error, share in zip(values.items(), errors, relative, strict=True)
    }
    found = _Plan(
        system=dot.name,
        detector=setup.detector.name,
        dt_s=None if is_timed else dt_us / 1e6,
        duration_s=total_s,
        parameters=parameters,
        warnings=_warnings(parameters, scores, gradients),
    )
    found.positions = tuple(setup.swept_spans)
    return found


class _Plan(Shown, dict[str, Any]):
    """A plan is a dict that prints as the table of `qdot plan`. It is stored as a plain one."""

    positions: tuple[str, ...] = ()  # The errors of these parameters are relative to the span of a sweep.

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)

    def _table(self) -> Table:
        steps = f"in steps of {format_si(self['dt_s'], 's')}" if self["dt_s"] else "of timed clicks"
        size, rows = f"{format_duration(self['duration_s'])} {steps}", []
        for name, each in self["parameters"].items():
            unit, error = "Hz" if each["unit"] == "1/s" else each["unit"], "cannot be determined"
            if each["error"] is not None:
                error = f"± {format_quantity(each['error'], unit, 2)}"
            if each["relative_error"] is not None:
                error += f" ({each['relative_error']:.1%}{' of the sweep' * (name in self.positions)})"
            rows.append((name, format_quantity(each["value"], unit, 3), error))
        title = f"{self['system']} behind the detector {self['detector']}: {size}"
        return Table(f"{title}; errors are one standard deviation", rows, self["warnings"])


yaml.SafeDumper.add_representer(_Plan, yaml.SafeDumper.represent_dict)
yaml.Dumper.add_representer(_Plan, yaml.Dumper.represent_dict)


def _unit(system: System, name: str) -> str:
    return "rad/s" if name in system.hamiltonian else system.formulas.units[name]


def _click_rate(system: System, theta_mhz: np.ndarray) -> float:
    """Return the clicks for each µs in the long run, with all terms acting at once."""
    generator = system.counting.generator(theta_mhz)
    shares, rates = system.counting.occupations_and_rates(generator, system.counting.long_run(generator))
    rate = float(shares[0] @ rates[0].sum(axis=1))
    # A dot that comes to rest gives its few clicks on the time scale of its own rates.
    return rate if rate > 1e-9 * np.abs(theta_mhz).max() else float(np.abs(theta_mhz).max())


def _thinned(conditions: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    count = max(map(len, conditions.values()), default=1)
    kept = min(count, _MOST_GROUPS)
    return {
        name: own[((np.arange(kept) + 0.5) * count / kept).astype(int)] for name, own in conditions.items()
    }


@dataclass(frozen=True)
class _Setup:
    """This is the measurement to be planned.

    Its models are numbered: the true one, and then one for each small change of a value, of the start, and of the
    detector.
    """

    system: System
    values: dict[str, float]
    conditions: dict[str, np.ndarray]
    detector: Detector
    dt_us: float
    shot_s: float | None

    @cached_property
    def _free(self) -> list[str]:
        """Return the names to be measured. A rate of zero is a term that is switched off."""
        off = [name for name, value in self.values.items() if not value and name in self.system.parameters]
        if not (free := [name for name in self.values if name not in (*self.system.fixed, *off)]):
            raise QdotError(f"the system {self.system.name} leaves no parameter to be measured")
        return free

    @cached_property
    def _rows(self) -> dict[str, np.ndarray]:
        """Return each value in the true model and with each free one changed, as a column."""
        spans = [np.ptp(own) for own in self.conditions.values() if np.ptp(own)]
        rows = {name: np.full((len(self._free) + 1, 1), value) for name, value in self.values.items()}
        for place, name in enumerate(self._free, start=1):
            rows[name][place] += _DIFFERENCE * (abs(self.values[name]) or min(spans, default=1.0))
        return rows

    @cached_property
    def swept_spans(self) -> dict[str, float]:
        """Map each unknown that is a position along a swept condition to the span of that condition.

        Such an unknown can be shifted together with the condition, and no rate changes.
        """
        given, spans = self.values | self.conditions, {}
        theta = self.system.formulas.theta_per_s
        for name, (swept, values) in product(self._free, self.conditions.items()):
            span = float(np.ptp(values))
            alone = given | {name: self.values[name] + span / 7}
            together = alone | {swept: values + span / 7}
            is_same = [np.allclose(theta(each), theta(given), atol=0) for each in (alone, together)]
            if is_same == [False, True]:
                spans[name] = span
        return spans

    def reported(self) -> tuple[dict[str, float], np.ndarray]:
        """Return the values to be reported, and how much each changes in each model with a changed value."""
        laws = self.system.formulas
        given = self._rows | {name: own[:1] for name, own in self.conditions.items() if not np.ptp(own)}
        names = [*self._free, *(name for name in laws.derived if laws.inputs([name]) <= given.keys())]
        columns = np.array([laws.value(name, given) + np.zeros((len(self._free) + 1, 1)) for name in names])[
            ..., 0
        ]
        return dict(zip(names, columns[:, 0].tolist(), strict=True)), columns[:, 1:] - columns[:, :1]

    @cached_property
    def _theta_mhz(self) -> np.ndarray:
        """Return the system's parameters, (true and changed values, conditions, parameters)."""
        return theta_mhz(self.system, self._rows | self.conditions)

    @cached_property
    def _durations_us(self) -> np.ndarray:
        return (
            durations_s(self.system.stages, self.system.conditions, self.conditions, self._theta_mhz.shape[1])
            * 1e6
        )

    @cached_property
    def _shots_us(self) -> np.ndarray:
        """Return the length of a trace under each of the conditions. It is infinite for a steady one."""
        if self.shot_s is not None:
            return np.full(
                len(self._durations_us), checks.number(option("shot_s"), self.shot_s, above=0) * 1e6
            )
        if not (self.system.stages or self.system.equation.is_steady):
            example = option("shot_s", 1e-5)
            raise QdotError(
                f"each trace of {self.system.name} begins afresh; give its length, as in {example}"
            )
        return self._durations_us.sum(axis=1)

    @cached_property
    def _sampling(self) -> tuple[float, dict[str, Any]]:
        """Return the time step at which the traces are simulated, and the keys of the detector at that step."""
        if left_out := self.detector.left_out():
            raise QdotError(
                f"the likelihood cannot hold this detector, since it leaves out {'; '.join(left_out)}"
            )
        keys = self.detector.to_config()
        fastest = max(
            np.abs(self._theta_mhz).max(),
            1 / self._durations_us.clip(self.dt_us).min(),
            1 / self._shots_us.min(),
        )
        if fastest * self.dt_us > 1:
            raise QdotError(
                f"a rate of {format_si(fastest * 1e6, 'Hz')} is too fast for steps of "
                f"{format_si(self.dt_us / 1e6, 's')}; check {option('dt_s')}, and that a bare rate is in MHz"
            )
        merged = (
            1
            if any(keys.get(key) for key in _PER_SAMPLE_KEYS)
            else max(1, int(_FINEST / fastest / self.dt_us))
        )
        keys |= {key: keys[key] / math.sqrt(merged) for key in _WHITE_KEYS if key in keys}
        # Like the fit, the plan adds a little noise, without which the exact shape of the edges would count.
        least = DITHER * np.abs(np.diff(self.detector.middle().sensor.signals(self.system.n_levels))).min()
        return self.dt_us * merged, keys | {
            "amplifier_noise_na": math.hypot(keys.get("amplifier_noise_na", 0), least)
        }

    def _changed_detectors(self) -> list[dict[str, Any]]:
        keys, changed = self._sampling[1], []
        for key, value in keys.items():
            if isinstance(value, float):
                changed.append(keys | {key: value + _DIFFERENCE * (abs(value) or 1.0)})
            elif key == "levels_na" and value:
                steps = _DIFFERENCE * np.ptp(value) * np.eye(len(value))
                changed += [keys | {key: row} for row in (value + steps).tolist()]
        return changed

    def scores(self) -> tuple[np.ndarray, float]:
        """Return what each changed model gains in each simulated segment, and the simulated time in seconds."""
        (dt_us, keys), count = self._sampling, len(self._shots_us)
        lengths = np.rint(np.minimum(self._shots_us / dt_us, _SAMPLES // count)).astype(int)
        if lengths.min() < 2:
            raise QdotError(
                f"a shot must last two samples or more; check {option('shot_s')} and {option('dt_s')}"
            )
        n_shots, detector = max(1, _SAMPLES // int(lengths.sum())), Detector.from_config(keys)
        simulator = Simulator(self.system, Prior({}), detector, dt_us)
        signals, parts = detector.middle().sensor.signals(self.system.n_levels)[0], []
        for group, length in enumerate(lengths.tolist()):
            numbers = range(group * n_shots, (group + 1) * n_shots)
            truth = {"parameters": self._theta_mhz[0, group], "durations_us": self._durations_us[group]}
            traces = simulator.simulate(numbers, length, **truth).traces
            sets = stage_of_samples(self._durations_us[group] / dt_us, 0, length)
            starts = np.tile(np.arange(length) == 0, n_shots)
            samples = Observed(
                (traces.ravel() - np.float32(signals[0])) / np.float32(np.ptp(signals)),
                starts,
                sets=np.tile(sets, n_shots),
            )
            gains = self._recursion(group, signals).advance(
                samples, max(1, _SEGMENTS * length // int(lengths.sum()))
            )
            parts.append(gains[:, 1:] - gains[:, :1])
        return np.concatenate(parts), n_shots * int(lengths.sum()) * dt_us / 1e6

    def _recursion(self, group: int, signals: np.ndarray) -> Recursion:
        (dt_us, keys), equation, detectors = self._sampling, self.system.equation, self._changed_detectors()
        starts = (
            equation.populations[1:] if self.system.start == "free" else np.empty((0, len(equation.level)))
        )
        n_changed, n_others = len(self._free) + 1, len(starts) + len(detectors)
        theta = self._theta_mhz[[*range(n_changed), *[0] * n_others], group] * dt_us
        dot = staged_chain(equation, theta, self._durations_us[group] / dt_us)
        size = len(equation.level)
        dot.start[n_changed : n_changed + len(starts), :size] += _DIFFERENCE * (starts - dot.start[0, :size])
        forms = [
            state_space(Detector.from_config(each).middle(), dot.branches, dt_us)
            for each in (keys, *detectors)
        ]
        forms = [forms[0]] * (n_changed + len(starts)) + forms[1:]
        stacked: list[Any] = [
            np.concatenate(field) for field in zip(*(form[:6] for form in forms), strict=True)
        ]
        form = StateSpace(*stacked, forms[0].relock).in_units(signals[0], np.ptp(signals))  # type: ignore[call-arg]
        return Recursion(dot, form)


class _RecordSetup(_Setup):
    """This is a measurement of counts, or one under back-action. Its models end in those with a changed detector."""

    is_timed = False

    @cached_property
    def _shots_us(self) -> np.ndarray:
        if self.shot_s is None and not self.system.stages:  # A long record forgets its start.
            return np.full(len(self._durations_us), np.inf)
        return super()._shots_us

    def scores(self) -> tuple[np.ndarray, float]:
        self.detector.require_suits(self.system)
        if left_out := self.detector.left_out(self.system, self.is_timed):
            raise QdotError(
                f"the likelihood cannot hold this detector, since it leaves out {'; '.join(left_out)}"
            )
        parts, total_us, count = [], 0.0, len(self._shots_us)
        for group in range(count):
            measurement, own, simulated_us = self._simulated(group, _SAMPLES // count)
            changed = own + _DIFFERENCE * np.diag(np.abs(own))[own != 0]
            theta = self._theta_mhz[[*range(len(self._free) + 1), *[0] * len(changed)], group]
            rows = np.vstack([np.tile(own, (len(self._free) + 1, 1)), changed])
            gains = measurement.gains(theta, rows, _SEGMENTS // count)
            parts.append(gains[:, 1:] - gains[:, :1])
            total_us += simulated_us
        return np.concatenate(parts), total_us / 1e6

    def _simulated(self, group: int, n_samples: int) -> tuple[Measurement, np.ndarray, float]:
        """Return about so many samples under one of the conditions, the detector's parameters, and the time in µs."""
        system, theta, drawn = self.system, self._theta_mhz[0, group], self.detector.middle()
        dt_us = self.dt_us
        if self.is_timed:  # The bins only set the length of the simulation.
            dt_us = min(_CLICKS_PER_BIN / _click_rate(system, theta), self._shots_us[group] / 2)
        elif (fastest := np.abs(theta[: len(system.hamiltonian)]).max(initial=0)) * dt_us > 1:
            raise QdotError(
                f"{format_si(fastest * 1e6, 'rad/s')} is too fast for steps of {format_si(dt_us / 1e6, 's')}; "
                f"check {option('dt_s')}, and that a bare rate is in MHz"
            )
        length = max(2, round(min(self._shots_us[group] / dt_us, n_samples)))
        dt_us = self._shots_us[group] / length if self.is_timed and length < n_samples else dt_us
        n_shots = min(max(1, n_samples // length), _MOST_SHOTS)
        made = Simulator(system, Prior({}), self.detector, dt_us, seed=group).simulate(
            range(n_shots), length, parameters=theta, durations_us=self._durations_us[group]
        )
        shared: dict[str, Any] = {
            "system": system,
            "conditions": {k: v[[group]] for k, v in self.conditions.items()},
        }
        total_us = n_shots * length * dt_us
        if system.acts_back:
            units, positions = NoiseUnits.of(
                drawn.sensor, system.n_levels, dt_us, later_variance=drawn.white_variance
            )
            share = own_share(self.detector, system.n_levels, dt_us)
            runs = list(units.standard(made.traces)[0])
            own = np.r_[positions[-1] / 2, 1, np.diff(positions)]
            return WeakTraces(**shared, runs=runs, dt_us=dt_us, own_share=share), own, total_us
        counter = self.detector.middle_counter()
        if not self.is_timed:
            return (
                CountedClicks(**shared, runs=list(made.traces), dt_us=dt_us),
                counter.dark_counts_mhz,
                total_us,
            )
        timed = TimedClicks(
            **shared,
            runs=made.clicks_us or [],
            dead_time_us=counter.dead_time_us.item(),
            end_us=length * dt_us,
        )
        return timed, counter.dark_counts_mhz, total_us


class _TimedSetup(_RecordSetup):
    is_timed = True


def _errors(scores: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """Return the standard error of each quantity that has these `gradients` in the first models. It may be infinite."""
    information = scores.T @ scores
    sizes = np.sqrt(np.diag(information))
    # Smaller ones are only rounding.
    sizes = np.maximum(sizes, 1e-4 * sizes[: gradients.shape[1]].max()) + 1e-300
    weights, directions = np.linalg.eigh(information / np.outer(sizes, sizes))
    scaled = np.pad(gradients, ((0, 0), (0, len(sizes) - gradients.shape[1]))) / sizes
    squares = (scaled @ directions) ** 2
    is_flat = weights < 1 / _STOOD_IN_FOR
    errors = np.sqrt(squares[:, ~is_flat] @ (1 / weights[~is_flat]))
    # Chance tilts a flat direction a little, so a quantity must lean well into it to count as open.
    return np.where(squares[:, is_flat].sum(axis=1) > 1e-3 * squares.sum(axis=1), np.inf, errors)


def _warnings(parameters: dict[str, dict[str, Any]], scores: np.ndarray, gradients: np.ndarray) -> list[str]:
    found = []
    if unknown := [name for name, each in parameters.items() if each["error"] is None]:
        found.append(
            f"no length determines {', '.join(unknown)} at these values; fix one of them in the system's prior"
        )
    if loose := [name for name, each in parameters.items() if (each["relative_error"] or 0) > _FEW_EVENTS]:
        found.append(
            f"so short a measurement leaves {', '.join(loose)} wide open, and the real error may be larger still"
        )
    parts = np.array(
        [_errors(np.delete(scores, slice(n, None, _BATCHES), axis=0), gradients) for n in range(_BATCHES)]
    )
    is_known = np.isfinite(parts).all(axis=0) & parts.all(axis=0)
    if (own := np.log(parts[:, is_known]).std(axis=0).max(initial=0) * math.sqrt(_BATCHES - 1)) > _ROUGH:
        found.append(
            f"the rarest jumps were simulated so few times that these errors are themselves only good to {own:.0%}"
        )
    return found
