"""This hypothesis strategy describes a given system again, under other names and in another order."""

from typing import NamedTuple

from hypothesis import strategies as st

from qdot_lightning import System


class Renamed(NamedTuple):
    """`states` and `parameters` map each name in the original to its name in `system`."""

    system: System
    states: dict[str, str]
    parameters: dict[str, str]


@st.composite
def renamed(draw, system):
    """Rename and reorder the states, parameters and terms of a `System`, and the two ends of each coupling.

    A new name is either fresh or taken from another state or parameter, which would mislead code that goes by names.
    """

    def shuffled(items):
        return draw(st.permutations(list(items)))

    def new_names(old, prefix):
        pool = dict.fromkeys([*(f"{prefix}{i}" for i in range(len(old))), *old])
        return dict(zip(old, shuffled(pool), strict=False))

    states, parameters = new_names(system.states, "state_"), new_names(system.parameters, "parameter_")

    def term(old):
        new = old | {key: states[old[key]] for key in ("from", "to", "shifts") if key in old}
        if "couples" in old:
            new["couples"] = [states[state] for state in shuffled(old["couples"])]
        return new

    def section(old):
        return {parameters[name]: [term(each) for each in shuffled(old[name])] for name in shuffled(old)}

    def rekeyed(old, names):
        return {names[name]: old[name] for name in shuffled(old)}

    copy = System(
        name="renamed",
        states=rekeyed(system.states, states),
        hamiltonian=section(system.hamiltonian),
        jumps=section(system.jumps),
        start=system.start if isinstance(system.start, str) else rekeyed(system.start, states),
        prior=rekeyed(system.prior, parameters),
    )
    return Renamed(copy, states, parameters)
