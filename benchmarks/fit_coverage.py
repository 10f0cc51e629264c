"""Do the fit's 95% intervals cover the truth, and how often does it cry wolf?

python benchmarks/fit_coverage.py [--traces 500] [--driven-traces 200] [--seed 0] [CASE...]
"""

import argparse
import time
from collections import Counter
from dataclasses import replace

import numpy as np

from qdot_lightning.fit import fit_trace
from qdot_lightning.fit.model.likelihood import objective_of
from qdot_lightning.fit.model.model import Model
from qdot_lightning.fit.model.optimise import scored
from qdot_lightning.physics.detector import Detector
from qdot_lightning.physics.presets import load_detector, load_system
from qdot_lightning.physics.priors import Prior
from qdot_lightning.physics.simulator import Simulation, Simulator

N_SAMPLES = 10_000  # 100 µs, which holds 50 to 200 cycles
_RATES = Prior({"gamma_in": [1.0, 4.0], "gamma_out": [1.0, 4.0]}, bins=32)
TELEGRAPH, DRIVEN = load_system("telegraph"), load_system("driven")
DETECTORS = {
    "white": {},
    "filtered": {"response": "one_pole", "time_constant_us": 0.05, "amplifier_noise_na": 0.15},
    "drifting": {
        "drift_na": 0.5,
        "drift_time_us": 50.0,
        "pink_noise_na": 0.03,
        "spike_na": 2.0,
        "spike_probability": 5e-4,
    },
    "humming": {"hum_na": [0.3, 2.0], "hum_hz": [1e5, 2e6]},
}
UNDRIVEN_CASES = {
    name: Simulator(TELEGRAPH, _RATES, load_detector(keys | {"name": name}))
    for name, keys in DETECTORS.items()
}
CASES = {name: UNDRIVEN_CASES[name] for name in ("white", "filtered", "drifting")}

PAPER_SAMPLES = 5_000
DRIVEN_CASES = {
    name: Simulator(DRIVEN, Prior.of(DRIVEN), load_detector(name)) for name in ("markovian", "non_markovian")
}


def jump_time_bound(simulation: Simulation) -> np.ndarray:
    """The Cramér-Rao variance of each log rate given the exact jump times: one over the expected cycles.

    A detector can only lose information, so the bound for the noisy trace is higher still.
    """
    duration_us = simulation.traces.shape[1] * simulation.dt_us
    return (1 / simulation.parameters).sum(axis=1) / duration_us


def white_noise_penalty(simulation: Simulation, detector: Detector) -> float:
    """The Cramér-Rao error of a log rate through a known white detector, over that for exact jump times.

    The Fisher information is the mean square of the scores at the truth, on the samples without averaging.
    """
    sensor = detector.middle().sensor
    [(empty, occupied)] = sensor.signals(2)
    noise = sensor.shot_variance_per_na(simulation.dt_us) * np.sqrt(empty * occupied)
    known = {"baseline": empty, "level_offsets": occupied - empty}
    known |= {"white_variance": noise, "variance_ratios": occupied / empty}
    information = []
    for trace, rates in zip(simulation.traces, simulation.parameters * simulation.dt_us, strict=True):
        model = Model.of(TELEGRAPH, known | {"theta": rates})
        information.append(
            scored(objective_of(trace, model).holding(model.free[2:]), model.coordinates).information
        )
    per_cycle = np.mean(information * jump_time_bound(simulation)[:, None, None], axis=0)
    return float(np.sqrt(np.diag(np.linalg.inv(per_cycle)).mean()))


def report(name: str, simulator: Simulator, n_traces: int, n_samples: int) -> None:
    simulation = simulator.simulate(range(n_traces), n_samples, split="test")
    dt_s, system = simulation.dt_us * 1e-6, simulator.system.name
    started = time.process_time()
    automatic = [fit_trace(trace, dt_s).estimate for trace in simulation.traces]
    seconds = (time.process_time() - started) / n_traces
    estimates = [
        estimate if estimate.system == system else fit_trace(trace, dt_s, system=system).estimate
        for estimate, trace in zip(automatic, simulation.traces, strict=True)
    ]
    warned = np.mean([bool(estimate.warnings) for estimate in automatic])
    driven = np.mean([estimate.system == "driven" for estimate in automatic])
    print(f"{name}: {n_traces} traces, {warned:.1%} warned, {driven:.1%} called driven, {seconds:.2f} s each")

    answered = np.array([bool(estimate.parameters) for estimate in estimates])
    for parameter, truth in zip(
        simulation.parameter_names, simulation.parameters[answered].T * 1e6, strict=True
    ):
        found = [estimate.parameters[parameter] for estimate in estimates if estimate.parameters]
        value, low, high = np.array([(p.value, p.low, p.high) for p in found]).T
        errors = np.log(value / truth)
        coverage = np.sum((low <= truth) & (truth <= high)) / n_traces  # no answer counts as a miss
        line = f"  {parameter:10}  coverage {coverage:.1%}  bias {errors.mean():+.1%}  rms {_rms(errors):.1%}"
        line += f"  median error {np.median(np.abs(errors)):.1%}"
        if system == "telegraph":
            ratio = _rms(errors / np.sqrt(jump_time_bound(simulation)[answered]))
            line += f"  {ratio:.2f} × the jump-time bound"
            if name == "white":
                line += f"  {ratio / white_noise_penalty(simulation, simulator.detector):.2f} × Cramér-Rao"
        print(line)
    for warning, count in Counter(w[:64] for estimate in automatic for w in estimate.warnings).most_common():
        print(f"  {count:3} × {warning}")


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=[*UNDRIVEN_CASES, *DRIVEN_CASES])
    parser.add_argument("--traces", type=int, default=500)
    parser.add_argument("--driven-traces", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    for name in options.cases:
        size = (options.driven_traces, PAPER_SAMPLES) if name in DRIVEN_CASES else (options.traces, N_SAMPLES)
        report(name, replace((UNDRIVEN_CASES | DRIVEN_CASES)[name], seed=options.seed), *size)


if __name__ == "__main__":
    main()
