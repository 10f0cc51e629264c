"""The networks learn by minimising these losses."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from qdot_lightning import targets
from qdot_lightning.errors import QdotError
from qdot_lightning.networks.base import Network, marginalise
from qdot_lightning.networks.compiled import uncompiled
from qdot_lightning.networks.universal import UniversalCNN

# A log-likelihood, relative to the best, is raised to at least this. That keeps slow denormal numbers out of the
# gradients.
_LOG_LIKELIHOOD_FLOOR = -40
# Beside the teacher's label, that from the jump times has this weight. It holds down the candidates that the teacher
# does not score.
_JUMP_LABEL_WEIGHT = 0.02
# A longer trace's posterior is tempered to that of this many samples times the time scale, which still spreads over
# several candidates.
_TEMPERED_SAMPLES = 5000
# The universal network's errors are weighed as in a trace this many times as long, since a bias shows only there.
_AS_IF_LONGER = 8
# Its loss for the rates has this weight beside those for the frames and for the kind of trace.
_RATE_WEIGHT = 0.3
# These are added to a trace's variance of the occupancy and to its number of jumps, which bounds the trace's weight.
_LEAST_VARIANCE, _LEAST_JUMPS = 0.02, 10


class OwnLoss(nn.Module):
    """An `OwnLoss` holds the loss that a config names, and names it in every error."""

    def __init__(self, entry: Mapping[str, Any]) -> None:
        super().__init__()
        self.label, self.function = f"loss ({targets.name_of(entry)})", targets.build_callable("loss", entry)
        if any(weight.requires_grad for weight in self.parameters()):
            raise QdotError(f"{self.label} has weights, which would not be trained; put them in the network")

    def forward(self, network: Network, batch: dict[str, Any]) -> Tensor:
        try:
            value = self.function(network, batch)
        except Exception as error:  # A user's code may raise anything.
            raise QdotError(f"{self.label} failed ({targets.describe_error(error)})") from error
        if not (torch.is_tensor(value) and value.ndim == 0 and value.requires_grad):
            got = " ".join(repr(value).split())
            raise QdotError(f"{self.label} must return one number as a tensor with a gradient, got {got:.60}")
        return value


def losses(network: Network, batch: dict[str, Any], time_scale: float = 1) -> tuple[Tensor, Tensor]:
    """Return the objective to minimise, and the mean per-parameter cross-entropy that is part of it.

    Where the simulator gives the posterior from the true jump times, that is the target. Its mean given
    the trace is the true posterior, as a one-hot label's is, but it is far less noisy. A joint network
    also pays the joint cross-entropy, which is what lets evidence add up over time.
    """
    if isinstance(counting := uncompiled(network), UniversalCNN):
        return _counting_losses(counting, batch)
    logits, classes = network(batch["traces"]), batch["classes"]
    if "jump_log_likelihood" in batch:
        log_likelihood = batch["jump_log_likelihood"].clamp_min(_LOG_LIKELIHOOD_FLOOR)
        labels = [log_p.exp() for log_p in marginalise(log_likelihood, network.shape)]
        joint_label = log_likelihood.softmax(dim=1)
    else:
        labels = [functional.one_hot(c, n) for c, n in zip(classes.T, network.shape, strict=True)]
        joint_label = classes[:, 0]
        for column, size in zip(classes.T[1:], network.shape[1:], strict=True):
            joint_label = joint_label * size + column
    pairs = zip(labels, network.log_marginals(logits), strict=True)
    per_parameter = -torch.stack([(label * log_p).sum(dim=1) for label, log_p in pairs]).mean()
    if not network.joint:
        return per_parameter, per_parameter
    objective = per_parameter + functional.cross_entropy(logits, joint_label) / len(labels)
    if "taught_candidates" in batch:
        objective = _JUMP_LABEL_WEIGHT * objective + _taught_loss(logits, batch, time_scale)
    return objective, per_parameter


def _taught_loss(logits: Tensor, batch: dict[str, Any], time_scale: float = 1) -> Tensor:
    """Return the Kullback-Leibler divergence from the exact posterior, among the teacher's candidates.

    A long trace leaves one candidate, and so nothing to learn. Both posteriors are therefore tempered to those of a
    shorter trace, which leaves the optimum where it is.
    """
    power = min(1, _TEMPERED_SAMPLES * time_scale / batch["traces"].shape[1])
    exact = (power * batch["taught_log_likelihood"]).clamp_min(_LOG_LIKELIHOOD_FLOOR).log_softmax(dim=1)
    ours = (power * logits.gather(1, batch["taught_candidates"])).log_softmax(dim=1)
    return functional.kl_div(ours, exact, reduction="batchmean", log_target=True)


def _counting_losses(network: UniversalCNN, batch: dict[str, Any]) -> tuple[Tensor, Tensor]:
    """Return the universal network's objective, and the part of it that is due to the rates.

    Each frame has a label too, from which the network learns far faster than from two rates alone.
    """
    counts, n_samples = network.read(batch["traces"]), batch["traces"].shape[1]
    verdict = network.judge(counts.totals, n_samples)
    occupancy, jumps = (
        batch[key][:, : counts.occupied.shape[1] * network.frame].unflatten(1, (-1, network.frame))
        for key in ("occupancy", "jumps")
    )
    occupancy, jumps = occupancy.mean(dim=2), jumps.sum(dim=2)
    share = batch["occupancy"].mean(dim=1).clamp(1 / n_samples, 1 - 1 / n_samples)
    level_loss = functional.binary_cross_entropy_with_logits(counts.occupied, occupancy, reduction="none")
    jump_loss = counts.log_jumps.exp() - jumps * counts.log_jumps
    # A trace with rare jumps, or a rare level, weighs as much as any other.
    level_loss = level_loss.mean(dim=1) / (share * (1 - share) + _LEAST_VARIANCE)
    frame_loss = level_loss + jump_loss.sum(dim=1) / (jumps.sum(dim=1) + _LEAST_JUMPS)

    dwells = batch["dwells"].clamp_min(1)
    counted = (dwells / (n_samples * torch.stack([1 - share, share], dim=1))).log()
    poisson_variances = 1 / (_AS_IF_LONGER * dwells)
    variances = verdict.count_variances + poisson_variances
    rate_loss = (
        ((verdict.log_rates - counted) ** 2 + poisson_variances) / variances
        + (variances / poisson_variances).log()
        - 1
    ) / 2
    rate_loss = (rate_loss.mean(dim=1) * batch["countable"]).mean()
    kind_loss = functional.cross_entropy(verdict.kinds, batch["kind"].long())
    return (frame_loss * batch["countable"]).mean() + _RATE_WEIGHT * rate_loss + kind_loss, rate_loss
