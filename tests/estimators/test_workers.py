import json
import math
import os
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest
from estimators.survey import METHODS

from qdot_lightning import QdotError, estimate, simulate
from qdot_lightning.estimators.batches.workers import InProcesses, in_order

UNGUARDED = """
import json, psutil
import qdot_lightning as qdot
from qdot_lightning.estimators.batches import stream

print("[", end="")
stream._WORTH_PROCESSES = 0
traces = qdot.simulate(4, duration_us=90, system="telegraph").traces
for jobs in (1, 2):
    found = qdot.decode(traces, dt_s=1e-8, system="telegraph", jobs=jobs)
    print(json.dumps([[each.estimate.to_dict(), each.states.tolist()] for each in found]), end=",")
print(psutil.Process().cpu_times().children_user, ",", len(psutil.Process().children()), "]")
"""


def test_results_come_in_order_and_few_items_are_drawn_ahead():
    drawn = []
    items = (drawn.append(n) or n for n in range(200))
    found = [
        (item, result, len(drawn) - item)
        for item, result in in_order(math.isqrt, items, 3, lambda n: n % 50 // 49 * 2)
    ]
    assert [row[:2] for row in found] == [(n, math.isqrt(n)) for n in range(200)]
    assert max(ahead for *_, ahead in found) <= 25


def test_a_workers_failure_and_its_death_reach_the_caller():
    with closing(InProcesses(math.sqrt)) as elsewhere:
        with pytest.raises(RuntimeError, match="math domain error"):
            elsewhere(-1)
        assert elsewhere(9) == 3
    with closing(InProcesses(os._exit)) as elsewhere, pytest.raises(QdotError, match="ended early"):
        elsewhere(1)


@pytest.mark.parametrize("method", METHODS)
def test_threads_change_no_digit(method, monkeypatch):
    monkeypatch.setattr("qdot_lightning.estimators.base.Method.batch_samples", 10_000)
    traces = simulate(12, duration_us=30).traces
    one, three = (estimate(traces, dt_s=1e-8, jobs=jobs, **METHODS[method]) for jobs in (1, 3))
    assert one == three
    assert [each.index for each in three] == list(range(12))


@pytest.mark.slow
def test_the_fit_uses_processes_from_a_script_with_no_main_guard_and_they_change_no_digit():
    Path("script.py").write_text(UNGUARDED)
    done = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True, check=True)
    one, two, seconds_in_children, children_left = json.loads(done.stdout)
    assert one == two and len(two) == 4
    assert (children_left, done.stderr) == (0, "")
    assert seconds_in_children > 0 or sys.platform != "linux"
