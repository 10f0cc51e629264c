import graphlib
import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml
import zarr
from support import rows

import qdot_lightning
from qdot_lightning import simulate

TRUTH = {"omega": 5.2, "gamma_up": 3, "gamma_down": 2}


def save_csv(name="trace.csv", duration_us=500, **options):
    trace = simulate(duration_us=duration_us, **{"parameters": TRUTH} | options).traces[0]
    np.savetxt(
        name, np.c_[np.arange(len(trace)) * 1e-8, trace], delimiter=",", header="time (s),I (nA)", comments=""
    )


@pytest.mark.parametrize(
    ("flags", "method"),
    [([], "fit"), (["--checkpoint", "markovian"], "network"), (["--method", "bayes"], "bayes")],
)
def test_every_method_recovers_the_parameters_of_a_csv(qdot, flags, method):
    save_csv()
    status, stdout, _ = qdot("estimate", "trace.csv", *flags, "--json", "--plot", "figure.png")
    [record] = json.loads(stdout)
    assert status == 0
    expected = {"source": "trace.csv", "index": 0, "method": method, "system": "driven", "n_samples": 50_000}
    assert expected.items() <= record.items()
    assert (record["dt_s"], record["warnings"]) == (pytest.approx(1e-8), [])
    for name, found in record["parameters"].items():
        assert found["value"] == pytest.approx(TRUTH[name] * 1e6, rel=0.12)
        assert found["low"] <= found["value"] <= found["high"]
        assert ("probabilities" in found) == (method != "fit")
    assert Path("figure.png").read_bytes().startswith(b"\x89PNG")


def test_one_bad_file_does_not_stop_the_rest_and_names_stay_text_in_the_csv(qdot):
    save_csv("=sum.csv", 50)
    Path("empty.csv").touch()
    status, stdout, stderr = qdot(
        "estimate", "empty.csv", "--method", "bayes", "=sum.csv", "--csv", "out.csv"
    )
    assert (status, len(stderr.splitlines())) == (2, 1)
    assert "Mrad/s" in stdout
    [row] = rows("out.csv")
    assert (row["source"], float(row["omega_per_s"])) == ("'=sum.csv", pytest.approx(5.2e6, rel=0.1))


@pytest.mark.parametrize(
    ("words", "arguments"),
    [
        ("--pool is for the fit", ["good.npy", "--pool", "--checkpoint", "markovian"]),
        ("--levels must be", ["good.npy", "--levels", "1"]),
        ("drop --levels", ["good.npy", "--levels", "3", "--system", "driven"]),
        ("--jobs must be", ["good.npy", "--jobs", "0"]),
        ("ends in .npy or .csv or .zarr", ["good.npy", "--states", "a.txt"]),
        ("add --overwrite", ["good.npy", "--states", "nan.npy"]),
        ("one of the files to read", ["good.npy", "--states", "good.npy", "--overwrite"]),
        ("another of the outputs", ["good.npy", "--dwells", "a.csv", "--csv", "a.csv"]),
        ("cannot be written", ["good.npy", "--dwells", "nan.npy/a.csv"]),
        ("give it with --dt", ["good.npy"]),
        ("--dt 'soon'", ["good.npy", "--dt", "soon"]),
        ("needs --checkpoint", ["good.npy", "--method", "network"]),
        ("uses no checkpoint", ["good.npy", "--method", "fit", "--checkpoint", "markovian"]),
        ("none of markovian, markovian_v1, non_markovian", ["good.npy", "--checkpoint", "markov"]),
        ("needs 10 ns", ["good.npy", "--checkpoint", "markovian", "--dt", "25ns"]),
        ("needs at least", ["good.npy", "--checkpoint", "markovian", "--dt", "1ns"]),
        ("driven system", ["good.npy", "--checkpoint", "markovian", "--system", "telegraph"]),
        ("add --method bayes", ["good.npy", "--grid", "omega=1,2"]),
        ("--grid: 2 has no unit", ["good.npy", "--method", "bayes", "--grid", "omega=2,12kHz"]),
        ("grid.omga", ["good.npy", "--method", "bayes", "--grid", "omga=1,2"]),
        ("add --overwrite", ["good.npy", "--csv", "nan.npy"]),
        ("one of the files to read", ["good.npy", "--csv", "good.npy", "--overwrite"]),
        ("must end in", ["good.npy", "--plot", "figure.txt"]),
        ("unrecognised", ["good.npy", "--jsn"]),
        ("required", []),
    ],
)
def test_bad_input_to_estimate_is_one_line(refuses, words, arguments):
    np.save("good.npy", trace := simulate().traces[0])
    np.save("nan.npy", np.where(np.arange(5000) == 70, np.nan, trace))
    refuses(words, "estimate", *arguments)


def test_simulate_stores_what_python_simulates_and_does_not_overwrite(qdot, refuses):
    command = ["simulate", "out=a.zarr", "n_traces=70", "seed=4", "detector=non_markovian", "prior.omega=7"]
    assert qdot(*command)[0] == 0
    made, stored = (
        simulate(70, seed=4, detector="non_markovian", parameters={"omega": 7}),
        zarr.open_group("a.zarr"),
    )
    assert np.array_equal(stored["traces"][:], made.traces)
    assert np.array_equal(stored["parameters"][:], made.parameters)
    assert json.loads(qdot("inspect", "a.zarr", "--json")[1])["n_traces"] == 70
    refuses("overwrite=true", *command)
    refuses("n_traces must be", "simulate", "n_traces=-3")
    refuses("jumps a bin", "simulate", "prior.gamma_in=3e6", "prior.gamma_out=3e6", "system=telegraph")
    assert qdot(*command[:2], "n_traces=2", "overwrite=true")[0] == 0


def test_a_measured_impulse_response_is_embedded_in_the_data_set(qdot):
    np.savetxt("my response.txt", [0.5, 0.3, 0.2])
    assert (
        qdot(
            "simulate",
            "n_traces=1",
            "detector.response=measured",
            "detector.impulse_response=my response.txt",
        )[0]
        == 0
    )
    assert zarr.open_group("traces.zarr").attrs["config"]["detector"]["impulse_response"] == [0.5, 0.3, 0.2]


def test_a_calibration_is_a_config_that_simulate_takes(qdot, refuses):
    detector = {"response": "one_pole", "time_constant_us": 0.05, "amplifier_noise_na": 0.1}
    save_csv(
        duration_us=2000,
        system="telegraph",
        parameters={"gamma_in": 0.2, "gamma_out": 0.5},
        detector=detector,
    )
    assert qdot("calibrate", "trace.csv")[0] == 0
    found = yaml.safe_load(Path("trace-detector.yaml").read_text(encoding="utf-8"))
    assert found["measured"]["empty_level"] == pytest.approx(5, abs=0.03)
    assert found["prior"]["gamma_in"][0] < 0.2 < found["prior"]["gamma_in"][1]
    refuses("add --overwrite", "calibrate", "trace.csv")
    refuses("use that time step", "simulate", "detector=trace-detector.yaml", "data.dt_us=5")
    assert qdot("simulate", "detector=trace-detector.yaml", "n_traces=2", "prior.gamma_in=[0.1,0.11]")[0] == 0
    stored = zarr.open_group("traces.zarr")
    assert stored.attrs["dt_us"] == pytest.approx(found["data"]["dt_us"])
    assert stored["parameters"][:, 0] == pytest.approx(0.105, abs=0.005)


def test_adapt_goes_from_a_file_to_a_network_that_has_learnt(qdot, inline, without_rendering):
    save_csv(duration_us=500, system="telegraph", parameters={"gamma_in": 0.2, "gamma_out": 0.5})
    short = ["trainer.max_steps=150", "trainer.validate_every=150", "data.short_batch_size=24"]
    short += ["data.short_samples=512", "data.n_validation=40", "data.n_test=40", "trainer=cpu"]
    status, stdout, stderr = qdot("adapt", "trace.csv", "--out", "a", "--json", *short)
    assert status == 0, stderr
    [record] = json.loads(stdout)
    assert (record["method"], record["system"]) == ("network", "telegraph")
    # The prior is centred on this trace's rates, so any network is near them. Only a trained one knows others.
    made = simulate(duration_us=500, system="telegraph", parameters={"gamma_in": 0.4, "gamma_out": 0.25})
    [other] = qdot_lightning.estimate(made.traces, dt_s=1e-8, checkpoint="a/run")
    for name, own, other_truth in (("gamma_in", 2e5, 4e5), ("gamma_out", 5e5, 2.5e5)):
        assert record["parameters"][name]["value"] == pytest.approx(own, rel=0.4)
        assert other.parameters[name].value == pytest.approx(other_truth, rel=0.3)


def test_a_detector_file_cannot_smuggle_in_an_interpolation(refuses):
    Path("a.yaml").write_text("name: ${oc.env:HOME}")
    refuses("Hydra would expand", "simulate", "detector=a.yaml")


def test_inspect_and_evaluate_describe_a_checkpoint(qdot):
    facts = json.loads(qdot("inspect", "markovian_v1", "--json")[1])
    assert (facts["kind"], facts["format_version"], facts["trained_durations_us"][1]) == (
        "checkpoint",
        1,
        500,
    )
    stdout = qdot("evaluate", "markovian", "--n-traces", 20, "--duration", "20us")[1]
    assert "T = 20 µs, 20 test traces" in stdout
    assert "network minus this filter" in stdout


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        ("main(['train', '--help']); main([])", {"torch", "numba", "numpy", "hydra", "omegaconf", "tqdm"}),
        pytest.param(
            "assert main(['estimate', 'trace.csv']) == 0",
            {"torch", "hydra", "matplotlib"},
            marks=pytest.mark.slow,
        ),
        pytest.param(
            "assert main(['estimate', 'trace.csv', '--checkpoint', 'markovian']) == 0",
            {"hydra", "pytorch_lightning"},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_commands_import_only_what_they_need(code, absent):
    save_csv(duration_us=50)
    script = f"from qdot_lightning.cli.main import main; {code}; import sys; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert not absent & set(loaded.split())


def test_estimate_limits_the_threads_of_blas_before_numpy_is_imported(monkeypatch):
    monkeypatch.delenv("OPENBLAS_NUM_THREADS", raising=False)
    script = (
        "import os, sys; from qdot_lightning.cli.main import main\n"
        "def watch(event, arguments):\n"
        "    if event == 'import' and arguments[0] == 'numpy':\n"
        "        sys.exit(os.environ.get('OPENBLAS_NUM_THREADS'))\n"
        "sys.addaudithook(watch); main(['estimate', 'trace.csv'])"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr == "1\n"


def test_no_module_of_the_commands_leads_back_to_itself():
    """By an import, even a late one, or by starting a process."""
    root, graph = Path(qdot_lightning.__file__).parent, {}
    for path in [*root.glob("cli/**/*.py"), *root.glob("jobs/*.py"), *root.glob("__*.py")]:
        text = path.read_text(encoding="utf-8").replace('"-m", "qdot_lightning",', "qdot_lightning.__main__")
        found = set(re.findall(r"qdot_lightning\.([\w.]*\w)", text))
        for package, names in re.findall(r"from qdot_lightning\.([\w.]+) import (\([^)]*|.*)", text):
            found |= {f"{package}.{name}" for name in re.findall(r"\w+", names)}
        if re.search(r"^ *import qdot_lightning", text, re.MULTILINE):
            found.add("__init__")
        graph[".".join(path.relative_to(root).with_suffix("").parts)] = found
    order = list(graphlib.TopologicalSorter(graph).static_order())  # which raises on a circle
    assert order.index("jobs.launch") < order.index("cli.python_api") < order.index("cli.main")
    stages = ["tables", "config", "commands", "python_api", "main"]
    for module, imported in graph.items():
        if module.startswith("cli.") and (stage := module.split(".")[1]) in stages:
            later = tuple(f"cli.{name}" for name in stages[stages.index(stage) + 1 :])
            assert not [name for name in imported if name.startswith(later)], module
