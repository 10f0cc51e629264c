"""The detector as one trace shows it, for people and for the simulator."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from qdot_lightning import checks
from qdot_lightning.errors import QdotError
from qdot_lightning.fit.calibration.noise import measure_noise
from qdot_lightning.fit.model.detector_parts import MISFIT, leftover_correlation, with_extras
from qdot_lightning.fit.model.model import Model
from qdot_lightning.fit.model.trial import INSTANT, NEEDED, fit_pilot
from qdot_lightning.fit.output.result import Solution
from qdot_lightning.fit.pipeline import fit_trace
from qdot_lightning.fit.samples.blocks import Signal
from qdot_lightning.physics.detector import Detector
from qdot_lightning.physics.detector.noises import Digitiser, Noise
from qdot_lightning.physics.detector.responses import OnePole
from qdot_lightning.physics.detector.sensor import Sensor
from qdot_lightning.physics.presets import SystemLike
from qdot_lightning.results import Estimate, Parameter

# The figures that a config for training randomises, and the power of its spread for each: the less certain, the more.
_UNCERTAIN = {"amplifier_noise_na": 1, "correlated_noise_na": 1, "hum_na": 1} | dict.fromkeys(
    ("time_constant_us", "pink_noise_na", "drift_na", "drift_time_us", "spike_na", "spike_probability"), 2
)
_FADED = 0.05  # a correlation that is lost in its own error, and so ends the sum for the correlation time
_COARSE = 0.25  # a digitiser's step over the noise; a finer one adds under 1% to the variance


@dataclass(frozen=True)
class Calibration:
    """Levels, noise, bandwidth, drift and spikes. Amplitudes are in the unit of the samples."""

    estimate: Estimate
    solution: Solution
    parameters: dict[str, Parameter]  # of the solution's own system

    def summary(self) -> dict[str, Any]:
        """The measured figures, at the trace's own time step. One too small to measure is None or 0."""
        dt_s, signals = self.estimate.dt_s, self._signals
        noises, correlation = measure_noise(self.solution, 1, dt_s * 1e6)
        keys, rms = self._detector(1, noises).to_config(), noises[0].strength
        lasting = correlation[1 : np.argmax(np.append(correlation, 0) < _FADED)]
        seconds = {key: keys[key] / 1e6 for key in keys if key.endswith("_us")}
        response_s = seconds.get("time_constant_us")
        return {
            "empty_level": signals[0],
            "occupied_level": signals[1],
            **({"levels": signals} if len(signals) > 2 else {}),
            "noise_rms": rms,
            "step_over_noise": self.solution.model.step * self.solution.signal.unit / rms if rms else None,
            "occupied_over_empty_noise": float(np.sqrt(self.solution.model.figures["contrast"][0])),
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
            "digitiser_step": self.solution.signal.readings.digitiser_step,
        }

    def detector_config(self, average: int = 1, spread: float = 0.0) -> dict[str, Any]:
        """The keys of a detector that looks like the trace in means of `average` samples, at that step.

        With `spread` above 0, noise and times range from 1/(1 + spread) to (1 + spread) times their measured
        values, the less certain slow noise, spikes and response by the square of that, and each of two
        levels by ±spread/4 of the step (at most ±1/4).
        """
        checks.whole("average", average)
        checks.number("spread", spread, at_least=0)
        noises, _ = measure_noise(self.solution, average, self.estimate.dt_s * 1e6 * average)
        rms, spacing = noises[0].strength, self.solution.signal.readings.digitiser_step
        if average == 1 and spacing > _COARSE * rms:
            before_rounding = float(np.sqrt(max(rms**2 - spacing**2 / 12, rms**2 / 2)))
            noises = [noises[0].with_strength(before_rounding), *noises[1:], Digitiser(spacing)]
        config = self._detector(average, noises).to_config()
        if spread:
            play = min(spread, 1.0) * abs(self._signals[1] - self._signals[0]) / 4
            for key in config.keys() & {"empty_na", "occupied_na"}:
                config[key] = [config[key] - play, config[key] + play]
            for key in config.keys() & _UNCERTAIN.keys():
                factor, most = (1 + spread) ** _UNCERTAIN[key], 1.0 if key == "spike_probability" else np.inf
                config[key] = [float(config[key] / factor), float(min(config[key] * factor, most))]
        return config

    def _detector(self, average: int, noises: list[Noise]) -> Detector:
        signals, dt_us = self._signals, self.estimate.dt_s * 1e6
        sensor = Sensor(signals[0], signals[1]) if len(signals) == 2 else Sensor(levels_na=tuple(signals))
        response = OnePole.with_delay(self._delay * dt_us, average * dt_us) if self._delay else None
        return Detector("calibrated", sensor, response, tuple(noises))

    @cached_property
    def _signals(self) -> list[float]:
        return self.solution.levels

    @cached_property
    def _delay(self) -> float | None:
        return _response_delay(self.solution.signal, self.solution.model)


def _response_delay(signal: Signal, model: Model) -> float | None:
    """The mean delay of the response in samples, or None if it is too short to see even in finer blocks."""
    fitted, average = model.values["response"], model.average
    if fitted < 1 and average > 1:
        finer = max(1, average // 6)
        start = with_extras(model.in_blocks_of(finer), 0.0)
        # Correlated noise may have come through the response or have been added after it: try both.
        after = start.changed(sensor_odds=0.0, wander=start.values["noise"] / 3, wander_time=2.0)
        options = (start, after) if model.extras & {"response", "wander"} else (start,)
        pilots = [fit_pilot(signal, option, 2**14) for option in options]
        pilot = max(pilots, key=lambda option: option.optimum.log_likelihood)
        if leftover_correlation(pilot.blocks, pilot.model) < MISFIT / 2:
            instant = pilot.refitted(pilot.model.keeping(pilot.model.extras - {"response"}))
            seen = pilot.optimum.log_likelihood - instant.optimum.log_likelihood > NEEDED
            time = pilot.model.values["response"] * finer
            return time if seen and time > INSTANT else None
    return fitted * average if fitted * average > INSTANT and "response" in model.extras else None


def calibrate_trace(
    samples: np.ndarray, dt_s: float, *, occupied: str = "low", system: SystemLike = "auto"
) -> Calibration:
    """Measure the detector from one trace with jumps in it. The arguments are those of `fit_trace`."""
    fit = fit_trace(samples, dt_s, system=system, occupied=occupied)
    if fit.solution is None:
        raise QdotError(f"cannot calibrate on this trace: {fit.estimate.warnings[0]}")
    return Calibration(fit.estimate, fit.solution, fit.parameters)
