"""A run that cannot fit into memory is refused before it starts."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil
import torch

from qdot_lightning.data.settings import Settings
from qdot_lightning.errors import QdotError
from qdot_lightning.networks.build import build_network

_MEMBERSHIP = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")
# The keys are the controllers of cgroups v2 and v1. Each entry names the file of the limit, the file of the use, and
# the lines of memory.stat that count the file cache within that use.
_CGROUP_FILES = {
    "": ("memory.max", "memory.current", "(?:in)?active_file"),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_(?:in)?active_file"),
}


def needed_bytes(settings: Settings, shares: int) -> float:
    """Estimate the peak memory of one device, when each batch is cut into `shares` pieces.

    For a custom network, only the memory of the batch is counted.
    """
    samples = max(-(-traces // shares) * length for traces, length in settings.schedule.shapes)
    model = settings.config["model"]
    if model["name"] == "custom":
        return 4 * 3 * samples
    with torch.device("meta"):
        weights = sum(weight.numel() for weight in build_network(settings).parameters())
    if model["name"] == "paper":
        floats_per_sample = 120.0
    else:
        stages = enumerate(zip(model["widths"], model["dilations"], strict=True))
        floats_per_frame = sum(width * (2 + len(dilations)) / 2**i for i, (width, dilations) in stages)
        floats_per_sample = 10 + 4 * floats_per_frame / model["frame"]
    # A weight takes five floats: itself, its gradient, the optimiser's two moments, and a gradient that accumulates.
    return 4 * (5 * weights + floats_per_sample * samples)


def _cgroup_headroom() -> Iterator[int]:
    """Yield the bytes left under each limit on this process's cgroup and its parents, as in a container or a job."""
    for line in _MEMBERSHIP.read_text("utf-8", "replace").splitlines() if _MEMBERSHIP.exists() else ():
        _, controller, group = line.split(":", 2)
        if controller not in _CGROUP_FILES:
            continue
        limit, use, cache = _CGROUP_FILES[controller]
        own = Path(group.lstrip("/"))
        for folder in (_CGROUPS / controller / level for level in (own, *own.parents)):
            with suppress(OSError, ValueError):  # A container may hide the files, or the limit is "max".
                statistics = (folder / "memory.stat").read_text("ascii")
                cached = re.findall(rf"^{cache} (\d+)", statistics, re.MULTILINE)
                used = int((folder / use).read_bytes()) - sum(map(int, cached))
                yield int((folder / limit).read_bytes()) - used


def available_bytes(device: torch.device, local_ranks: int) -> float:
    """Return how many more bytes one rank may take, if `local_ranks` ranks share this machine."""
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[0]
    process = psutil.Process()
    shared = [psutil.virtual_memory().available, *_cgroup_headroom()]
    # Not every cluster enforces SLURM's limit through cgroups.
    if megabytes := int(os.environ.get("SLURM_MEM_PER_NODE", 0)):
        shared.append(megabytes * 2**20 - process.memory_info().rss * local_ranks)
    limits = [min(shared) / local_ranks]
    if hasattr(psutil, "RLIMIT_AS") and (address_space := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        limits.append(address_space - process.memory_info().vms)
    return max(0, min(limits))


def require_memory(settings: Settings, shares: int, device: torch.device, local_ranks: int) -> None:
    needed, available = needed_bytes(settings, shares), available_bytes(device, local_ranks)
    if needed > available:
        raise QdotError(
            f"model={settings.config['model']['name']} at {settings.duration_us:g} µs needs about "
            f"{needed / 1e9:.1f} GB of memory and {available / 1e9:.1f} GB is available; "
            "shorten data.duration_us, or use a smaller model or data.batch_size"
        )
