"""A batch from a user's own DataLoader is checked here, and given the form of ours."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch

from qdot_lightning.data.settings import Settings
from qdot_lightning.errors import QdotError

_KEYS = ("traces", "parameters")


def is_ours(batch: Any) -> bool:
    """Return whether a batch was made by `TraceDataModule`, which numbers its traces."""
    return isinstance(batch, Mapping) and "first_index" in batch


def labelled(batch: Any, settings: Settings) -> dict[str, Any]:
    """Turn (traces, parameters), or a dict with those keys, into a batch like ours. A dict keeps its other keys."""
    if isinstance(batch, Sequence) and len(batch) == 2:
        batch = dict(zip(_KEYS, batch, strict=True))
    if not isinstance(batch, Mapping) or not all(torch.is_tensor(batch.get(key)) for key in _KEYS):
        raise QdotError("a batch must be two tensors, (traces, parameters), or a dict with those keys")
    traces, parameters, names = batch["traces"], batch["parameters"], settings.prior.names
    if traces.ndim != 2 or parameters.shape != (len(traces), len(names)):
        raise QdotError(
            f"a batch needs traces (batch, samples) and parameters (batch, {len(names)}) in the order "
            f"{', '.join(names)}; got {tuple(traces.shape)} and {tuple(parameters.shape)}"
        )
    if not traces.isfinite().all():
        raise QdotError("a trace of the batch has a sample that is not finite; correct it or leave it out")
    if traces.dtype != torch.float32:  # Float32 could lose a signal that lies on a large offset.
        traces = (traces.double() - traces.double().mean(dim=1, keepdim=True)).float()
    classes = torch.from_numpy(settings.prior.classes(parameters.double().cpu().numpy())).to(traces.device)
    return {**batch, "traces": traces, "parameters": parameters.float(), "classes": classes, "weight": 1.0}


def for_own_traces(settings: Settings) -> Settings:
    """Return the settings of a training on a user's own traces, which have one length and no known detector."""
    if settings.is_universal:
        raise QdotError(
            "model=universal brings its own traces and labels; give the Trainer a TraceDataModule"
        )
    data = settings.config["data"] | {"short_samples": None, "teacher": False, "store": None}
    config = {key: value for key, value in settings.config.items() if key != "simulator"}
    return Settings(config | {"detector": None, "data": data})


def has_own_traces(config: Mapping[str, Any]) -> bool:
    """Return whether a config is that of a training on a user's own DataLoader, so that it can give no traces."""
    return config["detector"] is None and config["data"]["store"] is None
