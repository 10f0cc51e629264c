"""In an energy-selective readout, a spin that relaxes before it tunnels leaves the same shot as one that began down.

The shots show only the sum of the two rates of leaving spin up, and the share of them that have a blip. So the
likelihood has a ridge. At one end there is no relaxation, and at the other no spin began down. If spin down
escapes thermally too, all that is said here of spin up's tunnelling holds for its excess over that rate.
"""

from typing import NamedTuple

import numpy as np

from qdot_lightning.findings import Finding
from qdot_lightning.fit.model.maximum import ModelMaximum, fit_model
from qdot_lightning.fit.model.model import Model
from qdot_lightning.likelihood.observed import Observed
from qdot_lightning.physics.presets import load_system
from qdot_lightning.physics.structure import same_dynamics

# In the standard order, a system with the dynamics of one of these readouts has its tunnelling from spin up first, its
# relaxation last and any thermal escape third. Its states are at the places below.
_READOUTS = ("spin_readout", "thermal_readout")
_TUNNEL_OUT, _THERMAL, _RELAXATION = 0, 2, -1
_DOWN, _UP = 1, 2


class Ridge(NamedTuple):
    """This is the end of the ridge with no relaxation, with the least and greatest coordinates of θ on it, (θ, 2)."""

    maximum: ModelMaximum
    ends: np.ndarray
    finding: Finding


def hides_relaxation(model: Model) -> bool:
    """Return whether the model is that of such a readout, with both ways of leaving spin up free."""
    system = model.system
    has_fitted_start = model.has_free_start and model.pooled
    if not (has_fitted_start and any(same_dynamics(system, load_system(name)) for name in _READOUTS)):
        return False
    return not {system.parameters[_TUNNEL_OUT], system.parameters[_RELAXATION]} & system.fixed.keys()


def _thermal(theta: np.ndarray) -> float:
    return float(theta[_THERMAL]) if len(theta) > _THERMAL + 1 else 0.0


def without_relaxation(blocks: Observed, model: Model) -> Ridge:
    """Slide to the end with no relaxation, which blames the readout for no errors that the shots do not show."""
    theta = model.theta.copy()
    start = model.free_start(model.values) @ model.system.equation.populations.T
    total_rate = theta[_TUNNEL_OUT] + theta[_RELAXATION]
    relaxed = start[_UP] * min(theta[_RELAXATION] / max(total_rate - _thermal(theta), 1e-300), 1)
    theta[_TUNNEL_OUT], theta[_RELAXATION] = total_rate, 0.0
    start[_UP], start[_DOWN] = start[_UP] - relaxed, start[_DOWN] + relaxed
    best = fit_model(blocks, model.changed(theta=theta, start_odds=start[1:] / start[0]), hold=len(theta) - 1)

    theta, odds = best.model.theta.copy(), np.append(1, best.model.values["start_odds"])
    with_blip = odds[_UP] / (odds[_UP] + odds[_DOWN])
    theta[_RELAXATION] = max(theta[_TUNNEL_OUT] - _thermal(theta), 0) * (1 - with_blip)
    theta[_TUNNEL_OUT] -= theta[_RELAXATION]
    ends = np.sort([best.coordinates, best.model.changed(theta=theta).coordinates], axis=0)
    names = model.system.parameters
    text = (
        f"the data cannot determine {names[_RELAXATION]}, since a spin that relaxes looks like one that began down; "
        f"{names[_TUNNEL_OUT]}, the starts and the fidelities assume the least; if you know it, fix it in the prior "
        "of a system file"
    )
    return Ridge(best, ends[:, : len(theta)].T, Finding.of("relaxation_unseen", text))
