"""`torch.compile` wraps a module, which changes its class and the names of its weights. These functions see past it."""

from collections.abc import Mapping
from typing import Any, TypeVar

from torch import nn

Module = TypeVar("Module", bound=nn.Module)

# The wrapper holds the module under this name.
_WRAPPED = "_orig_mod"


def uncompiled(module: Module) -> Module:
    """Return the module within the wrapper of `torch.compile`, or the module itself if it has none."""
    return getattr(module, _WRAPPED, module)


def named_as_in(module: nn.Module, weights: Mapping[str, Any]) -> dict[str, Any]:
    """Return the `weights` under the names that `module` has for them, whichever parts of either were compiled."""

    def plain(name: str) -> str:
        return name.replace(f"{_WRAPPED}.", "")

    names = {plain(name): name for name in module.state_dict()}
    return {names.get(plain(name), name): weight for name, weight in weights.items()}
