"""Whoever starts a fit may ask to be told of its stages, and may lend it threads. Neither changes a result."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

Value = TypeVar("Value")

# The listener gets the name of each stage as it begins, and None when the fit has ended.
LISTENER: ContextVar[Callable[[str | None], None] | None] = ContextVar("listener", default=None)
THREADS: ContextVar[int] = ContextVar("threads", default=1)


@contextmanager
def setting(variable: ContextVar[Value], value: Value) -> Iterator[None]:
    """Give `LISTENER` or `THREADS` this value, for the fits that the present thread makes."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def announce(stage: str | None) -> None:
    """Tell the listener, if there is one, what the fit now begins to do."""
    if listener := LISTENER.get():
        listener(stage)


@contextmanager
def one_fit() -> Iterator[None]:
    """Tell the listener where a fit begins and where it ends, however it ends."""
    announce("reading the samples")
    try:
        yield
    finally:
        announce(None)
