"""Users' detector parts and simulators, through the real Hydra and Lightning."""

import json
import multiprocessing
from pathlib import Path

import numpy as np
import pytest
import torch
import zarr
from support import SMALL_NETWORK, metrics, rows, tiny, warning_codes, weights
from user_code import Peak, Wander

import qdot_lightning
from qdot_lightning import QdotError

SMALL = tiny(*SMALL_NETWORK)
PEAK = ["+detector.parts.peak._target_=mine.Peak", "+detector.parts.peak.width=0.8"]
WANDER = ["+simulator._target_=mine.Wander", "+simulator.tone=0.2"]
OWN = pytest.mark.parametrize(
    ("own", "name"), [(PEAK, "mine.Peak"), (WANDER, "mine.Wander")], ids=["part", "simulator"]
)


@pytest.fixture(autouse=True)
def code(user_code, monkeypatch):
    monkeypatch.setattr("qdot_lightning.jobs.run.draw_curves", lambda run: None)


def stored(path="traces.zarr"):
    return zarr.open_group(path, mode="r")


def test_parts_act_in_order_on_the_trace_of_the_built_in_detector():
    parts = {"z": lambda samples, dt_us, rng: samples - dt_us, "a": lambda samples, dt_us, rng: samples**2}
    plain, bent = (
        qdot_lightning.simulate(3, duration_us=4, dt_us=0.02, detector=d) for d in ({}, {"parts": parts})
    )
    assert bent.traces == pytest.approx((plain.traces - 0.02) ** 2, rel=1e-6)
    assert (bent.parameters == plain.parameters).all()


def test_each_trace_seed_split_and_part_has_its_own_random_numbers():
    def firsts(name, seed, split):
        config = qdot_lightning.compose(f"+detector.parts.{name}._target_=mine.Peak", f"seed={seed}")
        config["detector"]["parts"][name] |= {"width": 1e9, "noise": 1}  # so that only its noise is left
        source = qdot_lightning.TraceDataModule(config).source
        together, alone = (source.draw(split, np.array(i), 50, False).traces for i in ([0, 1, 2], [2]))
        assert (together[2] == alone[0]).all()
        return together[:, 0].tolist()

    cases = [("a", 0, "train"), ("b", 0, "train"), ("a", 1, "train"), ("a", 0, "test")]
    assert len({value for case in cases for value in firsts(*case)}) == 12


def test_a_simulator_gets_the_parameters_that_label_its_trace():
    made = qdot_lightning.simulate(30, simulator=Wander(), parameters={"amplitude": 0}, duration_us=100)
    memory, traces = made.parameters[:, 0], made.traces
    assert (made.parameter_names, set(memory)) == (("memory", "amplitude"), {-0.6, 0, 0.6})
    assert (traces[:, 1:] * traces[:, :-1]).mean(axis=1) == pytest.approx(memory, abs=0.06)
    [axes] = qdot_lightning.plot_traces({"mine": made}).axes
    assert (axes.lines[0].get_ydata() == traces[0]).all() and "Hz" not in axes.get_title("left")


def test_the_command_stores_the_traces_that_python_gives(qdot):
    sizes = ["n_traces=3", "data.duration_us=2", "seed=4"]
    assert qdot("simulate", *sizes, *WANDER, *PEAK, "prior.memory=[0.1,0.2]")[0] == 0
    made = qdot_lightning.simulate(
        3,
        duration_us=2,
        seed=4,
        simulator=Wander(0.2),
        detector={"parts": {"peak": Peak(0.8)}},
        parameters={"memory": [0.1, 0.2]},
    )
    assert (stored()["traces"][:] == made.traces).all()
    assert stored()["parameters"][:] == pytest.approx(made.parameters)
    assert qdot("simulate", *sizes, "out=ours.zarr")[0] == 0
    assert (stored().attrs["format_version"], stored("ours.zarr").attrs["format_version"]) == (2, 1)


@OWN
def test_a_run_claims_no_limit_and_imports_its_code_only_when_named(
    qdot, inline, refuses, user_code, own, name
):
    status, stdout, _ = qdot("train", *SMALL, *own, "out=a")
    [run] = qdot_lightning.load_runs("a")
    assert (status, run.metrics["limit"], run.config["data"]["teacher"]) == (0, None, False)
    assert "bayes_filter" not in run.metrics and "(the limit)" not in stdout
    assert run.detector == ("markovian+peak" if own is PEAK else name)
    refuses("likelihood of your simulator or part is not known", "train", *own, "data.teacher=true")

    user_code()
    refuses(f"--allow {name}", "evaluate", "a")
    refuses(f"--allow {name}", "train", "resume=a", "trainer.max_steps=16")
    with pytest.raises(QdotError, match=name):
        qdot_lightning.EstimatorModule.load_from_checkpoint("a")
    assert qdot("report", "a")[0] == qdot("inspect", "a/checkpoints/best.ckpt")[0] == 0
    assert qdot_lightning.load_checkpoint("a").probabilities(np.random.default_rng(0).normal(size=(1, 400)))
    assert not user_code()
    again = json.loads(qdot("evaluate", "a", "--n-traces", 21, "--json", "--allow", name)[1])
    assert (again["loss"], again["limit"]) == (pytest.approx(run.metrics["loss"], rel=1e-5), None)


def test_a_network_learns_a_simulators_parameters_on_a_continuous_prior(qdot, inline):
    sizes = ["data.short_samples=null", "data.batch_size=16", "trainer.max_steps=150"]
    overrides = tiny(*sizes, "trainer.validate_every=150", "data.n_test=100")
    assert qdot("train", *overrides, *WANDER, "prior=continuous", "prior.amplitude=0.5", "out=a")[0] == 0
    found = qdot_lightning.evaluate("a", n_traces=100, allow="mine.Wander").metrics
    # Guessing the middle of a range gives an rms error of 0.29 of its width.
    assert found["parameters"]["memory"]["rms_error"] < 0.15
    assert found["limit"] is None


def test_estimating_takes_a_parts_network_with_no_import_and_refuses_a_simulators(
    qdot, inline, refuses, user_code
):
    assert qdot("train", *SMALL, *PEAK, "out=a")[0] == qdot("train", *SMALL, *WANDER, "out=b")[0] == 0
    traces = qdot_lightning.simulate(duration_us=4, detector={"parts": {"peak": Peak(0.8)}}).traces
    np.save("trace.npy", traces[0])
    user_code()
    [found] = qdot_lightning.estimate("trace.npy", dt_s=1e-8, checkpoint="a")
    [omega] = qdot_lightning.load_checkpoint("a").probabilities(traces)[0]
    assert found.parameters["omega"].probabilities == pytest.approx(omega, abs=1e-5)
    refuses("a simulator of your own", "estimate", "trace.npy", "--dt", "10ns", "--checkpoint", "b")
    with pytest.raises(QdotError, match="has 800 samples"):  # A user's signal need not be stationary.
        qdot_lightning.load_checkpoint("b").probabilities(np.tile(traces, 2))
    assert not user_code()


def test_a_parts_network_warns_of_a_trace_from_another_sensor_and_not_of_its_own(qdot, inline):
    sizes = ["data.duration_us=20", "data.n_validation=200", "trainer.max_steps=1"]
    assert qdot("train", *tiny(*sizes), *PEAK, "out=a")[0] == 0
    own = qdot_lightning.simulate(3, duration_us=20, detector={"parts": {"peak": Peak(0.8)}}).traces
    other = qdot_lightning.simulate(duration_us=20, detector="non_markovian").traces
    *alike, unlike = qdot_lightning.estimate(np.vstack([own, other]), dt_s=1e-8, checkpoint="a")
    assert {code for each in alike for code in warning_codes(each)} <= {"unlearnt"}
    assert "unlike_model" in warning_codes(unlike)


@OWN
def test_a_data_set_from_a_users_code_trains_with_no_import(qdot, inline, user_code, own, name):
    assert qdot("simulate", "n_traces=30", "data.duration_us=4", *own)[0] == 0
    user_code()
    assert qdot("train", *SMALL, "data.store=traces.zarr", "out=a")[0] == 0
    assert qdot("evaluate", "a")[0] == qdot("inspect", "traces.zarr")[0] == 0
    assert (metrics("a")["limit"], user_code()) == (None, False)


def test_a_detector_file_imports_a_part_only_when_named(qdot, refuses, user_code):
    Path("lab.yaml").write_text("parts:\n  peak: {_target_: mine.Peak, width: 0.8}")
    refuses("--allow mine.Peak", "simulate", "detector=lab.yaml")
    with pytest.raises(QdotError, match=r"allow=\['mine.Peak'\]"):
        qdot_lightning.simulate(detector="lab.yaml")
    assert not user_code()
    assert qdot("simulate", "detector=lab.yaml", "n_traces=1", "--allow", "mine.Peak")[0] == 0
    assert (
        stored()["traces"][:] == qdot_lightning.simulate(detector="lab.yaml", allow="mine.Peak").traces
    ).all()


@pytest.mark.parametrize("key", ["detector.parts.bad", "simulator"])
@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("raises", "failed (RuntimeError: the fridge is warm)"),
        ("nan", "returned NaN"),
        ("short", "must return 400 samples in one row, got the shape (399,)"),
        ("none", "must return real numbers, got None"),
        ("unseeded", "gives other samples for the same arguments"),
    ],
)
def test_faulty_code_gets_one_line_that_names_it_and_leaves_nothing(refuses, inline, key, fault, words):
    own = [f"+{key}._target_=mine.Faulty", f"+{key}.fault='{fault}'", "out=a"]
    refuses(f"{key} (mine.Faulty) {words}", "train", *tiny("data.short_samples=null"), *own)
    refuses(f"{key} (mine.Faulty) {words}", "simulate", "data.duration_us=4", *own)
    assert not Path("a").exists()


@pytest.mark.parametrize(
    ("words", "overrides"),
    [
        ("needs a name", ["+detector.parts._target_=mine.Peak"]),
        ("detector.parts.peak names no class", ["+detector.parts.peak.width=1"]),
        ("needs an attribute prior", ["+simulator._target_=mine.Peak"]),
        ("cannot be called", ["+detector.parts.a._target_=builtins.object"]),
        ("drop the system telegraph", [*WANDER, "system=telegraph"]),
        ("takes the place of the detector", [*WANDER, "detector=faint"]),
        ("prior.omega", [*WANDER, "prior.omega=5"]),
        ("would not run", [*PEAK, "data.store=traces.zarr"]),
        ("would not run", [*PEAK, "experiment=universal"]),
    ],
)
def test_what_would_have_no_effect_is_refused(refuses, inline, words, overrides):
    refuses(words, "train", *overrides)


@pytest.mark.slow
def test_a_fault_on_a_later_trace_in_a_worker_is_one_line(qdot, inline):
    own = ["+detector.parts.bad={_target_:mine.Faulty,fault:raises,chance:0.03}", "data.num_workers=1"]
    status, _, stderr = qdot("train", *tiny(), *own, "out=a")
    assert (status, "Traceback" in stderr, "using cpu" in stderr) == (2, False, True)
    assert stderr.splitlines()[-1].startswith("error: detector.parts.bad (mine.Faulty) failed")


@pytest.mark.slow
def test_spawned_workers_and_two_ranks_meet_the_same_traces(qdot, monkeypatch, request):
    own = [*WANDER, *PEAK, "+detector.parts.peak.noise=1"]
    assert qdot("train", *tiny("trainer=ddp_cpu"), *own, "out=ranks")[0] == 0
    request.getfixturevalue("inline")
    assert qdot("train", *tiny(), *own, "out=alone")[0] == 0
    monkeypatch.setattr(
        multiprocessing.context._default_context, "_actual_context", multiprocessing.get_context("spawn")
    )
    assert qdot("train", *tiny(), *own, "data.num_workers=1", "hydra.job.chdir=true", "out=workers")[0] == 0
    torch.testing.assert_close(weights("workers"), weights("alone"), atol=0, rtol=0)
    assert metrics("ranks")["loss"] == pytest.approx(metrics("alone")["loss"], rel=1e-3)


@pytest.mark.slow
def test_a_sweep_over_a_parts_key_reports_and_resumes_by_its_directory(qdot, inline, refuses, user_code):
    assert qdot("train", "-m", *tiny(), PEAK[0], "+detector.parts.peak.width=0.5,2", "out=s")[0] == 0
    runs = qdot_lightning.load_runs("s")
    assert [run.config["detector"]["parts"]["peak"]["width"] for run in runs] == [0.5, 2]
    assert len({row["loss"] for row in rows("s/summary.csv")}) == 2
    user_code()
    refuses("--allow mine.Peak", "train", "resume=s")
    assert (qdot("report", "s")[0], user_code()) == (0, False)
    assert qdot("train", "resume=s", "--allow", "mine.Peak")[1].count("already finished") == 2
