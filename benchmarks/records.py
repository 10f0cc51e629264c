"""How well and how fast are clicks, lists of jumps and traces under back-action simulated and estimated?

python benchmarks/records.py [--count 200] [--seed 0] [--network RUN] [rinaldi] [coverage] [speed]

QuTiP makes the records whose coverage is measured, and closed forms give the exact posteriors of Rinaldi's benchmark.
Times are CPU times within this one run.
"""

import argparse
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
import qutip
from jittered_atom import Atom
from scipy import special

import qdot_lightning as qdot

ATOM, QUBIT = {"omega": 8.0, "detuning": 3.0, "gamma": 4.0}, {"omega": 5.0, "gamma_phi": 1.0}
DOT = {"omega": 5.2, "gamma_up": 3.0, "gamma_down": 3.0}
DT_US, NOISE, DEAD_US = 0.01, 3.54, 0.05  # The noise is in units of the step.
SENSOR = {"empty_na": 0, "occupied_na": 1, "shot_noise": False, "sensor_noise_na": NOISE}
TRUTHS, DETUNINGS = np.linspace(0, 2.1, 40), (np.arange(500) + 0.5) / 100
QUIET, QUICKEST = {"progress_bar": False}, {"method": "diag"}


def jump_times(
    hamiltonian: Any, jumps: list, duration_us: int, count: int, seed: int, solver: dict = QUICKEST
) -> list[np.ndarray]:
    """Return the times of the jumps of each of mcsolve's trajectories, which start in the first state."""
    start, options = qutip.basis(hamiltonian.shape[0], 0), QUIET | solver
    grid = np.arange(duration_us + 1.0)
    found = qutip.mcsolve(hamiltonian, start, grid, jumps, ntraj=count, seeds=seed, options=options)
    return [np.array(each) for each in found.col_times]


def clicks(duration_us: int, count: int, seed: int, solver: dict = QUICKEST) -> list[np.ndarray]:
    hamiltonian = ATOM["omega"] / 2 * qutip.sigmax() + ATOM["detuning"] * qutip.num(2)
    return jump_times(
        hamiltonian, [np.sqrt(ATOM["gamma"]) * qutip.destroy(2)], duration_us, count, seed, solver
    )


def lists_of_jumps(duration_us: int, count: int, seed: int) -> list[np.ndarray]:
    """Return rows of a time in s and a signal for the paper's dot, without the dwells within the dead time."""
    hamiltonian = DOT["omega"] / 2 * (qutip.projection(3, 1, 2) + qutip.projection(3, 2, 1))
    jumps = [
        DOT["gamma_down"] ** 0.5 * qutip.projection(3, 1, 0),
        DOT["gamma_up"] ** 0.5 * qutip.projection(3, 0, 2),
    ]
    lists = []
    for times in jump_times(hamiltonian, jumps, duration_us, count, seed):
        rows = np.c_[times / 1e6, np.arange(len(times)) % 2][:-1][np.diff(times) >= DEAD_US]
        lists.append(rows[np.diff(rows[:, 1], prepend=-1) != 0])
    return lists


def weak_traces(duration_us: int, count: int, seed: int, substeps: int = 1) -> np.ndarray:
    """Return the records of smesolve, in units of the step."""
    strength, right = 1 / (2 * NOISE * np.sqrt(DT_US)), qutip.num(2)
    found = qutip.smesolve(
        QUBIT["omega"] / 2 * qutip.sigmax(),
        qutip.qeye(2) / 2,
        np.arange(round(duration_us / DT_US) + 1) * DT_US,
        [np.sqrt(QUBIT["gamma_phi"]) * right],
        [strength * right],
        e_ops=[right],
        ntraj=count,
        seeds=seed,
        options=QUIET | {"dt": DT_US / substeps, "store_measurement": "middle", "store_states": False},
    )
    return np.real(found.measurement)[:, 0] / (2 * strength)


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.process_time()
    return work(), time.process_time() - start


def coverage(options: argparse.Namespace) -> None:
    count, seed = options.count, options.seed
    tags = clicks(200, count, seed)
    counts = [np.histogram(each, 20_000, (0, 200))[0] for each in tags]
    listed = {"system": "driven", "events": "times", "dead_time_s": DEAD_US / 1e6}
    cases = {
        "times of clicks": (
            ATOM,
            [each / 1e6 for each in tags],
            {"system": "fluorescence", "events": "times"},
        ),
        "counts in bins": (ATOM, counts, {"system": "fluorescence", "dt_s": 1e-8}),
        "lists of jumps": (DOT, lists_of_jumps(200, count, seed), listed),
        "back-action": (
            QUBIT,
            weak_traces(100, count, seed, 2),
            {"system": "charge_qubit", "dt_s": 1e-8, "occupied": "high"},
        ),
    }
    for title, (truth, records, keys) in cases.items():
        found, seconds = timed(lambda r=records, k=keys: [qdot.estimate(each, jobs=1, **k)[0] for each in r])
        warned = Counter(each.code for one in found for each in one.findings if each.severity == "warning")
        print(f"{title}: {count} records, {seconds / count:.2f} s each, warnings {dict(warned)}")
        for name, value in truth.items():
            rows = (
                np.array([[p.value, p.low, p.high] for one in found if (p := one.parameters.get(name))]) / 1e6
            )
            covered = np.sum((rows[:, 1] <= value) & (value <= rows[:, 2])) / count
            error = np.sqrt(np.mean((rows[:, 0] - value) ** 2))
            print(
                f"  {name:<11}covered {covered:.1%}, rms error {error:.3f}, median {np.median(rows[:, 0]):.3f}"
            )


def densities(delays: np.ndarray) -> np.ndarray:
    """Return the density of each delay for each detuning, along a new last axis, in closed form."""
    root, times = np.sqrt(4 + (DETUNINGS - 0.5j) ** 2), delays[..., None]
    return np.abs(2 / root * np.sin(root * times / 2) * np.exp(-times / 4)) ** 2


GRID = (np.arange(2000) + 0.5) * 0.05
ON_GRID = densities(GRID)


def jittered_densities(delays: np.ndarray, jitter: float) -> np.ndarray:
    """Return the same for delays with jitter, of which those at the floor of 0.001 have a probability instead."""
    offsets = (delays[:, None] - GRID) / jitter
    kernel = np.where(delays[:, None] > 0.00101, np.exp(-(offsets**2) / 2), special.ndtr(offsets))
    return kernel @ ON_GRID + 1e-300


def posterior_mean(each_density: np.ndarray) -> float:
    return float(special.softmax(np.log(each_density).sum(axis=0)) @ DETUNINGS)


def mean_error(estimates: Any) -> float:
    """Return the rms error at each true detuning, averaged over those."""
    return float(
        np.sqrt(np.mean((np.reshape(estimates, (len(TRUTHS), -1)) - TRUTHS[:, None]) ** 2, axis=1)).mean()
    )


def rinaldi(options: argparse.Namespace) -> None:
    rng, grid = np.random.default_rng(options.seed), {"omega": 2, "gamma": 1, "detuning": DETUNINGS}
    truths = np.repeat(TRUTHS, options.count)
    plain, jittered = (
        np.array([Atom(jitter=j)({"detuning": d}, 48, rng) for d in truths]) for j in (0, Atom().jitter)
    )
    keys = {"system": "fluorescence", "method": "bayes", "grid": grid, "events": "delays", "time_unit": "us"}
    found, seconds = timed(lambda: qdot.estimate(plain, **keys))
    means = np.array([each.parameters["detuning"].value / 1e6 for each in found])
    exact = np.array([posterior_mean(densities(each)) for each in plain])
    print(f"no jitter, {len(truths)} records: the filter {mean_error(means):.4f} in {seconds:.0f} s,")
    print(
        f"  the exact posterior {mean_error(exact):.4f}, and they differ by {np.abs(means - exact).max():.1e} at most"
    )
    told = [posterior_mean(jittered_densities(each, Atom().jitter)) for each in jittered]
    untold = [each.parameters["detuning"].value / 1e6 for each in qdot.estimate(jittered, **keys)]
    print(
        f"jitter: the exact posterior {mean_error(told):.4f}, the filter that ignores it {mean_error(untold):.4f}"
    )
    if options.network:
        network = qdot.load_checkpoint(options.network)
        [posteriors], [values] = network.probabilities(jittered), network.settings.prior.candidates
        edges = np.linspace(0, 5, len(values) + 1)
        below = np.array(
            [np.interp(d, edges, np.append(0, p.cumsum())) for d, p in zip(truths, posteriors, strict=True)]
        )
        covered = np.abs(below - 0.5) <= 0.475
        print(
            f"  the network {mean_error(posteriors @ values):.4f}; its intervals cover {covered.mean():.1%} of these"
        )


def speed(options: argparse.Namespace) -> None:
    count, atom = max(1, options.count // 20), {"system": "fluorescence", "parameters": ATOM}
    pairs = {
        "clicks, beside mcsolve": (lambda: clicks(200, count, 0, {}), atom),
        "clicks, beside its method diag": (lambda: clicks(200, count, 0), atom),
        "back-action": (
            lambda: weak_traces(200, count, 0),
            {"system": "charge_qubit", "parameters": QUBIT, "detector": SENSOR},
        ),
    }
    for title, (theirs, keys) in pairs.items():
        # Each takes the best of three runs, since the first compiles and faults in its memory.
        ours_s = (
            min(timed(lambda k=keys: qdot.simulate(10 * count, duration_us=200, **k))[1] for _ in range(3))
            / 10
        )
        theirs_s = min(timed(theirs)[1] for _ in range(3))
        print(
            f"{title}: {1e3 * ours_s / count:.2f} ms a trace, {theirs_s / ours_s:.0f} times as fast as QuTiP"
        )
    [tags] = qdot.simulate(
        system="fluorescence", parameters=ATOM, duration_us=3550 * options.count, dt_us=1
    ).clicks_us
    qdot.estimate(tags[:100] / 1e6, system="fluorescence", events="times")
    [found], seconds = timed(lambda: qdot.estimate(tags / 1e6, system="fluorescence", events="times"))
    values = ", ".join(f"{name} {each.value / 1e6:.3f}" for name, each in found.parameters.items())
    print(f"{len(tags)} clicks are fitted in {seconds:.1f} s: {values}")


if __name__ == "__main__":
    parts = {"rinaldi": rinaldi, "coverage": coverage, "speed": speed}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument(
        "--count", type=int, default=200, help="the records of each kind, or at each detuning"
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--network", help="a run that learnt from jittered_atom.Atom")
    arguments = parser.parse_args()
    for name in arguments.parts:
        parts[name](arguments)
