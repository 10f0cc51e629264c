"""A user's own network is wrapped here, so that it has the same interface as ours."""

import copy
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from qdot_lightning.errors import QdotError
from qdot_lightning.networks.base import Network, standardised
from qdot_lightning.networks.compiled import named_as_in, uncompiled
from qdot_lightning.targets import describe_error

# A network no longer matches its signature if a logit differs by more than this share of the largest one. A GPU's
# convolutions are good to about 0.001.
_TOLERANCE = 0.02


class CustomNetwork(Network):
    """A `CustomNetwork` wraps a `module` that maps traces (n, samples) to logits.

    The module sees every trace standardised, in training and in use alike.
    """

    def __init__(self, shape: Sequence[int], joint: bool, module: object) -> None:
        super().__init__(shape, joint)
        if not isinstance(module, nn.Module):
            raise QdotError(f"a network must be a torch.nn.Module, got {module!r:.60}")
        self.module = module

    def forward(self, traces: Tensor) -> Tensor:
        return self.module(standardised(traces)).float()

    def first_filters(self) -> Tensor:
        return next((w.flatten(1) for w in self.parameters() if w.ndim > 1), torch.empty(0, 0))

    def require_logits(self, lengths: Iterable[int], n_outputs: int) -> None:
        """Raise an error unless the module gives `n_outputs` logits for traces of each length.

        The full length is tried first, which also gives lazy layers their sizes.
        """
        name, expected = type(uncompiled(self.module)).__name__, (2, n_outputs)
        if next(self.parameters(), None) is None:
            raise QdotError(f"{name} has no weights to train; give it a layer")
        for number, n_samples in enumerate(sorted(lengths, reverse=True)):
            try:
                shape = tuple(self._probe_logits(n_samples).shape)
            except Exception as error:  # A user's module may raise anything.
                advice = "; if it takes one length only, set data.short_samples=null" if number else ""
                raise QdotError(
                    f"{name} fails on traces of shape {(2, n_samples)} ({describe_error(error)}){advice}"
                ) from error
            if shape != expected:
                raise QdotError(
                    f"{name} gives {shape} for traces of shape {(2, n_samples)}; "
                    f"it must give (batch, n_outputs) = {expected}"
                )

    def signature(self, n_samples: int, weights: Mapping[str, Any]) -> Tensor | None:
        """Return the logits for two fixed traces under these `weights`, by which a change of the code will show.

        A network whose answers are random has no signature, and gives None.
        """
        own = copy.deepcopy(self.state_dict())
        self.load_state_dict(named_as_in(self, weights))
        first, second = self._probe_logits(n_samples), self._probe_logits(n_samples)
        self.load_state_dict(own)
        return first if torch.allclose(first, second, rtol=1e-4, atol=1e-5) else None

    def matches(self, signature: Tensor, n_samples: int) -> bool:
        """Return whether the network still gives the logits of its saved `signature`."""
        answer = self._probe_logits(n_samples)
        bound = _TOLERANCE * signature.abs().max()
        return answer.shape == signature.shape and bool((answer - signature).abs().max() <= bound)

    def _probe_logits(self, n_samples: int) -> Tensor:
        """Return the logits for two fixed square waves, which carry a deterministic stand-in for noise."""
        time = torch.arange(n_samples, dtype=torch.float64)
        traces = torch.stack([(time / period).sin().sign() + (time**2).sin() / 3 for period in (7, 19)])
        with torch.no_grad(), self._evaluating():
            return self(traces.float().to(next(self.parameters()).device)).cpu()

    @contextmanager
    def _evaluating(self) -> Iterator[None]:
        """Put all layers into evaluation mode, and afterwards give each its own mode back."""
        modes = {layer: layer.training for layer in self.modules()}
        self.eval()
        try:
            yield
        finally:
            for layer, mode in modes.items():
                layer.training = mode
