"""A calibration describes the detector as one trace shows it, as numbers to read and as a config to simulate."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from qdot_lightning import checks
from qdot_lightning.errors import QdotError
from qdot_lightning.fit.calibration.noise import measure_noise
from qdot_lightning.fit.model.compare import compare
from qdot_lightning.fit.model.detector_parts import MEMORY_PARTS
from qdot_lightning.fit.model.maximum import SHORTEST_DELAY
from qdot_lightning.fit.model.model import Model
from qdot_lightning.fit.model.needed_parts import NOISE_FITS, leftover_correlation, with_parts_started
from qdot_lightning.fit.model.trial import Solution, trial_fit
from qdot_lightning.fit.pipeline import fit_trace
from qdot_lightning.fit.samples.blocks import Signal
from qdot_lightning.physics.detector import Detector
from qdot_lightning.physics.detector.noises import Digitiser, Noise
from qdot_lightning.physics.detector.responses import OnePole
from qdot_lightning.physics.detector.sensor import Sensor
from qdot_lightning.physics.presets import SystemLike
from qdot_lightning.physics.systems import System
from qdot_lightning.results import Estimate, Parameter

# A config for training randomises these keys, each by this power of the spread. The less certain ones get its square.
_SPREAD_POWERS = {"amplifier_noise_na": 1, "correlated_noise_na": 1, "hum_na": 1} | dict.fromkeys(
    ("time_constant_us", "pink_noise_na", "drift_na", "drift_time_us", "spike_na", "spike_probability"), 2
)
_FADED = 0.05  # A smaller correlation is lost in its own error, and ends the sum for the correlation time.
_COARSE = 0.25  # A digitiser whose step is below this share of the noise adds under 1% to the variance.


@dataclass(frozen=True)
class Calibration:
    """A calibration holds the levels, noise, bandwidth, drift and spikes, in the unit of the samples.

    `parameters` are all those of the fitted system.
    """

    estimate: Estimate
    solution: Solution
    parameters: dict[str, Parameter]

    @property
    def system(self) -> System:
        """Return the system that was found, or the one that was given as its author wrote it."""
        return self.estimate.assumed[0] or self.solution.model.system

    def summary(self) -> dict[str, Any]:
        """Return what was measured, at the trace's own time step. What is too small to measure is None or 0."""
        dt_s, signals, solution = self.estimate.dt_s, self._signals, self.solution
        noises, correlation = measure_noise(solution, 1, dt_s * 1e6)
        keys, rms = self._detector(1, noises).to_config(), noises[0].strength
        lasting = correlation[1 : np.argmax(np.append(correlation, 0) < _FADED)]
        seconds = {key: keys[key] / 1e6 for key in keys if key.endswith("_us")}
        response_s = seconds.get("time_constant_us")
        return {
            "empty_level": signals[0],
            "occupied_level": signals[1],
            **({"levels": signals} if len(signals) > 2 else {}),
            "noise_rms": rms,
            "step_over_noise": solution.step_in_file_units / rms if rms else None,
            "occupied_over_empty_noise": float(np.sqrt(solution.model.values["variance_ratios"][0])),
            "noise_lag_1_correlation": float(correlation[1]),
            "noise_correlation_time_s": float(lasting.sum() * dt_s),
            "response_time_s": response_s,
            "bandwidth_hz": response_s and 1 / (2 * np.pi * response_s),
            "pink_noise_rms_per_decade": keys.get("pink_noise_na", 0.0),
            "drift_rms": keys.get("drift_na", 0.0),
            "drift_time_s": seconds.get("drift_time_us"),
            "spike_probability_per_sample": keys.get("spike_probability", 0.0),
            "spike_rms": keys.get("spike_na", 0.0),
            "hum_amplitude": keys.get("hum_na", 0.0),
            "hum_hz": keys.get("hum_hz"),
            "digitiser_step": solution.signal.raw.digitiser_step,
        }

    def detector_config(self, block_samples: int = 1, spread: float = 0.0) -> dict[str, Any]:
        """Return the keys of a detector whose samples look like the means of `block_samples` samples of the trace.

        With `spread` above 0, noise and times range from 1/(1 + spread) to (1 + spread) times their measured
        values, the less certain slow noise, spikes and response by the square of that, and each of two
        levels by ±spread/4 of the step (at most ±1/4).
        """
        checks.whole("block_samples", block_samples)
        checks.number("spread", spread, at_least=0)
        noises, _ = measure_noise(self.solution, block_samples, self.estimate.dt_s * 1e6 * block_samples)
        rms, code = noises[0].strength, self.solution.signal.raw.digitiser_step
        if block_samples == 1 and code > _COARSE * rms:
            before_rounding = float(np.sqrt(max(rms**2 - code**2 / 12, rms**2 / 2)))
            noises = [noises[0].with_strength(before_rounding), *noises[1:], Digitiser(code)]
        config = self._detector(block_samples, noises).to_config()
        if spread:
            play = min(spread, 1.0) * abs(self._signals[1] - self._signals[0]) / 4
            for key in config.keys() & {"empty_na", "occupied_na"}:
                config[key] = [config[key] - play, config[key] + play]
            for key in config.keys() & _SPREAD_POWERS.keys():
                factor = (1 + spread) ** _SPREAD_POWERS[key]
                most = 1.0 if key == "spike_probability" else np.inf
                config[key] = [float(config[key] / factor), float(min(config[key] * factor, most))]
        return config

    def _detector(self, block_samples: int, noises: list[Noise]) -> Detector:
        signals, dt_us = self._signals, self.estimate.dt_s * 1e6
        sensor = Sensor(signals[0], signals[1]) if len(signals) == 2 else Sensor(levels_na=tuple(signals))
        response = OnePole.with_delay(self._delay * dt_us, block_samples * dt_us) if self._delay else None
        return Detector("calibrated", sensor, response, tuple(noises))

    @cached_property
    def _signals(self) -> list[float]:
        return self.solution.levels

    @cached_property
    def _delay(self) -> float | None:
        return _response_delay(self.solution.signal, self.solution.model)


def _response_delay(signal: Signal, model: Model) -> float | None:
    """Return the mean delay of the response in samples, or None if it is too short to see even in finer blocks."""
    is_seen = "response" in model.parts
    if model.detector["response_delay"] < 1 and model.block_samples > 1:
        starts = [with_parts_started(model.in_blocks_of(max(1, model.block_samples // 6)), 0.0)]
        if model.parts & MEMORY_PARTS:
            # Correlated noise may have come through the response, or have been added after it, so both are tried.
            variance = starts[0].detector["white_variance"] / 3
            added = starts[0].changed(
                sensor_noise_ratio=0.0, correlated_variance=variance, correlation_time=2.0
            )
            starts.append(added)
        trials = [trial_fit(signal, start, 2**14) for start in starts]
        finer = max(trials, key=lambda trial: trial.log_likelihood)
        if leftover_correlation(finer.blocks, finer.model) < NOISE_FITS:
            model = finer.model
            without = finer.refitted(model.with_parts(model.parts - {"response"}))
            is_seen = compare("measured response", finer.log_likelihood, without.log_likelihood).accepted
    delay = model.detector["response_delay"] * model.block_samples
    return delay if is_seen and delay > SHORTEST_DELAY else None


def calibrate_trace(
    samples: np.ndarray, dt_s: float, *, occupied: str = "low", system: SystemLike = "auto"
) -> Calibration:
    """Measure the detector from one trace with jumps in it. The arguments are those of `fit_trace`."""
    fit = fit_trace(samples, dt_s, system=system, occupied=occupied)
    if fit.solution is None:
        raise QdotError(f"cannot calibrate on this trace: {fit.estimate.warnings[0]}")
    return Calibration(fit.estimate, fit.solution, fit.parameters)
