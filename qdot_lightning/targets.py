"""This module imports and builds users' own classes, which a config names as `_target_: module.Class`.

Hydra's `instantiate` is not used, because it would also resolve `${...}`, and that must never happen to a stored
config.
"""

import importlib
import pkgutil
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from qdot_lightning.errors import QdotError
from qdot_lightning.wording import in_command, option

KEY = "_target_"
Allow = str | Iterable[str] | None


def named_in(value: Any) -> set[str]:
    """Return every target that is named within plain data, at any depth."""
    if isinstance(value, Mapping):
        own = {str(value[KEY])} if KEY in value else set()
        return own | named_in(list(value.values()))
    # Floats are skipped without a call, since the list may be a recording of a million samples.
    if isinstance(value, list | tuple):
        return {name for item in value if not isinstance(item, float) for name in named_in(item)}
    return set()


def allowed(allow: Allow) -> set[str]:
    """Return the names in `allow`, which may be one name, several or None."""
    if not isinstance(allow, Iterable | None):
        raise QdotError(f"allow must list classes by name, as in [my_nets.Net]; got {allow!r}")
    return {allow} if isinstance(allow, str) else set(map(str, allow or ()))


def require_allowed(source: Path, stored: Any, allow: Allow) -> None:
    """Refuse a file that names a target which the user has not named too, since importing a module runs it."""
    if missing := sorted(named_in(stored) - allowed(allow)):
        remedy = f"allow={missing}"
        if in_command():
            flags = " ".join(option("allow", name) for name in missing)
            remedy = f"{flags} (in Python, {remedy})"
        raise QdotError(f"{source} needs code to be imported; if you trust it, add {remedy}")


def describe_error(error: BaseException) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split()):.300}"


@contextmanager
def _searching_the_working_directory() -> Iterator[None]:
    """Let imports search the working directory, but last, so that no file there stands in for an installed package."""
    here = str(Path.cwd())
    sys.path.append(here)
    importlib.invalidate_caches()
    try:
        yield
    finally:
        del sys.path[max(place for place, entry in enumerate(sys.path) if entry == here)]


def locate(name: str) -> Any:
    """Import and return the object that is named as `module.Class`."""
    try:
        with _searching_the_working_directory():
            return pkgutil.resolve_name(name)
    except Exception as error:  # A user's module may raise anything.
        raise QdotError(
            f"{name} cannot be imported ({describe_error(error)}); "
            "name a class as module.Class, from the working directory or an installed package"
        ) from error


def entry(key: str, value: Any, or_callable: bool = False) -> Any:
    """Return the config's `value` under `key`, which must name a target. With `or_callable`, it may be the object."""
    if (isinstance(value, Mapping) and isinstance(value.get(KEY), str)) or (or_callable and callable(value)):
        return value
    raise QdotError(f"{key} names no class; write +{key}._target_=module.Class")


def name_of(given: Any) -> str:
    """Return the name of an entry's target, or of the function or the class of an object that stands in its place."""
    if isinstance(given, Mapping):
        return str(given[KEY])
    return getattr(given, "__qualname__", type(given).__qualname__)


def build_callable(key: str, given: Any) -> Callable[..., Any]:
    """Build the entry under `key`, and require that the result can be called."""
    built = instantiate(given)
    if not callable(built):
        raise QdotError(f"{key} ({name_of(given)}) cannot be called; give the class a method __call__")
    return built


def instantiate(value: Any) -> Any:
    """Return `value` with each mapping that names a target replaced by the result of calling that target.

    The keys `_args_` and `_partial_` work as in Hydra.
    """
    if isinstance(value, list):
        return [instantiate(item) for item in value]
    if not isinstance(value, Mapping):
        return value
    options = {key: instantiate(item) for key, item in value.items()}
    if KEY not in options:
        return options
    name, arguments, later = options.pop(KEY), options.pop("_args_", ()), options.pop("_partial_", False)
    target = locate(str(name))
    try:
        with _searching_the_working_directory():
            call = partial(target, *arguments, **options)
            return call if later else call()
    except Exception as error:
        raise QdotError(
            f"{name} cannot be built from {', '.join(map(str, options)) or 'no keys'} ({describe_error(error)})"
        ) from error
