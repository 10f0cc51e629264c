"""With no settings, does the fit find the right model of a simulated dot, and does it read a spin as well as can be?

python benchmarks/fit_models.py [--traces 300] [--seed 1000] [--jobs 2] [three_levels] [blockade] [readout]
"""

import argparse
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from scipy.linalg import expm

import qdot_lightning as qdot
from qdot_lightning.fit import fit_pooled, fit_trace

DT_S = 1e-8
Row = tuple[bool, list[str], dict[str, tuple[float, qdot.Parameter]]]


def between(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def fitted(
    rng: np.random.Generator, system: str, rates: dict[str, float], signals: list[float]
) -> qdot.Estimate:
    """300 µs at a least step of 3 to 8 times the noise."""
    noise = float(np.abs(np.diff(signals)).min()) / between(rng, 3, 8)
    detector = {"shot_noise": False, "levels_na": signals, "amplifier_noise_na": noise}
    seed = int(rng.integers(2**31))
    made = qdot.simulate(system=system, parameters=rates, duration_us=300, detector=detector, seed=seed)
    return fit_trace(made.traces[0], DT_S).estimate


def warnings(estimate: qdot.Estimate) -> list[str]:
    return [found.code for found in estimate.findings if found.severity == "warning"]


def three_levels(seed: int, index: int) -> Row:
    rng = np.random.default_rng([seed, index])
    ways = {"left_in": (0, 1), "left_out": (1, 0), "right_in": (0, 2), "right_out": (2, 0)}
    ways |= {"left_to_right": (1, 2), "right_to_left": (2, 1)}
    rates = {name: between(rng, 0.3, 3) for name in ways}
    estimate = fitted(rng, "double_dot", rates, [5, 5 - rng.uniform(0.7, 1.3), 3])
    if len(estimate.assumed[0].states) != 3 or len(estimate.levels or ()) != 3:
        return False, warnings(estimate), {}
    return (
        True,
        warnings(estimate),
        {f"{i}→{j}": (rates[n], estimate.rates[i][j]) for n, (i, j) in ways.items()},
    )


def blockade(seed: int, index: int) -> Row:
    rng = np.random.default_rng([seed, index])
    fill, leave = between(rng, 2, 8), between(rng, 2, 8)
    block, unblock = leave / between(rng, 4, 12), between(rng, 0.1, 0.4)
    rates = {"gamma_in": fill, "gamma_out": leave, "gamma_block": block, "gamma_unblock": unblock}
    estimate = fitted(rng, "blockade", rates, [5, 4])
    if list(estimate.assumed[0].states) != ["0", "1a", "1b"]:
        return False, warnings(estimate), {}
    truth = {"gamma_in": fill, "gamma_out": leave / (1 + block / unblock)}
    truth |= {"rate_1a_0": leave, "rate_1a_1b": block, "rate_1b_1a": unblock}
    return True, warnings(estimate), {name: (rate, estimate.parameters[name]) for name, rate in truth.items()}


def coverage(name: str, rows: list[Row]) -> None:
    print(f"{name}: {len(rows)} traces, the right model in {np.mean([row[0] for row in rows]):.1%}")
    right = [row[2] for row in rows if row[0]]
    for key in right[0]:
        truth, value, low, high = np.array(
            [(r[key][0] * 1e6, r[key][1].value, r[key][1].low, r[key][1].high) for r in right]
        ).T
        errors = value / truth - 1
        covers = np.mean((low <= truth) & (truth <= high))
        print(f"  {key:12} covers {covers:.1%}, median error {np.median(np.abs(errors)):.1%}")
    print("  warnings:", dict(Counter(code for row in rows for code in row[1])))


def oracle(shots: np.ndarray, rates: dict[str, float], noise: float, slices: int = 8) -> np.ndarray:
    """The probability of spin up, told everything. Within a sample it tracks how many slices were spent empty."""
    out, fill, relax = (rates[name] * DT_S * 1e6 / slices for name in ("gamma_out", "gamma_in", "relaxation"))
    step = expm(np.array([[-fill, fill, 0], [0, 0, 0], [out, relax, -out - relax]]))  # empty, down, up
    # paths[k, a, b]: from a to b, with 2k + 1 half slices or so spent empty
    paths = np.zeros((2 * slices + 1, 3, 3))
    paths[0] = np.eye(3)
    for _ in range(slices):
        paths = sum(
            np.roll(paths[:, :, a, None] * step[a] * (np.arange(3) == b), (a == 0) + (b == 0), axis=0)
            for a in range(3)
            for b in range(3)
        )
    signals, future = 4 + np.linspace(0, 1, len(paths)), np.ones((len(shots), 3))
    for samples in shots.T[::-1]:
        densities = np.exp(-((samples[:, None] - signals) ** 2) / (2 * noise**2)) + 1e-300
        future = np.einsum("nk,kab,nb->na", densities, paths, future, optimize=True)
        future /= future.sum(axis=1, keepdims=True)
    return future[:, 2] / future[:, 1:].sum(axis=1)


def readout(seed: int, case: tuple[float, float, float, float]) -> str:
    """4000 shots of 3 µs, half of them up."""
    *values, noise = case
    rates = dict(zip(("gamma_out", "gamma_in", "relaxation"), values, strict=True))
    keys = {"states": {"empty": 0, "down": 1, "up": 1}}
    keys["jumps"] = {
        "gamma_out": {"from": "up", "to": "empty"},
        "gamma_in": {"from": "empty", "to": "down"},
        "relaxation": {"from": "up", "to": "down"},
    }
    options = {
        "parameters": rates,
        "duration_us": 3,
        "detector": {"shot_noise": False, "amplifier_noise_na": noise},
    }
    up = qdot.simulate(2000, system=keys | {"start": {"up": 1}}, seed=seed, **options).traces
    down = 4 + noise * np.random.default_rng(seed).standard_normal(up.shape)
    order = np.random.default_rng(seed).permutation(2 * len(up))
    shots, truth = np.concatenate([up, down])[order], order < len(up)
    estimate = fit_pooled(list(shots), DT_S, system="spin_readout").estimate
    ours = np.array([trace["start"]["up"] for trace in estimate.traces])
    errors = [np.mean((chance > 0.5) != truth) for chance in (ours, oracle(shots, rates, noise))]
    claimed = ", ".join(f"{name} {value:.2%}" for name, value in estimate.readout.items())
    found = f"error {errors[0]:.2%}, oracle {errors[1]:.2%}"
    return f"  {rates}, step/σ = {1 / noise:.2g}: {found}; {claimed}; {warnings(estimate)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["three_levels", "blockade", "readout"])
    parser.add_argument("--traces", type=int, default=300)
    parser.add_argument("--seed", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    with ProcessPoolExecutor(options.jobs) as pool:
        for name in options.cases:
            if name == "readout":
                cases = [(3, 3, 0.02, 0.25), (3, 3, 0.02, 1.0), (2, 10, 0.1, 0.5), (10, 2, 0.5, 1.5)]
                print("readout", *pool.map(partial(readout, options.seed), cases), sep="\n")
            else:
                coverage(name, list(pool.map(partial(globals()[name], options.seed), range(options.traces))))


if __name__ == "__main__":
    main()
