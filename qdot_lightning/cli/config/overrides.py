"""This module checks and respells a command line before Hydra sees it."""

import json
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from qdot_lightning import targets
from qdot_lightning.cli.config.groups import offer_systems
from qdot_lightning.errors import QdotError
from qdot_lightning.files import CONF
from qdot_lightning.physics.presets import is_yaml, read_detector_file, require_own_step
from qdot_lightning.training import rundir

# The values of these keys are paths, which `quote_paths` protects from Hydra's grammar.
_PATH_KEYS = ("out", "resume", "init", "data.store", "detector.impulse_response", "detector.recorded_noise")
_OUT_ALIASES = ("hydra.run.dir", "hydra.sweep.dir")  # These keys are other ways to write out=.
GROUPS = ("system", *(path.name for path in CONF.iterdir() if path.is_dir()))
_OPTIONAL_GROUPS = ("experiment", "callbacks")  # An override may remove only these groups.
_SHORT_FLAGS = {
    **{"-m": "--multirun", "-r": "--run", "-c": "--cfg", "-p": "--package", "-i": "--info"},
    **{"-cd": "--config-dir", "-cp": "--config-path", "-cn": "--config-name"},
}
_SWITCHES = ("--multirun", "--run", "--resolve", "--hydra-help")  # These flags take no value.
_FLAGS = (*_SHORT_FLAGS.values(), *_SWITCHES, "--allow")


@dataclass(frozen=True)
class Command:
    """A `Command` holds `qdot NAME ...` in the form that Hydra is to get.

    A flag that takes no value maps to None. `allow` holds the values of `--allow`, which is not one of Hydra's flags.
    """

    name: str
    overrides: list[str]
    flags: dict[str, str | None] = field(default_factory=dict)
    allow: list[str] = field(default_factory=list)

    @property
    def only_shows(self) -> bool:
        """Return whether the command only asks Hydra to print something, and so runs no job."""
        return bool({"--cfg", "--info", "--hydra-help"} & set(self.flags))


def prepare(name: str, arguments: Sequence[str]) -> Command:
    """Turn a user's arguments into a `Command`. The commands, a resumed sweep and Python all go through here."""
    words, flags, allow = _split(name, arguments)
    for word in words:
        key = key_of(word)
        removes = word.startswith("~") or (word == f"{key}=null" and key in GROUPS)
        if removes and key.partition(".")[0] not in _OPTIONAL_GROUPS:
            raise QdotError(f"{word} would remove a part of the config that is needed; choose a value for it")
        # system.prior is only a copy of what the system file says. The traces are drawn from the section `prior`.
        if key.startswith("system.prior."):
            raise QdotError(f"{word} would not change the traces; write {word.replace('system.', '', 1)}")
    if name == "train":
        words = [_respelt(word) for word in words]
    words = offer_systems(_with_open_keys(expand_detector_file(words, name == "train", allow)))
    multirun = "--multirun" in flags or (value_of(words, "hydra.mode") or "").upper() == "MULTIRUN"
    return Command(name, quote_paths(words, multirun), flags, allow)


def _split(name: str, arguments: Sequence[str]) -> tuple[list[str], dict[str, str | None], list[str]]:
    """Sort the arguments into overrides, Hydra's flags under their long names, and the values of `--allow`."""
    words, flags, allow, rest = [], dict[str, str | None](), [], list(arguments)
    while rest:
        word = rest.pop(0)
        flag, equals, value = word.partition("=")
        flag = _SHORT_FLAGS.get(flag, flag)
        if not word.startswith("-"):
            words.append(word)
        elif flag in _FLAGS:
            topic_follows = rest and rest[0].replace("-", "").isalpha()
            bare = flag in _SWITCHES or (flag == "--info" and not topic_follows)
            if not (equals or bare or rest):
                raise QdotError(f"{word} needs a value; see qdot {name} --help")
            flags[flag] = value if equals else None if bare else rest.pop(0)
            if flag == "--allow":
                allow.append(str(flags.pop(flag)))
        elif word.startswith("--") and equals:  # A W&B sweep agent writes --key=value, with Python's values.
            added = "++" if flag.startswith(("--model.", "--trainer.", "--callbacks.")) else ""
            words.append(f"{added}{flag[2:]}={'null' if value == 'None' else value}")
        else:
            example = f", as in {word[2:]}={rest[0]}" if word[2:] in GROUPS and rest else ""
            raise QdotError(f"qdot {name} has no flag {word}; overrides have the form key=value{example}")
    return words, flags, allow


def _respelt(word: str) -> str:
    """Return an override of `qdot train` in the one spelling that the later steps and Hydra accept."""
    key, value = key_of(word), word.partition("=")[2]
    if key in _OUT_ALIASES:
        return f"out={value}"
    if key in _OPTIONAL_GROUPS and value == "null":
        return f"{key}=[]"
    # A _target_ gets ++, since its key may be absent: beside model=pooled in a sweep, or beside resume=, which
    # repeats no group.
    return f"++{key}={value}" if key.endswith("._target_") and not word.startswith("~") else word


def _with_open_keys(words: Sequence[str]) -> list[str]:
    """Put ++ before the keys that a user's class decides on, since the user cannot know which of them exist already."""
    keys, sections = set(map(key_of, words)), ["detector.parts."]
    sections += ["prior."] if "simulator._target_" in keys else []
    sections += ["optimizer."] if "optimizer._target_" in keys else []
    return [
        f"++{word.lstrip('+')}" if word.lstrip("+").startswith(tuple(sections)) else word for word in words
    ]


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def value_of(arguments: Sequence[str], *keys: str) -> str | None:
    """Return the last value that is given for any of `keys`, without quotes, or None if it is absent or null."""
    values = [word.partition("=")[2] for word in arguments if "=" in word and key_of(word) in keys]
    return values[-1].strip("'\"") if values and values[-1] != "null" else None


def _in_quotes(text: str) -> str:
    """Put the text in single quotes, and escape its own quotes and the backslashes that come before any quote."""
    return "'" + re.sub(r"(\\*)('|$)", lambda m: 2 * m[1] + ("\\'" if m[2] else ""), text) + "'"


def quoted(text: object) -> str:
    """Return any text as one literal value in Hydra's grammar."""
    if "${" in str(text):
        raise QdotError(f"{text} holds '${{', which Hydra would expand; rename it")
    return _in_quotes(str(text))


def quote_paths(arguments: Iterable[str], multirun: bool) -> list[str]:
    """Quote the paths among the overrides, so that they may hold spaces, brackets and the like.

    The user then needs no second layer of quotes. An interpolation such as `${now:...}` still expands.
    """
    words = []
    for word in arguments:
        key, _, value = word.partition("=")
        swept = multirun and "," in value and key_of(word) not in ("out", "resume")
        plain = value in ("", "null") or value[0] in "'\"[" or swept
        words.append(f"{key}={_in_quotes(value)}" if key_of(word) in _PATH_KEYS and not plain else word)
    return words


def expand_detector_file(arguments: Sequence[str], for_training: bool, allow: Sequence[str]) -> list[str]:
    """Turn detector=FILE.yaml into overrides, ahead of the user's own so that those win.

    A calibration also brings its time step, and unless the user chooses otherwise its system and rate ranges. The
    file may name only the classes in `allow`.
    """
    name = value_of(arguments, "detector") or ""
    if not is_yaml(name) or ("," in name and not Path(name).exists()):
        return list(arguments)
    contents = read_detector_file(Path(name))
    try:
        require_own_step(Path(name), contents, float(value_of(arguments, "data.dt_us") or 0))
    except ValueError as error:
        raise QdotError(str(error)) from error
    values = {"detector.name": Path(name).stem} | rundir.flatten({"detector": contents["detector"]})
    # A key with a dot in it makes a section too, so the targets are looked for among the flat keys.
    entries = [{key.rpartition(".")[2]: value} for key, value in values.items()]
    targets.require_allowed(Path(name), entries, allow)
    values |= {f"data.{k}": v for k, v in contents.get("data", {}).items() if k in ("dt_us", "duration_us")}
    groups = {}
    own = contents.get("system")
    # A calibration that spells out a user's system serves as the file of that system.
    system = name if isinstance(own, dict) else own
    if isinstance(system, str) and value_of(arguments, "system") in (None, system):
        groups = {"system": system}
        if value_of(arguments, "prior") != "grid":
            groups |= {"prior": "continuous"} | ({"experiment": "continuous"} if for_training else {})
            values |= rundir.flatten({"prior": contents.get("prior", {})})
    given = {key_of(word) for word in arguments}
    added = []
    for key, value in (groups | values).items():
        text = quoted(value) if isinstance(value, str) else json.dumps(value, default=str)
        if key.endswith(targets.KEY) and re.fullmatch(r"[\w.]+", str(value)):
            text = str(value)  # A resumed sweep compares this text with --allow.
        if not re.fullmatch(r"[\w.]+", key) or "${" in text:
            raise QdotError(f"{name} has a bad entry under {key!r}; give plain numbers")
        if key not in given:
            added.append(f"{key}={text}")
    return added + [word for word in arguments if key_of(word) != "detector"]
