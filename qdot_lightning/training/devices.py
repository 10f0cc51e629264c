"""These functions choose and describe the device and the precision, and seed the device in use."""

from typing import Any

import pytorch_lightning as pl
import torch

from qdot_lightning.wording import counted


def choose_hardware(accelerator: str, precision: str) -> tuple[str, str]:
    """Return the accelerator and the precision, with `auto` and `fastest` resolved for this machine."""
    if accelerator == "auto":
        accelerator = "gpu" if torch.cuda.is_available() else "cpu"
    if precision in ("auto", "fastest"):
        if accelerator == "cpu":  # Without Intel's matrix extensions, bfloat16 is slower than float32.
            fast = precision == "fastest" and getattr(torch.cpu, "_is_amx_tile_supported", bool)()
        else:
            fast = torch.cuda.is_available() and torch.cuda.is_bf16_supported(including_emulation=False)
        precision = "bf16-mixed" if fast else "32-true"
    return accelerator, precision


def describe_hardware(trainer: pl.Trainer) -> dict[str, Any]:
    device = trainer.strategy.root_device
    name = f"cuda ({torch.cuda.get_device_name(device)})" if device.type == "cuda" else device.type
    return {"device": name, "ranks": trainer.world_size, "precision": str(trainer.precision)}


def hardware_text(device: str, ranks: int, precision: str) -> str:
    """Word the result of `describe_hardware` for a reader who does not know Lightning's names."""
    numbers = "32-bit" if precision == "32-true" else f"mixed 16-bit and 32-bit ({precision})"
    return f"using {device} in {counted(ranks, 'process', 'processes')}, with {numbers} numbers"


def seed_device(device: torch.device, seed: int) -> None:
    """Seed one device only: torch.manual_seed visits every backend, which is too slow for each step."""
    if device.type == "cpu":
        torch.default_generator.manual_seed(seed)
    elif backend := getattr(torch, device.type, None):
        backend.manual_seed(seed)
