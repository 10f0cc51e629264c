"""The universal network beside the fit, over its range, on long traces, and on traces that it must not trust.

python benchmarks/universal.py [--checkpoint universal] [--split test] [--traces 500] [SECTION...]

The traces are from the package's simulator, which shares no noise with the family that the network learnt from.
Use --split validation while tuning. The section `measured` needs QDOT_REFERENCE_DATA.
"""

import argparse
import os
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from fit_coverage import DETECTORS, N_SAMPLES, TELEGRAPH
from network_coverage import answers, root_mean_square
from scipy.signal import lfilter

import qdot_lightning as qdot
from qdot_lightning.physics.presets import load_detector, load_system
from qdot_lightning.physics.priors import Prior
from qdot_lightning.physics.simulator import Simulation, Simulator

# Noise that rings, as from a vibrating cable, with a period of 40 samples.
RINGING = {"ringing": {"correlated_noise_na": [0.1, 0.5], "correlated_noise_ar": [1.936, -0.9604]}}
_USUAL = (25, 100)  # mean dwells in samples, as in fit_coverage.py
_SLOW = {
    "response": "bessel",
    "time_constant_us": 0.5,
    "sensor_noise_na": 2.0,
    "drift_na": 0.3,
    "drift_time_us": 1e4,
}
RANGE = {  # the two mean dwells, the samples, and the detector
    "dwells of 4 to 8": ((4, 8), (4, 8), 2000, {}),
    "dwells of 4 to 8, and 100 times that": ((4, 8), (400, 800), 60_000, {}),
    "step of 1.5σ": (_USUAL, _USUAL, 10_000, {"occupied_na": 4.6}),
    "step of 0.5σ": ((300, 1000), (300, 1000), 100_000, {"occupied_na": 4.86}),
    "slow, oversampled": ((1000, 3000), (1000, 3000), 300_000, _SLOW),
    "dwells of 10^5": ((7e4, 1e5), (7e4, 1e5), 4_000_000, {"occupied_na": 4.86}),
}


def noise_in_bursts(traces: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A tenth of the stretches of 200 samples have further noise of a whole step."""
    loud = (rng.random((len(traces), traces.shape[1] // 200)) < 0.1).repeat(200, axis=1)
    return traces + loud * rng.standard_normal(traces.shape)


def echo(traces: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A mismatched cable returns 30% of the signal, 15 samples later."""
    return traces + 0.3 * np.roll(traces, 15, axis=1)


def ac_coupling(traces: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each level sags towards the mean, with a time constant of 200 samples."""
    return lfilter([1, -1], [1, -np.exp(-1 / 200)], traces - traces.mean(axis=1, keepdims=True))


def swept_tone(traces: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Crosstalk of 0.3 steps from a source whose period sweeps from 200 samples to 20, every 5000 samples."""
    frequencies = np.resize(np.geomspace(1 / 200, 1 / 20, 5000), traces.shape[1])
    return traces + 0.3 * np.sin(2 * np.pi * (frequencies.cumsum() + rng.random((len(traces), 1))))


UNUSUAL_NOISES = (
    noise_in_bursts,
    echo,
    ac_coupling,
    swept_tone,
)  # only the first kind is in the training's family


def telegraphs(
    options: argparse.Namespace, count: int, empty: Any, occupied: Any, n_samples: int, keys: dict[str, Any]
) -> Simulation:
    rates = {
        name: sorted(100 / np.array(ends))
        for name, ends in zip(TELEGRAPH.parameters, (empty, occupied), strict=True)
    }
    simulator = Simulator(TELEGRAPH, Prior(rates, bins=2), load_detector(keys))
    return simulator.simulate(range(count), n_samples, split=options.split)


def beside_the_fit(name: str, made: Simulation, options: argparse.Namespace) -> None:
    """The fit runs only for its own benchmark detectors; on the other cases it takes seconds for each trace."""
    network = answers(made, checkpoint=options.checkpoint)
    wrong = (np.abs(network.errors) > np.maximum(np.log(1.25), 1.5 * network.half_widths)).any(axis=1)
    print(
        f"{name}: {len(wrong)} traces; off by 25% and 3σ with no warning: {np.mean(wrong & ~network.warned):.1%}"
    )
    print(network.line("network"), flush=True)
    if (quiet := ~network.warned).any() and network.warned.any():
        print(f"  of those with no warning, the intervals cover {network.covered[quiet].mean():.1%}")
    if name in DETECTORS and not options.no_fit:
        fit = answers(made)
        ratios = root_mean_square(network.errors) / root_mean_square(fit.errors)
        print(f"{fit.line('fit')}\n  rms over the fit's: {ratios.round(2)}", flush=True)


def detectors(options: argparse.Namespace) -> None:
    for name, keys in (DETECTORS | RINGING).items():
        beside_the_fit(name, telegraphs(options, options.traces, _USUAL, _USUAL, N_SAMPLES, keys), options)


def unusual(options: argparse.Namespace) -> None:
    for add_noise in UNUSUAL_NOISES:
        for n_samples, count in ((N_SAMPLES, options.traces), (30 * N_SAMPLES, options.traces // 10)):
            made = telegraphs(options, count, _USUAL, _USUAL, n_samples, {})
            made = replace(made, traces=add_noise(made.traces, np.random.default_rng(0)))
            beside_the_fit(f"{add_noise.__name__}, {n_samples} samples", made, options)


def range_(options: argparse.Namespace) -> None:
    for name, case in RANGE.items():
        beside_the_fit(name, telegraphs(options, min(options.traces // 5, 10**8 // case[2]), *case), options)


def lengths(options: argparse.Namespace) -> None:
    for name, keys in (DETECTORS | RINGING).items():
        for n_samples, count in (
            (10**4, options.traces),
            (10**5, options.traces // 3),
            (10**6, options.traces // 15),
        ):
            found = answers(
                telegraphs(options, count, _USUAL, _USUAL, n_samples, keys), checkpoint=options.checkpoint
            )
            print(
                f"{name:9} {count:4} × {n_samples:8}: interval ±{np.nanmean(found.half_widths):.1%}, rms "
                f"{root_mean_square(found.errors.ravel()):.1%}, bias {np.nanmean(found.errors):+.1%}, "
                f"cover {found.covered.mean():.1%}, warned {found.warned.mean():.1%}",
                flush=True,
            )


def impostors(options: argparse.Namespace) -> None:
    """None of these is a telegraph, so each should get a warning."""
    cases = {name: (name, {}) for name in ("driven", "blockade", "double_dot")}
    cases |= {
        f"no dot, {name}": ("telegraph", keys | {"occupied_na": 4.9999})
        for name, keys in (DETECTORS | RINGING).items()
    }
    for name, (system, keys) in cases.items():
        simulator = Simulator(load_system(system), Prior.of(load_system(system)), load_detector(keys))
        made = simulator.simulate(range(options.traces // 5), 2 * N_SAMPLES, split=options.split)
        estimates = qdot.estimate(made.traces, dt_s=1e-8, checkpoint=options.checkpoint)
        first = Counter(each.findings[0].code if each.warnings else "no warning" for each in estimates)
        print(f"{name}: {dict(first.most_common())}", flush=True)


def measured(options: argparse.Namespace) -> None:
    folder = Path(os.environ["QDOT_REFERENCE_DATA"], "measured")
    files = {"delft-filtered.npy": 127.99787e-9, **{f"oxford-{run}.csv": None for run in (5198, 5502, 5200)}}
    for name, dt_s in files.items():
        [estimate] = qdot.estimate(folder / name, dt_s=dt_s, checkpoint=options.checkpoint)
        rates = [
            f"{key} {p.value:.4g} ({p.low:.4g} to {p.high:.4g})" for key, p in estimate.parameters.items()
        ]
        print(
            f"{name}: {'; '.join(rates) or 'no rates'}",
            *(f"  {f.code}: {f.text}" for f in estimate.findings),
            sep="\n",
        )


def main() -> None:
    sections = {f.__name__.rstrip("_"): f for f in (detectors, unusual, range_, lengths, impostors, measured)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=[name for name in sections if name != "measured"])
    parser.add_argument("--checkpoint", default="universal", type=qdot.load_checkpoint)
    parser.add_argument("--split", default="test", choices=["test", "validation"])
    parser.add_argument("--traces", type=int, default=500)
    parser.add_argument("--no-fit", action="store_true")
    options = parser.parse_args()
    for name in options.sections:
        sections[name](options)


if __name__ == "__main__":
    main()
