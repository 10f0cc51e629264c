from pathlib import Path

import numpy as np
import pytest
import yaml
from support import config, tiny

from qdot_lightning import estimate, evaluate, load_runs, simulate
from qdot_lightning.data.settings import Settings
from qdot_lightning.training.references import sampled_reference

TELEGRAPH = ["system=telegraph", "prior=continuous", "data.duration_us=20"]


def test_the_sampled_posterior_is_the_filters_on_a_fine_grid():
    settings = Settings(config(*TELEGRAPH))
    [scores] = sampled_reference(settings, 3, 100).values()
    traces = settings.open_source().draw("test", np.arange(3), 2000).traces
    grid = {
        name: settings.prior.between(name, (np.arange(24) + 0.5) / 24).tolist()
        for name in settings.prior.names
    }
    exact = estimate(traces, dt_s=1e-8, method="bayes", system="telegraph", grid=grid)
    for (name, values), p in zip(scores.candidates.items(), scores.probabilities, strict=True):
        assert p @ values == pytest.approx([each.parameters[name].value / 1e6 for each in exact], rel=0.03)


def test_a_detector_with_no_likelihood_gets_the_exact_jump_times_as_its_reference():
    assert list(sampled_reference(Settings(config(*TELEGRAPH, "detector=realistic")), 2, 100)) == [
        "exact_jumps"
    ]


@pytest.mark.slow
def test_eight_parameters_on_four_levels_are_learnt_and_set_beside_the_limit(qdot, inline):
    pairs = [(i, j) for i in range(4) for j in range(4) if abs(i - j) in (1, 3)]
    jumps = {f"r{i}{j}": {"from": f"s{i}", "to": f"s{j}"} for i, j in pairs}
    system = {
        "states": {f"s{i}": i for i in range(4)},
        "jumps": jumps,
        "prior": {name: [0.5, 6] for name in jumps},
    }
    Path("ring.yaml").write_text(yaml.safe_dump(system, sort_keys=False))
    sizes = ["data.duration_us=8", "data.short_samples=null", "data.batch_size=48", "data.n_test=100"]
    words = tiny(
        "system=ring.yaml", "prior=continuous", "trainer.max_steps=250", "trainer.validate_every=125", *sizes
    )
    assert qdot("train", *words, "out=run")[0] == 0
    [run] = load_runs("run")
    # Guessing leaves the deviation of the prior's logarithm, ln(12)/√12 = 0.72, and a little more.
    assert np.mean([each["rms_error"] for each in run.metrics["parameters"].values()]) < 0.7
    evaluation = evaluate("run", n_traces=3)
    assert evaluation.metrics["limit"] == "bayes_filter"
    assert list(evaluation.metrics["bayes_filter"]["parameters"]) == list(jumps)
    assert "the Bayes filter's" in str(evaluation)
    [found] = estimate(simulate(system="ring.yaml").traces, dt_s=1e-8, checkpoint="run")
    assert (list(found.parameters), len(found.rates)) == (list(jumps), 4)
