"""`compose` and `train` let a Python caller use the overrides of `qdot train`."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from qdot_lightning import targets
from qdot_lightning.errors import QdotError
from qdot_lightning.jobs.child import stop
from qdot_lightning.training import rundir


def compose(*overrides: str) -> dict[str, Any]:
    """Return the checked config that `qdot train` would run. This leaves a Hydra application of your own alone.

    Args:
        *overrides: These are written as on the command line, each in a string of its own.

    Returns:
        The config is plain data, for `EstimatorModule` and `TraceDataModule`. Times are in µs and rates in MHz.

    Examples:
        >>> import qdot_lightning as qdot
        >>> qdot.compose("detector=non_markovian", "data.duration_us=200")["data"]["duration_us"]
        200
    """
    from qdot_lightning.cli.config.compose import composed, plain
    from qdot_lightning.cli.config.job_config import new_config
    from qdot_lightning.cli.config.overrides import prepare
    from qdot_lightning.data.settings import Settings

    command = prepare("train", _words(overrides))
    with composed(command) as config:
        values = plain(config)
    if values.get("resume") is not None:
        raise QdotError("resume= is for qdot train; give your own Trainer's fit a ckpt_path")
    return Settings(new_config(values, command.overrides)).config


def _words(overrides: tuple[str, ...]) -> list[str]:
    if not all(isinstance(word, str) for word in overrides):
        raise QdotError(f'give each override as a text of its own, such as "seed=1"; got {overrides!r:.100}')
    return list(overrides)


def train(
    *overrides: str, out: str | Path | None = None, multirun: bool = False, allow: targets.Allow = None
) -> list[rundir.Run]:
    """Run `qdot train` in another process, which leaves this one's signals, logging and Hydra alone.

    Args:
        *overrides: These are written as on the command line, such as "data.duration_us=200".
        out: The run goes into this directory, which must be new or empty. The default is runs/DATE_TIME.
        multirun: Train once for each combination of comma-separated values, as `-m` does.
        allow: A resumed run may import these classes.

    Returns:
        The list holds the finished runs, as `load_runs` gives them.

    Examples:
        >>> import qdot_lightning as qdot
        >>> [run] = qdot.train("experiment=smoke", out="runs/first")
        training in runs/first: ...
        >>> run.metrics["fidelity"] > 1 / 6
        True
    """
    words = _words(overrides) + [f"--allow={name}" for name in targets.allowed(allow)]
    if multirun:
        words.append("-m")
    if out:
        words.append(f"out={out}")
    # The script's own folder comes along, since a custom network may lie there.
    paths = [os.environ.get("PYTHONPATH"), *sys.path]
    env = os.environ | {"PYTHONIOENCODING": "utf-8", "PYTHONPATH": os.pathsep.join(filter(None, paths))}
    with tempfile.TemporaryDirectory(prefix="qdot-", ignore_cleanup_errors=True) as scratch:
        result = Path(scratch, "outcome.json")
        with subprocess.Popen(
            [sys.executable, "-P", "-u", "-m", __name__, str(result), *words],
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
            errors="replace",
            env=env,
        ) as process:
            try:
                for line in process.stdout or ():  # Python prints each line, so that a notebook shows it.
                    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
                    print(line.encode(encoding, "replace").decode(encoding), end="")
                process.wait()
            finally:
                stop(process)
        if not result.exists():
            raise QdotError(f"qdot train ended with status {process.returncode}")
        outcome = json.loads(result.read_text(encoding="utf-8"))
    if outcome["error"]:
        raise QdotError(outcome["error"])
    return rundir.load_runs(outcome["folder"]) if outcome["folder"] else []


def _serve(result: Path, words: list[str]) -> None:
    """Train in the process that `train` has started, and write how it ended to the JSON file `result`."""
    from qdot_lightning.cli.commands import train_jobs

    try:
        outcome = train_jobs.train(words)
    except QdotError as error:
        outcome = train_jobs.Ending(2, error=str(error))
    except KeyboardInterrupt:
        sys.exit(130)
    result.write_text(json.dumps(vars(outcome), default=str), encoding="utf-8")


if __name__ == "__main__":
    _serve(Path(sys.argv[1]), sys.argv[2:])
