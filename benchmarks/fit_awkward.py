"""Traces as they really come: is the fit right with no settings, and if not, does it say so?

python benchmarks/fit_awkward.py [--traces 600] [--seed 1000] [--jobs 2] [--verbose] [KIND...]

Each trace takes up to three kinds of trouble, from different stages; one in six has none. All have enough
jumps for chance alone seldom to put a rate 25% off. Seeds under 1000 are
for tuning.
"""

import argparse
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy.signal import bessel, lfilter, sosfilt

import qdot_lightning as qdot
from qdot_lightning.fit import fit_trace

N_SAMPLES = 40_000
TOLERANCE = 0.25
SILENT = {"shot_noise": False}


@dataclass
class Trace:
    """Time is in samples and the step is 1. `rates` lead from the high signal to the low one, and back."""

    rng: np.random.Generator
    rates: np.ndarray
    sigma: float
    signal: np.ndarray = field(init=False)
    noise: np.ndarray = field(init=False)
    times: np.ndarray | None = None
    n_levels: int = 2

    @property
    def dwell(self) -> float:
        return 1 / self.rates.max()

    @property
    def total(self) -> np.ndarray:
        return self.signal + self.noise

    def between(self, low: float, high: float) -> float:
        return float(np.exp(self.rng.uniform(np.log(low), np.log(high))))

    def dot(self, system: str, rates: Sequence[float], signals: Sequence[float] = (1, 0)) -> np.ndarray:
        names = qdot.simulate(system=system, duration_us=1).parameter_names
        options = {"detector": SILENT | {"levels_na": list(signals)}, "seed": int(self.rng.integers(2**31))}
        parameters = dict(zip(names, np.multiply(rates, 100).tolist(), strict=True))
        made = qdot.simulate(system=system, parameters=parameters, duration_us=N_SAMPLES / 100, **options)
        return made.traces[0].astype(float)

    def relaxing(self, time: float) -> np.ndarray:
        kept = np.exp(-1 / time)
        return lfilter([np.sqrt(1 - kept**2)], [1, -kept], self.rng.standard_normal(N_SAMPLES))

    def packets(self) -> list[slice]:
        size = int(self.between(20, 400))
        lost = self.rng.random(N_SAMPLES // size) < self.between(0.02, 0.2)
        return [slice(first * size, (first + 1) * size) for first in np.flatnonzero(lost[1:]) + 1]

    def record(self, samples: np.ndarray) -> None:
        self.signal, self.noise = samples, np.zeros(len(samples), samples.dtype)


STAGES: dict[str, dict[str, Callable[[Trace], None]]] = {"dot": {}, "sensor": {}, "noise": {}, "file": {}}


def kind(stage: str) -> Callable[[Callable[[Trace], None]], None]:
    return lambda trouble: STAGES[stage].update({trouble.__name__: trouble})


@kind("dot")
def bursts(x: Trace) -> None:
    fill, leave, length = 1 / x.between(12, 30), 1 / x.between(12, 30), x.between(3, 8)
    unblock = 1 / x.between(120, 300)
    x.signal = x.dot("blockade", [fill, leave, leave / length, unblock])
    x.rates = np.array([fill, 1 / (1 / leave + 1 / length / unblock)])


@kind("dot")
def third_level(x: Trace) -> None:
    inward, outward = x.rates / 2
    across = outward * x.between(0.2, 1)
    x.signal = x.dot("double_dot", [inward, 2 * outward, inward, 2 * outward, across, across], (1.3, 0, -0.8))
    x.n_levels = 3


@kind("dot")
def second_dot(x: Trace) -> None:
    x.signal = x.signal + x.between(0.1, 0.35) * x.dot("telegraph", [x.rates.min() * x.between(0.1, 1)] * 2)
    x.n_levels = 4


@kind("dot")
def rare_dwells(x: Trace) -> None:
    x.rates = x.rng.permutation([1 / x.between(12, 25), 1 / x.between(150, 300)])
    x.signal = x.dot("telegraph", x.rates)


@kind("sensor")
def slow_response(x: Trace) -> None:
    kept = np.exp(-1 / (x.dwell * x.between(0.05, 0.3)))
    x.signal = lfilter([1 - kept], [1, -kept], x.signal - x.signal[0]) + x.signal[0]


@kind("sensor")
def lock_in(x: Trace) -> None:
    steep = bessel(4, min(1 / (np.pi * x.dwell * x.between(0.02, 0.1)), 0.8), norm="mag", output="sos")
    noise = sosfilt(steep, x.noise)
    x.signal, x.noise = (
        sosfilt(steep, x.signal - x.signal[0]) + x.signal[0],
        noise * x.sigma / noise.std() / 1.5,
    )


@kind("sensor")
def step_drops(x: Trace) -> None:
    late = np.arange(N_SAMPLES) > x.rng.uniform(0.2, 0.8) * N_SAMPLES
    pivot = x.rng.random()
    x.signal = pivot + (x.signal - pivot) * np.where(late, x.between(0.45, 0.8), 1)


@kind("sensor")
def step_fades(x: Trace) -> None:
    x.signal = x.signal * np.linspace(1, x.between(0.4, 0.8), N_SAMPLES)


@kind("sensor")
def faint(x: Trace) -> None:
    x.noise = x.noise / x.sigma * np.sqrt(x.dwell) / x.between(5, 8)


@kind("sensor")
def one_level_noisier(x: Trace) -> None:
    x.noise = x.noise * np.where(x.signal > 0.5, x.between(1.5, 3), 1) / 1.3


@kind("noise")
def correlated(x: Trace) -> None:
    x.noise = x.noise + x.between(0.08, 0.2) * x.relaxing(x.between(1, 8))


@kind("noise")
def pink(x: Trace) -> None:
    x.noise = x.noise + x.between(0.03, 0.08) * sum(x.relaxing(4.0**power) for power in range(7))


@kind("noise")
def drift(x: Trace) -> None:
    x.noise = x.noise + x.between(0.2, 1) * x.relaxing(N_SAMPLES)


@kind("noise")
def baseline_jumps(x: Trace) -> None:
    x.noise = x.noise + x.between(0.2, 2) * (np.arange(N_SAMPLES) > x.rng.uniform(0.2, 0.8) * N_SAMPLES)


@kind("noise")
def hum(x: Trace) -> None:
    x.noise = x.noise + x.between(0.2, 2) * np.sin(np.arange(N_SAMPLES) / x.between(2, 200))


@kind("noise")
def spikes(x: Trace) -> None:
    struck = x.rng.random(N_SAMPLES) < x.between(2e-4, 5e-3)
    x.noise = x.noise + struck * x.rng.normal(0, x.between(1, 6), N_SAMPLES)


@kind("noise")
def wide_spikes(x: Trace) -> None:
    struck = x.rng.random(N_SAMPLES) < x.between(2e-4, 1e-3)
    x.noise = x.noise + x.between(4, 20) * np.convolve(struck, np.ones(x.rng.integers(3, 10)), "same")


@kind("noise")
def heavy_tails(x: Trace) -> None:
    x.noise = x.noise / np.sqrt(x.rng.chisquare(3, N_SAMPLES) / 3) / 1.3


@kind("file")
def coarse_digitiser(x: Trace) -> None:
    x.record(np.rint(x.total * x.between(2, 5) + x.rng.random()).astype(np.int16))


@kind("file")
def clipped(x: Trace) -> None:
    low, high = np.quantile(x.signal, (0.01, 0.99)) + np.median(x.noise)
    x.record(np.clip(x.total, low + x.rng.uniform(-0.3, 0.25), high - x.rng.uniform(-0.1, 0.25)))


@kind("file")
def over_range(x: Trace) -> None:
    x.record(np.where(x.total > np.quantile(x.total, 1 - x.between(0.001, 0.03)), np.inf, x.total))


@kind("file")
def wrapped(x: Trace) -> None:
    scale = x.between(0.1, 0.2) / max(1, x.total.std() * 2)
    turns = (x.total - np.quantile(x.total, x.rng.uniform(0.7, 0.99))) * scale + 0.5
    x.record(
        np.angle(np.exp(2j * np.pi * turns))
        if x.rng.random() < 0.5
        else (turns * 2**16).astype(int).astype(np.int16)
    )


@kind("file")
def scattered_nan(x: Trace) -> None:
    x.record(np.where(x.rng.random(N_SAMPLES) < x.between(0.002, 0.3), np.nan, x.total))


def _filled(x: Trace, filling: Callable[[float], float]) -> None:
    samples = x.total + x.rng.choice([0, 4])
    for packet in x.packets():
        samples[packet] = filling(samples[packet.start - 1])
    x.record(samples)


@kind("file")
def lost_packets(x: Trace) -> None:
    _filled(x, lambda last: np.nan)


@kind("file")
def zeroed_packets(x: Trace) -> None:
    _filled(x, lambda last: 0.0)


@kind("file")
def held_packets(x: Trace) -> None:
    _filled(x, lambda last: last)


@kind("file")
def uneven_steps(x: Trace) -> None:
    slow, places = x.rng.integers(2, 4), [0]
    while (following := places[-1] + (slow if x.signal[places[-1]] < 0.5 else 1)) < N_SAMPLES:
        places.append(following)
    x.times = np.array(places, dtype=float)
    x.record(x.total[places])


@kind("file")
def photons(x: Trace) -> None:
    bright = max(x.between(20, 200) / x.dwell, 0.3)
    x.record(x.rng.poisson(bright * (x.between(0.02, 0.15) + np.maximum(x.signal - x.signal.min(), 0))))


@kind("file")
def outcomes(x: Trace) -> None:
    x.record((x.signal + x.rng.normal(0, x.between(0.2, 0.4), N_SAMPLES) > 0.5).astype(np.uint8))
    x.n_levels = 2


def make(seed: int, index: int, only: Sequence[str] = ()) -> tuple[list[str], Trace]:
    rng = np.random.default_rng([seed, index])
    x = Trace(
        rng, 1 / np.exp(rng.uniform(np.log(25), np.log(110), 2)), float(np.exp(rng.uniform(-2.5, -1.1)))
    )
    x.signal, x.noise = x.dot("telegraph", x.rates), x.sigma * rng.standard_normal(N_SAMPLES)
    every = [name for kinds in STAGES.values() for name in kinds]
    count = 1 if only else rng.choice(4, p=[1 / 6, 1 / 3, 1 / 3, 1 / 6])
    chosen: dict[str, str] = {}
    for name in rng.permutation(only or every):
        if len(chosen) < count:
            chosen.setdefault(next(stage for stage in STAGES if name in STAGES[stage]), str(name))
    for stage in STAGES:
        if stage in chosen:
            STAGES[stage][chosen[stage]](x)
    return [chosen[stage] for stage in STAGES if stage in chosen], x


def judge(seed: int, only: Sequence[str], index: int) -> dict:
    kinds, x = make(seed, index, only)
    step = 1.0 if x.times is None else float(np.diff(x.times).mean())
    started = time.process_time()
    estimate = fit_trace(x.total, step, times=None if x.times is None else x.times / step).estimate
    codes = [found.code for found in estimate.findings if found.severity == "warning"]
    driven, ratios, right = estimate.system == "driven", [], False
    if estimate.parameters and not driven:
        found = [estimate.parameters[name] for name in ("gamma_in", "gamma_out")]
        ratios = [round(rate.value / truth, 2) for rate, truth in zip(found, x.rates.tolist(), strict=True)]
        right = all(
            abs(rate.value / truth - 1) <= TOLERANCE or rate.low < truth < rate.high
            for rate, truth in zip(found, x.rates, strict=True)
        )
    # That there are more levels is no excuse where there are.
    warned = bool(set(codes) - ({"more_levels"} if x.n_levels > 2 else set()))
    return {
        "kinds": kinds or ["clean"],
        "right": right,
        "silently wrong": not right and not warned,
        "falsely driven": driven,
        "warned": warned,
        "seconds": time.process_time() - started,
        "detail": f"{index} {'+'.join(kinds)}: {ratios} {list(estimate.assumed[0].states)} {codes}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*")
    parser.add_argument("--traces", type=int, default=600)
    parser.add_argument("--seed", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--verbose", action="store_true", help="list the traces that are wrong or slow")
    options, results = parser.parse_args(), []
    with ProcessPoolExecutor(options.jobs) as pool:
        for result in pool.map(partial(judge, options.seed, options.kinds), range(options.traces)):
            results.append(result)
            if options.verbose and (not result["right"] or result["seconds"] > 4):
                verdict = "SILENT" if result["silently wrong"] else "slow" if result["right"] else "wrong"
                print(f"{verdict} {result['seconds']:.1f} s {result['detail']}", flush=True)
    columns = ("right", "silently wrong", "falsely driven", "warned")
    print(f"{'':20}traces" + "".join(f"{name:>16}" for name in (*columns, "median seconds")))
    for name in ["all", "clean", *(name for kinds in STAGES.values() for name in kinds)]:
        if own := [result for result in results if name in ("all", *result["kinds"])]:
            shares = "".join(f"{np.mean([result[column] for result in own]):16.1%}" for column in columns)
            print(f"{name:20}{len(own):6}{shares}{np.median([result['seconds'] for result in own]):16.2f}")


if __name__ == "__main__":
    main()
