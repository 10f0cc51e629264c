"""This module turns probabilities over classes into the parameters and the rates of an `Estimate`."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qdot_lightning.findings import more_levels_than_two
from qdot_lightning.physics.levels import across_gap, widest_gap
from qdot_lightning.physics.priors import Prior
from qdot_lightning.physics.systems import System
from qdot_lightning.results import Estimate, Parameter

_TAILS = (0.025, 0.975)  # These quantiles are the ends of a 95% interval.
_DRAWS = 200  # The rates between levels come from so many draws from the posterior.
# The fit gives such names to the rates of a system that it found itself, and `adapt` stores them in checkpoints.
_FOUND_BY_AUTO = re.compile(r"rate_\d[a-c]?_\d[a-c]?")
_FLAT = 0.1  # A posterior within this total variation distance of its prior has learnt next to nothing.


class Summary:
    """A `Summary` fills in estimates from marginal posteriors, and gives the parameters in the order of `listed`.

    The rates between levels come from a Latin hypercube of draws, which takes the parameters as independent. With a
    `gap`, the overall rates across it are given too, as gamma_in and gamma_out.
    """

    def __init__(self, system: System, prior: Prior, listed: Sequence[str], gap: int | None = None) -> None:
        self._listed, self._gap = listed, gap
        self._system, self._prior, rng = system, prior, np.random.default_rng(0)
        self._shares = [(rng.permutation(_DRAWS) + 0.5) / _DRAWS for _ in prior.names]
        self._keys = rng.integers(2**56, size=len(prior.names))

    def __call__(
        self, blank: Estimate, marginals: Sequence[np.ndarray], per_mhz: float = 1e6
    ) -> list[Estimate]:
        """Return n estimates from each parameter's `marginals`, (n, classes). `per_mhz` turns MHz into 1/s."""
        size, estimates = self._system.n_levels, []
        if not self._system.shows_levels:  # No rate leads from a level to another.
            each_row = (summarise(self._prior, row, per_mhz) for row in zip(*marginals, strict=True))
            return [replace(blank, parameters={name: own[name] for name in self._listed}) for own in each_row]
        for row, summaries in enumerate((self._rates(marginals) * per_mhz).tolist()):
            found = [Parameter(*each) for each in summaries]
            rates = [[None if i == j else found[i * size + j] for j in range(size)] for i in range(size)]
            parameters = dict(zip(("gamma_in", "gamma_out"), found[size * size :], strict=False))
            own = summarise(self._prior, [p[row] for p in marginals], per_mhz)
            parameters |= {name: own[name] for name in self._listed}
            # With stages, no one rate leads from a level to another.
            estimates.append(
                replace(blank, parameters=parameters, rates=None if self._system.stages else rates)
            )
        if self._gap and size > 2:
            findings = [more_levels_than_two("system", size, self._gap)]
            return [each.with_findings(findings) for each in estimates]
        return estimates

    def _rates(self, marginals: Sequence[np.ndarray]) -> np.ndarray:
        """Return the mean and the interval's ends of each rate between two levels, with the shape (n, rates, 3).

        If there is a gap, the two overall rates across it come last.
        """
        classes = [
            np.sum(np.cumsum(p[:, None, :-1], axis=2) < shares[:, None], axis=2).ravel()
            for p, shares in zip(marginals, self._shares, strict=True)
        ]
        _, distinct, back = np.unique(self._keys @ classes, return_index=True, return_inverse=True)
        theta = [values[own[distinct]] for values, own in zip(self._prior.candidates, classes, strict=True)]
        equation = self._system.equation
        generator = equation.generator(np.column_stack(theta))
        shares, rates = equation.occupations_and_rates(generator, equation.long_run(generator))
        columns = [rates.reshape(len(rates), -1)]
        if self._gap:
            columns.append(across_gap(shares, rates, self._gap))
        draws = np.sort(np.column_stack(columns)[back].reshape(len(marginals[0]), _DRAWS, -1), axis=1)
        mean, tail = draws.mean(axis=1), round(_TAILS[0] * _DRAWS)
        return np.stack(
            [mean, np.minimum(draws[:, tail], mean), np.maximum(draws[:, -1 - tail], mean)], axis=2
        )


def gap_for_overall_rates(trained: System, signals: np.ndarray | None) -> int | None:
    """Return the first level beyond the widest gap in `signals`, if a network must give gamma_in and gamma_out too.

    It must if it was trained for levels or hidden states that the fit found, since the fit gives those overall rates.
    """
    found_by_fit = all(map(_FOUND_BY_AUTO.fullmatch, trained.parameters))
    return widest_gap(signals) if signals is not None and found_by_fit else None


def summarise(
    prior: Prior, probabilities: Sequence[np.ndarray], per_mhz: float = 1e6
) -> dict[str, Parameter]:
    """Return the mean and a 95% interval of each marginal. `per_mhz` turns the prior's MHz into 1/s."""
    parameters = {}
    for name, values, p in zip(prior.names, prior.candidates, probabilities, strict=True):
        mean, cumulative = float(p @ values), np.cumsum(p) / p.sum()
        if prior.is_grid:
            low, high = values[np.searchsorted(cumulative, _TAILS)]
        else:
            low, high = prior.between(
                name, np.interp(_TAILS, np.r_[0, cumulative], np.linspace(0, 1, len(p) + 1))
            )
        value, low, high = (float(x * per_mhz) for x in (mean, min(low, mean), max(high, mean)))
        parameters[name] = Parameter(value, low, high, (values * per_mhz).tolist(), p.tolist())
    return parameters


def central(prior: Prior, marginals: Sequence[np.ndarray]) -> np.ndarray:
    """Return one answer for each trace, (n, parameters) in MHz.

    On a grid it has the likeliest candidates, and otherwise the medians. The peaks of broad marginals may lie anywhere,
    and together describe a dot that the trace rules out.
    """
    classes = [
        p.argmax(axis=1) if prior.is_grid else np.sum(p.cumsum(axis=1) < 1 / 2, axis=1) for p in marginals
    ]
    return np.column_stack([values[own] for values, own in zip(prior.candidates, classes, strict=True)])


def unlearnt(prior: Prior, probabilities: Sequence[np.ndarray]) -> list[str]:
    """Return the names of the free parameters whose posterior hardly differs from their prior."""
    pairs = zip(prior.names, probabilities, strict=True)
    return [name for name, p in pairs if len(p) > 1 and np.abs(p - 1 / len(p)).sum() / 2 < _FLAT]
