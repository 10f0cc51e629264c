"""A network trained for one system and detector, beside the fit and the filter on the same test traces.

python benchmarks/network_coverage.py [--traces 200] [--out runs/coverage] [--noise FILE] [CASE...] [--overrides K=V...]

It trains one network for each case, unless --out holds it already. The case `recorded` needs --noise, a recording
with no jumps: its first two thirds go into the training traces, and the rest into the test traces.

Any other finished run within --out is a case too. If its detector has a user's parts, name them with --allow. The
filter is then told the detector that `qdot.calibrate` measures on a long validation trace.
"""

import argparse
import json
import time
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import qdot_lightning as qdot
from qdot_lightning import targets
from qdot_lightning.data import own_code
from qdot_lightning.io.readers import read_traces
from qdot_lightning.physics.presets import load_detector
from qdot_lightning.physics.simulator import Simulation

_CONTINUOUS = ("prior=continuous", "data.duration_us=200")
CASES = {
    **{name: (*_CONTINUOUS, f"system={name}") for name in ("driven", "double_dot", "detuned")},
    "realistic": ("detector=realistic",),
    "recorded": ("detector.shot_noise=false", "detector.name=recorded"),
}
_RECORDED_NA = 0.35  # the recording's rms, beside a step of 1 nA
_CALIBRATION_SAMPLES = 50_000


class Answers(NamedTuple):
    """Arrays are (traces, parameters), and NaN where there was no answer."""

    errors: np.ndarray  # in the logarithm
    covered: np.ndarray
    half_widths: np.ndarray  # of the intervals, in the logarithm
    warnings: list[list[str]]  # the codes for each trace
    seconds: float  # of one core, for a trace

    @property
    def warned(self) -> np.ndarray:
        return np.array([bool(codes) for codes in self.warnings])

    def line(self, label: str) -> str:
        rms, coverage = (
            ", ".join(f"{x:.1%}" for x in shares)
            for shares in (root_mean_square(self.errors), self.covered.mean(axis=0))
        )
        codes = Counter(code for codes in self.warnings for code in codes).most_common(3)
        return (
            f"  {label:9} rms {rms} | cover {coverage} | no rates {np.isnan(self.errors[:, 0]).mean():.1%}"
            f" | warned {self.warned.mean():.1%} {dict(codes)} | {1e3 * self.seconds:.1f} ms"
        )


def root_mean_square(errors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.nanmean(errors**2, axis=0))


def answers(made: Simulation, **options: Any) -> Answers:
    """What `qdot.estimate` makes of the traces with these options. No answer counts as not covered."""
    options |= {"dt_s": made.dt_us * 1e-6, "jobs": 1}
    qdot.estimate(made.traces[0], **options)  # to warm up
    started = time.perf_counter()
    estimates = qdot.estimate(made.traces, **options)
    seconds = (time.perf_counter() - started) / len(estimates)
    nothing = qdot.Parameter(np.nan, np.nan, np.nan)
    found = [[each.parameters.get(name, nothing) for name in made.parameter_names] for each in estimates]
    ratios = np.array([[(p.value, p.low, p.high) for p in row] for row in found]) / (
        1e6 * made.parameters[..., None]
    )
    # A rate of zero counts as 100 times too low.
    value, low, high = np.log(np.maximum(np.moveaxis(ratios, 2, 0), 0.01))
    codes = [
        [finding.code for finding in each.findings if finding.severity == "warning"] for each in estimates
    ]
    return Answers(value, (low <= 1e-6) & (high >= -1e-6), (high - low) / 2, codes, seconds)


def report(name: str, options: argparse.Namespace) -> None:
    overrides, folder, noise = list(CASES.get(name, ())), options.out / name, None
    if name == "recorded":
        noise = np.asarray(read_traces(options.noise).traces[0], dtype=float)
        noise = np.split((noise - noise.mean()) * _RECORDED_NA / noise.std(), [2 * len(noise) // 3])
        options.out.mkdir(parents=True, exist_ok=True)
        np.save(options.out / "noise.npy", noise[0])
        overrides.append(f"detector.recorded_noise={json.dumps(str(options.out / 'noise.npy'))}")
    if name in CASES and not (folder / "metrics.json").exists():
        qdot.train(*overrides, *options.overrides, f"resume={folder}")
    [run], network = qdot.load_runs(folder), qdot.load_checkpoint(folder)
    settings, detector = network.settings, network.config["detector"]
    targets.require_allowed(folder, own_code.entries(network.config), options.allow)
    simulator = own_code.simulator_of(network.config)
    if settings.has_own_code:
        long = simulator.simulate(range(1), _CALIBRATION_SAMPLES, split="validation").traces
        detector = qdot.calibrate(long, dt_s=settings.dt_us * 1e-6, system=settings.system)["detector"]
    if noise:
        simulator = replace(simulator, detector=load_detector(detector | {"recorded_noise": noise[1]}))
    methods = {"network": {"checkpoint": network}, "fit": {"system": settings.system}}
    if settings.prior.is_grid:
        methods["filter"] = {"method": "bayes", "detector": detector}
    made = simulator.simulate(range(options.traces), settings.n_samples, split="test")
    trained = f"trained for {run.metrics['training_s']:.0f} s"
    print(f"{name}: {', '.join(made.parameter_names)}; {settings.duration_us:g} µs; {trained}")
    for label, keys in methods.items():
        print(answers(made, **keys).line(label), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*")
    parser.add_argument("--traces", type=int, default=200)
    parser.add_argument("--out", type=Path, default=Path("runs/coverage"))
    parser.add_argument("--noise", type=Path)
    parser.add_argument("--allow", action="append", help="a class that a run may import")
    parser.add_argument("--overrides", nargs="+", default=[], help="for each training")
    options = parser.parse_args()
    if "recorded" in options.cases and not options.noise:
        parser.error("the case recorded needs --noise FILE")
    for name in options.cases or [name for name in CASES if name != "recorded" or options.noise]:
        report(name, options)


if __name__ == "__main__":
    main()
