"""The unit that a file states reaches the levels and the plots, and no other does."""

from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray

import qdot_lightning as qdot
from qdot_lightning.estimators.batches.sources import open_recording

[TRACE] = qdot.simulate(duration_us=20, system="telegraph").traces.astype(float)
TELEGRAPH = {"dt_s": 1e-8, "system": "telegraph"}


def saved(header, name="a.csv", columns=(TRACE,)):
    np.savetxt(name, np.transpose(columns), delimiter=",", header=header, comments="", encoding="utf-8")
    return name


@pytest.mark.parametrize(
    ("header", "unit"),
    [
        *(
            (f"signal ({unit})", unit)
            for unit in ("nA", "µS", "e²/h", "2e^2/h", "a.u.", "deg", "mVrms", "counts/s")
        ),
        *((header, None) for header in ("I (filtered)", "data[0]", "signal (Ch1)", "R (1)", "Channel A")),
        ("Vertical Units: V\nsignal", "V"),
        ("Unit: V\nUnit: A\nsignal", None),
        ("Unit: ms\nsignal", None),
    ],
)
def test_a_header_gives_a_unit_only_if_that_is_surely_the_signals(header, unit):
    assert open_recording(saved(header), dt_s=1e-8).unit == unit


def test_an_attribute_gives_any_unit_but_not_volts_to_integers_nor_two_to_i_and_q():
    with h5py.File("a.h5", "w") as file:
        for name, unit in (("I", "V"), ("Q", "V"), ("other", "Φ0")):
            file.create_dataset(name, data=TRACE).attrs["units"] = unit
        file.create_dataset("codes", data=(1000 * TRACE).astype(np.int16)).attrs["units"] = "V"
    units = {"other": "Φ0", "I,Q": "V", "I,other": None, "codes": None}
    assert {name: open_recording("a.h5", dt_s=1e-8, channel=name).unit for name in units} == units


@pytest.mark.parametrize(
    ("source", "options"),
    [
        (pd.Series(TRACE, name="I (pA)"), {"window_s": 1e-5}),
        (xarray.DataArray(TRACE.reshape(4, -1), attrs={"units": "pA"}), {"pool": True}),
        (
            xarray.DataArray(TRACE.reshape(2, -1), attrs={"units": "pA"}),
            {"bins": 2, "conditions": {"g": [1, 2]}},
        ),
    ],
)
def test_the_unit_passes_through_windows_pools_and_bins_to_the_record_and_the_plot(source, options):
    found = qdot.decode(source, **TELEGRAPH, **options)[-1].estimate
    assert found.to_dict()["level_unit"] == "pA" and f"{found.levels[1]:.4g} pA\n" in f"{found}\n"
    options = {name: value for name, value in options.items() if name != "pool"}
    labels = [axes.get_ylabel() for axes in qdot.plot_estimate(source, found, **options).axes]
    assert "signal (pA)" in labels and not {"signal", "signal² / Hz"} & set(labels)


@pytest.mark.parametrize(("other", "unit"), [("I (nA)", "nA"), ("I (pA)", None), ("I", None)])
def test_pooled_files_have_a_unit_only_if_they_all_state_it(other, unit):
    [found] = qdot.estimate([saved("I (nA)"), saved(other, "b.csv")], **TELEGRAPH, pool=True)
    assert found.to_dict().get("level_unit") == unit
    assert any("nA and pA" in note for note in found.notes) == (other == "I (pA)")


def test_the_filters_levels_have_no_unit_but_its_plot_has_that_of_the_file():
    [found] = qdot.estimate(saved("U (mV)"), **TELEGRAPH, method="bayes")
    assert found.levels and found.level_unit is None
    assert qdot.plot_estimate("a.csv", found).axes[0].get_ylabel() == "signal (mV)"


def test_a_list_of_jumps_has_the_unit_of_its_signal_and_can_be_drawn_later():
    times = np.cumsum(np.random.default_rng(0).exponential(1, 200))
    path = Path(saved("time (ms),I (pA)", columns=(times, 7 + np.arange(200) % 2)))
    [found] = qdot.estimate(path, events="times")
    assert "8 pA, 7 pA" in str(found)
    [line] = qdot.plot_estimate(path, found, events="times").axes[0].lines
    assert line.get_xdata() == pytest.approx((times[:150] - times[0]) / 1e3)
    with pytest.raises(qdot.QdotError, match='add events="times"'):
        qdot.plot_estimate(path, found)
