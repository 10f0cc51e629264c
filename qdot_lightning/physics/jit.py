"""These decorators decide how every Numba kernel of the package is compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """Compile `function` so that it releases the GIL, and cache it on disk if some folder is writable.

    Threads come from the caller and never from Numba's pool, which dies after a fork and resets torch's thread count.
    The cache watches only the kernel's own file, so a kernel must not call one from another file.
    """
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # The install is read-only, and no cache folder is writable.
        return cast(F, numba.njit(**options)(function))


def inlined(function: F) -> F:
    """Compile a small helper into its callers, so that their loops still vectorise."""
    return cast(F, numba.njit(inline="always", error_model="numpy")(function))
