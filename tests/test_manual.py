"""The manual and the docstrings: their examples run as they stand, but for being made small."""

import contextlib
import doctest
import inspect
import logging
import os
import re
import runpy
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

import qdot_lightning

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
PUBLIC = {name: getattr(qdot_lightning, name) for name in qdot_lightning.__all__ if name != "__version__"}
CALLED = {name: each for name, each in PUBLIC.items() if name not in ("Estimate", "Parameter", "QdotError")}
SMALL_TRAINING = ["data.n_validation=4", "data.n_test=4", "trainer.max_steps=2"]
SMALL_BENCHMARKS = {
    "experiments.py": "--count 2",
    "fit_awkward.py": "--traces 2 --jobs 1",
    "fit_comparison.py": "--traces 2 --out comparison.png",
    "fit_coverage.py": "--traces 2 --driven-traces 2",
    "fit_levels.py": "--traces 1 --jobs 1",
    "fit_measured.py": "delft",
    "fit_models.py": "blockade --traces 2 --jobs 1",
    "fit_omega.py": "--traces 1",
    "network_coverage.py": f"--traces 2 --overrides {' '.join(SMALL_TRAINING)}",
    "records.py": "--count 2",
    "system_coverage.py": "--traces 2 --duration-us 100",
    "universal.py": "detectors impostors --traces 5",
}


def fenced(page):
    return re.findall(r"^```(.*?)\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def test_every_block_of_the_manual_says_whether_it_runs():
    languages = {language for page in PAGES for language, _ in fenced(page) if not language.startswith("{")}
    assert languages == {"sh", "python", "yaml", "text"}


def test_no_page_has_a_blank_left_to_fill():
    assert [page.name for page in PAGES if re.search(r"@@|TODO", page.read_text(encoding="utf-8"))] == []


def test_the_extras_that_the_manual_names_exist():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    assert {"hdf5"} < set(re.findall(r"pip install .*?\[(\w+)\]", text)) <= extras.keys()
    assert not re.search(r"pip install .?qdot-lightning(?!\S* @ )", text), "the package is not on PyPI"


def test_the_reference_has_every_public_name():
    text = (ROOT / "docs/reference/api.md").read_text(encoding="utf-8")
    assert set(re.findall(r":: qdot_lightning\.(\w+)(?:\(\))?$", text, re.MULTILINE)) == set(PUBLIC)
    assert all(each.__doc__ for each in PUBLIC.values())


@pytest.mark.parametrize("name", CALLED)
def test_a_docstring_gives_every_argument_the_result_and_an_example(name):
    text = inspect.getdoc(CALLED[name])
    arguments = re.search(r"^Args:\n(.*?)\n\n", text, re.DOTALL | re.MULTILINE)[1]
    listed = re.findall(r"^    \**(\w+):", arguments, re.MULTILINE)
    assert listed == list(inspect.signature(CALLED[name]).parameters)
    assert inspect.isclass(CALLED[name]) or "\nReturns:\n" in text
    assert f"qdot.{name}(" in text.partition("\nExamples:\n")[2]


@pytest.mark.slow
def test_the_examples_in_the_docstrings_give_what_they_show(qdot, inline):
    assert qdot("train", "experiment=smoke", "out=runs/smoke")[0] == 0
    runner, report = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS), []
    for name, each in CALLED.items():
        runner.run(doctest.DocTestParser().get_doctest(each.__doc__, {}, name, None, 0), out=report.append)
    assert (runner.failures, runner.tries > 2 * len(CALLED)) == (0, True), "".join(report)


@pytest.mark.slow
def test_the_readme_shows_what_its_first_commands_print(qdot):
    (_, commands), (_, shown), *_ = fenced(ROOT / "README.md")
    *_, (_, printed, _) = [qdot(*shlex.split(line)[1:]) for line in commands.splitlines()]
    for word, expected in zip(printed.split()[: len(shown.split())], shown.split(), strict=True):
        # Another CPU may round the last digit the other way.
        assert word == expected or float(word) == pytest.approx(float(expected), rel=0.01)


def write_a_labs_files():
    [trace] = qdot_lightning.simulate(duration_us=200).traces
    times_s = np.arange(len(trace)) * 1e-8
    np.savetxt("trace.csv", np.c_[times_s, trace], delimiter=",", header="time (s),I (nA)", comments="")
    np.save("shots.npy", qdot_lightning.simulate(200, system="spin_readout", duration_us=3).traces)


def write_a_sweep():
    gates = np.linspace(-0.2e-3, 0.2e-3, 30)
    truth = {"gamma": "1 MHz", "degeneracy": 2, "centre": "10 uV", "width": "40 uV"}
    made = qdot_lightning.simulate(system="fermi", parameters=truth, conditions={"gate": gates})
    np.savez("sweep.npz", signal=made.traces, gate_mV=gates * 1e3, dt_s=1e-8)


def write_time_tags():
    [clicks_us] = qdot_lightning.simulate(system="fluorescence", duration_us=1000).clicks_us
    np.savetxt("tags.csv", clicks_us, header="time (us)", comments="")


def write_a_watched_qubit():
    np.save(
        "qubit.npy", qdot_lightning.simulate(system="charge_qubit", detector="faint", duration_us=500).traces
    )


def write_a_database():
    dataset = pytest.importorskip("qcodes.dataset")
    logging.getLogger("qcodes").propagate = False  # it logs at exit, when other tests' streams are closed
    traces = qdot_lightning.simulate(2, system="telegraph").traces
    with contextlib.closing(dataset.connect("experiments.db")) as connection:
        measurement = dataset.Measurement(dataset.new_experiment("cooldown", "dot", conn=connection))
        measurement.register_custom_parameter("time", unit="ms", paramtype="array")
        measurement.register_custom_parameter("current", unit="nA", setpoints=["time"], paramtype="array")
        for trace in traces:
            with measurement.run() as saver:
                saver.add_result(("time", np.arange(len(trace)) * 0.1), ("current", trace))


FURTHER_FILES = {
    "sweep.npz": write_a_sweep,
    "tags.csv": write_time_tags,
    "qubit.npy": write_a_watched_qubit,
    "experiments.db": write_a_database,
}


def small(command, *words):
    """A `qdot` command's words, for seconds of work."""
    words = [re.sub(r"^(n_traces)=\d{3,}$", r"\1=40", word) for word in words]
    if any(word.startswith("resume=") for word in words):
        return [command, *(re.sub(r"(max_steps)=\d+", r"\1=4", word) for word in words)]
    if command in ("train", "adapt"):
        return [command, *(word for word in words if "max_steps" not in word), *SMALL_TRAINING]
    return [command, *words, "--n-traces", "2"] if command == "evaluate" else [command, *words]


def run_command(qdot, program, *words):
    """What would install or take minutes is only checked: a target must exist, and pip's extras are, above."""
    if program == "qdot":
        status, _, stderr = qdot(*small(*words))
        assert status == 0, (words, stderr)
    elif program == "make":
        subprocess.run(["make", "--dry-run", *words], cwd=ROOT, check=True, capture_output=True)
    elif program == "python":
        script, *rest = map(os.path.expandvars, words)
        if not any(word.startswith("$") for word in rest):  # the measured files may not be here
            sizes = SMALL_BENCHMARKS[Path(script).name].split()
            subprocess.run([sys.executable, ROOT / script, *rest, *sizes], check=True)
    else:
        assert program in ("pip", "source"), f"the manual's test cannot run {program}"


@pytest.mark.slow
@pytest.mark.posix
@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if {"sh", "python"} & dict(fenced(p)).keys()],
    ids=lambda page: page.relative_to(ROOT).as_posix(),
)
def test_the_examples_on_a_page_run_in_order(page, qdot, inline, monkeypatch):
    monkeypatch.syspath_prepend(Path.cwd())
    write_a_labs_files()
    for name, write in FURTHER_FILES.items():
        if name in page.read_text(encoding="utf-8"):
            write()
    examples, names = [], {}
    for language, text in fenced(page):
        if named := re.match(r"# (\w+\.(py|yaml))\n", text):
            Path(named[1]).write_text(text, encoding="utf-8")
        elif language in ("sh", "python"):
            examples.append((language, text))
    for language, text in examples:
        if language == "python":
            Path("example.py").write_text(text, encoding="utf-8")
            names = runpy.run_path("example.py", names)
            continue
        for line in re.split(r"\n|&&", text):
            if words := shlex.split(line, comments=True):
                run_command(qdot, *words)
    assert examples
