"""Each warning and note of the batches, the filter and the trained networks is given for its cause."""

import numpy as np
import pytest
from support import note_codes, text_of, warning_codes

from qdot_lightning import estimate, load_checkpoint, simulate
from qdot_lightning.physics.priors import Prior
from qdot_lightning.training.checkpoint import Checkpoint

TRUTH = {"omega": 6.4, "gamma_up": 2, "gamma_down": 4}
BAYES = {"dt_s": 1e-8, "method": "bayes"}
NETWORK = {"dt_s": 1e-8, "checkpoint": "markovian"}


def driven(duration_us=50, **options):
    return simulate(duration_us=duration_us, **{"parameters": TRUTH} | options).traces


def telegraph(n_traces, duration_us):
    rates = {"gamma_in": 1, "gamma_out": 2}
    return simulate(n_traces, system="telegraph", parameters=rates, duration_us=duration_us).traces


def make_the_network_answer(monkeypatch, *marginals):
    monkeypatch.setattr(Checkpoint, "probabilities", lambda *_: [np.array([each]) for each in marginals])


@pytest.mark.finds("grid_too_fast")
def test_a_grid_faster_than_the_samples_gives_no_rates():
    [fast], [slow] = (estimate(driven(), grid={"gamma_down": [4, top]}, **BAYES) for top in (150, 90))
    assert (warning_codes(fast), fast.parameters) == (["grid_too_fast"], {})
    assert "1.5 a sample" in text_of(fast, "grid_too_fast")
    assert warning_codes(slow) == []


@pytest.mark.finds("grid_answer", "detector_reversed")
def test_the_filter_notes_its_grid_and_a_detector_that_it_reversed():
    [plain] = estimate(driven(), **BAYES)
    [high] = estimate(driven(detector={"empty_na": 4, "occupied_na": 5}), occupied="high", **BAYES)
    assert (note_codes(plain), note_codes(high)) == (["grid_answer"], ["grid_answer", "detector_reversed"])


@pytest.mark.finds("inexact_detector")
def test_the_filter_warns_of_a_part_of_the_detector_that_it_leaves_out():
    detector = {
        "shot_noise": False,
        "sensor_noise_na": [0.26, 0.28],
    }  # The filter takes one value for a range.
    [found] = estimate(driven(detector=detector), detector=detector, **BAYES)
    assert warning_codes(found) == ["inexact_detector"]


@pytest.mark.finds("undetermined")
def test_the_filter_warns_of_a_parameter_whose_candidates_it_cannot_tell_apart():
    [found] = estimate(driven(), grid={"gamma_down": [4, 4.001]}, **BAYES)
    assert warning_codes(found) == ["undetermined"]
    assert "gamma_down" in text_of(found, "undetermined")


@pytest.mark.finds("unlike_model", "fit_disagrees")
def test_the_fit_contradicts_a_network_that_chose_the_wrong_candidate(monkeypatch):
    make_the_network_answer(monkeypatch, *np.eye(6)[[2, 1, 0]])  # The true gamma_down is candidate 3.
    [found] = estimate(driven(100), **NETWORK)
    assert warning_codes(found) == ["unlike_model", "fit_disagrees"]
    assert "gamma_down" in text_of(found, "fit_disagrees")


@pytest.mark.finds("unlearnt")
def test_a_networks_flat_posterior_is_noted(monkeypatch):
    make_the_network_answer(monkeypatch, np.eye(6)[2], np.full(6, 1 / 6), np.eye(6)[3])
    [found] = estimate(driven(), **NETWORK)
    assert note_codes(found) == ["grid_answer", "unlearnt"]
    assert text_of(found, "unlearnt").endswith(" gamma_up")


@pytest.mark.finds("range_edge")
def test_a_posterior_at_the_end_of_a_continuous_prior_is_warned_of(monkeypatch):
    checkpoint = load_checkpoint("markovian")
    ranges = {"omega": [3, 12], "gamma_up": [0.7, 5], "gamma_down": [1, 4.4]}
    monkeypatch.setattr(checkpoint.settings, "prior", Prior(ranges, bins=6))
    make_the_network_answer(monkeypatch, *np.eye(6)[[3, 3, 5]])
    [found] = estimate(driven(), dt_s=1e-8, checkpoint=checkpoint)
    assert warning_codes(found) == ["range_edge"]
    assert text_of(found, "range_edge").startswith("gamma_down ")


@pytest.mark.finds("averaged")
def test_the_network_notes_that_it_averaged_a_finer_trace():
    [found] = estimate(driven(dt_us=0.005), dt_s=5e-9, checkpoint="markovian")
    assert note_codes(found) == ["grid_answer", "averaged"]
    assert "blocks of 2 " in text_of(found, "averaged")


@pytest.mark.finds("end_left_out")
def test_a_network_for_one_length_notes_the_end_that_it_leaves_out(monkeypatch):
    monkeypatch.setattr(Checkpoint, "lengths", (4000, 4000))
    [found] = estimate(driven(), **NETWORK)
    assert note_codes(found) == ["grid_answer", "end_left_out"]
    assert "1000 of 5000" in text_of(found, "end_left_out")


@pytest.mark.finds("needs_pool")
def test_five_short_traces_are_advised_to_be_pooled_and_four_are_not():
    traces = telegraph(5, 6)
    five, four = (estimate(traces[:count], dt_s=1e-8, system="telegraph") for count in (5, 4))
    assert all("needs_pool" in warning_codes(each) for each in five)
    assert not any("needs_pool" in warning_codes(each) for each in four)


@pytest.mark.finds("pooled_swept")
def test_pooling_across_a_sweep_is_warned_of():
    np.savez("a.npz", signal=telegraph(3, 20), **{"gate (mV)": [-1.5, 0, 1.5]})
    [found] = estimate("a.npz", dt_s=1e-8, system="telegraph", pool=True)
    assert warning_codes(found) == ["pooled_swept"]
    assert "3 values of 'gate'" in text_of(found, "pooled_swept")
