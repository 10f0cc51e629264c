"""The fit finds a drive where there is one, and says how sure it is."""

import re

import numpy as np
import pytest
from fit.shared import DT_S, NON_MARKOVIAN, errors_in_sigmas, values_mhz, warned
from support import note_codes, text_of, warning_codes

from qdot_lightning.fit import fit_trace


def log_bayes_factor(estimate):
    return float(re.search(r"-?\d+\.\d+", text_of(estimate, "drive_evidence"))[0])


@pytest.mark.finds("drive_evidence")
@pytest.mark.parametrize(
    ("truth", "detector"),
    [((5.2, 3, 3), {}), ((5.2, 3, 3), NON_MARKOVIAN), ((10, 1, 6), {}), ((60, 1, 1), {}), ((4, 6, 2), {})],
    ids=["markovian", "non_markovian", "many_periods", "faster_than_the_blocks", "nearly_overdamped"],
)
def test_a_drive_is_detected_and_its_global_maximum_found(simulate, truth, detector):
    estimate = fit_trace(simulate(truth, 30_000, **detector)[0], DT_S).estimate
    assert (estimate.system, warning_codes(estimate)) == ("driven", [])
    assert log_bayes_factor(estimate) > np.log(3)
    assert list(estimate.parameters) == ["omega", "gamma_up", "gamma_down"]
    assert np.abs(errors_in_sigmas(estimate, truth)).max() < 3
    assert values_mhz(estimate)[0] == pytest.approx(truth[0], rel=0.1)


@pytest.mark.parametrize(("truth", "n_samples"), [((1.5, 3, 3), 150_000), ((60, 0.6, 3), 100_000)])
def test_omega_is_found_from_half_of_gamma_up_to_a_hundred_times_it(simulate, truth, n_samples):
    estimate = fit_trace(simulate(truth, n_samples)[0], DT_S, system="driven").estimate
    assert np.abs(errors_in_sigmas(estimate, truth)).max() < 3
    assert values_mhz(estimate)[0] == pytest.approx(truth[0], rel=0.1 * truth[1] / truth[0])


@pytest.mark.finds("driven_other_level")
def test_a_drive_on_the_other_level_suggests_that_it_is_the_occupied_one(simulate):
    trace = -simulate((5.2, 3.0, 3.0), 10_000)[0]
    advice = text_of(fit_trace(trace, DT_S).estimate, "driven_other_level")
    assert re.search(r"occupied\W+high", advice)  # The command and Python spell the option differently.
    assert warned(trace, occupied="high") == []


@pytest.mark.finds("no_drive")
def test_forcing_a_drive_on_an_undriven_trace_warns(simulate):
    assert "no_drive" in warned(simulate((2.0, 3.0), 20_000)[0], system="driven")


@pytest.mark.finds("undriven")
def test_the_lack_of_a_drive_is_noted_only_if_the_fit_looked_for_one(simulate):
    trace = simulate((2.0, 3.0), 20_000)[0]
    assert "undriven" in note_codes(fit_trace(trace, DT_S).estimate)
    assert "undriven" not in note_codes(fit_trace(trace, DT_S, system="telegraph").estimate)


@pytest.mark.finds("may_be_driven")
def test_a_short_trace_whose_dwells_hint_at_a_drive_says_so(simulate):
    # Some undriven traces hint at a drive by chance, so no driven one has to be mistaken for this test to pass.
    driven, undriven = simulate((6.4, 1.0, 5.0), 5000, count=8), simulate((5.0, 1.5), 3000, count=8)
    hinting = 0
    for trace in (*driven, *undriven):
        evidence = log_bayes_factor(fit_trace(trace, DT_S, system="driven").estimate)
        estimate = fit_trace(trace, DT_S).estimate
        if estimate.system == "telegraph":
            hinting += evidence > 0
            assert ("may_be_driven" in warning_codes(estimate)) == (evidence > 0)
    assert hinting
