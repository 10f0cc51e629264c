"""The fit with no settings beside hmmlearn, on measured traces and on others with known answers.

python benchmarks/fit_measured.py FOLDER [CASE...]

hmmlearn is told the number of levels, starts from the fit's own, and its rates are the logarithm of its matrix.
"""

import argparse
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from hmmlearn.hmm import CategoricalHMM, GaussianHMM
from scipy.linalg import logm

import qdot_lightning as qdot
from qdot_lightning.io.readers import read_traces


class Case(NamedTuple):
    """`reference` has the rates from level i to j, by rising signal: 0→1, 0→2, 1→0 and so on."""

    file: str
    dt_s: float | None
    reference: tuple[float, ...] = ()
    channel: str | None = None
    pool: bool = False


CASES = [
    Case("measured/delft-filtered.npy", 127.99787e-9, (2290, 6630)),
    Case("measured/oxford-5198.csv", None, (2.20, 4.23)),
    Case("measured/oxford-5502.csv", None, (2.77, 3.53)),
    Case("measured/oxford-5200.csv", None),
    Case("measured/oxford-5198-current.npz", 17.106e-3, (10.8, 7.68, 5.13, 0.57, 3.68, 0.56), "current"),
    Case("measured/oxford-5502-current.npz", 16.944e-3, (9.93, 9.03, 5.69, 0.68, 3.02, 0.52), "current"),
    Case("measured/diraq-even.mat", 1, (0.019, 0.025), "measured_states", pool=True),
    Case("measured/superconducting-iq.npz", 1, (0.072, 0.63), "I,Q", pool=True),
    Case("kinetics/deepchannel-10.npz", 1e-4, (103, 1710), "current"),
    Case("kinetics/deepchannel-44.npz", 1e-4, (98, 1844), "current"),
    Case("kinetics/deepchannel-four-levels.npz", 1e-4, (), "current"),
    Case("kinetics/kinsoft-1.npy", 0.2, (0.15, 0.22), pool=True),
    Case("kinetics/kinsoft-2.npy", 0.1, (0.42, 0.23, 0.23, 0.48, 0.30, 0.23), pool=True),
    Case("levels/deepchannel-six-levels.npz", 1e-4, (), "current"),
    Case("levels/deepchannel-drifting.npz", 1e-4, (), "current"),
    Case("levels/oxford-5189-current.npz", 18.42e-3, (), "current"),
    Case("levels/oxford-5187-rf.npy", 16.602e-3),
    Case("levels/five-slow-levels.npz", 1e-4, (), "signal"),
    Case("levels/faint.npy", 1e-8, (1.96e6, 3.99e6)),
    Case("faults/bunched_0.npy", 1e-4, (51, 1700)),
    Case("faults/bunched_1.npy", 1e-4, (113, 1640)),
    Case("faults/lockin_drive.npy", 1e-6, (7180, 6490)),
    *(
        Case(f"faults/{name}.npy", 1e-6, (8740, 5840))
        for name in ("dropouts_zeros", "dropouts_held", "int16_wrap", "phase_wrap")
    ),
    *(
        Case(f"faults/{name}.npy", 1e-6, (11200, 6270))
        for name in ("step_changes_half", "tenfold_step", "tenfold_clipped")
    ),
    Case("faults/photons.npy", 1e-6, (5810, 6280)),
    *(Case(f"faults/{name}.csv", None, (14500, 7400)) for name in ("uneven_steps", "lost_rows")),
    Case("faults/short_shots.npy", 1e-6, (16200, 8260), pool=True),
]


def peer(traces: list[np.ndarray], levels: list[float], dt_s: float) -> tuple[np.ndarray, np.ndarray]:
    """Its rates and its state for each sample."""
    traces, count = [trace[np.isfinite(trace)].astype(float) for trace in traces], len(levels)
    samples, lengths = np.concatenate(traces)[:, None], list(map(len, traces))
    options = {"n_iter": 100, "init_params": ""}
    if len(np.unique(samples)) == 2:
        model, samples = CategoricalHMM(2, **options), samples.astype(int)
        model.emissionprob_ = 0.05 + 0.9 * np.eye(2)
    else:
        model, centre, scale = GaussianHMM(count, **options), samples.mean(), samples.std()
        samples = (samples - centre) / scale
        model.means_, model.covars_ = (np.c_[levels] - centre) / scale, np.full((count, 1), 0.3)
    model.startprob_, model.transmat_ = np.full(count, 1 / count), 0.1 / count + 0.9 * np.eye(count)
    model.fit(samples, lengths)
    rates = logm(model.transmat_).real[~np.eye(count, dtype=bool)] / dt_s
    return rates, model.predict_proba(samples, lengths).argmax(axis=1)


def numbers(values: np.ndarray) -> str:
    return ", ".join(f"{float(f'{value:.3g}'):g}" for value in values)


def report(folder: Path, case: Case) -> Iterator[str]:
    path, started = folder / case.file, time.process_time()
    decoded = qdot.decode(path, dt_s=case.dt_s, channel=case.channel, pool=case.pool, jobs=1)
    estimate = decoded[0].estimate
    codes = [found.code for found in estimate.findings if found.severity == "warning"]
    yield f"{case.file}: {' '.join(estimate.assumed[0].states)}; {time.process_time() - started:.1f} s; {codes}"
    if not estimate.rates:
        return
    traces = list(read_traces(path, dt_s=case.dt_s, channel=case.channel, shots=case.pool).traces)
    # The fit numbers the levels by falling signal, and the references by rising signal.
    levels, found = estimate.levels[::-1], [len(estimate.levels) - 1 - trace.states for trace in decoded]
    rates = [rate.value for row in estimate.rates for rate in row if rate][::-1]
    theirs, states = peer(traces, levels, estimate.dt_s)
    yield f"  reference {numbers(case.reference)}"
    yield f"  fit       {numbers(rates)}"
    yield f"  hmmlearn  {numbers(theirs)}"
    if case.channel == "current":
        truth = np.load(path)["truth"]
        yield f"  samples right: fit {np.mean(found[0] == truth):.2%}, hmmlearn {np.mean(states == truth):.2%}"
    if len(estimate.levels) == 3 and case.reference:
        yield from round_trip(estimate, case.reference, np.concatenate(traces), decoded)


def round_trip(
    estimate: qdot.Estimate, reference: tuple[float, ...], samples: np.ndarray, decoded: list
) -> Iterator[str]:
    """What each method makes of a simulated trace with the fit's rates, and of one with the reference's."""
    residual = samples - np.take(estimate.levels, np.concatenate([trace.states for trace in decoded]))
    noise = float(np.median(np.abs(np.diff(residual)))) * 1.05 / np.ptp(estimate.levels)
    levels = (np.subtract(estimate.levels[::-1], min(estimate.levels)) / np.ptp(estimate.levels)).tolist()
    names = ("left_in", "right_in", "left_out", "left_to_right", "right_out", "right_to_left")
    ours = [rate.value for row in estimate.rates for rate in row if rate][::-1]
    for name, rates in (("the fit's rates", ours), ("the reference", reference)):
        [trace] = qdot.simulate(
            system="double_dot",
            parameters=dict(zip(names, np.multiply(rates, estimate.dt_s * 100).tolist(), strict=True)),
            detector={"shot_noise": False, "levels_na": levels, "amplifier_noise_na": noise},
            duration_us=len(samples) / 100,
        ).traces
        [again] = qdot.estimate(trace, dt_s=estimate.dt_s, occupied="high")
        found = numbers([rate.value for row in again.rates for rate in row if rate])
        yield f"  simulated with {name}: fit {found}; hmmlearn {numbers(peer([trace], levels, estimate.dt_s)[0])}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", help="parts of the files' names")
    options = parser.parse_args()
    for case in CASES:
        if not options.cases or any(word in case.file for word in options.cases):
            print(*report(options.folder, case), sep="\n", flush=True)


if __name__ == "__main__":
    main()
