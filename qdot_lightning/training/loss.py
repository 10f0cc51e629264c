"""What a network learns by."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from qdot_lightning.networks.base import Network, marginalise
from qdot_lightning.networks.universal import UniversalCNN

_FLOOR = -40  # in log-likelihood below the best; it keeps slow denormal numbers out of the gradients
_BESIDE_THE_TEACHER = 0.02  # weight of the jump times' label, which holds down the other candidates
_TEMPERED_SAMPLES = 5000  # at which the teacher's posterior still spreads over several candidates
_AS_IF_LONGER = 8  # errors are weighed as in a trace so many times as long, since a bias shows only there


def losses(network: Network, batch: dict[str, Any]) -> tuple[Tensor, Tensor]:
    """The objective, and the mean per-parameter cross-entropy within it.

    Where the simulator gives the posterior from the true jump times, that is the target. Its mean given
    the trace is the true posterior, as a one-hot label's is, but it is far less noisy. A joint network
    also pays the joint cross-entropy, which is what lets evidence add up over time.
    """
    if isinstance(network, UniversalCNN):
        return _counting_losses(network, batch)
    logits, classes = network(batch["traces"]), batch["classes"]
    if "jump_log_likelihood" in batch:
        heights = batch["jump_log_likelihood"].clamp_min(_FLOOR)
        targets, joint_target = [t.exp() for t in marginalise(heights, network.shape)], heights.softmax(dim=1)
    else:
        targets = [functional.one_hot(c, n) for c, n in zip(classes.T, network.shape, strict=True)]
        joint_target = classes[:, 0]
        for column, size in zip(classes.T[1:], network.shape[1:], strict=True):
            joint_target = joint_target * size + column
    pairs = zip(targets, network.log_marginals(logits), strict=True)
    per_parameter = -torch.stack([(target * log_p).sum(dim=1) for target, log_p in pairs]).mean()
    if not network.joint:
        return per_parameter, per_parameter
    objective = per_parameter + functional.cross_entropy(logits, joint_target) / len(targets)
    if "taught_candidates" in batch:
        objective = _BESIDE_THE_TEACHER * objective + _taught_loss(logits, batch)
    return objective, per_parameter


def _taught_loss(logits: Tensor, batch: dict[str, Any]) -> Tensor:
    """The divergence from the exact posterior, among the teacher's candidates.

    A long trace leaves one candidate, and so nothing to learn. Both posteriors are therefore tempered to those of a
    shorter one, which leaves the optimum where it is.
    """
    power = min(1, _TEMPERED_SAMPLES / batch["traces"].shape[1])
    exact = (power * batch["taught_log_likelihood"]).clamp_min(_FLOOR).log_softmax(dim=1)
    ours = (power * logits.gather(1, batch["taught_candidates"])).log_softmax(dim=1)
    return functional.kl_div(ours, exact, reduction="batchmean", log_target=True)


def _counting_losses(network: UniversalCNN, batch: dict[str, Any]) -> tuple[Tensor, Tensor]:
    """The objective, and the rates' part of it. Each frame has a label too, which teaches far faster than two rates."""
    counts, n_samples = network.read(batch["traces"]), batch["traces"].shape[1]
    verdict = network.judge(counts.totals, n_samples)
    occupancy, jumps = (
        batch[key][:, : counts.occupied.shape[1] * network.frame].unflatten(1, (-1, network.frame))
        for key in ("occupancy", "jumps")
    )
    occupancy, jumps = occupancy.mean(dim=2), jumps.sum(dim=2)
    share = batch["occupancy"].mean(dim=1).clamp(1 / n_samples, 1 - 1 / n_samples)
    of_levels = functional.binary_cross_entropy_with_logits(counts.occupied, occupancy, reduction="none")
    of_jumps = counts.log_jumps.exp() - jumps * counts.log_jumps
    # A trace with rare jumps, or a rare level, weighs as much as any other.
    of_frames = of_levels.mean(dim=1) / (share * (1 - share) + 0.02) + of_jumps.sum(dim=1) / (
        jumps.sum(dim=1) + 10
    )

    dwells = batch["dwells"].clamp_min(1)
    counted = (dwells / (n_samples * torch.stack([1 - share, share], dim=1))).log()
    chance = 1 / (_AS_IF_LONGER * dwells)
    variances = verdict.doubts + chance
    of_rates = (
        ((verdict.log_rates - counted) ** 2 + chance) / variances + (variances / chance).log() - 1
    ) / 2
    of_rates = (of_rates.mean(dim=1) * batch["countable"]).mean()
    of_kinds = functional.cross_entropy(verdict.kinds, batch["kind"].long())
    return (of_frames * batch["countable"]).mean() + 0.3 * of_rates + of_kinds, of_rates
