"""An estimator is scored by its fidelity, average distance and loss, as the paper's Appendix B defines them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from qdot_lightning.physics.priors import Prior

# These are the three main metrics.
METRICS = ("fidelity", "distance_mhz", "loss")
# Stated probabilities, and the ranks of the truth, are sorted into this many bins.
_CALIBRATION_BINS = 10
_DISTANCE_BINS = 40
# This share of a posterior lies on either side of its central 95% interval.
_TAIL = 0.025


@dataclass(frozen=True, eq=False)
class Scores:
    """`Scores` holds one estimator's posteriors beside the truth, and computes the metrics from them.

    Attributes:
        probabilities: Each parameter has an array of posteriors, of shape (traces, classes).
        truth: The true values are in MHz, of shape (traces, parameters).
    """

    prior: Prior
    probabilities: Sequence[np.ndarray]
    truth: np.ndarray

    @property
    def candidates(self) -> dict[str, np.ndarray]:
        """Return the value of each class in MHz, by parameter."""
        return dict(zip(self.prior.names, self.prior.candidates, strict=True))

    @cached_property
    def classes(self) -> np.ndarray:
        """Return the class of each true value, (traces, parameters)."""
        return self.prior.classes(self.truth)

    @cached_property
    def guesses(self) -> np.ndarray:
        """Return the most probable class, (traces, parameters)."""
        return np.column_stack([p.argmax(axis=1) for p in self.probabilities])

    @cached_property
    def per_trace(self) -> dict[str, np.ndarray]:
        """Return each metric as an array (traces, parameters). The overall metrics are means over both."""
        means = [p @ values for p, values in zip(self.probabilities, self.prior.candidates, strict=True)]
        rows = np.arange(len(self.truth))
        of_truth = [p[rows, c] for p, c in zip(self.probabilities, self.classes.T, strict=True)]
        return {
            "fidelity": (self.guesses == self.classes).astype(float),
            "distance_mhz": np.abs(np.column_stack(means) - self.truth),
            "loss": -np.log(np.maximum(np.column_stack(of_truth).astype(float), 1e-300)),
        }

    def metrics(self) -> dict[str, float]:
        """Return the overall metrics with their standard errors, followed by each parameter's metrics."""
        out = {"n_traces": len(self.truth), **self._means(self.per_trace)}
        out["calibration_error"] = self.calibration_error
        for metric, values in self.per_trace.items():
            for name, mean in zip(self.prior.names, values.mean(axis=0), strict=True):
                out[f"{metric}_{name}"] = float(mean)
        return out

    def minus(self, other: "Scores") -> dict[str, float]:
        """Return the differences from another estimator's metrics, with paired standard errors.

        The other estimator may have seen only the first of the traces.
        """
        shared = len(other.truth)
        return self._means(
            {metric: self.per_trace[metric][:shared] - other.per_trace[metric] for metric in METRICS}
        )

    @cached_property
    def _counted(self) -> list[int]:
        """List the parameters that the overall metrics average over, which are all but the system's constants."""
        unknown = [i for i, name in enumerate(self.prior.names) if name not in self.prior.constants]
        return unknown or list(range(len(self.prior.names)))

    def _means(self, per_trace: dict[str, np.ndarray]) -> dict[str, float]:
        out = {}
        for metric, values in per_trace.items():
            # The parameters of one trace are not independent, so a trace counts as one draw.
            by_trace = values[:, self._counted].mean(axis=1)
            out[metric] = float(by_trace.mean())
            out[f"{metric}_error"] = float(by_trace.std(ddof=1) / np.sqrt(len(by_trace)))
        return out

    def reliability(self) -> np.ndarray:
        """Bin the best guesses by probability, and return rows of (stated probability, share correct, count)."""
        stated = np.column_stack([self.probabilities[i].max(axis=1) for i in self._counted]).ravel()
        bins = np.minimum((stated * _CALIBRATION_BINS).astype(int), _CALIBRATION_BINS - 1)
        counts = np.bincount(bins)
        sums = [
            np.bincount(bins, values)
            for values in (stated, self.per_trace["fidelity"][:, self._counted].ravel())
        ]
        return np.column_stack(
            [*(total[counts > 0] / counts[counts > 0] for total in sums), counts[counts > 0]]
        )

    @property
    def calibration_error(self) -> float:
        """The expected calibration error is the mean gap between the stated probability and the share correct."""
        stated, correct, counts = self.reliability().T
        return float(np.average(np.abs(stated - correct), weights=counts))

    @cached_property
    def ranks(self) -> np.ndarray:
        """Return the share of each posterior that lies below the truth, (traces, parameters).

        These ranks are uniform if the posterior is right. This is simulation-based calibration (Talts et al., 2018).
        The place within the true class is drawn at random.
        """
        rows, within = np.arange(len(self.truth)), np.random.default_rng(0).random(self.classes.shape)
        columns = zip(self.probabilities, self.classes.T, within.T, strict=True)
        return np.column_stack([p.cumsum(axis=1)[rows, c] - u * p[rows, c] for p, c, u in columns]).clip(0, 1)

    def by_parameter(self) -> dict[str, dict[str, Any]]:
        """Return the error and the calibration of each parameter that is not fixed.

        `rms_error` is that of the posterior mean, relative to the truth or, for a range that reaches zero, to the
        range's width. `coverage` is the share of true values within the central 95% interval. `rank_counts` is a
        histogram of the ranks, and `rank_p_value` comes from the Kolmogorov-Smirnov test that they are uniform.
        """
        from scipy import stats

        out = {}
        for i, (name, values) in enumerate(self.candidates.items()):
            if len(values) < 2:
                continue
            means, truth, ranks = self.probabilities[i] @ values, self.truth[:, i], self.ranks[:, i]
            ends = np.array(self.prior.values[name])
            errors = np.log(means / truth) if ends.min() * ends.max() > 0 else (means - truth) / np.ptp(ends)
            out[name] = {
                "rms_error": float(np.sqrt(np.mean(errors**2))),
                "coverage": float(np.mean(np.minimum(ranks, 1 - ranks) > _TAIL)),
                "rank_counts": np.histogram(ranks, _CALIBRATION_BINS, (0, 1))[0].tolist(),
                "rank_p_value": float(stats.kstest(ranks, "uniform").pvalue),
            }
        return out

    def first(self, count: int) -> "Scores":
        """Return the scores of the first `count` traces."""
        return Scores(self.prior, [p[:count] for p in self.probabilities], self.truth[:count])

    def confusion(self) -> dict[str, np.ndarray]:
        """Count each parameter's traces by true class (rows) and best guess (columns)."""
        return {
            name: np.bincount(true * size + guess, minlength=size * size).reshape(size, size)
            for name, size, true, guess in zip(
                self.prior.names, self.prior.shape, self.classes.T, self.guesses.T, strict=True
            )
        }

    def distance_histogram(self) -> dict[str, Any]:
        """Return a histogram of each trace's average distance in MHz. The last bin also holds all beyond it."""
        last_edge_mhz = np.mean([np.ptp(self.prior.candidates[i]) for i in self._counted]) / 2 or 1.0
        edges = np.linspace(0, last_edge_mhz, _DISTANCE_BINS + 1)
        distances = self.per_trace["distance_mhz"][:, self._counted].mean(axis=1)
        counts, _ = np.histogram(np.minimum(distances, last_edge_mhz), edges)
        return {"edges_mhz": edges.tolist(), "counts": counts.tolist()}
