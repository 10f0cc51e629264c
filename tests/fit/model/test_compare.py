import logging

from fit.shared import DT_S

from qdot_lightning.fit import fit_trace


def test_the_log_shows_each_decision_with_its_gain_and_its_price(dot, caplog):
    clean, rng = dot("blockade", (4, 5, 0.5, 0.2), 30_000)
    with caplog.at_level(logging.DEBUG, "qdot_lightning.fit"):
        estimate = fit_trace(clean + rng.normal(0, 0.2, len(clean)), DT_S).estimate
    accepted = [name for name, gain, price in (record.args for record in caplog.records) if gain > price]
    assert accepted.count("hidden state") == len(estimate.assumed[0].states) - 2 == 1
