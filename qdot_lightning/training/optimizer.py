"""This module holds the optimisers and the schedule of the learning rate."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.lr_scheduler import LambdaLR, LRScheduler, ReduceLROnPlateau

from qdot_lightning import targets
from qdot_lightning.errors import QdotError

# A user's optimiser is not given these keys of its section, which are for the rest of the training.
_NOT_ARGUMENTS = ("name", "adam_lr", "decay_fraction", "clip_norm")
# A layer with fewer outputs than this is better left to Adam, since each of them has a scale of its own.
_FEWEST_OUTPUTS = 16
# The learning rate rises over this share of the steps.
_WARM_UP = 0.02


class MuonAdam(torch.optim.Adam):
    """This optimiser uses Muon (Jordan et al., 2024) for groups marked `orthogonal`, and Adam for the rest.

    torch.optim.Muon takes matrices only, so it would need a second optimiser and manual optimisation. It also
    works in bfloat16, which is slow on most laptops and too coarse for two ranks to match one.
    """

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        for group in self.param_groups:
            if group.get("orthogonal"):
                self._orthogonal_step(group)
        super().step()
        return loss

    @torch.no_grad()
    def _orthogonal_step(self, group: dict[str, Any]) -> None:
        by_shape: dict[torch.Size, list[tuple[Tensor, Tensor]]] = defaultdict(list)
        momentum = group["betas"][0]
        for weight in group["params"]:
            if weight.grad is None:
                continue
            state = self.state[weight]
            if not state:  # Adam expects a step count in every state that it loads.
                state.update(step=torch.zeros(()), velocity=torch.zeros_like(weight))
            state["velocity"].lerp_(weight.grad, 1 - momentum)
            by_shape[weight.shape].append((weight, weight.grad.lerp(state["velocity"], momentum)))
            weight.grad = None  # Adam then skips this weight.
        for (rows, columns), pairs in by_shape.items():
            updates = _orthogonalise(torch.stack([direction for _, direction in pairs]))
            for (weight, _), update in zip(pairs, updates, strict=True):
                weight.mul_(1 - group["lr"] * group["weight_decay"])
                weight.add_(update, alpha=-group["lr"] * max(1, rows / columns) ** 0.5)


def _orthogonalise(matrices: Tensor) -> Tensor:
    """Push all singular values towards 1 with five Newton-Schulz steps."""
    if matrices.shape[1] > matrices.shape[2]:
        return _orthogonalise(matrices.mT).mT
    x = matrices / (matrices.norm(dim=(1, 2), keepdim=True) + 1e-12)
    for _ in range(5):
        gram = x @ x.mT
        x = torch.baddbmm(x, torch.baddbmm(gram, gram, gram, beta=-4.775, alpha=2.0315), x, beta=3.4445)
    return x


def _build_own(key: str, entry: Mapping[str, Any], first: Any, kind: type) -> Any:
    """Call the target of the config's entry under `key` with `first` and its keys, and require a `kind` of it."""
    built = targets.instantiate({**entry, "_args_": [first, *entry.get("_args_", ())], "_partial_": False})
    if not isinstance(built, kind):
        raise QdotError(f"{key} must be a torch {kind.__name__}, and {entry[targets.KEY]} gives none")
    return built


def build_optimizer(network: nn.Module, config: Mapping[str, Any], clipped: bool) -> torch.optim.Optimizer:
    if targets.KEY in config:
        unset = [key for key in ("lr", "weight_decay") if config.get(key) is None]
        entry = {key: value for key, value in config.items() if key not in (*_NOT_ARGUMENTS, *unset)}
        return _build_own("optimizer", entry, list(network.parameters()), torch.optim.Optimizer)
    if config["name"] == "adam":
        # Fused Adam needs no copies of the paper's 410 million weights, but Lightning cannot clip its gradients.
        return torch.optim.AdamW(
            network.parameters(), config["lr"], weight_decay=config["weight_decay"], fused=not clipped
        )
    groups: dict[bool, list[Tensor]] = {True: [], False: []}
    for name, weight in network.named_parameters():
        is_large_matrix = weight.ndim == 2 and len(weight) >= _FEWEST_OUTPUTS
        groups[is_large_matrix and not name.startswith("leveller")].append(weight)
    matrices = {
        "orthogonal": True,
        "lr": config["lr"],
        "betas": (0.95, 0),
        "weight_decay": config["weight_decay"],
    }
    return MuonAdam(
        [{"params": groups[True], **matrices}, {"params": groups[False]}],
        lr=config["adam_lr"],
        betas=(0.9, 0.99),
        foreach=True,
    )


def build_own_scheduler(optimizer: torch.optim.Optimizer, entry: Mapping[str, Any]) -> Any:
    """Return Lightning's description of a user's scheduler.

    It is stepped after each learning step or, if it waits for a plateau, after each validation with its loss.
    """
    scheduler = _build_own("scheduler", entry, optimizer, LRScheduler)
    if isinstance(scheduler, ReduceLROnPlateau):
        return {"scheduler": scheduler, "interval": "epoch", "monitor": "validation/loss"}
    return {"scheduler": scheduler, "interval": "step"}


class OurSchedule(LambdaLR):
    """This scheduler follows `rate_factor`. Its class tells it from a user's, whose rates must be left alone."""


def rate_factor(step: int, max_steps: int, decay_fraction: float) -> float:
    """Return the factor on the learning rate at a step.

    It rises during the warm-up, stays at 1, and falls linearly to zero over the last `decay_fraction` of the steps.
    If that fraction is zero, the factor is always 1.
    """
    if decay_fraction == 0:
        return 1.0
    return min((step + 1) / (_WARM_UP * max_steps), 1.0, max(0.0, 1 - step / max_steps) / decay_fraction)
