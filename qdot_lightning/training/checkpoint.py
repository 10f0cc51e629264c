"""A checkpoint's network, rebuilt and ready to answer. record.py reads the file."""

import copy
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from qdot_lightning import targets
from qdot_lightning.data.fingerprint import standardise
from qdot_lightning.errors import QdotError
from qdot_lightning.networks.base import Network
from qdot_lightning.networks.build import build_network
from qdot_lightning.networks.custom import CustomNetwork
from qdot_lightning.physics.threads import thread_map
from qdot_lightning.training.record import Record, damaged, read_record

MAX_FINE_WINDOWS = 4  # whose evidence adds up on a continuous prior; the network's bias then rules
_CPU_SAMPLES, _GPU_SAMPLES = 2**18, 2**22  # in one forward pass


@dataclass(frozen=True, eq=False, repr=False)
class Checkpoint(Record):
    """A trained network.

    Attributes:
        network: The torch module, from traces (batch, samples) to logits.
        config (dict): That of its training.
        step (int): The learning step at which it was saved.
        history (list): Its validations up to then, as a run's.
    """

    network: Network

    def __repr__(self) -> str:
        return f"Checkpoint({self.path.name}: {self.settings.label}, step {self.step})"

    @property
    def filters(self) -> np.ndarray:
        """The first convolution's weights, (filters, samples)."""
        return self.network.first_filters().numpy()

    def windows(self, n_samples: int) -> tuple[int, int]:
        """Into how many windows of what trained length a trace is cut. A remainder is left out."""
        shortest, longest = self.lengths
        if n_samples < shortest:
            dt_us = self.settings.dt_us
            raise QdotError(
                f"the trace lasts {n_samples * dt_us:g} µs and {self.path.name} needs at least "
                f"{shortest * dt_us:g} µs; use --method fit, with --pool for many short traces, "
                "or train with a shorter data.duration_us"
            )
        count = -(-n_samples // longest)
        return (
            (count, n_samples // count) if n_samples // count >= shortest else (n_samples // longest, longest)
        )

    def on(self, device: str) -> "Checkpoint":
        """With a copy of the network on another device."""
        return replace(self, network=copy.deepcopy(self.network).to(device))

    @property
    def device(self) -> torch.device:
        return next(self.network.parameters()).device

    def apply(
        self, function: Callable[[Tensor], Tensor], windows: np.ndarray, sign: int = 1, threads: int = 1
    ) -> Tensor:
        """`function` of the standardised `sign * windows`, a few rows at a time on the network's device."""
        size = max(1, (_CPU_SAMPLES if self.device.type == "cpu" else _GPU_SAMPLES) // windows.shape[1])

        @torch.inference_mode()
        def forward(first: int) -> Tensor:
            # In its own unit, float32 could lose a trace to a large offset or a tiny scale.
            z = torch.from_numpy(standardise(windows[first : first + size])[0]).to(self.device)
            return function(z if sign > 0 else -z).cpu()

        return torch.cat(thread_map(forward, range(0, len(windows), size), threads))

    def probabilities(self, traces: np.ndarray, sign: int = 1, threads: int = 1) -> list[np.ndarray]:
        """Each parameter's posterior, (n, classes), for `sign * traces` (n, samples) at the trained time step.

        Windows of a long trace are all but independent, so their log-likelihoods add.
        """
        count, length = self.windows(traces.shape[1])
        logits = self.apply(self.network, traces[:, : count * length].reshape(-1, length), sign, threads)
        logits = logits.double().unflatten(0, (len(traces), count))
        # On fine bins a sum would grow sharper than the network's own bias, which does not average out.
        evidence = count if self.settings.prior.is_grid else min(count, MAX_FINE_WINDOWS)
        return [p.exp().numpy() for p in self.network.log_marginals(logits.mean(dim=1) * evidence)]


def restore_network(record: Record, allow: targets.Allow, module: nn.Module | None) -> Network:
    """The record's network with its weights. A custom one is `module`, or is imported if the user allows it."""
    custom = record.config["model"]["name"] == "custom"
    if module is None:
        targets.require_allowed(record.path, record.config["model"], allow)
    elif not custom:
        raise QdotError(f"{record.path} holds model={record.config['model']['name']}; drop network=")
    try:
        # Ours spend no memory before the shapes are known to match. A user's may hold tensors that are not saved.
        with nullcontext() if custom else torch.device("meta"):
            network = build_network(record.settings, module)
        network.load_state_dict(record.weights, assign=not custom)
        require_same_code(record, network)
    except (ValueError, TypeError, AttributeError, RuntimeError) as error:
        if not custom:
            raise damaged(record.path, error) from error
        raise QdotError(
            f"{record.path} does not fit its network ({' '.join(str(error).split()):.400}); restore the class as it "
            "was trained, or build it yourself and give it to load_checkpoint as network="
        ) from error
    if not all(weight.sum().isfinite() for weight in network.parameters()):
        raise QdotError(f"{record.path} has weights that are not finite; train it again")
    return network


def require_same_code(record: Record, network: Network) -> None:
    """`network` holds the record's weights, and must answer as the one that was saved did."""
    signed = isinstance(network, CustomNetwork) and record.signature is not None
    if signed and not network.matches(record.signature, record.settings.n_samples):  # type: ignore[operator]
        raise QdotError(
            f"{record.config['model'][targets.KEY]} no longer gives the answers that it was saved with"
        )


def load_checkpoint(
    source: "str | Path | Checkpoint", *, allow: targets.Allow = None, network: nn.Module | None = None
) -> Checkpoint:
    """Open a trained network. The file is read as plain data, and never runs code.

    Args:
        source: A checkpoint's file; a run directory, for its best one; or "universal", "markovian" or
            "non_markovian".
        allow: The classes that it may import, such as `["my_nets.Net"]`.
        network: A custom module in place of importing one. It gets the weights, and is frozen.

    Returns:
        The network on the CPU, with what it was trained on. `estimate` and `evaluate` take it.

    Examples:
        >>> import qdot_lightning as qdot
        >>> loaded = qdot.load_checkpoint("non_markovian")
        >>> loaded.config["detector"]["response"], loaded.filters.ndim
        ('one_pole', 2)
    """
    if isinstance(source, Checkpoint):
        return source
    record = read_record(source)
    restored = restore_network(record, allow, network).eval().requires_grad_(False)
    return Checkpoint(**vars(replace(record, weights=restored.state_dict())), network=restored)


def describe_checkpoint(source: str | Path, allow: targets.Allow) -> dict[str, Any]:
    record = read_record(source)
    if targets.named_in(record.config["model"]) <= targets.allowed(allow):
        restore_network(record, allow, None)
    return record.describe()
