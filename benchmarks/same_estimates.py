"""Does a change leave every estimate as it was? Record them before it, and compare after it.

python benchmarks/same_estimates.py record|compare FILE.json [--data FOLDER] [--jobs 2] [--only WORD...]

The last digits depend on the machine, so a record holds only where it was made and is no part of the tests.
FOLDER has the measured traces; it is QDOT_REFERENCE_DATA unless given.
"""

import argparse
import hashlib
import io
import json
import math
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import chdir, redirect_stdout
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"  # Threads change the last digits.

import fit_awkward
import numpy as np

import qdot_lightning as qdot
from qdot_lightning.cli.main import main as qdot_command
from qdot_lightning.physics.presets import load_system

SAME = 1e-9  # Two numbers are the same if they differ by less than this share.
DRIVE = {"omega": 7.6, "gamma_up": 1, "gamma_down": 5}
MEASURED = {
    "measured/delft-filtered.npy": "--dt 127.99787ns",
    "measured/oxford-5198.csv": "",
    "measured/oxford-5200.csv": "",
    "measured/oxford-5502-current.npz": "--dt 16.944ms --channel current",
    "measured/diraq-even.mat": "--dt 1s --channel measured_states --pool",
    "measured/superconducting-iq.npz": "--dt 1s --channel I,Q --pool",
    "kinetics/deepchannel-10.npz": "--dt 100us --channel current",
    "kinetics/kinsoft-1.npy": "--dt 0.2s --pool",
    "faults/bunched_0.npy": "--dt 100us",
    "faults/lockin_drive.npy": "--dt 1us",
    "faults/lost_rows.csv": "",
    "faults/short_shots.npy": "--dt 1us --pool",
    "faults/off_grid.npy": "--dt 10ns --method bayes",
    "faults/off_grid_inverted.npy": "--dt 10ns --checkpoint markovian",
    "faults/tenfold_step.npy": "--dt 1us --checkpoint universal",
}


def command(*words: str) -> Any:
    with redirect_stdout(io.StringIO()) as printed:
        qdot_command([*words, "--json"])
    return json.loads(printed.getvalue())


def awkward(kind: str) -> Any:
    _, trace = fit_awkward.make(7, 0, [kind])
    if trace.times is None:
        return qdot.estimate(trace.total, dt_s=1e-6)[0].to_dict()
    np.savetxt("uneven.csv", np.c_[trace.times, trace.total], delimiter=",", header="time (us),signal")
    return command("estimate", "uneven.csv")


def simulated(made_by: Any, duration_us: float, made: dict[str, Any] | None = None, **options: Any) -> Any:
    traces = qdot.simulate(system=made_by, duration_us=duration_us, **made or {}).traces
    return [each.to_dict() for each in qdot.estimate(traces, dt_s=1e-8, jobs=1, **options)]


def decoded(made_by: str, detector: str) -> Any:
    [trace] = qdot.decode(qdot.simulate(system=made_by, duration_us=200, detector=detector).traces, dt_s=1e-8)
    return {"states": hashlib.sha256(trace.states).hexdigest(), "mean": trace.probabilities.mean(0).tolist()}


def calibrated(detector: str) -> Any:
    rates = {"gamma_in": 0.3, "gamma_out": 0.6}
    made = qdot.simulate(system="telegraph", parameters=rates, duration_us=600, detector=detector)
    return qdot.calibrate(made.traces, dt_s=1e-8)


def copy_of(built_in: str, **keys: Any) -> dict[str, Any]:
    return asdict(load_system(built_in)) | {"name": "mine"} | keys


def cases(folder: Path | None) -> Iterator[tuple[str, Callable[[], Any]]]:
    for kinds in fit_awkward.STAGES.values():
        yield from ((f"awkward {kind}", partial(awkward, kind)) for kind in kinds)
    for name, flags in MEASURED.items() if folder else ():
        yield name, partial(command, "estimate", str(folder / name), *flags.split())
    for name in ("driven", "telegraph", "blockade", "double_dot", "detuned"):
        yield f"auto {name}", partial(simulated, name, 200)
        yield f"given {name}", partial(simulated, name, 100, system=name)
    short, slow = {"parameters": DRIVE, "n_traces": 3}, {"detector": "non_markovian"}
    shots = {"parameters": {"gamma_out": 3, "gamma_in": 3, "relaxation": 0.2}, "n_traces": 400}
    yield "auto driven, short", partial(simulated, "driven", 30, short)
    yield "auto driven, slow detector", partial(simulated, "driven", 200, slow)
    yield "auto driven, upside down", partial(simulated, "driven", 200, occupied="high")
    yield "given driven, short", partial(simulated, "driven", 30, short, system="driven")
    yield "given driven, no drive", partial(simulated, "telegraph", 200, slow, system="driven")
    yield "given spin_readout", partial(simulated, "spin_readout", 2, shots, system="spin_readout", pool=True)
    yield "given levels", partial(simulated, "double_dot", 100, levels=3)
    yield "filter", partial(simulated, "driven", 50, {"n_traces": 3}, method="bayes")
    yield "network", partial(simulated, "driven", 50, slow | {"n_traces": 3}, checkpoint="non_markovian")
    yield "universal", partial(simulated, "telegraph", 200, {"n_traces": 3}, checkpoint="universal")
    yield "decoded blockade", partial(decoded, "blockade", "markovian")
    yield "decoded slow detector", partial(decoded, "telegraph", "non_markovian")
    yield from ((f"calibrated {name}", partial(calibrated, name)) for name in ("non_markovian", "realistic"))
    yield "copy of driven", partial(simulated, "driven", 30, short, system=copy_of("driven"))
    yield "copy of telegraph", partial(simulated, "telegraph", 100, system=copy_of("telegraph"))
    yield "copy of blockade", partial(simulated, "blockade", 100, system=copy_of("blockade"))
    own_prior = copy_of("detuned", prior={"omega": [2, 14], "gamma_phi": 0.5})
    yield "own prior", partial(simulated, "detuned", 100, system=own_prior)
    tied = {"gamma": [{"from": "empty", "to": "occupied"}, {"from": "occupied", "to": "empty"}]}
    yield "own tie", partial(simulated, "telegraph", 100, system=copy_of("telegraph", jumps=tied, prior={}))
    ring = {f"rate_{a}": {"from": a, "to": b} for a, b in ("ab", "bc", "ca")}
    ring = {"states": {"a": 0, "b": 1, "c": 2}, "jumps": ring}
    rates = {"parameters": {"rate_a": 1, "rate_b": 2, "rate_c": 3}}
    yield "own ring", partial(simulated, ring, 100, rates, system=ring)


def run(case: Callable[[], Any]) -> Any:
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        return json.loads(json.dumps(case()))


def differences(then: Any, now: Any, where: str = "") -> Iterator[str]:
    if isinstance(then, dict) and isinstance(now, dict) and list(then) == list(now):
        for key in then:
            yield from differences(then[key], now[key], f"{where}.{key}")
    elif isinstance(then, list) and isinstance(now, list) and len(then) == len(now):
        for place, pair in enumerate(zip(then, now, strict=True)):
            yield from differences(*pair, f"{where}[{place}]")
    elif isinstance(then, float) and isinstance(now, float) and math.isclose(then, now, rel_tol=SAME):
        return
    elif then != now:
        yield f"  {where}: {then!r:.300} became {now!r:.300}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=["record", "compare"])
    parser.add_argument("file", type=Path)
    parser.add_argument("--data", type=Path, default=os.environ.get("QDOT_REFERENCE_DATA"))
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--only", nargs="+", default=[""], help="only the cases with one of these words")
    options = parser.parse_args()
    every = cases(options.data and options.data.resolve())
    chosen = {name: case for name, case in every if any(word in name for word in options.only)}
    with ProcessPoolExecutor(options.jobs) as pool:
        results = dict(zip(chosen, pool.map(run, chosen.values()), strict=True))
    if options.action == "record":
        with options.file.open("x", encoding="utf-8") as file:
            json.dump(results, file)
        print(f"recorded {len(results)} cases from {Path(qdot.__file__).parent}")
        return
    recorded = json.loads(options.file.read_text(encoding="utf-8"))
    changed = {name: lines for name in results if (lines := list(differences(recorded[name], results[name])))}
    for name, lines in changed.items():
        print(f"{name}: {len(lines)} differences", *lines[:4], sep="\n")
    print(
        f"{len(results) - len(changed)} of {len(results)} cases are unchanged in {Path(qdot.__file__).parent}"
    )
    sys.exit(bool(changed))


if __name__ == "__main__":
    main()
