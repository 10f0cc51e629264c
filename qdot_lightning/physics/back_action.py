"""A sensor acts back on a dot whose Hamiltonian couples two levels. This module draws the record that results.

In units of the sensor's noise, level i gives samples z about a position μ_i, with the density p_i(z). Such a sample
multiplies ρ_ij by √(p_i p_j), which on average dephases the two levels by (μ_i − μ_j)²/8. A sample is cut into
substeps, each a measurement between two halves of free evolution. That keeps ρ positive, and tends to the stochastic
master equation as the substeps shrink.
"""

import math
from typing import NamedTuple

import numpy as np

from qdot_lightning.errors import QdotError
from qdot_lightning.physics.detector import Detector
from qdot_lightning.physics.detector.sensor import Sensor
from qdot_lightning.physics.jit import inlined, kernel
from qdot_lightning.physics.master_equation import MasterEquation, exponential
from qdot_lightning.physics.randomness import Streams
from qdot_lightning.physics.stages import stage_entries, stage_of_samples
from qdot_lightning.physics.systems import System

# A substep dephases by no more than this, and turns the state by no more. Rates then err by 0.5% at most.
_SUBSTEP = 0.25
# Levels that lie further apart than so many σ of the sensor's noise are refused.
WIDEST_STEP = 16.0
_MOST_TURN = 32.0  # More radians than this in a sample are refused, since the unit is then surely wrong.
_LEAST_VARIANCE = 0.01  # Far below its signals, shot noise is taken to keep this share of its variance.


class NoiseUnits(NamedTuple):
    """`NoiseUnits` convert a current to the variable z in which every level has white noise of unit variance.

    The current is origin + sigma·z + slope·(z² − 1)/4, whose variance grows by `slope` for each unit of current, as
    that of shot noise does.
    """

    origin: float
    sigma: float
    slope: float = 0.0

    @classmethod
    def of(
        cls, sensor: Sensor, n_levels: int, dt_us: float, row: int = 0, later_variance: float = 0.0
    ) -> tuple["NoiseUnits", np.ndarray]:
        """Return the units for one `row` of a drawn sensor, and the position of each level in them."""
        variances = sensor.variances(n_levels, dt_us)
        signals = np.broadcast_to(sensor.signals(n_levels), variances.shape)[row]
        sigmas = np.sqrt(variances[row] + later_variance)
        if not np.ptp(signals) <= WIDEST_STEP * sigmas.min():
            raise QdotError(
                f"a sensor that acts back needs noise of its own, of at least 1/{WIDEST_STEP:g} of its step; raise "
                "detector.sensor_noise_na, or shorten the time step, or describe the tunnelling under jumps"
            )
        positions = 2 * (signals - signals[0]) / (sigmas + sigmas[0])
        return cls(float(signals[0]), float(sigmas[0]), sensor.shot_variance_per_na(dt_us)), positions

    def current(self, z: np.ndarray) -> np.ndarray:
        return self.origin + self.sigma * z + self.slope * (z * z - 1) / 4

    def standard(self, current: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return z for each sample, and the derivative of the current with respect to it."""
        excess = np.asarray(current, dtype=float) - self.origin + self.slope / 4
        sigmas = np.sqrt(np.maximum(self.sigma**2 + self.slope * excess, _LEAST_VARIANCE * self.sigma**2))
        return 2 * excess / (self.sigma + sigmas), sigmas


def own_share(detector: Detector, n_levels: int, dt_us: float) -> float:
    """Return the share of the variance of the detector's white noise that is its sensor's, and so acts back."""
    sensor = detector.middle().sensor
    with_all = NoiseUnits.of(sensor, n_levels, dt_us, later_variance=detector.white_variance)[1]
    return float(np.ptp(with_all) / np.ptp(NoiseUnits.of(sensor, n_levels, dt_us)[1])) ** 2


def dephasing(equation: MasterEquation, positions: np.ndarray) -> np.ndarray:
    """Return the rate in each sample at which a sensor with levels at these `positions` damps each coordinate."""
    return np.diff(positions[equation.level_pairs])[:, 0] ** 2 / 8


def substeps(system: System, theta: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Return into how many substeps a sample is cut, for each row of `theta`, which is in inverse samples."""
    factors = [max(abs(term["factor"]) for term in terms) for terms in system.hamiltonian.values()]
    turns = np.linalg.norm(np.atleast_2d(theta)[:, : len(factors)] * factors, axis=1)
    if (turn := turns.max()) > _MOST_TURN:
        raise QdotError(
            f"the Hamiltonian turns the state by {turn:.3g} rad in a sample; its terms are in rad/µs"
        )
    return np.ceil(np.maximum(turns, np.ptp(positions) ** 2 / 8) / _SUBSTEP).astype(int).clip(1)


def measured_start(
    equation: MasterEquation, generators: np.ndarray, durations: np.ndarray, positions: np.ndarray
) -> np.ndarray:
    """Return x at the beginning of a trace, (n, D). A steady state is that under the sensor's dephasing."""
    damped = generators - np.diag(dephasing(equation, positions))
    return stage_entries(equation, damped, np.broadcast_to(durations, generators.shape[:2]))[:, 0]


def sensed_currents(
    system: System,
    theta_mhz: np.ndarray,
    durations_us: np.ndarray,
    sensor: Sensor,
    streams: Streams,
    dt_us: float,
    n_samples: int,
    waiting: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the drawn `sensor`'s current for each row of θ, and the mean level given the record up to each sample.

    Both have the shape (n, samples). For the first `waiting` samples, the dot stays in its start.
    """
    equation = system.equation
    currents, levels = np.empty((2, len(theta_mhz), n_samples), dtype=np.float32)
    generators, durations = equation.stage_generators(theta_mhz * dt_us), durations_us / dt_us
    # A further stage, in which nothing happens, serves the samples that wait.
    padded = np.pad(generators, ((0, 0), (0, 1), (0, 0), (0, 0)))
    stages, z = np.full(n_samples, generators.shape[1], dtype=np.uint32), np.empty(n_samples)
    stages[waiting:] = 0
    n_rows = len(theta_mhz)
    # Traces whose sensors were drawn alike get their propagators in one call.
    drawn = sensor.signals(system.n_levels), sensor.sensor_noise_na
    is_shared = not any(np.ptp(each, axis=0).any() for each in drawn)
    for rows in np.arange(n_rows).reshape(1 if is_shared else n_rows, -1):
        units, positions = NoiseUnits.of(sensor, system.n_levels, dt_us, rows[0])
        counts = substeps(system, theta_mhz[rows] * dt_us, positions)
        halves = exponential(padded[rows] / (2 * counts[:, None, None, None]))
        starts = measured_start(equation, generators[rows], durations[rows], positions)
        for row, count, own, start in zip(rows, counts.tolist(), halves, starts, strict=True):
            if system.stages:
                stages[waiting:] = stage_of_samples(durations[row], 0, n_samples - waiting)
            dot = (own, stages, start.copy(), equation.trace, equation.level_pairs, (0,) * len(start))
            _draw(*dot, positions / math.sqrt(count), count, streams.generator(row, "sensor"), z, levels[row])
            currents[row] = units.current(z)
    return currents, levels


@inlined
def _apply(matrices: np.ndarray, which: int, state: np.ndarray, out: np.ndarray, size: int) -> None:
    for i in range(size):
        total = 0.0
        for j in range(size):
            total += matrices[which, i, j] * state[j]
        out[i] = total


@kernel
def _draw(
    halves: np.ndarray,
    stages: np.ndarray,
    state: np.ndarray,
    trace: np.ndarray,
    pairs: np.ndarray,
    coordinates: tuple[int, ...],
    positions: np.ndarray,
    count: int,
    rng: np.random.Generator,
    samples: np.ndarray,
    levels: np.ndarray,
) -> None:
    """Fill `samples` with z and `levels` with the conditioned mean level, in `count` substeps for each sample.

    `halves` has each stage's propagator over half a substep, and `positions` is in units of a substep's noise. The
    length of the tuple `coordinates` makes their number a constant for the compiler.
    """
    size = len(coordinates)
    middle, roots = np.empty(size), np.ones(len(positions))
    for t in range(len(samples)):
        total = 0.0
        for _ in range(count):
            _apply(halves, stages[t], state, middle, size)
            # The record is a mixture of the levels' Gaussians, each with the weight of its population.
            rest, level = rng.random(), 0
            for i in range(size):
                level = pairs[i, 0] if rest >= 0 and trace[i] > 0 else level
                rest -= trace[i] * middle[i]
            z = positions[level] + rng.standard_normal()
            for k in range(1, len(positions)):  # Level 0 lies at 0, and the others are weighed against it.
                roots[k] = math.exp(positions[k] * (2 * z - positions[k]) / 4)
            norm = 0.0
            for i in range(size):
                middle[i] *= roots[pairs[i, 0]] * roots[pairs[i, 1]]
                norm += trace[i] * middle[i]
            for i in range(size):
                middle[i] *= 1 / norm
            _apply(halves, stages[t], middle, state, size)
            total += z
        samples[t], mean = total / math.sqrt(count), 0.0
        for i in range(size):
            mean += trace[i] * pairs[i, 0] * state[i]
        levels[t] = mean
