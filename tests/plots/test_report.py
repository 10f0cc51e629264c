import re
from pathlib import Path

import pytest
import yaml
from support import config, rows, tiny

from qdot_lightning import QdotError, load_runs, plot_curves
from qdot_lightning.data.settings import Settings
from qdot_lightning.jobs.run import train
from qdot_lightning.plots import report
from qdot_lightning.training.rundir import Run


def test_a_report_is_self_contained_and_keeps_users_text_as_text(qdot, refuses):
    name = r"=<script>$\nonsense$"
    odd = config(*tiny("system=telegraph", "prior=continuous"))
    odd["detector"]["name"] = name
    train(odd, Path("sweep/odd"))
    metrics = train(config(*tiny("data.duration_us=50")), Path("sweep/plain"))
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
