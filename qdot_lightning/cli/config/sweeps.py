"""A sweep's directory: naming its jobs, and keeping its overrides so that it resumes without them."""

import hashlib
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from omegaconf import DictConfig, OmegaConf

from qdot_lightning.cli.config.compose import swept_keys
from qdot_lightning.cli.config.overrides import Command, key_of, prepare, quoted
from qdot_lightning.data.settings import COMMAND_KEYS
from qdot_lightning.errors import QdotError, import_extra
from qdot_lightning.files import require_version, write_yaml
from qdot_lightning.plain_yaml import read_mapping
from qdot_lightning.training import rundir

RECORD, _HYDRAS_RECORD = "sweep.yaml", "multirun.yaml"  # version 1 has only Hydra's
_MAX_NAME = 120
_PLUGINS = {
    "joblib": ("hydra_plugins.hydra_joblib_launcher", "joblib"),
    "submitit": ("hydra_plugins.hydra_submitit_launcher", "slurm"),
    "optuna": ("hydra_plugins.hydra_optuna_sweeper", "optuna"),
}
_NOT_KEPT = (*COMMAND_KEYS, "hydra.mode", "hydra.sweep.dir", "hydra.job.config.override_dirname.exclude_keys")
# Most of Hydra's own keys can run code: its callbacks, search path, variables, or a launcher's set-up lines.
_INERT_HYDRA = re.compile(
    r"hydra/(launcher|sweeper|sweeper/sampler)=\w+"
    r"|hydra\.sweep\.subdir=\$\{hydra\.job\.num\}"
    r"|hydra\.(job\.chdir|(launcher|sweeper)\.[\w.]+)=(\d+|true|false|null)"
    r"|hydra\.(launcher\.(partition|account|qos|constraint|gres)|sweeper\.direction)=[\w:.-]+",
    re.IGNORECASE,
)


def job_name(swept: str) -> str:
    """data.duration_us=50,detector=markovian becomes duration_us-50_detector-markovian."""
    name = re.sub(r"[^\w.-]+", "_", re.sub(r"\bdata\.", "", swept).replace("=", "-")).strip("._") or "job"
    if len(name) > _MAX_NAME:
        name = f"{name[: _MAX_NAME - 9]}_{hashlib.sha256(swept.encode()).hexdigest()[:8]}"
    return name


def require_plugins(command: Command) -> None:
    for word in command.overrides:
        plugin = word.partition("=")[2].partition("_")[0]
        if key_of(word) in ("hydra/launcher", "hydra/sweeper") and plugin in _PLUGINS:
            import_extra(*_PLUGINS[plugin], word)


def options(command: Command, config: DictConfig) -> list[str]:
    """Overrides that name each job by the swept keys alone, and make a sampler repeat its trials on resuming."""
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
    """Keep the command's overrides, unless the sweep never starts or its earlier jobs refuse them."""

    def write(words: list[str]) -> None:
        write_yaml(folder / RECORD, {"format_version": rundir.FORMAT_VERSION, "overrides": words})

    earlier = None
    if is_sweep(folder):
        with suppress(QdotError):
            earlier = _stored(folder)
    sound = [
        path.parent for path in folder.glob(f"*/{rundir.CONFIG}") if not path.with_name(rundir.ERROR).exists()
    ]
    write([word for word in command.overrides if key_of(word) not in _NOT_KEPT])
    try:
        yield
    except QdotError:
        if earlier is not None:
            write(earlier)
        raise
    finally:
        if earlier is not None and any((job / rundir.ERROR).exists() for job in sound):
            write(earlier)
        if all(path.name in (RECORD, _HYDRAS_RECORD) for path in folder.iterdir()):
            for name in (RECORD, _HYDRAS_RECORD):
                (folder / name).unlink(missing_ok=True)


def _stored(folder: Path) -> list[str]:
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
    """Whether an override from a file only sets a value: it imports nothing, and reads no variable or config."""
    key, value = key_of(word), word.partition("=")[2]
    if key.startswith("hydra"):
        return bool(_INERT_HYDRA.fullmatch(word.lstrip("+")))
    if not re.fullmatch(r"[\w.]+", key) or "$" in value:
        return False
    if "_target_" in word:
        return key.endswith("._target_") and set(value.split(",")) <= set(allow)
    return "." in key or key == "init" or not re.search(r"\.\.|(?<![\w-])[/\\]|:", value)


def _permission(word: str) -> str:
    """What the user must type for a stored override to be used."""
    names_a_class = key_of(word).endswith("._target_") and "," not in word
    return f"--allow {word.partition('=')[2]}" if names_a_class else word


def resumed(folder: Path, command: Command, allow: Collection[str]) -> Command:
    """The sweep's own overrides under the user's. A command that names swept values is complete as it is."""
    flags = command.flags | {"--multirun": None}
    if "--multirun" in command.flags and swept_keys(command):
        return replace(command, flags=flags)
    stored = {key_of(word): word for word in _stored(folder)}
    given = {key_of(word): word for word in command.overrides}
    if risky := [word for key, word in stored.items() if key not in given and not _is_inert(word, allow)]:
        raise QdotError(
            f"{folder} was started with {' '.join(risky)}, which can run code; "
            f"if you trust it, add {' '.join(map(_permission, risky))}"
        )
    free = (*rundir.FREE_ON_RESUME, *(f"{key}." for key in COMMAND_KEYS), "trainer.max_steps", "hydra")
    swept = swept_keys(Command(command.name, list(stored.values())))
    for key, word in given.items():
        same = stored.get(key, "").lstrip("+") == word.lstrip("+")
        if not same and (key in swept or not (key == "trainer" or f"{key}.".startswith(free))):
            raise QdotError(
                f"{folder} was not started with {word}; resume without it, or give the whole -m command"
            )
    merged = prepare(command.name, ["-m", *(stored | given).values()])
    return replace(command, overrides=merged.overrides, flags=flags)
