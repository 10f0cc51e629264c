"""The names and the order that a user gives to a system's states and parameters must change no answer.

So a method works on the user's system, under the user's names, but in an order of its own. For the Bayes filter that
is the standard order, and for a network the order in which it was trained. Only the finished estimate lists the
parameters in the user's order.
"""

from dataclasses import replace

from qdot_lightning.physics.priors import Prior
from qdot_lightning.physics.structure import in_standard_order
from qdot_lightning.physics.systems import System


def ordered_for_grid(system: System, grid: Prior) -> System:
    """Return the system in its standard order. The `grid` tells apart the parameters whose roles are alike."""
    return replace(in_standard_order(replace(system, prior=grid.values)), prior=system.prior)


def under_names_of(given: System, trained: System) -> System:
    """Return the `trained` system, with its order and prior, under the names of one with the same dynamics."""
    # Equal terms must keep their names, although a symmetric system could also be matched another way round.
    if all(
        getattr(given, key) == getattr(trained, key) for key in ("states", "hamiltonian", "jumps", "start")
    ):
        return replace(trained, name=given.name)
    given, standard = in_standard_order(given), in_standard_order(trained)
    states = dict(zip(standard.states, given.states, strict=True))
    names = dict(zip(standard.parameters, given.parameters, strict=True))
    return replace(
        given,
        states={states[state]: level for state, level in trained.states.items()},
        hamiltonian={names[name]: given.hamiltonian[names[name]] for name in trained.hamiltonian},
        jumps={names[name]: given.jumps[names[name]] for name in trained.jumps},
        prior={names[name]: values for name, values in trained.prior.items()},
    )


def renamed_prior(prior: Prior, system: System) -> Prior:
    """Return the prior under the names of `system`, whose parameters stand in the same order."""
    names = dict(zip(prior.names, system.parameters, strict=True))
    values = {names[name]: each for name, each in prior.values.items()}
    return Prior(values, prior.bins, frozenset(names[name] for name in prior.constants))
