import sys
from contextlib import closing
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import qdot_lightning
from qdot_lightning import Estimate, Parameter, QdotError, simulate, to_dataframe
from qdot_lightning.cli.commands.estimate_output import Rows
from qdot_lightning.estimators.batches.stream import Answer


def assert_is_the_csv(table, path):
    """Compare with the file, in which an empty text and a missing value are the same."""
    table, written = table.mask(table.eq("")), pd.read_csv(path)
    assert table.isna().equals(written.isna())
    for name in written:
        cells = written[name].dropna().tolist()
        expected = pytest.approx(cells, rel=1e-12, abs=0) if written[name].dtype == float else cells
        assert table[name].dropna().tolist() == expected


def test_the_table_of_a_sweep_with_a_hopeless_trace_is_the_commands_csv(qdot):
    traces = simulate(3, duration_us=20, system="telegraph").traces
    traces[1] = 5
    np.savez("a.npz", **{"I (nA)": traces, "gate (mV)": [-1.5, 0, 1.5]})
    assert qdot("estimate", "a.npz", "--dt", "10ns", "--system", "telegraph", "--csv", "a.csv")[0] == 0
    table = to_dataframe(qdot_lightning.estimate("a.npz", dt_s=1e-8, system="telegraph"))
    assert_is_the_csv(table, "a.csv")
    assert table["gamma_in_per_s"].isna().tolist() == [False, True, False]
    assert table["gamma_in_per_s"].dtype == float and table["swept_value"].tolist() == [-1.5, 0, 1.5]
    assert (table.columns[-1], table["level_unit"][0]) == ("level_unit", "nA")


def test_results_of_all_kinds_keep_their_related_columns_together():
    empty, rate = Estimate("network", "driven", 9, 1e-8, {}), Parameter(2.0, 1.0, 3.0)
    rates = [[None if i == j else Parameter(10.0 * i + j, 0.0, 99.0) for j in range(3)] for i in range(3)]
    three = replace(empty, method="fit", levels=[3.0, 2.0, 1.0], rates=rates, converged=True)
    parameters = {"gamma_in": rate, "width": replace(rate, unit="mV")}
    pooled = replace(empty, parameters=parameters, traces=[{}, {}], readout={"fidelity": 0.9})
    with closing(Rows("a.csv", overwrite=False)) as rows:
        rows.open()
        for each in (empty, three, pooled):
            rows.add(Answer(each, [], None, 1, None))
        rows.save()
    table = to_dataframe(iter([empty, three, pooled]))
    assert_is_the_csv(table, "a.csv")
    assert list(table)[6:13:3] == ["gamma_in_per_s", "width", "warnings"]
    assert (table["levels_2_to_1_per_s"][1], table["n_traces"][2], table["width_high"][2]) == (21, 2, 3)
    assert len(to_dataframe(three)) == 1


def test_no_results_give_the_columns_that_all_have():
    assert (len(table := to_dataframe([])), list(table)[::8]) == (0, ["source", "codes"])


@pytest.mark.parametrize(
    ("bad", "kind"), [("a.csv", "str"), (None, "NoneType"), ([[]], "list"), ({}, "dict")]
)
def test_anything_but_estimates_is_refused(bad, kind):
    with pytest.raises(QdotError, match=f"got a {kind}$"):
        to_dataframe(bad)


def test_without_pandas_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(QdotError, match="'pandas' extra"):
        to_dataframe([])
