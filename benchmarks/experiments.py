"""How well, and how fast, are whole experiments fitted?

python benchmarks/experiments.py sweeps|t1|threshold|speed|plan|pulsed [--count N] [--seed 0]

The traces come from tests/laboratory.py, which shares no code with the package. Only `plan` uses `qdot.simulate`.
"""

import argparse
import runpy
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.optimize import curve_fit

import qdot_lightning as qdot

lab = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[1] / "tests" / "laboratory.py")))
WAITS = np.repeat([60, 100, 160, 250, 400, 700], 50)
FILTERS = (1, 3, 5, 9, 15, 25)  # The threshold is tried behind running means of so many samples.
Case = tuple[qdot.Estimate, dict[str, float]]


def random_sweep(rng: np.random.Generator, noise: float, slides: bool = True) -> SimpleNamespace:
    """Sweep 40 gates with 2,000 samples each, through an edge of either sign that lies anywhere."""
    width = rng.choice([-1, 1]) * 10 ** rng.uniform(-4.5, -3)
    truth = {
        "gamma": rng.uniform(1.5e4, 4e4),
        "degeneracy": rng.choice([0.5, 1, 2]),
        "centre": rng.uniform(-1, 1),
        "width": width,
    }
    gates = truth["centre"] + abs(width) * (np.linspace(-5, 5, 40) + rng.uniform(-1, 1))
    offsets = np.linspace(0, rng.uniform(-3, 3) * slides, len(gates))
    traces, _ = lab.sweep(*lab.fermi_rates(gates, **truth), 2000, noise, rng, offsets)
    return SimpleNamespace(truth=truth, gates=gates, traces=traces)


def fit_sweep(sweep: SimpleNamespace) -> Case:
    return qdot.estimate(sweep.traces, dt_s=lab.DT_S, system="fermi", conditions={"gate": sweep.gates})[
        0
    ], sweep.truth


def random_t1(rng: np.random.Generator, noise: float) -> SimpleNamespace:
    """Take 50 shots at each of six waits."""
    changed = {"relaxation": rng.uniform(2.5e3, 6e3), "read_out": rng.uniform(2.5e4, 5e4)}
    truth = {name: value for name, value in (lab.T1_RATES | changed).items() if value}
    return SimpleNamespace(
        truth=truth | {"t1_s": 1 / truth["relaxation"]}, shots=lab.t1_shots(WAITS, noise, rng, **changed)[0]
    )


def fit_t1(made: SimpleNamespace) -> Case:
    conditions = {"wait": WAITS * lab.DT_S, "unload_time": "100 us", "read_time": "200 us"}
    return qdot.estimate(made.shots, dt_s=lab.DT_S, system="spin_t1", conditions=conditions)[0], made.truth


def coverage(cases: Iterator[Case]) -> None:
    hits, codes, count, began = Counter[str](), Counter[str](), 0, time.perf_counter()
    for found, truth in cases:
        count += 1
        hits.update(
            name
            for name, each in found.parameters.items()
            if each.low <= truth.get(name, np.nan) <= each.high
        )
        codes.update({each.code for each in found.findings if each.severity == "warning"})
    print(", ".join(f"{name} {hit / count:.1%}" for name, hit in hits.items()))
    print(f"{count} experiments, {(time.perf_counter() - began) / count:.1f} s each; warnings: {dict(codes)}")


def sweeps(count: int, rng: np.random.Generator) -> None:
    coverage(fit_sweep(random_sweep(rng, 1 / rng.uniform(1.5, 6))) for _ in range(count or 200))


def t1(count: int, rng: np.random.Generator) -> None:
    coverage(fit_t1(random_t1(rng, 1 / rng.uniform(1.5, 6))) for _ in range(count or 200))


def counted_sweep(sweep: SimpleNamespace, width: int) -> dict[str, float]:
    """Do what labs do. The threshold is told the true levels, and `curve_fit` starts from the true values."""
    full = uniform_filter1d(sweep.traces, width, axis=1) < -0.5
    jumps = np.concatenate([(np.diff(full.astype(int)) == sign).sum(axis=1) for sign in (1, -1)])
    times = np.concatenate([(~full).sum(axis=1), full.sum(axis=1)]) * lab.DT_S
    seen, start = times > 0, list(sweep.truth.values())

    def law(_: None, *values: float) -> np.ndarray:
        return np.concatenate(lab.fermi_rates(sweep.gates, *values))[seen]

    errors = np.sqrt(np.maximum(jumps, 1))[seen] / times[seen]
    found = curve_fit(
        law,
        None,
        jumps[seen] / times[seen],
        start,
        errors,
        x_scale=np.abs(np.array(start)[[0, 1, 3, 3]]),
        method="trf",
    )
    return dict(zip(sweep.truth, found[0], strict=True))


def counted_t1(made: SimpleNamespace, width: int) -> dict[str, float]:
    """Call a shot up if its reading passes the true mid-level, and fit an exponential to the share of such shots."""
    up = np.array([uniform_filter1d(shot[-200:], width).max() > -0.5 for shot in made.shots])
    waits, truth = np.unique(WAITS), made.truth["t1_s"] / lab.DT_S
    shares = [up[wait == WAITS].mean() for wait in waits]
    found = curve_fit(
        lambda t, a, t1, b: a * np.exp(-t / t1) + b,
        waits,
        shares,
        (0.5, truth, 0.01),
        bounds=(0, (2, 1e4, 1)),
    )
    return {"t1_s": found[0][1] * lab.DT_S}


def threshold(count: int, rng: np.random.Generator) -> None:
    """Print the median relative errors of the fit, of a bare threshold, and of one behind the best filter."""

    def errors(make: Callable, fit: Callable, by_counting: Callable, names: list[str]) -> Iterator[str]:
        rows = []
        for made in (make() for _ in range(count or 40)):
            found = [{name: each.value for name, each in fit(made)[0].parameters.items()}]
            for width in FILTERS:
                try:
                    found.append(by_counting(made, width))
                except RuntimeError:  # `curve_fit` has found no maximum.
                    found.append({})
            rows.append(
                [[abs(each.get(name, np.inf) / made.truth[name] - 1) for name in names] for each in found]
            )
        for name, (ours, *theirs) in zip(names, np.median(rows, axis=0).T, strict=True):
            yield f"{name} {ours:.1%} / {theirs[0]:.1%} / {min(theirs):.1%} (mean of {FILTERS[np.argmin(theirs)]})"

    for ratio in (6, 3, 1.5, 1):
        of_sweeps = errors(
            lambda noise=1 / ratio: random_sweep(rng, noise, False),
            fit_sweep,
            counted_sweep,
            ["width", "gamma"],
        )
        of_shots = errors(lambda noise=1 / ratio: random_t1(rng, noise), fit_t1, counted_t1, ["t1_s"])
        with warnings.catch_warnings(action="ignore"):
            print(f"step/σ = {ratio}:", "; ".join([*of_sweeps, *of_shots]), flush=True)


def speed(count: int, rng: np.random.Generator) -> None:
    def seconds(n_traces: int, **options: Any) -> float:
        gates = np.linspace(-4e-4, 4e-4, n_traces)
        rates = lab.fermi_rates(gates, 1e4, 1, 0, 1e-4)
        traces = lab.sweep(*rates, 100_000, 0.3, rng, np.linspace(0, 2, n_traces))[0].astype(np.float32)
        options |= {"conditions": {"gate": gates}} if options["system"] == "fermi" else {}
        began = time.perf_counter()
        qdot.estimate(traces, dt_s=lab.DT_S, **options)
        return time.perf_counter() - began

    count, _ = count or 100, seconds(10, system="fermi") + seconds(10, system="telegraph")
    few, law, many = (seconds(each, system="fermi") for each in (count // 10, count, 10 * count))
    alone = seconds(count, system="telegraph")
    print(f"{count} traces: {law:.1f} s under the law, and {alone:.1f} s one by one")
    print(
        f"{count // 10}, {count} and {10 * count} traces: {law / few:.1f} and {many / law:.1f} times as long"
    )


def plan(count: int, rng: np.random.Generator) -> None:
    rates, setup = (
        {"omega": 5.2, "gamma_up": 3, "gamma_down": 3},
        {"system": "driven", "detector": "non_markovian"},
    )
    planned = qdot.plan(**setup, at=rates, duration_s=500e-6)["parameters"]
    made = qdot.simulate(
        n_traces=count or 300, duration_us=500, parameters=rates, seed=int(rng.integers(2**31)), **setup
    )
    found = qdot.estimate(made.traces, dt_s=1e-8, system="driven")
    for name in rates:
        spread = np.std([np.log(each.parameters[name].value) for each in found], ddof=1)
        print(f"{name}: planned {planned[name]['relative_error']:.2%}, and the fit's spread is {spread:.2%}")


def pulsed(count: int, rng: np.random.Generator) -> None:
    def is_pulsed(traces: np.ndarray, system: str) -> bool:
        found = qdot.estimate(traces, dt_s=lab.DT_S, pool=traces.ndim > 1, system=system)[0]
        return any(each.code == "pulsed" for each in found.findings)

    def stages() -> tuple[list[tuple[int, float, float]], np.ndarray]:
        """Draw two stages of 3 to 40 dwells, between which one rate or both change by a factor of 3 to 10."""
        rates, changes = 10 ** rng.uniform(-2.2, -1.6, 2), [(1, -1), (1, 0), (0, 1), (1, 1)][rng.integers(4)]
        lengths = (10 ** rng.uniform(0.5, 1.6) / rates.mean() * rng.uniform(0.5, 1.5, 2)).astype(int)
        factors = rng.uniform(3, 10) ** (np.array(changes) / 2)
        return [(lengths[0], *rates * factors), (lengths[1], *rates / factors)], np.array(
            [0, rng.choice([0, rng.uniform(-2, 2)])]
        )

    def record() -> np.ndarray:
        turns, shifts = stages()
        return lab.pulsed_record(
            turns, 100_000 // (turns[0][0] + turns[1][0]) + 10, rng.uniform(0.15, 0.5), rng, shifts
        )

    def shots() -> np.ndarray:
        turns, noise = stages()[0], rng.uniform(0.15, 0.5)
        shifts = (0, rng.choice([-1, 1]) * rng.uniform(0.3, 2))
        return np.array([lab.pulsed_record(turns, 1, noise, rng, shifts) for _ in range(100)])

    def steady(n_traces: int, length: int) -> np.ndarray:
        """Add hum of up to one step, with two harmonics. Shots are triggered by the mains, so they share its phase."""
        rates = np.repeat(10 ** rng.uniform(3.6, 4.6, (2, 1)), n_traces, axis=1)
        phases = 2 * np.pi * np.arange(length) / 10 ** rng.uniform(1.3, 3.7) + rng.uniform(0, 7)
        hum = rng.uniform(0.05, 1) * sum(
            rng.uniform(0, 0.4) ** (n > 1) * np.sin(n * phases + n * n) for n in (1, 2, 3)
        )
        return (lab.sweep(*rates, length, rng.uniform(0.15, 0.5), rng)[0] + hum).squeeze()

    kinds = {
        "pulsed records": record,
        "pulsed shots": shots,
        "steady records with hum": lambda: steady(1, 100_000),
    }
    for name, make in (kinds | {"steady shots with hum": lambda: steady(30, 600)}).items():
        system = (
            "auto" if name.startswith("pulsed") else "telegraph"
        )  # The test is the same, and the fit quicker.
        began, found = time.perf_counter(), [is_pulsed(make(), system) for _ in range(count or 300)]
        print(
            f"{name}: {sum(found)} of {len(found)}, {(time.perf_counter() - began) / len(found):.2f} s each",
            flush=True,
        )


if __name__ == "__main__":
    parts = {each.__name__: each for each in (sweeps, t1, threshold, speed, plan, pulsed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--count", type=int, default=0)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    parts[options.part](options.count, np.random.default_rng(options.seed))
