import copy
import dataclasses
import functools
import re
from pathlib import Path

import pytest
import yaml
from support import SMALL_NETWORK, config, rows, tiny

from qdot_lightning import QdotError, load_runs, plot_curves
from qdot_lightning.data.settings import Settings
from qdot_lightning.jobs.run import train
from qdot_lightning.physics.presets import SYSTEM_NAMES, load_system
from qdot_lightning.plots import report
from qdot_lightning.training.rundir import Run


def test_a_report_is_self_contained_and_keeps_users_text_as_text(qdot, refuses, without_rendering):
    name = r"=<script>$\nonsense$"
    odd = config(*tiny("system=telegraph", "prior=continuous", *SMALL_NETWORK))
    odd["detector"]["name"] = name
    train(odd, Path("sweep/odd"))
    metrics = train(config(*tiny("data.duration_us=50", *SMALL_NETWORK)), Path("sweep/plain"))
    assert qdot("report", "sweep")[0] == 0
    page = Path("sweep/report/index.html").read_text(encoding="utf-8")
    assert "<script>" not in page
    assert "&lt;script&gt;" in page
    assert re.findall(r'src="(.{10})', page) == ["data:image"] * 4
    assert len(list(Path("sweep/report").glob("*.png"))) == 4
    first, second = rows("sweep/report/table.csv")
    assert (first["detector"], first["paper"]) == (f"'{name}", "")
    assert second["network"].startswith(f"{metrics['fidelity']:.3f} /")
    assert second["paper"] == "> 0.99 / 0.1084"

    [run] = load_runs("sweep/plain")
    curve, limit, _ = plot_curves([run]).axes[1].lines
    assert list(curve.get_ydata()) == [row["figures"]["fidelity"] for row in run.history]
    assert limit.get_ydata()[0] == metrics["validation_limit"]["fidelity"]

    Path("index.html").write_text("mine")
    refuses("not from an earlier report; choose another --out", "report", "sweep", "--out", ".")
    with pytest.raises(QdotError, match=r"choose another out=$"):
        report.report("sweep", out=".")
    refuses("s3://... is a URL", "report", "sweep", "--out", "s3://bucket/report")
    refuses("holds no run", "report", "sweep/report")


def test_the_papers_numbers_go_to_a_renamed_copy_of_its_system_and_not_to_a_namesake():
    def run(name, *overrides, factor=1):
        system = {
            "name": name,
            "states": {"b": 1, "a": 1, "none": 0},
            "hamiltonian": {"drive": {"couples": ["b", "a"], "factor": factor}},
            "jumps": {"enter": {"from": "none", "to": "a"}, "leave": {"from": "b", "to": "none"}},
            "prior": {"drive": [4, 5.2, 6.4, 7.6, 8.8, 10], "enter": [*range(1, 7)], "leave": [*range(1, 7)]},
        }
        Path("dot.yaml").write_text(yaml.safe_dump(system, sort_keys=False))
        return Run(Path(name), config("system=dot.yaml", *overrides), [], None)

    runs = [
        run("mine"),
        run("driven", factor=2),
        run("mine", "prior.enter=[1,2]"),
        run("mine", "prior=continuous"),
    ]
    assert [row["paper"] for row in report.table(runs)] == ["> 0.99 / 0.1084", "", "", ""]
    assert list(report._example(Settings(runs[0].config).simulator, (5, 6, 4), 0)) == [5, 4, 6]


def test_of_the_built_in_systems_only_the_readings_of_the_papers_dot_get_its_numbers():
    steady = [name for name in SYSTEM_NAMES if not load_system(name).is_experiment]
    rows = report.table([Run(Path(name), config(f"system={name}"), [], None) for name in steady])
    quoted = {row["run"] for row in rows if row["paper"]}
    assert quoted == {"driven", "driven_2pi"}


def seeded(seed, fidelities, lr=0.01, finished=True):
    """A run whose validations have these fidelities. Its test has the last, and its limit 0.1 more."""

    def scores(fidelity):
        values = {"fidelity": fidelity, "distance_mhz": 2 * fidelity, "loss": 1.0}
        return values | {f"{name}_error": 0.01 for name in values}

    history = [{"step": 4 * (n + 1), "figures": scores(value)} for n, value in enumerate(fidelities)]
    limit = scores(fidelities[-1] + 0.1)
    tested = scores(fidelities[-1]) | {
        "limit": "bayes_filter",
        "bayes_filter": limit,
        "validation_limit": limit,
    }
    own = copy.deepcopy(default_config()) | {"seed": seed}
    own["optimizer"]["lr"], own["logger"]["run_name"] = lr, f"seed={seed}"
    return Run(Path(f"lr-{lr}_seed-{seed}"), own, history, tested if finished else None)


@functools.cache
def default_config():
    return config()


def test_finished_runs_that_differ_only_in_their_seed_get_a_mean_and_a_spread():
    runs = [seeded(0, [0.2]), seeded(1, [0.4]), seeded(2, [0.6]), seeded(3, [0.9], finished=False)]
    *own, mean = report.table([*runs, seeded(4, [0.8], lr=0.5)])
    assert [row["spread over seeds"] for row in own] == [""] * 5
    assert (mean["run"], mean["network"]) == ("lr-0.01, mean of 3 seeds", "0.400 / 0.800")
    assert (mean["spread over seeds"], mean["standard error"]) == ("0.200 / 0.40", "0.115 / 0.2")
    assert (mean["Bayes filter"], mean["white-noise filter"]) == ("0.500 / 1.00", "")
    numbered = [dataclasses.replace(run, path=Path(str(number))) for number, run in enumerate(runs[:2])]
    assert report.table(numbered)[-1]["run"] == "0 + 1, mean of 2 seeds"
    copies = report.table([runs[0], runs[0]])
    assert len(copies) == 2 and "spread over seeds" not in copies[0]


def test_seeds_are_one_curve_in_a_band_even_if_one_stopped_early():
    runs = [seeded(0, [0.1, 0.5]), seeded(1, [0.2, 0.7]), seeded(2, [0.6]), seeded(0, [0.3], lr=0.5)]
    ax = plot_curves(runs).axes[1]
    mean, limit, other, *_ = ax.lines
    assert (list(mean.get_ydata()), limit.get_ydata()[0]) == (pytest.approx([0.3, 0.6]), pytest.approx(0.7))
    assert mean.get_label() == "T = 50 µs, lr-0.01, mean and range of 3 seeds"
    assert other.get_label() == "T = 50 µs, lr-0.5_seed-0"
    [band] = ax.collections
    assert set(map(tuple, band.get_paths()[0].vertices)) == {(4, 0.1), (4, 0.6), (8, 0.5), (8, 0.7)}


@pytest.mark.slow
def test_a_sweep_over_seeds_prints_its_mean_and_its_report_explains_the_spread(qdot, inline, monkeypatch):
    monkeypatch.setattr(report, "_physics_figures", lambda runs: {})
    monkeypatch.setattr("qdot_lightning.jobs.run.draw_curves", lambda run: None)
    status, stdout, _ = qdot(
        "train", "-m", *tiny("seed=0,1", "system=telegraph", "trainer.max_steps=4"), "out=s"
    )
    first, second = (run.metrics["loss"] for run in load_runs("s"))
    [line] = [line for line in stdout.splitlines() if line.startswith("mean of 2 seeds")]
    expected = [(first + second) / 2, abs(first - second) / 2**0.5]
    assert status == 0 and list(map(float, line.split()[-2:])) == pytest.approx(expected, rel=1e-3)
    page = report.report("s").read_text(encoding="utf-8")
    assert "standard deviation over seeds" in page and "same test traces" not in page
    assert [row["run"] for row in rows("s/report/table.csv")] == ["seed-0", "seed-1", "mean of 2 seeds"]
