"""A long fit shows its stage on a terminal, and nowhere else."""

import io
import sys
import time

import numpy as np
import pytest

import qdot_lightning as qdot
from qdot_lightning.cli.main import main
from qdot_lightning.fit import pipeline


class Stream(io.StringIO):
    def __init__(self, is_terminal):
        super().__init__()
        self.isatty = lambda: is_terminal


@pytest.mark.parametrize(
    ("is_terminal", "quiet_s", "shown"), [(True, 0.0, True), (False, 0.0, False), (True, 600.0, False)]
)
def test_the_stage_shows_only_on_a_terminal_and_after_a_wait(
    tmp_path, monkeypatch, is_terminal, quiet_s, shown
):
    np.save(tmp_path / "trace.npy", qdot.simulate(system="telegraph").traces[0])
    stream, find_intervals = Stream(is_terminal), pipeline.find_intervals

    def waiting(*arguments):
        for _ in range(1000 if shown else 10):
            if "finding the intervals" not in stream.getvalue():
                time.sleep(0.01)
        return find_intervals(*arguments)

    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(pipeline, "find_intervals", waiting)
    monkeypatch.setattr("qdot_lightning.cli.stage_line.QUIET_S", quiet_s)
    monkeypatch.setattr("qdot_lightning.cli.stage_line._TICK_S", 0.01)
    assert main(["estimate", str(tmp_path / "trace.npy"), "--dt", "10ns"]) == 0
    assert ("finding the intervals (" in stream.getvalue()) == shown
    assert (
        not stream.getvalue().replace("\x1b[A", "").rstrip("\r").rpartition("\r")[2].strip()
    )  # The line has been wiped.
