"""Speed and memory beside peers and floors: one run, warm, on equal threads. Run it on an idle machine.

python benchmarks/speed.py [simulator] [filter] [fit] [command] [many] [universal] [networks] [feeding] [teacher]
    [scaling]
"""

import ctypes
import io
import json
import logging
import os
import platform
import re
import subprocess
import sys
import tarfile
import tempfile
import threading
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numba
import numpy as np
import psutil
import qutip
import torch
from hmmlearn.hmm import GaussianHMM
from threadpoolctl import threadpool_limits

import qdot_lightning as qdot
from qdot_lightning.data.loading import Batches
from qdot_lightning.data.settings import Settings
from qdot_lightning.jobs.child import ALLOCATOR
from qdot_lightning.jobs.run import train
from qdot_lightning.likelihood import white
from qdot_lightning.networks.build import build_network
from qdot_lightning.physics.threads import available_cores

Work = Callable[[], object]
_LANES = {r"fmul.*\.4s": 4, "mulps.*xmm": 4, "mulps.*ymm": 8, "mulps.*zmm": 16}  # on Arm and x86
RELEASE_1 = "cc4902a"
TELEGRAPH = {"system": "telegraph", "parameters": {"gamma_in": 1, "gamma_out": 2}}


def seconds(*works: Work, rounds: int = 5) -> list[float]:
    """The best time of each, after one call to warm up. They take turns, so all meet the same machine."""
    times = np.empty((rounds + 1, len(works)))
    for index in np.ndindex(times.shape):
        started = time.perf_counter()
        works[index[1]]()
        times[index] = time.perf_counter() - started
    return times[1:].min(axis=0).tolist()


def peak_mb(work: Work) -> float:
    """How far the process's resident memory rises during the work."""
    with suppress(OSError, AttributeError):
        ctypes.CDLL("libc.so.6").malloc_trim(0)
    process, worker = psutil.Process(), threading.Thread(target=work)
    before = peak = process.memory_info().rss
    worker.start()
    while worker.is_alive():
        peak = max(peak, process.memory_info().rss)
        time.sleep(0.0005)
    return (peak - before) / 1e6


def show(what: str, ratio: float, sense: str, expected: float, detail: str) -> None:
    """The ratio beside what a change should keep it to, with a mark if it is beyond that."""
    mark = "" if (ratio >= expected if sense == "≥" else ratio <= expected) else "!"
    bound = f"{sense} {expected:g}"
    print(f"{what:<58}{ratio:>8.{2 if ratio < 100 else 0}f}  {bound:<8}{mark:<3}{detail}", flush=True)


def settings(*overrides: str) -> Settings:
    return Settings(qdot.compose(*overrides))


def mcsolve(n_samples: int) -> None:
    empty, down, up = (qutip.basis(3, i) for i in range(3))
    hamiltonian = 5.2 / 2 * (up * down.dag() + down * up.dag())
    jumps = [3**0.5 * down * empty.dag(), 3**0.5 * empty * up.dag()]
    times, options = np.arange(n_samples) * 0.01, {"progress_bar": False, "map": "serial"}
    qutip.mcsolve(
        hamiltonian, empty, times, jumps, e_ops=[1 - empty.proj()], ntraj=1, seeds=0, options=options
    )


def simulator() -> None:
    markovian, filtered = (settings(f"detector={name}").simulator for name in ("markovian", "non_markovian"))
    total, theta, generator = 8_000_000, np.array([5.2, 3, 3]), np.random.default_rng(0)
    for n_samples in (5000, 50_000):
        label, traces = f"simulator, {n_samples // 100} µs", range(total // n_samples)
        work = [
            partial(model.simulate, traces, n_samples, parameters=theta) for model in (markovian, filtered)
        ]
        buffer = torch.empty(total)  # the floor is spared the cost of fresh memory, which the simulator pays
        floors = [buffer.normal_, partial(generator.standard_normal, dtype=np.float32, out=buffer.numpy())]
        ours, slower, *floor = seconds(*work, *floors, rounds=9)
        [peer] = seconds(partial(mcsolve, n_samples), rounds=2)
        speed = f"{total / ours / 1e6:.0f} M samples/s"
        show(f"{label}: speed / QuTiP", peer / n_samples * total / ours, "≥", 1500, speed)
        show(
            f"{label}: time / normal deviates",
            ours / min(floor),
            "≤",
            2,
            f"floor {total / min(floor) / 1e6:.0f} M/s",
        )
        show(
            f"{label}: non-Markovian / Markovian time",
            slower / ours,
            "≤",
            2.5,
            f"{total / slower / 1e6:.0f} M/s",
        )
    one, two = seconds(
        *(partial(markovian.simulate, range(13_400), 5000, threads=n) for n in (1, 2)), rounds=9
    )
    show("simulator: two cores / one", one / two, "≥", 1.8, f"{67 / two:.0f} M samples/s")


def two_state_model(implementation: str, **options: Any) -> GaussianHMM:
    model = GaussianHMM(2, init_params="", implementation=implementation, **options)
    model.startprob_, model.transmat_ = np.array([0.5, 0.5]), np.array([[0.97, 0.03], [0.03, 0.97]])
    model.means_, model.covars_ = np.array([[5.0], [4.0]]), np.array([[0.08], [0.064]])
    return model


def filter_() -> None:
    bayes, traces = qdot.bayes_filter(), qdot.simulate(40, duration_us=500).traces
    column = traces[0, :, None].astype(float)
    peers = [partial(two_state_model(kind).score, column) for kind in ("log", "scaling")]
    one, two, *peer = seconds(*(partial(bayes.score, traces, threads=n) for n in (1, 2)), *peers)
    speed = f"{traces.size / one / 1e6:.1f} M samples/s"
    show("Bayes filter: speed / 216 × hmmlearn's score", 216 * min(peer) * len(traces) / one, "≥", 25, speed)
    show("Bayes filter: two cores / one", one / two, "≥", 1.8, f"{traces.size / two / 1e6:.1f} M samples/s")
    cached = white._forward  # code loaded from the cache cannot be inspected, so compile it again
    fresh = numba.jit(**cached.targetoptions)(cached.py_func)
    fresh.compile(signature := cached.signatures[0])
    lanes = max(
        (n for multiply, n in _LANES.items() if re.search(multiply, fresh.inspect_asm(signature))),
        default=1,
    )
    show("Bayes filter: candidates in one vector instruction", lanes, "≥", 4, "from the generated code")


def fit() -> None:
    trace = qdot.simulate(duration_us=1e4, **TELEGRAPH).traces[0]
    column = trace[:, None].astype(float)

    def peer(implementation: str, informed: bool) -> None:
        options = {"implementation": implementation, "n_iter": 100, "random_state": 0}
        (two_state_model(**options) if informed else GaussianHMM(2, **options)).fit(column)

    work = [
        partial(qdot.estimate, trace, dt_s=1e-8, system=system, jobs=1) for system in ("telegraph", "auto")
    ]
    ours, auto, informed = seconds(*work, partial(peer, "scaling", True), rounds=2)
    plain = min(seconds(partial(peer, "scaling", False), partial(peer, "log", False), rounds=1))
    detail = f"{ours:.2f} s; {auto:.2f} s with --system auto; hmmlearn told the levels {informed:.2f} s"
    show("fit, 10^6 samples: speed / hmmlearn's fit", plain / ours, "≥", 3, detail)

    [three] = qdot.simulate(system="double_dot", duration_us=1e4).traces
    [ours] = seconds(partial(qdot.estimate, three, dt_s=1e-8, jobs=1), rounds=2)
    peers = [GaussianHMM(3, implementation=kind, n_iter=100, random_state=0) for kind in ("scaling", "log")]
    plain = min(seconds(*(partial(model.fit, three[:, None].astype(float)) for model in peers), rounds=1))
    show("fit, three levels, 10^6 samples: speed / hmmlearn's", plain / ours, "≥", 3, f"{ours:.2f} s")


def command() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for system, options in (("telegraph", TELEGRAPH), ("driven", {})):
            trace, path = qdot.simulate(duration_us=1000, **options).traces[0], Path(folder, f"{system}.csv")
            np.savetxt(
                path,
                np.c_[np.arange(len(trace)) * 1e-8, trace],
                "%.7g",
                ",",
                header="time (s),I",
                comments="",
            )
            commands = (["-m", "qdot_lightning", "estimate", str(path)], ["-c", "import pytorch_lightning"])
            run = partial(subprocess.run, check=True, stdout=subprocess.DEVNULL)
            ours, floor = seconds(*(partial(run, [sys.executable, *words]) for words in commands), rounds=3)
            show(
                f"qdot estimate, {system} CSV: time / importing Lightning",
                ours / floor,
                "≤",
                1,
                f"{ours:.2f} s",
            )


class Run(NamedTuple):
    seconds: float
    peak_mb: float
    records: list[dict[str, Any]]


def run_command(*words: object, code: Path | None = None) -> Run:
    """`qdot WORDS` as a user runs it; with `code`, from the package in that folder."""
    env = {name: value for name, value in os.environ.items() if name not in ALLOCATOR}
    with tempfile.TemporaryFile() as printed:
        started, peak = time.perf_counter(), 0
        command = [sys.executable, "-m", "qdot_lightning", *map(str, words)]
        with psutil.Popen(command, stdout=printed, stderr=subprocess.PIPE, env=env, cwd=code) as process:
            while process.poll() is None:
                with suppress(psutil.NoSuchProcess):
                    peak = max(peak, process.memory_info().rss)
                time.sleep(0.01)
            taken = time.perf_counter() - started
            assert process.returncode == 0, process.stderr.read().decode()
        printed.seek(0)
        return Run(taken, peak / 1e6, json.load(printed) if "--json" in words else [])


def beyond_start_up(path: Path, *flags: object, rounds: int = 2, code: Path | None = None) -> Run:
    """The best run on all the file's traces, less the best on a file of its kind with one trace."""
    words = ("--dt", "10ns", "--json", *flags)
    start_up = min(run_command("estimate", path.with_stem("one"), *words, code=code)[0] for _ in range(3))
    best = min(
        (run_command("estimate", path, *words, code=code) for _ in range(rounds)), key=lambda run: run[0]
    )
    return best._replace(seconds=best.seconds - start_up)


def saved(folder: Path, n_traces: int, duration_us: float, suffix: str = ".npy") -> Path:
    """Traces from the paper's grid, beside a file with only the first of them."""
    paths = [folder / f"{n_traces}-{duration_us}" / f"{stem}{suffix}" for stem in ("all", "one")]
    paths[0].parent.mkdir(exist_ok=True)
    for path, count in zip(paths, (n_traces, 1), strict=True):
        if suffix == ".npy":
            np.save(path, qdot.simulate(count, duration_us=duration_us).traces)
        else:
            run_command("simulate", f"out={path}", f"n_traces={count}", f"data.duration_us={duration_us}")
    return paths[0]


def many_by_network(folder: Path) -> None:
    paths = [saved(folder, 2000, 200, suffix) for suffix in (".zarr", ".npy")]
    network, traces = qdot.load_checkpoint("markovian").network, torch.from_numpy(np.load(paths[1]))

    @torch.inference_mode()
    def forward(size: int) -> None:
        for batch in traces.split(size):
            network(batch)

    torch.set_num_threads(available_cores())
    bare = min(seconds(*(partial(forward, size) for size in (8, 32)), rounds=2))
    torch.set_num_threads(1)
    for path in paths:
        ours = beyond_start_up(path, "--checkpoint", "markovian", rounds=3).seconds
        detail = f"{ours:.2f} s; bare {bare:.2f} s"
        show(f"network, 2000 traces, {path.suffix}: time / forward pass", ours / bare, "≤", 2, detail)


def many_by_filter(folder: Path) -> None:
    path = saved(folder, 1000, 200)
    column = np.load(path.with_stem("one"))[0, :, None].astype(float)
    peer = min(seconds(*(partial(two_state_model(kind).score, column) for kind in ("log", "scaling"))))
    one, two = (beyond_start_up(path, "--method", "bayes", "--jobs", n).seconds for n in (1, 2))
    show(
        "filter, 1000 traces: speed / 216 × hmmlearn's score",
        216 * peer * 1000 / one,
        "≥",
        40,
        f"{one:.2f} s",
    )
    show("filter, 1000 traces: two cores / one", one / two, "≥", 1.7, f"{two:.2f} s")


def many_by_fit(folder: Path) -> None:
    path, truth = saved(folder, 500, 50), qdot.simulate(500).parameters * 1e6
    archive = subprocess.run(
        ["git", "archive", RELEASE_1], cwd=Path(__file__).parents[1], capture_output=True, check=True
    )
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar:
        tar.extractall(folder / "release_1", filter="data")

    def coverage(run: Run) -> float:
        found = [list(record["parameters"].values()) for record in run.records]
        pairs = [
            pair for own, true in zip(found, truth, strict=True) for pair in zip(own, true, strict=False)
        ]
        return float(np.mean([each["low"] <= value <= each["high"] for each, value in pairs]))

    ours, old = (
        beyond_start_up(path, "--system", "driven", rounds=1, code=code)
        for code in (None, folder / "release_1")
    )
    detail = (
        f"{ours.seconds:.1f} s; intervals cover {coverage(ours):.1%}, and {coverage(old):.1%} in release 1"
    )
    show("fit, 500 driven traces: speed / release 1", old.seconds / ours.seconds, "≥", 4, detail)


def many_tenfold(folder: Path) -> None:
    cases = {"network": (2000, "--checkpoint", "markovian"), "filter": (1000, "--method", "bayes")}
    for name, (n_traces, *flags) in (cases | {"fit": (100, "--system", "driven")}).items():
        few, more = (
            beyond_start_up(saved(folder, n, 50), *flags, rounds=1) for n in (n_traces, 10 * n_traces)
        )
        detail = f"peak memory {few.peak_mb:.0f} and {more.peak_mb:.0f} MB"
        show(
            f"{name}: time for {10 * n_traces} / {n_traces} traces",
            more.seconds / few.seconds,
            "≤",
            11,
            detail,
        )


def many() -> None:
    """The whole command on thousands of traces, beyond its start-up."""
    for part in (many_by_network, many_by_filter, many_by_fit, many_tenfold):
        with tempfile.TemporaryDirectory() as folder:
            part(Path(folder))


def universal() -> None:
    """The whole command, start-up and all."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "all.npy")
        np.save(path, qdot.simulate(1000, duration_us=200, system="telegraph").traces)
        words = ("estimate", path, "--dt", "10ns", "--json")
        ours = min(run_command(*words, "--checkpoint", "universal").seconds for _ in range(2))
        fit = run_command(*words).seconds
    show(
        "universal network, 1000 traces: speed / the fit",
        fit / ours,
        "≥",
        3,
        f"{ours:.1f} s; fit {fit:.1f} s",
    )


def teacher() -> None:
    """The whole of `qdot train`, with and without."""
    with tempfile.TemporaryDirectory() as folder:
        runs = [Path(folder, flag) for flag in ("true", "false")]
        taught, plain = (
            run_command("train", f"data.teacher={run.name}", f"out={run}").seconds for run in runs
        )
        metrics = [qdot.load_runs(run)[0].metrics for run in runs]
    pairs = " and ".join("{fidelity:.4f} / {distance_mhz:.4f}".format(**each) for each in metrics)
    detail = f"{taught:.0f} and {plain:.0f} s; {pairs}"
    show("default training: time / that with no teacher", taught / plain, "≤", 0.5, detail)


def networks() -> None:
    torch.set_num_threads(available_cores())

    def learn(network: torch.nn.Module, traces: torch.Tensor) -> None:
        network.train().zero_grad()
        network(traces).logsumexp(dim=1).sum().backward()

    @torch.inference_mode()
    def infer(network: torch.nn.Module, traces: torch.Tensor) -> None:
        network.eval()(traces)

    for duration_us, n_traces in ((50, 32), (500, 8)):  # the default batches
        traces = torch.from_numpy(qdot.simulate(n_traces, duration_us=duration_us).traces)
        pair = [
            build_network(settings(f"model={name}", f"data.duration_us={duration_us}"))
            for name in ("pooled", "paper")
        ]
        for name, step in (("training", learn), ("inference", infer)):
            pooled, paper = seconds(*(partial(step, network, traces) for network in pair))
            detail = f"{traces.numel() / pooled / 1e6:.1f} M samples/s; batches of {n_traces}"
            show(f"pooled / paper's CNN, {duration_us} µs: {name} speed", paper / pooled, "≥", 4, detail)
    torch.set_num_threads(1)


def feeding() -> None:
    torch.set_num_threads(available_cores())
    short = settings("trainer.max_steps=600", "trainer.validate_every=600", "trainer.progress=false",
                     "data.n_validation=2", "data.n_test=2", "data.teacher=false")  # fmt: skip
    spent, samples, make = [], [], Batches.__getitem__

    def timed(self: Batches, request: Any) -> dict[str, Any]:
        started, batch = time.perf_counter(), make(self, request)
        spent.append(time.perf_counter() - started)
        samples.append(batch["traces"].numel())
        return batch

    short.open_source().draw("train", np.arange(2), 100, with_truth=True)
    Batches.__getitem__ = timed
    with tempfile.TemporaryDirectory() as folder:
        metrics = train(short.config, Path(folder))
    Batches.__getitem__ = make
    detail = f"one worker feeds {sum(samples) / sum(spent) / 1e6:.0f} M samples/s, targets included"
    show(
        "training with no teacher: % of a step spent on data",
        100 * sum(spent) / metrics["training_s"],
        "≤",
        10,
        detail,
    )
    torch.set_num_threads(1)


def scaling() -> None:
    model, bayes, checkpoint = settings().simulator, qdot.bayes_filter(), qdot.load_checkpoint("markovian")
    driven, telegraph = (qdot.simulate(duration_us=1e5, **options).traces[0] for options in ({}, TELEGRAPH))
    cases: dict[str, Callable[[int], object]] = {
        "simulator": lambda n: model.simulate(range(1), n),
        "Bayes filter": lambda n: bayes.update(driven[:n]),
        "fit": lambda n: qdot.estimate(telegraph[:n], dt_s=1e-8),
        "network": lambda n: checkpoint.probabilities(driven[None, :n]),
    }
    for name, work in cases.items():
        pair = [partial(work, n) for n in (10**6, 10**7)]
        short, long = seconds(*pair, rounds=9 if name == "simulator" else 2)
        detail = "peak memory {:.0f} and {:.0f} MB".format(*map(peak_mb, pair))
        show(f"{name}: time for 10^7 / 10^6 samples", long / short, "≤", 11, detail)


def main() -> None:
    sections = {
        f.__name__.rstrip("_"): f
        for f in (simulator, filter_, fit, command, many, universal, networks, feeding, teacher, scaling)
    }
    if unknown := set(sys.argv[1:]) - set(sections):
        sys.exit(f"no section {unknown.pop()}; choose from {', '.join(sections)}")
    if ALLOCATOR.keys() - os.environ.keys():  # as in a training; it takes effect only when a process starts
        os.execve(sys.executable, [sys.executable, *sys.argv], ALLOCATOR | os.environ)
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    print(f"{platform.machine()}, {torch.backends.cpu.get_cpu_capability()}, {available_cores()} cores")
    with threadpool_limits(1, "blas"):
        for name in sys.argv[1:] or sections:
            sections[name]()


if __name__ == "__main__":
    main()
