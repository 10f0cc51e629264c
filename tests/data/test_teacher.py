import numpy as np
import pytest
import torch
from support import config

from qdot_lightning import QdotError, TraceDataModule, bayes_filter
from qdot_lightning.training.loss import _taught_loss


@pytest.mark.parametrize(
    ("overrides", "taught"),
    [
        ([], True),
        (["system=double_dot", "detector=faint"], True),
        (["detector=non_markovian", "data.teacher=true"], True),
        *(
            ([word], False)
            for word in ("detector=non_markovian", "detector.drift_na=0.1", "prior=continuous")
        ),
        *(([word], False) for word in ("model=paper", "data.soft_targets=false", "data.teacher=false")),
    ],
)
def test_the_teacher_is_the_default_where_it_is_cheap_and_shortens_the_schedule(overrides, taught):
    found = config(*overrides)
    assert (found["data"]["teacher"], found["trainer"]["max_steps"] < 8000) == (taught, taught)


def test_a_number_of_steps_that_is_given_wins_over_the_teachers():
    assert config("trainer.max_steps=8000")["trainer"]["max_steps"] == 8000


@pytest.mark.parametrize("override", ["detector=realistic", "prior=continuous", "model=paper"])
def test_a_teacher_that_would_not_be_exact_is_refused(override):
    with pytest.raises(QdotError, match="cannot teach here"):
        config(override, "data.teacher=true")


@pytest.mark.parametrize("detector", ["markovian", "non_markovian"])
@pytest.mark.parametrize("duration_us", [10, 120])
def test_the_filters_own_logits_have_no_loss_and_a_bias_has_some(detector, duration_us):
    words = [f"detector={detector}", f"data.duration_us={duration_us}", "data.short_samples=null"]
    batch = next(
        iter(TraceDataModule(config(*words, "data.teacher=true", "data.batch_size=2")).train_dataloader())
    )
    exact = bayes_filter(detector=detector).score(batch["traces"].numpy())
    exact = torch.from_numpy(exact - exact.max(axis=1, keepdims=True)).float()
    truth = np.ravel_multi_index(batch["classes"].numpy().T, (6, 6, 6))
    assert all(true in favoured for true, favoured in zip(truth, batch["taught_candidates"], strict=True))
    assert _taught_loss(exact, batch) < 1e-4 < 0.005 < _taught_loss(exact + torch.arange(216) % 6, batch)
