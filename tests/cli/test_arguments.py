import inspect
import pickle
import re
from pathlib import Path

import numpy as np
import pytest
from support import FIXTURES

import qdot_lightning as qdot
from qdot_lightning.cli.arguments import as_arguments


@pytest.mark.parametrize(
    ("flags", "arguments"),
    [
        (
            "the dot's level; use --occupied high, if it's so",
            "the dot's level; use occupied=\"high\", if it's so",
        ),
        ("give it with --dt, for example --dt 10ns", "give it with dt_s=, for example dt_s=1e-08"),
        ("give --channel one of 'a --dt b', '--pool'", "give channel= one of 'a --dt b', '--pool'"),
        ("--pool fits; drop --levels or give --levels 3.", "pool=True fits; drop levels= or give levels=3."),
        ("give --time-unit ms (--channel A,B)", 'give time_unit="ms" (channel="A,B")'),
        ("--system fits low--dt and --dt.csv, --runs", "system= fits low--dt and --dt.csv, --runs"),
        ("add --allow a.B --allow c.D (in Python, allow=['a.B', 'c.D'])", "add allow=['a.B', 'c.D']"),
    ],
)
def test_flags_become_arguments(flags, arguments):
    assert as_arguments(flags) == arguments


def test_every_flag_of_estimate_that_is_an_argument_is_turned_into_it():
    flags = set(
        re.findall(r"--[a-z-]+", Path(inspect.getfile(as_arguments)).with_name("main.py").read_text("utf-8"))
    )
    turned = {as_arguments(flag).partition("=")[0] for flag in flags}
    assert set(inspect.signature(qdot.estimate).parameters) - turned == {"source"}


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
