"""The default recipe follows the prior's rates."""

from pathlib import Path

import numpy as np
import pytest
from support import SMALL_NETWORK, config, tiny

import qdot_lightning

pytestmark = pytest.mark.usefixtures("without_rendering")


def times(factor):
    return [
        f"prior.{name}={[factor * value for value in values]}"
        for name, values in config()["prior"].items()
        if name != "kind"
    ]


def recipe(keys):
    return keys["data"]["time_scale"], keys["model"]["frame"], keys["data"]["short_samples"]


def test_a_users_simulator_gets_no_short_traces_unless_they_are_asked_for(user_code):
    own = "+simulator._target_=mine.Wander"
    assert config(own)["data"]["short_samples"] is None
    assert config(own, "data.short_samples=512")["data"]["short_samples"] == 512


def test_driven_2pi_is_the_driven_dot_with_every_rate_times_2_pi():
    values = {"omega": 5.2, "gamma_up": 3, "gamma_down": 2}
    ours = qdot_lightning.simulate(2, system="driven_2pi", parameters=values)
    scaled = qdot_lightning.simulate(2, parameters={name: 2 * np.pi * v for name, v in values.items()})
    assert ours.traces == pytest.approx(scaled.traces, abs=1e-3)
    assert config("system=driven_2pi")["prior"] == config()["prior"]


def test_the_fit_reports_driven_2pi_in_its_own_units():
    made = qdot_lightning.simulate(system="driven_2pi", duration_us=100)
    [found] = qdot_lightning.estimate(made.traces, dt_s=1e-8, system="driven_2pi")
    values_mhz = [found.parameters[name].value / 1e6 for name in made.parameter_names]
    assert values_mhz == pytest.approx(made.parameters[0], rel=0.15)


@pytest.mark.parametrize(
    ("factor", "expected"),
    [
        (0.001, (4, 16, 1024)),
        (0.5, (2, 8, 1024)),
        (1, (1, 4, 1024)),
        (2, (0.5, 2, 512)),
        (50, (0.25, 1, 256)),
    ],
)
def test_the_frame_and_the_short_traces_follow_the_rates_for_each_sample(factor, expected):
    assert recipe(config(*times(factor))) == recipe(config(f"data.dt_us={0.01 * factor}")) == expected


def test_a_wide_prior_keeps_the_frame_that_its_fast_end_needs():
    wide = [f"prior.gamma_{way}=[0.001,6]" for way in ("in", "out")]
    assert recipe(config("system=telegraph", "prior=continuous", *wide)) == (1, 4, 1024)


def test_a_systems_factors_count_and_the_users_keys_win():
    assert recipe(config("system=driven_2pi")) == (0.25, 1, 256)
    assert recipe(config("system=driven_2pi", "model.frame=3")) == (0.25, 3, 256)
    assert recipe(config("system=driven_2pi", "data.time_scale=2")) == (2, 8, 1024)
    with pytest.raises(qdot_lightning.QdotError, match=r"data\.time_scale"):
        config("data.time_scale=0")


def test_weights_keep_the_scale_that_they_were_trained_at(qdot, inline):
    assert qdot("train", *tiny("trainer.max_steps=2"), "system=driven_2pi", "out=a")[0] == 0
    assert recipe(config("init=a")) == (0.25, 1, 256)
    assert recipe(config("system=driven_2pi", "init=markovian")) == (1, 4, 1024)


def test_a_run_from_before_the_time_scale_resumes_under_its_own_command(qdot, inline):
    command = ["train", *tiny("trainer.max_steps=4", "data.dt_us=0.02"), *SMALL_NETWORK, "resume=a"]
    assert qdot(*command, "data.time_scale=1")[0] == 0
    stored = Path("a/config.yaml")
    stored.write_text(stored.read_text().replace("  time_scale: 1\n", ""))
    assert "time_scale" not in stored.read_text()
    assert qdot("train", *tiny("trainer.max_steps=8", "data.dt_us=0.02"), *SMALL_NETWORK, "resume=a")[0] == 0
    assert qdot_lightning.load_checkpoint("a/checkpoints/last.ckpt").network.frame == 4
