"""Bias and spread of the fit beside threshold counting and hmmlearn, across noise and bandwidth.

python benchmarks/fit_comparison.py [--traces 30] [--seed 0] [--out docs/images/fit_comparison.png]
"""

import argparse
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from hmmlearn.hmm import GaussianHMM  # type: ignore[import-untyped]
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qdot_lightning.fit import fit_trace
from qdot_lightning.physics.detector import Detector
from qdot_lightning.physics.presets import load_system
from qdot_lightning.physics.priors import Prior
from qdot_lightning.physics.simulator import Simulator

DT_US = 0.01
RATE_MHZ = 0.5  # both ways: a mean dwell is 200 samples
N_SAMPLES = 40_000  # 100 cycles, so no method can spread by much less than 10%
STEPS_OVER_NOISE: tuple[float, ...] = (0.35, 0.5, 1, 2, 4, 10)
RESPONSE_SAMPLES: tuple[float, ...] = (1, 3, 10, 30, 100, 300)
AVERAGES = (1, 4, 16, 64)
Method = Callable[[np.ndarray], np.ndarray]  # a trace to (gamma_in, gamma_out), per sample


def by_fit(trace: np.ndarray) -> np.ndarray:
    parameters = fit_trace(trace, 1.0, system="telegraph").estimate.parameters
    return np.array([parameter.value for parameter in parameters.values()] or [np.nan, np.nan])


def by_threshold(trace: np.ndarray) -> np.ndarray:
    """Count crossings of a Schmitt trigger a quarter of the step inside each level. It is told the levels."""
    decided = np.flatnonzero(np.abs(trace - 4.5) > 0.25)
    occupied = np.repeat(trace[decided] < 4.5, np.diff(decided, append=len(trace)))
    cycles = np.count_nonzero(np.diff(occupied)) / 2
    return cycles / np.array([np.sum(~occupied), np.sum(occupied)]) if cycles else np.full(2, np.nan)


def by_hmmlearn(trace: np.ndarray) -> np.ndarray:
    """Two Gaussian states, started at the true levels and rates so that no poor optimum counts against it."""
    model = GaussianHMM(2, n_iter=50, implementation="scaling", init_params="")
    jump = RATE_MHZ * DT_US * N_SAMPLES / len(trace)
    model.startprob_, model.transmat_ = np.full(2, 0.5), np.array([[1 - jump, jump], [jump, 1 - jump]])
    model.means_, model.covars_ = np.array([[5.0], [4.0]]), np.full((2, 1), max(trace.var() - 0.25, 0.01))
    jumps = model.fit(trace[:, None].astype(float)).transmat_[[0, 1], [1, 0]]
    # From the chance of ending a step in the other state to the rate, which allows for jumps there and back.
    return jumps * -np.log1p(-min(jumps.sum(), 0.999)) / jumps.sum()


def log_errors(method: Method, traces: np.ndarray, average: int = 1) -> np.ndarray:
    blocks = traces.reshape(len(traces), -1, average).mean(axis=2)
    return np.log(np.array([method(trace) for trace in blocks]) / (average * RATE_MHZ * DT_US))


def compare(keys: dict[str, Any], n_traces: int, seed: int) -> dict[str, np.ndarray]:
    """Each method's log errors. A tuned one gets the averaging that, knowing the truth, turns out best."""
    system = load_system("telegraph")
    prior = Prior(dict.fromkeys(system.parameters, (RATE_MHZ,)))
    traces = (
        Simulator(system, prior, Detector.from_config(keys), DT_US, seed)
        .simulate(range(n_traces), N_SAMPLES)
        .traces
    )
    errors = {"fit": log_errors(by_fit, traces)}
    for name, method in (("hmmlearn", by_hmmlearn), ("threshold", by_threshold)):
        options = [log_errors(method, traces, average) for average in AVERAGES]
        errors[name] = options[0]
        errors[f"{name}, tuned"] = min(options, key=lambda option: np.nanmean(option**2))
    return errors


def draw(column: list[Axes], label: str, results: dict[float, dict[str, np.ndarray]]) -> None:
    colours = {"fit": "#0072B2", "hmmlearn": "#D55E00", "threshold": "#009E73"}
    for name in next(iter(results.values())):
        style, colour = ".--" if "tuned" in name else ".-", colours[name.split(",")[0]]
        statistics = 100 * np.array([(np.nanmean(e[name]), np.nanstd(e[name])) for e in results.values()])
        for axes, values in zip(column, statistics.T, strict=True):
            axes.plot(list(results), values, style, color=colour, label=name)
    column[0].axhline(0, color="0.7", linewidth=0.8, zorder=0)
    column[0].set_yscale("symlog", linthresh=20, linscale=1.5)
    ticks = [-100, -20, -10, 0, 10, 20, 100, 500]
    column[0].set_yticks(ticks, [str(tick) for tick in ticks])
    column[1].set(xscale="log", xlabel=label, ylim=(0, 30))
    column[1].set_xticks(list(results), [f"{x:g}" for x in results])
    column[1].minorticks_off()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--traces", type=int, default=30)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("docs/images/fit_comparison.png"))
    options = parser.parse_args()
    logging.getLogger("hmmlearn").setLevel(logging.ERROR)
    white = {ratio: dict(shot_noise=False, sensor_noise_na=1 / ratio) for ratio in STEPS_OVER_NOISE}
    # The sensor's noise goes through the response: 0.2 of the step behind it, but at most 1 before it.
    filtered = {
        samples: dict(
            shot_noise=False,
            sensor_noise_na=min(0.2 / np.sqrt(np.tanh(0.5 / samples)), 1.0),
            response="one_pole",
            time_constant_us=samples * DT_US,
            amplifier_noise_na=0.1,
        )
        for samples in RESPONSE_SAMPLES
    }
    figure = Figure(figsize=(10, 6), layout="constrained")
    grid = figure.subplots(2, 2, sharex="col", sharey="row")
    sweeps = {"step / σ, white noise": white, "response time in samples (a mean dwell is 200)": filtered}
    for column, (label, detectors) in zip(grid.T, sweeps.items(), strict=True):
        print(f"{label}: bias ± spread of the log rate, in %")
        results = {x: compare(detector, options.traces, options.seed) for x, detector in detectors.items()}
        for x, errors in results.items():
            cells = [
                f"{name} {100 * np.nanmean(e):+.0f} ± {100 * np.nanstd(e):.0f}" for name, e in errors.items()
            ]
            print(f"  {x:5g} | {' | '.join(cells)} | fit declined {np.isnan(errors['fit'][:, 0]).sum()}")
        draw(column, label, results)
    grid[0, 0].set_ylabel("bias: 100 × mean log(estimate / truth)")
    grid[1, 0].set_ylabel("spread: 100 × its standard deviation")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False)
    options.out.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.out, dpi=110)


if __name__ == "__main__":
    main()
