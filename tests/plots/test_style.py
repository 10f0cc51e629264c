import numpy as np
import pytest

from qdot_lightning.plots.style import label_axis, panels


def labelled(limits, unit, scale="linear"):
    """Return the label of a narrow x-axis, and the texts of its ticks by their places."""
    axes = panels(1, 1, 2.6, 2)[1][0, 0]
    axes.set(xscale=scale, xlim=limits)
    label_axis(axes.xaxis, "x", unit)
    ticks = {each.get_position()[0]: each.get_text() for each in axes.get_xticklabels()}
    return axes.get_xlabel(), {x: text for x, text in ticks.items() if limits[0] <= x <= limits[1]}


@pytest.mark.parametrize(
    ("limits", "unit", "label", "scale"),
    [
        ((-4e-4, 4e-4), "V", "x (µV)", 1e-6),
        ((-0.41206, -0.41201), "V", "x (mV)", 1e-3),
        ((0, 2e-5), "s", "x (µs)", 1e-6),
        ((0, 4000), "mV", "x (mV)", 1),
        ((0, 2), "1", "x", 1),
    ],
)
def test_a_tick_times_the_labels_prefix_is_its_place(limits, unit, label, scale):
    shown, ticks = labelled(limits, unit)
    assert shown == label and len(ticks) >= 3
    values = [float(text.replace("−", "-")) * scale for text in ticks.values()]
    assert values == pytest.approx(list(ticks), abs=1e-6 * np.ptp(limits))


@pytest.mark.parametrize("ratio", [1.05, 2, 4.4, 9, 40, 900, 1e5, 1e30])
def test_a_logarithmic_axis_of_any_range_has_two_or_three_labels(ratio):
    assert 2 <= len(labelled((2.1, 2.1 * ratio), None, "log")[1]) <= 3


def test_the_ticks_of_a_logarithmic_axis_have_their_own_prefixes():
    assert labelled((50, 2e4), "Hz", "log") == ("x", {100: "100 Hz", 1000: "1 kHz", 1e4: "10 kHz"})
