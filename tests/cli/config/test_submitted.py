"""Hydra's real submitit launcher, with stand-ins for the jobs. tests/jobs/test_slurm.py has the real ones."""

import os
import subprocess
from pathlib import Path
from types import SimpleNamespace

import pytest
import yaml
from hydra.core.utils import JobReturn, JobStatus
from support import rows, tiny

from qdot_lightning.jobs.child import Terminated

submitit = pytest.importorskip("submitit")
pytestmark = pytest.mark.posix
SWEEP = ["train", "-m", "hydra/launcher=submitit_slurm", "out=s"]
WARNED = submitit.core.utils.UncompletedJobError("Job not requeued because: timed-out too many times.")


@pytest.fixture
def jobs_end_with(monkeypatch):
    """Give what each job in turn does: return a loss, return an exception as Hydra does, or raise (exception,)."""
    Path("srun").touch(0o755)
    monkeypatch.setenv("PATH", str(Path.cwd()), prepend=os.pathsep)
    outcomes = []

    def job(number):
        def results():
            if isinstance(outcome := outcomes[number], tuple):
                raise outcome[0]
            result = JobReturn(
                status=JobStatus.FAILED if isinstance(outcome, Exception) else JobStatus.COMPLETED
            )
            result.return_value = outcome
            return [result]

        return SimpleNamespace(job_id=f"7_{number}", results=results, paths=SimpleNamespace(folder="logs"))

    monkeypatch.setattr(submitit.AutoExecutor, "map_array", lambda *columns: [*map(job, columns[4])])
    return lambda *each: outcomes.extend(each)


def test_each_lost_job_gets_one_line_and_a_row(jobs_end_with, qdot):
    killed = submitit.core.utils.UncompletedJobError("has not produced any output (state: CANCELLED)\nmore")
    jobs_end_with(WARNED, (killed,))
    status, _, stderr = qdot(*SWEEP, "seed=0,1")
    timed_out, lost = rows("s/summary.csv")
    assert status == 2
    assert stderr.splitlines() == [f"error: {row['job']}: {row['error']}" for row in (timed_out, lost)]
    assert "max_num_timeout" in timed_out["error"] and "no result; see the logs in logs" in lost["error"]


def test_a_timeout_does_not_undo_the_overrides_of_a_resumed_sweep(jobs_end_with, qdot):
    Path("s/job").mkdir(parents=True)
    Path("s/job/config.yaml").touch()
    Path("s/sweep.yaml").write_text("{format_version: 2, overrides: [hydra/launcher=submitit_slurm]}")
    jobs_end_with(WARNED)
    assert qdot("train", "resume=s", "trainer.max_steps=9000")[0] == 2
    assert "trainer.max_steps=9000" in Path("s/sweep.yaml").read_text()


def test_optuna_goes_on_after_a_timeout(jobs_end_with, qdot):
    pytest.importorskip("optuna")
    jobs_end_with(WARNED, 0.25)
    search = ["hydra/sweeper=optuna", "hydra.sweeper.n_trials=2", "hydra.sweeper.n_jobs=1"]
    assert qdot(*SWEEP, *search, "optimizer.lr=interval(0.01,0.1)")[0] == 2
    assert yaml.safe_load(Path("s/optimization_results.yaml").read_text())["best_value"] == 0.25


def test_ctrl_c_cancels_the_array_and_waits_until_it_has_left_the_queue(jobs_end_with, qdot, monkeypatch):
    asked, answers = [], iter([b"", b"7_1 COMPLETING", b""])

    def run(command, **_):
        asked.append(command)
        return SimpleNamespace(stdout=next(answers))

    monkeypatch.setattr(subprocess, "run", run)
    monkeypatch.setattr("time.sleep", lambda seconds: None)
    jobs_end_with(0.25, (KeyboardInterrupt(),))
    assert qdot(*SWEEP, "seed=0,1")[0] == 130
    assert asked == [["scancel", "--quiet", "7"], *2 * [["squeue", "--noheader", "-j", "7"]]]


def test_a_cancelled_training_is_unfinished_and_has_not_failed(qdot, monkeypatch):
    def cancelled(spec, env):
        raise Terminated("stopped")

    monkeypatch.setattr("qdot_lightning.jobs.task_group.run_child", cancelled)
    assert qdot("train", "-m", *tiny(), "out=s")[0] == 2
    assert rows("s/summary.csv") == [{"job": "job", "status": "unfinished"}]


def test_a_machine_without_slurm_is_told_so(refuses, monkeypatch):
    monkeypatch.setenv("PATH", "")
    refuses("srun is not on the PATH", *SWEEP)
    assert not any(Path().iterdir())
