"""These figures show where an estimator goes wrong, and whether its probabilities admit it."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from qdot_lightning.plots.style import COLOURS, SYMBOLS, mega_unit, panels
from qdot_lightning.training.scores import Scores

_ESTIMATORS = {"bayes_filter": "Bayes filter", "white_noise_filter": "white-noise filter"}


def plot_confusion(scores: Scores) -> Figure:
    """Draw how an estimator's best guesses are distributed for each true value.

    Args:
        scores: This is one of an evaluation's `scores`.

    Returns:
        The figure has a matrix for each parameter, whose rows add up to 1.

    Examples:
        >>> import qdot_lightning as qdot
        >>> found = qdot.evaluate("markovian", n_traces=50, duration_us=50)
        >>> qdot.plot_confusion(found.scores["network"]).savefig("confusion.png")
    """
    figure, axes = panels(1, len(scores.prior.names), 3.3, 3.1)
    matrices = scores.confusion().items()
    for ax, (name, counts), values in zip(axes[0], matrices, scores.prior.candidates, strict=True):
        shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
        ax.imshow(shares, cmap="Blues", vmin=0, origin="lower")
        ticks = np.arange(0, len(values), 1 if len(values) <= 6 else -(-len(values) // 4))
        ax.set_xticks(ticks, [f"{value:.3g}" for value in values[ticks]])
        ax.set_yticks(ticks, [f"{value:.3g}" for value in values[ticks]])
        label = f"{SYMBOLS.get(name, name)} ({mega_unit(name)})"
        ax.set(xlabel=f"guessed {label}", ylabel=f"true {label}")
        for true, guess in np.argwhere(shares >= 0.005) if len(values) <= 8 else ():
            colour = "white" if shares[true, guess] > 0.55 * shares.max() else "black"
            ax.text(
                guess, true, f"{shares[true, guess]:.0%}", ha="center", va="center", color=colour, fontsize=8
            )
    return figure


def plot_calibration(scores: Mapping[str, Scores]) -> Figure:
    """Draw the share of best guesses that are right against their stated probability.

    This is calibration in the statistician's sense, and is unrelated to `calibrate`.

    Args:
        scores: These are an evaluation's `scores`, or some of them.

    Returns:
        The figure has a curve for each estimator, which lies on the diagonal if its probabilities can be trusted.

    Examples:
        >>> import qdot_lightning as qdot
        >>> found = qdot.evaluate("markovian", n_traces=50, duration_us=50)
        >>> qdot.plot_calibration(found.scores).savefig("calibration.png")
    """
    figure, axes = panels(1, 1, 4.6, 3.8)
    ax = axes[0, 0]
    ax.plot([0, 1], [0, 1], color="lightgrey")
    for colour, (name, each) in zip(COLOURS, scores.items(), strict=False):
        stated, correct, counts = each.reliability().T
        label = f"{_ESTIMATORS.get(name, name.replace('_', ' '))} (error {each.calibration_error:.3f})"
        ax.errorbar(
            stated, correct, np.sqrt(stated * (1 - stated) / counts), fmt="o-", ms=4, c=colour, label=label
        )
    ax.set(xlabel="stated probability", ylabel="share correct", xlim=(0, 1.02), ylim=(0, 1.02))
    ax.legend(frameon=False, fontsize=9)
    return figure
