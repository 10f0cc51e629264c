"""What the trace leaves open about a system's parameters, and where it contradicts the system."""

from collections.abc import Iterator

import numpy as np

from qdot_lightning.findings import Finding
from qdot_lightning.fit.dynamics.starts import is_mirrored
from qdot_lightning.fit.model.likelihood import log_likelihood
from qdot_lightning.fit.model.model import SLOWEST, Model
from qdot_lightning.fit.model.optimise import Optimum, maximise
from qdot_lightning.fit.model.trial import Pilot
from qdot_lightning.fit.uncertainty.intervals import contenders
from qdot_lightning.likelihood.observed import Observed
from qdot_lightning.physics.systems import System
from qdot_lightning.results import Parameter

_OPEN = 30.0  # an interval's high end over its low one
_MATTERS = 1.5  # the same ratio, below which an ambiguity does no harm
_APART = 5.0  # standard errors between two maxima that fit equally well
_WORSE = 8.0  # log-likelihood, beyond what the skeleton gains by chance
_COMPARED_BLOCKS = 2**15  # on which a contradiction that matters is plain
_FLAT = 10.0  # standard error of a coordinate, with next to no ridge, on a direction that the data cannot see


def undetermined(
    maxima: list[Optimum], parameters: dict[str, Parameter], per_block: float
) -> Iterator[Finding]:
    """A warning for each parameter whose interval says next to nothing. `per_block` turns 1/s into 1/block."""
    best, model, system = maxima[0], maxima[0].model, maxima[0].model.system
    gaps = np.max([best.gaps(rival) for rival in contenders(maxima)], axis=0)
    errors = np.sqrt(np.diag(np.linalg.inv(best.scores.T @ best.scores + 1e-5 * np.eye(len(best.free)))))
    for index, gap, error in zip(best.free, gaps, errors, strict=False):
        name = system.parameters[index]
        low, high = parameters[name].low, parameters[name].high
        least, most = sorted((abs(low), abs(high)))
        whole = np.allclose(
            [low * per_block, high * per_block], [model.axes.low[index], model.axes.high[index]]
        )
        ambiguous = (error > _FLAT or gap > _APART) and most > _MATTERS * least
        if low * high <= 0 or most > _OPEN * least or whole or ambiguous:
            low = 0.0 if 0 < low <= 2 * SLOWEST / per_block else low
            yield Finding.of(
                "undetermined",
                f"the data cannot determine {name}: anything from {system.format(name, low)} to "
                f"{system.format(name, high)} fits, so read its interval and not its value; record for longer, "
                "or fix it or another parameter in the system's prior",
            )


def contradiction(pilot: Pilot, blocks: Observed, model: Model) -> Iterator[Finding]:
    """A warning if the skeleton, with its free rates between levels, fits far better than the system."""
    blocks = blocks[:_COMPARED_BLOCKS]
    plain = maximise(
        blocks, model.of_system(pilot.model.system, model.traffic[1][pilot.model.system.equation.joins])
    )
    if (deficit := plain.log_likelihood - log_likelihood(blocks, model)) > _WORSE + len(plain.free) / 2:
        yield Finding.of(
            "system_contradicted",
            f"the trace is unlike the model: free rates between the levels fit it better than the system "
            f"{model.system.name}, by {deficit:.0f} in log-likelihood; check its fixed and tied rates, and --occupied",
        )


def outside_the_prior(system: System, parameters: dict[str, Parameter]) -> Finding:
    found_mhz = {name: parameter.value / 1e6 for name, parameter in parameters.items()}
    strays = [
        name
        for name, values in system.prior.items()
        if len(values) > 1 and not values[0] <= found_mhz[name] <= values[-1]
    ]
    return Finding.of(
        "outside_prior",
        f"the trace does not fit within the prior's range for {', '.join(strays) or 'its parameters'}, so the "
        "ranges were ignored; check the time step, and that the prior is in MHz or has a unit",
    )


def conventions(best: Optimum) -> Iterator[Finding]:
    """Notes on what was fixed or chosen rather than measured."""
    model, system = best.model, best.model.system
    if system.fixed:
        yield Finding.of("fixed", f"fixed by the system's prior: {', '.join(system.fixed)}")
    for name in system.hamiltonian:
        if name not in system.fixed and is_mirrored(system, name):
            yield Finding.of("sign_unseen", f"the sensor cannot see the sign of {name}")
    if model.has_free_start:
        odds = np.append(1.0, model.figures["odds"])
        shares = ", ".join(
            f"{share:.1%} in {name}" for name, share in zip(system.states, odds / odds.sum(), strict=True)
        )
        likeliest = f"the trace most likely began in {list(system.states)[odds.argmax()]}"
        yield Finding.of("start", f"the traces begin {shares}" if model.span else likeliest)
