"""Refusing a run that cannot fit, before it starts."""

from pathlib import Path

import psutil
import torch

from qdot_lightning.data.settings import Settings
from qdot_lightning.errors import QdotError
from qdot_lightning.networks.build import build_network

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def needed_bytes(settings: Settings, shares: int) -> float:
    """The peak for one device, when each batch is cut into `shares`."""
    with torch.device("meta"):
        weights = sum(weight.numel() for weight in build_network(settings).parameters())
    samples = max(-(-traces // shares) * length for traces, length in settings.schedule.shapes)
    model = settings.config["model"]
    if model["name"] == "paper":
        floats_per_sample = 120.0
    else:
        stages = enumerate(zip(model["widths"], model["dilations"], strict=True))
        floats_per_frame = sum(width * (2 + len(dilations)) / 2**i for i, (width, dilations) in stages)
        floats_per_sample = 10 + 4 * floats_per_frame / model["frame"]
    # A weight, its gradient, the optimiser's two moments, and one more gradient while accumulating.
    return 4 * (5 * weights + floats_per_sample * samples)


def available_bytes(device: torch.device, local_ranks: int) -> float:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    limits = [psutil.virtual_memory().available]
    for path in map(Path, _CGROUP_LIMITS):
        if path.is_file() and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    process = psutil.Process()
    if hasattr(psutil, "RLIMIT_AS") and (address_space := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        limits.append(address_space - process.memory_info().vms)
    return min(limits) / local_ranks


def require_memory(settings: Settings, shares: int, device: torch.device, local_ranks: int) -> None:
    needed, available = needed_bytes(settings, shares), available_bytes(device, local_ranks)
    if needed > available:
        raise QdotError(
            f"model={settings.config['model']['name']} at {settings.duration_us:g} µs needs about "
            f"{needed / 1e9:.1f} GB of memory and {available / 1e9:.1f} GB is available; "
            "shorten data.duration_us, or use a smaller model or data.batch_size"
        )
