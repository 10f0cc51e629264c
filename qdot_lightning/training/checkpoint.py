"""This module rebuilds a checkpoint's network, ready for use. The file itself is read by record.py."""

import copy
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from qdot_lightning import targets
from qdot_lightning.data.fingerprint import standardise
from qdot_lightning.errors import QdotError
from qdot_lightning.networks.base import Network
from qdot_lightning.networks.build import build_network
from qdot_lightning.networks.compiled import named_as_in
from qdot_lightning.networks.custom import CustomNetwork
from qdot_lightning.physics.threads import thread_map
from qdot_lightning.tables import Shown, Table, cell_text
from qdot_lightning.training.record import Record, damaged, read_record
from qdot_lightning.training.scores import METRICS
from qdot_lightning.units import format_si
from qdot_lightning.wording import option

# On a continuous prior, the evidence of at most this many windows adds up. Beyond that, the network's bias dominates.
MAX_FINE_WINDOWS = 4
_CPU_SAMPLES = 2**18  # One forward pass on a CPU takes about this many samples.
_GPU_SAMPLES = 2**22  # One forward pass on a GPU takes about this many samples.


@dataclass(frozen=True, eq=False, repr=False)
class Checkpoint(Record, Shown):
    """A `Checkpoint` holds a trained network and the record of its training. It prints as a summary of both.

    Attributes:
        network: This torch module maps traces (batch, samples) to logits.
        config (dict): The network was trained with this config.
        step (int): The checkpoint was saved at this learning step.
        history (list): It lists the validations up to that step, in the form of a run's history.
    """

    network: Network

    def __repr__(self) -> str:
        return f"Checkpoint({self.path.name}: {self.settings.label}, step {self.step})"

    def _table(self) -> Table:
        facts, settings, model = self.describe(), self.settings, self.config["model"]
        rows = [("model", f"{model.get(targets.KEY, model['name'])}, with {facts['weights']:,} weights")]
        rows += [("system", settings.system.name)] if settings.system else []
        shortest, longest = self.lengths
        if settings.is_universal:  # It works in samples, at any time step and on any detector.
            rows.append(("traces", f"{shortest} to {longest} samples, of any time step"))
        else:
            durations = dict.fromkeys(format_si(n * facts["dt_s"], "s", 4) for n in self.lengths)
            rows.append(("traces", f"{' to '.join(durations)}, in steps of {format_si(facts['dt_s'], 's')}"))
            kind = "candidates" if settings.prior.is_grid else "bins"
            for name, values in zip(settings.prior.names, settings.prior.candidates, strict=True):
                ends = (min(settings.prior.values[name]), max(settings.prior.values[name]))
                span = " to ".join(dict.fromkeys(self._quantity(name, each) for each in ends))
                rows.append((name, f"{span}, " + (f"{len(values)} {kind}" if len(values) > 1 else "fixed")))
        if figures := facts["validation"]:
            shown = (f"{key} {cell_text(figures[key])}" for key in METRICS if key in figures)
            rows.append(("validation", ", ".join(shown)))
        return Table(f"{self.path.name}: {settings.detector_name}, step {self.step}", rows)

    def _quantity(self, name: str, value: float) -> str:
        """Word a value of the prior, which is in MHz unless it belongs to a user's simulator."""
        if not (system := self.settings.system):
            return f"{value:.4g}"
        return format_si(value * 1e6, "rad/s" if name in system.hamiltonian else "Hz", 4)

    @property
    def filters(self) -> np.ndarray:
        """Return the first convolution's weights, (filters, samples)."""
        return self.network.first_filters().numpy()

    def windows(self, n_samples: int) -> tuple[int, int]:
        """Return the number and the length of the windows into which a trace of `n_samples` is cut.

        The length lies within those that the network was trained on. A remainder is left out.
        """
        shortest, longest = self.lengths
        dt_us = self.settings.dt_us
        if self.config.get("simulator") and not shortest <= n_samples <= longest:
            # A user's signal need not be stationary, so a later window may be unlike any that the network has seen.
            trained = " to ".join(map(str, dict.fromkeys(self.lengths)))
            raise QdotError(
                f"the trace has {n_samples} samples, and {self.path.name} learnt from traces of your simulator with "
                f"{trained}; give such traces, or train with data.duration_us={n_samples * dt_us:g}"
            )
        if n_samples < shortest:
            raise QdotError(
                f"the trace lasts {n_samples * dt_us:g} µs and {self.path.name} needs at least "
                f"{shortest * dt_us:g} µs; use {option('method', 'fit')}, with {option('pool', True)} "
                "for many short traces, or train with a shorter data.duration_us"
            )
        count = -(-n_samples // longest)
        return (
            (count, n_samples // count) if n_samples // count >= shortest else (n_samples // longest, longest)
        )

    def on(self, device: str) -> "Checkpoint":
        """Return the checkpoint with a copy of its network on another device."""
        return replace(self, network=copy.deepcopy(self.network).to(device))

    @property
    def device(self) -> torch.device:
        return next(self.network.parameters()).device

    def apply(
        self, function: Callable[[Tensor], Tensor], windows: np.ndarray, sign: int = 1, threads: int = 1
    ) -> Tensor:
        """Apply `function` to the standardised `sign * windows`, a few rows at a time on the network's device."""
        size = max(1, (_CPU_SAMPLES if self.device.type == "cpu" else _GPU_SAMPLES) // windows.shape[1])

        @torch.inference_mode()
        def forward(first: int) -> Tensor:
            rows = windows[first : first + size]
            # Standardise first, since float32 could lose a trace that has a large offset or a tiny scale.
            rows = rows.astype(np.float32) if self.network.absolute else standardise(rows)[0]
            z = torch.from_numpy(rows).to(self.device)
            return function(z if sign > 0 else -z).cpu()

        return torch.cat(thread_map(forward, range(0, len(windows), size), threads))

    def probabilities(self, traces: ArrayLike, sign: int = 1, threads: int = 1) -> list[np.ndarray]:
        """Return the network's posterior of each parameter, with none of the checks that `estimate` makes.

        A trace that is longer than those of the training is cut into windows, whose log-likelihoods add. That needs a
        stationary signal, so a network that was trained on your own simulator refuses such a trace.

        Args:
            traces: This is one trace, or several as (traces, samples), at the trained time step.
            sign: With -1, the traces are turned upside down first.
            threads: So many threads share the work.

        Returns:
            The list has an array (traces, classes) for each of `settings.prior.names`. The classes stand for the
            values in `settings.prior.candidates`.
        """
        traces = _rows_of_samples(traces)
        count, length = self.windows(traces.shape[1])
        logits = self.apply(self.network, traces[:, : count * length].reshape(-1, length), sign, threads)
        logits = logits.double().unflatten(0, (len(traces), count))
        # On fine bins a sum would grow sharper than the network's own bias, which does not average out.
        evidence = count if self.settings.prior.is_grid else min(count, MAX_FINE_WINDOWS)
        return [p.exp().numpy() for p in self.network.log_marginals(logits.mean(dim=1) * evidence)]


def _rows_of_samples(traces: ArrayLike) -> np.ndarray:
    """Return the traces as an array (traces, samples) of finite numbers."""
    try:
        rows = np.atleast_2d(traces.numpy(force=True) if isinstance(traces, Tensor) else traces)
    except (ValueError, TypeError) as error:
        raise QdotError(f"traces must be rows of numbers, all of one length ({error!s:.100})") from error
    if rows.ndim != 2 or not rows.size or rows.dtype.kind not in "biuf":
        raise QdotError(f"traces must be real numbers as (traces, samples); got {rows.dtype} as {rows.shape}")
    if not np.isfinite(rows).all():
        raise QdotError("traces has samples that are not finite; fill them in, or cut them out")
    return rows


def restore_network(record: Record, allow: targets.Allow, module: nn.Module | None) -> Network:
    """Build the record's network and load its weights.

    A custom network is the given `module`, or else is imported if the user allows it.
    """
    custom = record.config["model"]["name"] == "custom"
    if module is None:
        targets.require_allowed(record.path, record.config["model"], allow)
    elif not custom:
        raise QdotError(f"{record.path} holds model={record.config['model']['name']}; drop network=")
    try:
        # Our networks take no memory before the shapes are known to match. A user's network is built in full, since it
        # may hold tensors that are not saved.
        with nullcontext() if custom else torch.device("meta"):
            network = build_network(record.settings, module)
        network.load_state_dict(named_as_in(network, record.weights), assign=not custom)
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
    """Raise an error if a custom `network`, with the record's weights, no longer answers as the saved one did."""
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
        source: Give a checkpoint's file, a run directory for its best checkpoint, or one of the pretrained
            "universal", "markovian" and "non_markovian".
        allow: The checkpoint may import these classes, such as `["my_nets.Net"]`.
        network: This custom module is used in place of importing one. It gets the weights, and is frozen.

    Returns:
        The result holds the network on the CPU, and what it was trained on. `estimate` and `evaluate` take it.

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
    """Return a summary of a checkpoint. Its network is checked too, unless that needs an import that is not allowed."""
    record = read_record(source)
    if targets.named_in(record.config["model"]) <= targets.allowed(allow):
        restore_network(record, allow, None)
    return record.describe()
