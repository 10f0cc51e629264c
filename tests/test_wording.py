import ast
import inspect
import json
import pickle
import re
from pathlib import Path

import numpy as np
import pytest
from support import FIXTURES

import qdot_lightning as qdot
from qdot_lightning.cli.main import main
from qdot_lightning.wording import as_command, option

PACKAGE = Path(qdot.__file__).parent
SOURCES = {
    path.relative_to(PACKAGE): ast.parse(path.read_text(encoding="utf-8")) for path in PACKAGE.rglob("*.py")
}


@pytest.mark.parametrize(
    ("call", "flag", "argument"),
    [
        (("time_unit",), "--time-unit", "time_unit="),
        (("occupied", "high"), "--occupied high", 'occupied="high"'),
        (("levels", 3), "--levels 3", "levels=3"),
        (("pool", True), "--pool", "pool=True"),
        (("dt_s", 1e-8), "--dt 10ns", "dt_s=1e-08"),
    ],
)
def test_an_option_is_a_flag_within_the_command_and_an_argument_outside_it(call, flag, argument):
    with as_command():
        assert option(*call) == flag
    assert option(*call) == argument


def test_every_argument_of_estimate_is_worded_as_a_flag_that_the_command_has(capsys):
    with pytest.raises(SystemExit):
        main(["estimate", "--help"])
    flags = set(re.findall(r"--[a-z-]+", capsys.readouterr().out))
    with as_command():
        assert [
            name for name in inspect.signature(qdot.estimate).parameters if option(name) not in flags
        ] == ["source"]


def test_no_message_outside_the_commands_spells_a_flag_itself():
    arguments = [*inspect.signature(qdot.estimate).parameters, "out"]
    with as_command():
        flags = re.compile(rf"({'|'.join(map(option, arguments))})(?![\w-])")
    spelt = set()
    for path, tree in SOURCES.items():
        docstrings = {id(node.value) for node in ast.walk(tree) if isinstance(node, ast.Expr)}
        texts = (n.value for n in ast.walk(tree) if isinstance(n, ast.Constant) and id(n) not in docstrings)
        spelt |= {path.parts[0] for text in texts if isinstance(text, str) and flags.search(text)}
    assert spelt == {"cli", "finding_codes.py"}  # The latter is the manual's text.


def test_no_option_is_worded_on_import_before_its_reader_is_known():
    def calls_on_import(node):
        if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "option":
            return True
        return not isinstance(node, ast.FunctionDef | ast.Lambda) and any(
            map(calls_on_import, ast.iter_child_nodes(node))
        )

    assert calls_on_import(ast.parse("TEXT = f'use {option(1)}'"))
    assert [str(path) for path, tree in SOURCES.items() if calls_on_import(tree)] == []


@pytest.mark.slow
def test_a_worker_process_words_its_findings_for_the_same_reader(monkeypatch, capfd):
    monkeypatch.setattr("qdot_lightning.estimators.batches.stream._WORTH_PROCESSES", 0)
    monkeypatch.setattr("qdot_lightning.fit.pipeline._fit", None)  # So this process cannot fit.
    np.save("two.npy", qdot.simulate(2, system="telegraph", duration_us=170).traces)
    assert main(["estimate", "two.npy", "--dt", "10ns", "--jobs", "1", "--json"]) == 0
    assert all("--system driven" in " ".join(each["notes"]) for each in json.loads(capfd.readouterr().out))
    assert all(
        'system="driven"' in " ".join(each.notes) for each in qdot.estimate("two.npy", dt_s=1e-8, jobs=1)
    )


def test_errors_and_findings_name_arguments_and_leave_a_files_name_alone():
    np.save("run --dt 5.npy", qdot.simulate().traces[0])
    with pytest.raises(qdot.QdotError, match=r"^run --dt 5\.npy has no time step; give it with dt_s=,"):
        qdot.estimate("run --dt 5.npy")
    [found] = pickle.loads(pickle.dumps(qdot.estimate))("run --dt 5.npy", dt_s=1e-8, method="bayes")
    assert found.notes == [each.text for each in found.findings if each.severity == "note"]
    assert found.notes[-1].endswith('use method="fit"')
    assert qdot.inspect("run --dt 5.npy")["notes"][-1].endswith("dt_s=")


SLIPS = {
    "give its .traces, with dt_s=1e-08": lambda: qdot.estimate(qdot.simulate()),
    "such as a run's .path; got Run": lambda: qdot.evaluate(qdot.load_runs(FIXTURES / "v2/custom")[0]),
    "directory must be one path": lambda: qdot.report(qdot.load_runs(FIXTURES / "v2/custom")),
    "a duration of 100 s is over": lambda: qdot.evaluate("markovian", duration_us=1e8),
    "is a config and holds no traces": lambda: qdot.inspect(FIXTURES / "v2/system.yaml"),
    "overrides have the form key=value": lambda: qdot.compose(f"system=System({'x' * 300})"),
}


@pytest.mark.parametrize("words", SLIPS)
def test_a_result_in_the_place_of_a_path_and_other_slips_are_named(words):
    with pytest.raises(qdot.QdotError, match=re.escape(words)):
        SLIPS[words]()
