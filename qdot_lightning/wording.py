"""A message names an option as a flag to the user of the command, and as an argument to a Python caller.

A message is worded when it is made, so nothing has to search it for flags afterwards, and a user's own text in it
is never touched. For the same reason, a message that names an option must not be a constant of a module.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from qdot_lightning.units import format_si

# The command sets this variable, so that its threads, workers and training jobs all word their messages alike.
_IN_COMMAND = "QDOT_IN_COMMAND"


@contextmanager
def as_command() -> Iterator[None]:
    """Within this context, messages name the flags of the `qdot` command."""
    nested = in_command()
    os.environ[_IN_COMMAND] = "1"
    try:
        yield
    finally:
        if not nested:
            os.environ.pop(_IN_COMMAND, None)


def in_command() -> bool:
    """Return whether messages are for the user of the `qdot` command, and not for a Python caller."""
    return _IN_COMMAND in os.environ


def counted(count: int, one: str, several: str) -> str:
    """Return a text such as "1 trace" or "2 traces"."""
    return f"{count} {one if count == 1 else several}"


def option(argument: str, value: str | float | bool | None = None) -> str:
    """Spell the option that Python calls `argument`, with any `value`, as the reader of a message would type it.

    An argument that ends in `_s` is a time in seconds. Its flag has no such ending, and takes a unit instead.

    | call | for the command | for Python |
    |---|---|---|
    | `option("time_unit")` | `--time-unit` | `time_unit=` |
    | `option("occupied", "high")` | `--occupied high` | `occupied="high"` |
    | `option("pool", True)` | `--pool` | `pool=True` |
    | `option("dt_s", 1e-8)` | `--dt 10ns` | `dt_s=1e-08` |
    | `option("conditions", "gate=A,B")` | `--condition gate=A,B` | `conditions={"gate": [A,B]}` |
    """
    if argument == "conditions" and in_command():
        argument = "condition"  # The flag gives one at a time.
    elif argument == "conditions" and value:
        name, _, values = str(value).partition("=")
        return f'conditions={{"{name}": [{values}]}}'
    if not in_command():
        return (
            f'{argument}="{value}"'
            if isinstance(value, str)
            else f"{argument}={'' if value is None else value}"
        )
    flag = "--" + argument.removesuffix("_s").replace("_", "-")
    if value is None or value is True:
        return flag
    if argument.endswith("_s"):
        value = format_si(float(value), "s").replace(" ", "")
    return f"{flag} {value}"
