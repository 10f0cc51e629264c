"""This module watches the jobs that Hydra's submitit launcher submits for a sweep.

That launcher gives up at the first job that does not return, and forgets its jobs when it is interrupted. It has no
hook for either, and Hydra takes no launcher from outside its own packages, so the call that submits is wrapped.
"""

import io
import math
import re
import shutil
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stderr, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra.core.utils import JobReturn, JobStatus
from omegaconf import open_dict

from qdot_lightning.errors import QdotError, print_error
from qdot_lightning.files import write_text
from qdot_lightning.jobs import cluster
from qdot_lightning.training import rundir

# These are submitit's words for a job that was warned of its time limit, and for one that SLURM killed at it.
_TIMED_OUT = re.compile(r"not requeued because: timed-out|\(state: TIMEOUT\)")


@dataclass
class _Submission:
    """A `_Submission` stands in for one of submitit's jobs, of which the launcher asks only `results`."""

    job: Any
    launcher: Any
    overrides: list[str]
    number: int
    ended: bool = False
    error: str | None = None

    def results(self) -> list[JobReturn]:
        """Wait for the job. One that does not return has an infinite loss, like any other that fails."""
        try:
            result = self.job.results()[0]
            # Asking for the value raises the job's exception, after a line of Hydra's own.
            with redirect_stderr(io.StringIO()):
                _ = result.return_value
        except Exception as error:
            self.error = self._explain(error)
            print_error(f"{self.folder().name}: {self.error}")
            result = JobReturn(overrides=self.overrides, status=JobStatus.COMPLETED)
            result.return_value = math.inf
        self.ended = True
        return [result]

    def _explain(self, error: Exception) -> str:
        from submitit.core.utils import FailedJobError, UncompletedJobError

        name, remedy = f"job {self.job.job_id}", f"go on with resume={self.launcher.config.hydra.sweep.dir}"
        if _TIMED_OUT.search(str(error)):
            return (
                f"{name} reached its time limit; {remedy}, and raise hydra.launcher.timeout_min or, to have SLURM "
                "requeue it up to N times, add hydra.launcher.max_num_timeout=N"
            )
        if isinstance(error, FailedJobError | UncompletedJobError):
            return f"{name} ended with no result; see the logs in {self.job.paths.folder}, and {remedy}"
        return f"{name} raised {error!r}"

    def folder(self) -> Path:
        """Return the job's directory, which does not exist if the job never started."""
        loader = self.launcher.hydra_context.config_loader
        hydra = loader.load_sweep_config(self.launcher.config, self.overrides).hydra
        with open_dict(hydra.job):
            hydra.job.id, hydra.job.num = self.job.job_id, self.number
        return Path(hydra.sweep.dir, str(hydra.sweep.subdir))


@contextmanager
def watching(launcher: str) -> Iterator[None]:
    """Within this context, a lost job fails alone, and at its end the jobs that still wait or run are cancelled.

    `launcher` is the class of Hydra's launcher. Nothing is done unless it is one of submitit's.
    """
    if not launcher.startswith("hydra_plugins.hydra_submitit_launcher."):
        yield
        return
    from submitit import AutoExecutor
    from submitit.core.utils import FailedJobError

    on_slurm = launcher.endswith(".SlurmLauncher")
    if on_slurm and not shutil.which("srun"):
        raise QdotError("SLURM's srun is not on the PATH; run this on the cluster, or drop hydra/launcher")
    submissions: list[_Submission] = []
    map_array = AutoExecutor.map_array

    def submit(executor: Any, call: Any, *columns: Sequence[Any]) -> list[_Submission]:
        """Submit the jobs. Each column holds one argument of the launcher's `__call__` for all of them."""
        try:
            with redirect_stderr(io.StringIO()) as remarks:  # submitit prints a refusal before it raises it.
                jobs = map_array(executor, call, *columns)
        except FailedJobError as error:
            raise QdotError(f"SLURM refused the jobs ({str(error).strip()}); check hydra.launcher") from error
        print(remarks.getvalue(), end="", file=sys.stderr)
        overrides, _, numbers, *_ = columns
        new = [_Submission(job, call, *own) for job, *own in zip(jobs, overrides, numbers, strict=True)]
        submissions.extend(new)
        return new

    AutoExecutor.map_array = submit  # type: ignore[assignment]
    try:
        yield
    finally:
        AutoExecutor.map_array = map_array  # type: ignore[method-assign]
        left = [each.job for each in submissions if not each.ended]
        if left and on_slurm:
            cluster.cancel([job.job_id for job in left])
        else:
            for job in left:
                job.cancel()
        for each in submissions:
            if each.error:
                with suppress(QdotError):
                    write_text(each.folder() / rundir.ERROR, f"{each.error}\n")
