"""This module names the jobs of a sweep, and stores the sweep's overrides so that it can resume without them."""

import hashlib
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from omegaconf import DictConfig, OmegaConf

from qdot_lightning.cli.config.compose import swept_keys
from qdot_lightning.cli.config.overrides import Command, key_of, prepare, quoted
from qdot_lightning.data.config_keys import COMMAND_KEYS
from qdot_lightning.errors import QdotError, import_extra
from qdot_lightning.files import require_version, write_yaml
from qdot_lightning.plain_yaml import read_mapping
from qdot_lightning.training import rundir
from qdot_lightning.wording import in_command, option

RECORD = "sweep.yaml"  # This file in a sweep's directory holds its overrides.
# Hydra writes this file, and a sweep of format version 1 has no other record.
_HYDRAS_RECORD = "multirun.yaml"
_MAX_NAME = 120  # A job's name of more characters than this is cut, and ends in a hash.
# For each of Hydra's plug-ins, this gives its module and the package's extra that installs it.
_PLUGINS = {
    "joblib": ("hydra_plugins.hydra_joblib_launcher", "joblib"),
    "submitit": ("hydra_plugins.hydra_submitit_launcher", "slurm"),
    "optuna": ("hydra_plugins.hydra_optuna_sweeper", "optuna"),
}
# These keys steer one command only, so they are left out of the stored overrides.
_NOT_KEPT = (*COMMAND_KEYS, "hydra.mode", "hydra.sweep.dir", "hydra.job.config.override_dirname.exclude_keys")
# Most of Hydra's own keys can run code: its callbacks, search path, variables, or a launcher's set-up lines.
# This pattern matches the overrides of those that cannot.
_INERT_HYDRA = re.compile(
    r"hydra/(launcher|sweeper|sweeper/sampler)=\w+"
    r"|hydra\.sweep\.subdir=\$\{hydra\.job\.num\}"
    r"|hydra\.(job\.chdir|(launcher|sweeper)\.[\w.]+)=(\d+|true|false|null)"
    r"|hydra\.(launcher\.(partition|account|qos|constraint|gres)|sweeper\.direction)=[\w:.-]+",
    re.IGNORECASE,
)


def job_name(swept: str) -> str:
    """Return the name of a job's directory, given its swept overrides.

    For example, data.duration_us=50,detector=markovian becomes duration_us-50_detector-markovian.
    """
    name = re.sub(r"[^\w.-]+", "_", re.sub(r"\bdata\.", "", swept).replace("=", "-")).strip("._") or "job"
    if len(name) > _MAX_NAME:
        name = f"{name[: _MAX_NAME - 9]}_{hashlib.sha256(swept.encode()).hexdigest()[:8]}"
    return name


def require_plugins(command: Command) -> None:
    """Say which extra to install if the command chooses a launcher or a sweeper that is missing."""
    for word in command.overrides:
        plugin = word.partition("=")[2].partition("_")[0]
        if key_of(word) in ("hydra/launcher", "hydra/sweeper") and plugin in _PLUGINS:
            import_extra(*_PLUGINS[plugin], word)


def options(command: Command, config: DictConfig) -> list[str]:
    """Return overrides that name each job by its swept keys alone, and make a sampler repeat its trials on resuming."""
    OmegaConf.register_new_resolver("qdot_job_name", lambda swept: job_name(str(swept)), replace=True)
    fixed = {"out", *map(key_of, command.overrides)} - swept_keys(command)
    words = [f"hydra.job.config.override_dirname.exclude_keys=[{','.join(map(quoted, sorted(fixed)))}]"]
    sweeper = config.hydra.sweeper
    if OmegaConf.select(sweeper, "sampler.seed", default=0) is None and sweeper.get("storage") is None:
        words.append("hydra.sweeper.sampler.seed=0")
    return words


def is_sweep(folder: Path) -> bool:
    return (folder / RECORD).is_file() or (folder / _HYDRAS_RECORD).is_file()


@contextmanager
def recording(folder: Path, command: Command) -> Iterator[None]:
    """Store the command's overrides in the sweep's directory.

    The earlier overrides are put back if the command is refused, or if a job that had no error before now has one. If
    no job ever starts, the records are removed.
    """

    def write(words: list[str]) -> None:
        write_yaml(folder / RECORD, {"format_version": rundir.FORMAT_VERSION, "overrides": words})

    earlier = None
    if is_sweep(folder):
        with suppress(QdotError):
            earlier = _stored(folder)
    jobs = [path.parent for path in folder.glob(f"*/{rundir.CONFIG}")]
    without_error = [job for job in jobs if not (job / rundir.ERROR).exists()]
    write([word for word in command.overrides if key_of(word) not in _NOT_KEPT])
    try:
        yield
    except QdotError:
        if earlier is not None:
            write(earlier)
        raise
    finally:
        if earlier is not None and any((job / rundir.ERROR).exists() for job in without_error):
            write(earlier)
        if all(path.name in (RECORD, _HYDRAS_RECORD) for path in folder.iterdir()):
            for name in (RECORD, _HYDRAS_RECORD):
                (folder / name).unlink(missing_ok=True)


def _stored(folder: Path) -> list[str]:
    """Read the overrides that a sweep was started with."""
    try:
        if (folder / RECORD).is_file():
            contents = read_mapping(folder / RECORD)
            require_version(folder / RECORD, contents.get("format_version"), rundir.FORMAT_VERSION)
            words = contents["overrides"]
        else:
            lists = read_mapping(folder / _HYDRAS_RECORD)["hydra"]["overrides"]
            words = lists["hydra"] + lists["task"]
        return [word for word in words if key_of(word) not in _NOT_KEPT]
    except (KeyError, TypeError, AttributeError) as error:
        raise QdotError(f"{folder} has lost its overrides; give them again, with -m") from error


def _is_inert(word: str, allow: Collection[str]) -> bool:
    """Return whether a stored override only sets a value.

    Such an override reads no environment variable or config file, and imports no class but those in `allow`.
    """
    key, value = key_of(word), word.partition("=")[2]
    if key.startswith("hydra"):
        return bool(_INERT_HYDRA.fullmatch(word.lstrip("+")))
    if not re.fullmatch(r"[\w.]+", key) or "$" in value:
        return False
    if "_target_" in word:
        return key.endswith("._target_") and set(value.split(",")) <= set(allow)
    # The value of a group could be a path to a config file elsewhere.
    return "." in key or key == "init" or not re.search(r"\.\.|(?<![\w-])[/\\]|:", value)


def _permissions(words: list[str]) -> str:
    """Return what the user must add for these stored overrides to be used: a class is allowed, and the rest retyped."""
    classes = {w: w.partition("=")[2] for w in words if key_of(w).endswith("._target_") and "," not in w}
    if in_command() or not classes:
        return " ".join(option("allow", classes[word]) if word in classes else word for word in words)
    # The flag can be repeated, but Python's argument takes all the classes in one list.
    retyped = [word for word in words if word not in classes]
    return " ".join([*retyped, f"{option('allow')}{[*classes.values()]}"])


def resumed(folder: Path, command: Command, allow: Collection[str]) -> Command:
    """Return the command that resumes a sweep, with the user's overrides laid over the stored ones.

    A command that has -m and names swept values is complete as it is.
    """
    flags = command.flags | {"--multirun": None}
    if "--multirun" in command.flags and swept_keys(command):
        return replace(command, flags=flags)
    stored = {key_of(word): word for word in _stored(folder)}
    given = {key_of(word): word for word in command.overrides}
    if risky := [word for key, word in stored.items() if key not in given and not _is_inert(word, allow)]:
        raise QdotError(
            f"{folder} was started with {' '.join(risky)}, which can run code; "
            f"if you trust it, add {_permissions(risky)}"
        )
    free = (*rundir.FREE_ON_RESUME, *(f"{key}." for key in COMMAND_KEYS), "trainer.max_steps", "hydra")
    swept = swept_keys(Command(command.name, list(stored.values())))
    for key, word in given.items():
        same = stored.get(key, "").lstrip("+") == word.lstrip("+")
        may_change = key not in swept and (key == "trainer" or f"{key}.".startswith(free))
        if not (same or may_change):
            raise QdotError(
                f"{folder} was not started with {word}; resume without it, or give the whole -m command"
            )
    merged = prepare(command.name, ["-m", *(stored | given).values()])
    return replace(command, overrides=merged.overrides, flags=flags)
