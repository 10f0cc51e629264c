"""Does the search find the levels of real traces in seconds, and jumps that nobody can see, and nothing in noise?

python benchmarks/fit_levels.py [speed] [count] [faint] [noise] [--data FOLDER] [--traces N] [--seed 1000] [--jobs 2]

FOLDER has the measured traces; it is QDOT_REFERENCE_DATA unless given. Seeds under 1000 are for tuning.
"""

import argparse
import logging
import os
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import partial
from itertools import combinations
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numba
import numpy as np
from fit_measured import CASES, Case
from hmmlearn.hmm import GaussianHMM
from scipy.linalg import expm
from scipy.signal import lfilter

import qdot_lightning as qdot
from qdot_lightning.fit import fit_trace
from qdot_lightning.io.readers import read_traces

MEASURED = [case for case in CASES if case.file.startswith(("measured", "kinetics", "levels"))]
FAINT_RATES = np.array([1 / 25, 1 / 50])  # These lead from the high signal to the low one, and back.


def timed(work: Callable[[], object]) -> float:
    started = time.process_time()
    work()
    return time.process_time() - started


def hmmlearn_search(traces: list[np.ndarray]) -> None:
    traces = [trace[np.isfinite(trace)].astype(float) for trace in traces]
    samples = np.concatenate(traces)[:, None]
    for count in range(2, 7):
        with suppress(ValueError):  # It gives up on some traces with too many levels.
            model = GaussianHMM(count, n_iter=100, implementation="scaling", random_state=0)
            model.fit((samples - samples.mean()) / samples.std(), list(map(len, traces)))


def speed_of(folder: Path, case: Case) -> float:
    """Our time includes reading the file, and hmmlearn's does not."""
    options = {"dt_s": case.dt_s, "channel": case.channel}
    ours = partial(qdot.estimate, folder / case.file, pool=case.pool, jobs=1, **options)
    [found] = ours()  # This loads the kernels.
    traces = list(read_traces(folder / case.file, shots=case.pool, **options).traces)
    seconds, theirs = timed(ours), timed(partial(hmmlearn_search, traces))
    ratio = seconds / max(theirs, 1)
    print(
        f"  {case.file:38} {len(found.levels or ())} levels {seconds:5.1f} s, hmmlearn {theirs:5.1f} s: {ratio:.2f}"
    )
    return ratio


def speed(options: argparse.Namespace) -> None:
    logging.getLogger("hmmlearn").setLevel(logging.ERROR)
    ratios = [speed_of(options.data, case) for case in MEASURED]
    print(f"time over that of hmmlearn's search: worst {max(ratios):.2f}, median {np.median(ratios):.2f}")


def between(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def path_of(rng: np.random.Generator, rates: np.ndarray, n_samples: int) -> np.ndarray:
    """Return the level at each sample, for these rates from level i to level j in each sample."""
    leaving, levels, ends = rates.sum(axis=1), [len(rates) // 2], [0.0]
    chances = np.cumsum(rates, axis=1) / leaving[:, None]
    while ends[-1] < n_samples:
        ends.append(ends[-1] + rng.exponential(1 / leaving[levels[-1]]))
        levels.append(int(np.searchsorted(chances[levels[-1]], rng.random())))
    return np.array(levels)[np.searchsorted(ends, np.arange(n_samples), side="right") - 1]


def relaxing(rng: np.random.Generator, time: float, n_samples: int) -> np.ndarray:
    kept = np.exp(-1 / time)
    start = [kept * rng.standard_normal()]
    return lfilter([np.sqrt(1 - kept**2)], [1, -kept], rng.standard_normal(n_samples), zi=start)[0]


def ladder(rng: np.random.Generator, n_levels: int, dwell: float) -> np.ndarray:
    return (
        (np.eye(n_levels, k=1) + np.eye(n_levels, k=-1))
        * rng.uniform(0.7, 1.3, (n_levels,) * 2)
        / (2 * dwell)
    )


def levels_trace(kind: str, rng: np.random.Generator, n: int = 60_000) -> tuple[np.ndarray, np.ndarray]:
    """Return a trace whose levels are about 1 apart, and the level of each of its samples."""
    n_levels, dwell, sigma = int(rng.integers(2, 4)), between(rng, 6, 100), between(rng, 0.1, 0.24)
    noise = rng.standard_normal(n)
    if kind in ("up to eight", "fast", "drifting"):
        n_levels = int(rng.integers(4, 9) if kind == "up to eight" else rng.integers(3, 7))
        dwell = between(rng, 2, 4) if kind == "fast" else dwell
    rates, signals = ladder(rng, n_levels, dwell), np.cumsum(rng.uniform(0.95, 1.2, n_levels))
    if kind == "nested":  # A second dot switches slowly, with a larger step.
        rates = np.kron(np.eye(2), ladder(rng, 2, dwell / 2)) + np.kron(
            ladder(rng, 2, between(rng, 500, 2000)), np.eye(2)
        )
        signals = np.array([0, 1, 0, 1]) + np.array([0, 0, 1, 1]) * rng.uniform(2, 5)
    if kind in ("nested", "drifting"):
        noise += rng.uniform(0.3, 1) / sigma * np.sin(np.linspace(0, rng.uniform(3, 10), n))
    elif kind == "flat-topped":  # The mains, sampled with a jitter at a multiple of nearly their period.
        phases = np.cumsum(rng.normal(between(rng, 0.1, 2), between(rng, 0.3, 1), n))
        noise = (np.sqrt(2) * np.sin(phases) + between(rng, 0.25, 0.6) * noise) / 1.1
    elif kind == "skewed":  # This is the magnitude of a noisy carrier, or its power.
        time = between(rng, 0.3, 3)
        noise = np.hypot(relaxing(rng, time, n), relaxing(rng, time, n)) ** rng.integers(1, 3)
        noise = 0.7 * (noise - noise.mean()) / noise.std()
    path = path_of(rng, rates, n)
    return signals[path] + sigma * noise, path


def counted(kind: str, seed: int, index: int) -> dict:
    trace, path = levels_trace(kind, np.random.default_rng([seed, index]))
    started = time.process_time()
    estimate = fit_trace(trace, 1.0, occupied="high").estimate
    codes = {each.code for each in estimate.findings if each.severity == "warning"} - {
        "more_levels",
        "bandwidth",
    }
    excess = len(estimate.levels or ()) - len(np.unique(path))
    return {"excess": excess, "codes": codes, "seconds": time.process_time() - started}


def count(options: argparse.Namespace) -> None:
    for kind in ("up to eight", "fast", "drifting", "nested", "flat-topped", "skewed"):
        rows = options.map(partial(counted, kind, options.seed), range(options.traces or 40))
        wrong = {i: (row["excess"], *row["codes"]) for i, row in enumerate(rows) if row["excess"]}
        silent, seconds = sum(len(each) == 1 for each in wrong.values()), [row["seconds"] for row in rows]
        print(f"{kind:12} {len(rows) - len(wrong)} of {len(rows)} right, {silent} silently wrong;", end=" ")
        print(f"median {np.median(seconds):.1f} s, longest {max(seconds):.1f} s; {wrong}", flush=True)


@numba.njit
def forward(samples: np.ndarray, moves: np.ndarray, low: float, high: float, sigma: float) -> float:
    """This is the textbook likelihood of two levels in white noise, sample by sample."""
    at_high, total = 0.5, 0.0
    for sample in samples:
        at_high = at_high * moves[0, 0] + (1 - at_high) * moves[1, 0]
        odds = np.exp((high - low) * (sample - (high + low) / 2) / sigma**2)
        density = 1 + at_high * (odds - 1)
        at_high, total = (
            at_high * odds / density,
            total + np.log(density) - (sample - low) ** 2 / (2 * sigma**2),
        )
    return total - len(samples) * np.log(sigma)


def exact_rates(samples: np.ndarray, sigma: float) -> np.ndarray:
    """Maximise that likelihood in the rates, the levels and the noise, starting from the truth."""

    def cost(shifts: np.ndarray) -> float:
        down, up = FAINT_RATES * np.exp(shifts[:2])
        moves, step = expm(np.array([[-down, down], [up, -up]])), np.exp(shifts[2])
        low = samples.mean() - step * up / (up + down) + shifts[3] / 10
        return -forward(samples, moves, low, low + step, sigma * np.exp(shifts[4] / 30))

    shifts, steps = np.zeros(5), 0.003 * np.eye(5)
    for _ in range(6):  # These are Newton's steps, by finite differences.
        here, ahead, behind = (
            cost(shifts),
            *(np.array([cost(shifts + s) for s in sign * steps]) for sign in (1, -1)),
        )
        curvature = np.diag(ahead + behind - 2 * here)
        for i, j in combinations(range(5), 2):
            curvature[i, j] = curvature[j, i] = (
                cost(shifts + steps[i] + steps[j]) - ahead[i] - ahead[j] + here
            )
        move = steps @ np.linalg.solve(curvature, (behind - ahead) / 2)
        shifts += move
        if np.abs(move).max() < 0.004:
            break
    return FAINT_RATES * np.exp(shifts[:2])


def faint_fit(contrast: float, n_samples: int, seed: int, index: int) -> dict:
    rng = np.random.default_rng([seed, index])
    trace = path_of(rng, np.array([[0, FAINT_RATES[1]], [FAINT_RATES[0], 0]]), n_samples)
    trace = trace + rng.standard_normal(n_samples) / contrast
    started = time.process_time()
    found = list(fit_trace(trace, 1.0).estimate.parameters.values())
    seconds = time.process_time() - started
    ours = np.array([[rate.value, rate.low, rate.high] for rate in found] or np.full((2, 3), np.nan))
    return {
        "ours": ours.T / FAINT_RATES,
        "exact": exact_rates(trace, 1 / contrast) / FAINT_RATES,
        "seconds": seconds,
    }


def faint(options: argparse.Namespace) -> None:
    for contrast, n_samples, share in ((0.3, 10**6, 1), (0.3, 10**7, 4), (0.2, 10**7, 4)):
        rows = options.map(
            partial(faint_fit, contrast, n_samples, options.seed), range((options.traces or 40) // share)
        )
        if not rows:  # So few traces were asked for that the long ones are left out.
            continue
        given = [row for row in rows if np.isfinite(row["ours"]).all()]
        value, low, high = np.array([row["ours"] for row in given]).transpose(1, 0, 2)
        ours, exact = (
            np.sqrt(np.mean((each - 1) ** 2)) for each in (value, np.array([row["exact"] for row in given]))
        )
        print(
            f"step/σ = {contrast}, {n_samples:.0e} samples: {len(given)} of {len(rows)} get rates; "
            f"rms error {ours:.1%}, exact likelihood {exact:.1%}, ratio {ours / exact:.2f}; "
            f"{np.sum((low < 1) & (high > 1))} of {low.size} intervals cover; "
            f"longest {max(row['seconds'] for row in rows):.1f} s",
            flush=True,
        )


def noise_trace(seed: int, index: int) -> tuple[str, np.ndarray]:
    """Return Gaussian noise with the spectrum of faint or plain jumps, with 1/f noise, or with both."""
    rng = np.random.default_rng([seed, index])
    kind, n = ("corner", "1/f", "both")[index % 3], int(between(rng, 3e4, 1e6))
    trace = rng.standard_normal(n)
    if kind != "1/f":
        trace += between(rng, 0.08, 2) * relaxing(rng, between(rng, 5, 300), n)
    if kind != "corner":
        shape = (np.fft.rfftfreq(2 * n)[1:] / between(rng, 1e-4, 0.3)) ** -(rng.uniform(0.8, 1.4) / 2)
        trace += np.fft.irfft(np.fft.rfft(rng.standard_normal(2 * n)) * np.append(0, shape))[:n]
    return kind, trace


def noise_fit(seed: int, index: int) -> tuple[str, bool, float]:
    kind, trace = noise_trace(seed, index)
    started = time.process_time()
    return kind, bool(fit_trace(trace, 1.0).estimate.parameters), time.process_time() - started


def noise(options: argparse.Namespace) -> None:
    rows = options.map(partial(noise_fit, options.seed), range(options.traces or 300))
    seconds, false = [row[2] for row in rows], {i: row[0] for i, row in enumerate(rows) if row[1]}
    print(
        f"Gaussian noise, {dict(Counter(row[0] for row in rows))}: {len(false)} get rates {false};", end=" "
    )
    print(f"median {np.median(seconds):.1f} s, longest {max(seconds):.1f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["speed", "count", "faint", "noise"])
    parser.add_argument("--data", type=Path, default=os.environ.get("QDOT_REFERENCE_DATA"))
    parser.add_argument("--traces", type=int)
    parser.add_argument("--seed", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    with ProcessPoolExecutor(options.jobs) as pool:
        options.map = lambda work, items: list(pool.map(work, items))
        for part in options.parts:
            {"speed": speed, "count": count, "faint": faint, "noise": noise}[part](options)


if __name__ == "__main__":
    main()
