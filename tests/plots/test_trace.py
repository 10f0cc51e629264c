import io
from dataclasses import replace

import numpy as np
import pytest

from qdot_lightning.fit import fit_trace
from qdot_lightning.plots.estimate import plot_fit
from qdot_lightning.results import Parameter

RNG = np.random.default_rng(0)
HIGH = np.cumsum(RNG.random(20_000) < 0.01) % 2
SAMPLES = (300 * HIGH + RNG.normal(1000, 60, len(HIGH))).astype(np.int16)


@pytest.fixture(scope="module")
def fit():
    return fit_trace(SAMPLES, 1e-3)


def drawn(estimate, fit):
    figure = plot_fit(estimate, fit, None)
    figure.savefig(io.BytesIO(), format="png", dpi=40)
    return figure


def test_the_decoded_charge_is_drawn_over_the_true_levels_and_times(fit):
    figure = drawn(fit.estimate, fit)
    (line,) = [line for axes in figure.axes for line in axes.lines if line.get_label() == "decoded charge"]
    times_s, levels = line.get_data()
    shown = np.arange(int(times_s[0] * 1e3) + 1, int(times_s[-1] * 1e3))
    path = levels[np.searchsorted(times_s, shown * 1e-3, side="right") - 1]
    assert np.mean(np.abs(path - (1000 + 300 * HIGH[shown])) < 30) > 0.93
    assert {"empty dwell", "occupied dwell", "γ in (Hz)"} <= {axes.get_xlabel() for axes in figure.axes}


def test_a_grid_posterior_is_drawn_as_its_probabilities_beside_the_fit(fit):
    parameter = Parameter(10.2, 8.0, 12.0, [8.0, 10.0, 12.0], [0.1, 0.7, 0.2])
    estimate = replace(fit.estimate, method="network", parameters={"gamma_in": parameter})
    axes = drawn(estimate, fit).axes[-1]
    assert [bar.get_height() for bar in axes.containers[0]] == [0.1, 0.7, 0.2]
    assert axes.lines[0].get_xdata()[0] == fit.estimate.parameters["gamma_in"].value


def test_all_levels_are_drawn_and_dwells_that_span_decades_get_a_logarithmic_axis():
    rng = np.random.default_rng(0)
    levels = np.cumsum(rng.integers(1, 3, 900)) % 3
    dwells = rng.exponential(np.where((levels == 1) & (rng.random(900) < 0.15), 600, 15))
    trace = np.repeat(levels, np.ceil(dwells).astype(int)) + 0.0
    trace += np.where(np.arange(len(trace)) % 1000 < 20, np.nan, rng.normal(0, 0.1, len(trace)))
    fit = fit_trace(trace, 1e-3)
    scales = {axes.get_xlabel(): axes.get_xscale() for axes in drawn(fit.estimate, fit).axes}
    assert [scales[f"level {level} dwell"] for level in range(3)] == ["linear", "log", "linear"]
    assert "2 → 0 (Hz)" in scales


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("samples", [np.ones(50), np.zeros(1), RNG.normal(size=500)], ids=len)
def test_a_hopeless_trace_is_drawn_with_its_warning_and_its_name_as_typed(samples):
    fit = fit_trace(samples, 1.0)
    figure = drawn(replace(fit.estimate, source=r"run$\bad^$.csv"), fit)
    assert figure.get_suptitle().startswith(r"run$\bad^$.csv")
    assert "no two levels" in figure.subfigs[-1].texts[0].get_text()


def test_titles_give_the_swept_value_and_each_rate_with_its_own_unit(fit):
    rates = {"gamma_in": Parameter(256.8, 215.7, 305.7), "gamma_out": Parameter(1867.0, 1568.0, 2222.0)}
    swept = {"name": "gate", "unit": "mV", "value": -412.0}
    figure = drawn(replace(fit.estimate, parameters=rates, swept=swept), fit)
    assert "trace 0 at gate = -412 mV:" in figure.get_suptitle()
    titles = [axes.get_title() for axes in figure.axes[-2:]]
    assert titles == ["γ in = 257 Hz\n95%: 216 Hz to 306 Hz", "γ out = 1.87 kHz\n95%: 1.57 kHz to 2.22 kHz"]
    assert [axes.get_xlabel() for axes in figure.axes[-2:]] == ["γ in (Hz)", "γ out (kHz)"]


def test_only_a_rate_gets_a_logarithmic_axis_and_a_long_name_stays_within_its_panel(fit):
    rate, centre = Parameter(2e-5, 1e-6, 4e-5), Parameter(2e-5, 1e-6, 4e-5, unit="V")
    parameters = {"a": rate, "centre": centre, "b": rate, "omega_squared_over_dephasing": rate}
    figure = drawn(replace(fit.estimate, parameters=parameters), fit)
    figure.draw_without_rendering()
    assert [axes.get_xscale() for axes in figure.axes[-4:]] == ["log", "linear", "log", "log"]
    assert figure.axes[-3].get_xlabel() == "centre (µV)"
    assert [list(line.get_xdata()) for line in figure.axes[-3].lines] == [[1e-6, 2e-5, 4e-5]]
    assert figure.axes[-1].title.get_window_extent().x1 < figure.bbox.x1
