"""A `System` holds a dot's states, levels and terms as its user describes them.

docs/how-to/describe-a-system.md has the format.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np

from qdot_lightning import checks
from qdot_lightning.errors import QdotError
from qdot_lightning.physics.laws import Laws
from qdot_lightning.physics.levels import reachable
from qdot_lightning.physics.master_equation import MasterEquation, Term
from qdot_lightning.physics.stages import checked_stages, fixed_durations_us
from qdot_lightning.physics.system_keys import (
    read_name,
    read_quantities,
    read_section,
    read_start,
    read_terms,
    read_values,
)
from qdot_lightning.physics.unit_algebra import checked_unit
from qdot_lightning.units import format_quantity, format_si

# Larger systems are refused, because the cost of the likelihood grows as the fourth power of the number of states.
MAX_LEVELS, MAX_STATES = 8, 12
# These keys describe a whole experiment. They came with version 2 of the format.
EXPERIMENT_KEYS = ("conditions", "unknowns", "laws", "derived", "stages")


@dataclass(frozen=True, kw_only=True)
class System:
    """A `System` describes a dot by the master equation `dρ/dt = −i[H, ρ] + Σ γ·D[|to⟩⟨from|]ρ`.

    With no H it is a rate matrix. The arguments are the keys of a system file.

    Args:
        name: Results call the system by this name.
        states: This maps each state to its level, counted from 0. States that share a level look alike to the sensor.
        hamiltonian: This maps each parameter θ to `{"couples": [a, b]}` for `(θ/2)(|a⟩⟨b| + |b⟩⟨a|)`, or to
            `{"shifts": a}` for `θ|a⟩⟨a|`. If a and b lie on different levels, the sensor acts back on the dot.
        jumps: This maps each rate to `{"from": a, "to": b}`, which is dephasing if a = b. A list of terms shares one
            parameter, here and in `hamiltonian`, and a term's optional `factor` multiplies it. With `during`, a term
            acts only in the stage or the stages that it names. With `detected`, that share of a jump's events gives a
            click, and the record is the clicks. A name in place of the share leaves it to the fit.
        start: A trace starts "steady", "free" (which is fitted), or with the given probability of each state.
        prior: This maps each parameter to its candidates or to the ends of its range, and one value fixes it. Values
            are in MHz, meaning 1/µs with no 2π, or have a unit, as in "3 kHz". An unknown that is no rate is in
            its declared unit.
        conditions: This maps each quantity that the experimenter sets or knows to its unit.
        unknowns: This maps each quantity that the laws leave to the fit to its unit.
        laws: This maps a parameter to a formula of conditions and unknowns. The others are shared by all traces.
        derived: This maps a name to a formula whose value a fit is to report too.
        stages: This maps each stage of a pulse sequence, in order, to a time such as "100 us" or to a condition.

    Examples:
        >>> import qdot_lightning as qdot
        >>> both_ways = [{"from": "empty", "to": "full"}, {"from": "full", "to": "empty"}]
        >>> qdot.System(states={"empty": 0, "full": 1}, jumps={"gamma": both_ways}).parameters
        ('gamma',)
    """

    name: str = "custom"
    states: Mapping[str, int]
    hamiltonian: Mapping[str, Any] = field(default_factory=dict)
    jumps: Mapping[str, Any]
    start: str | Mapping[str, float] = "steady"
    prior: Mapping[str, Any] = field(default_factory=dict)
    conditions: Mapping[str, str] = field(default_factory=dict)
    unknowns: Mapping[str, str] = field(default_factory=dict)
    laws: Mapping[str, Any] = field(default_factory=dict)
    derived: Mapping[str, Any] = field(default_factory=dict)
    stages: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        """Check each field and replace it by a copy in one plain form, on which the later checks rely."""
        plain = vars(self)
        plain["name"] = read_name("name", self.name)
        plain["states"] = _states(self.states)
        for section in ("conditions", "unknowns"):
            units = read_quantities(section, plain[section], "{gate: V}")
            plain[section] = {name: checked_unit(f"{section}.{name}", unit) for name, unit in units.items()}
        stages = read_quantities("stages", self.stages, "{read: 300 us}")
        plain["stages"] = checked_stages(stages, self.conditions)
        for section in ("hamiltonian", "jumps"):
            plain[section] = read_terms(section, plain[section], self.states, self.stages)
        if max(self.states.values()) == 0 and not self.has_clicks:
            raise QdotError(
                "states must fill two or more levels, from 0 up with no gap, unless a jump is detected; they have [0]"
            )
        if shared := self.hamiltonian.keys() & self.jumps.keys():
            raise QdotError(f"{shared.pop()} stands under both hamiltonian and jumps; rename one")
        for section in ("laws", "derived"):
            plain[section] = read_quantities(section, plain[section], "{gamma_in: gamma * exp(gate / scale)}")
        for name, formula in self.formulas.formulas.items():
            plain["laws" if name in self.laws else "derived"][name] = formula.text
        plain["start"] = read_start(self.start, self.states)
        if fault := self._disconnection(self.parameters):
            raise QdotError(fault)
        plain["prior"] = self.checked_values("prior", self.prior)

    def __hash__(self) -> int:
        return hash((self.name, self.parameters))

    def __getstate__(self) -> dict[str, Any]:
        """Leave out what is cached, so that a pickle holds no private class."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Fill in the keys that a pickle of release 2 lacks, and drop what it had cached."""
        vars(self).update({each.name: state.get(each.name, {}) for each in fields(self)})

    @property
    def is_experiment(self) -> bool:
        """Return whether the system has any of the `EXPERIMENT_KEYS`, so that all its traces are fitted together."""
        return any(getattr(self, key) for key in EXPERIMENT_KEYS)

    @cached_property
    def has_clicks(self) -> bool:
        """Return whether some jump is detected. The record is then the clicks, and no sensor sees the levels."""
        return any("detected" in term for terms in self.jumps.values() for term in terms)

    @cached_property
    def acts_back(self) -> bool:
        """Return whether a sensor watches levels that the Hamiltonian couples."""
        pairs = (term.get("couples", ()) for terms in self.hamiltonian.values() for term in terms)
        return not self.has_clicks and any(len({self.states[state] for state in pair}) > 1 for pair in pairs)

    @property
    def shows_levels(self) -> bool:
        """Return whether the dot is always at one level, which a sensor shows without disturbing it."""
        return not (self.has_clicks or self.acts_back)

    @property
    def efficiencies(self) -> list[tuple[str, str]]:
        """Return each rate whose detected share is left to the fit, with the name of that share."""
        shares = ((name, term.get("detected")) for name, terms in self.jumps.items() for term in terms)
        return list(dict.fromkeys((name, share) for name, share in shares if isinstance(share, str)))

    def require_levels(self, purpose: str) -> None:
        """Refuse clicks and back-action, for a `purpose` that needs the dot to be at one level at a time."""
        if not self.shows_levels:
            cause = "gives clicks" if self.has_clicks else "has a coupling between levels"
            raise QdotError(
                f"{purpose} needs a dot that jumps between levels, and the system {self.name} {cause}"
            )

    @property
    def needed_conditions(self) -> list[str]:
        """Return the conditions on which a law or the duration of a stage depends."""
        needed = (*self.formulas.conditions, *self.stages.values())
        return [name for name in self.conditions if name in needed]

    @property
    def durations_us(self) -> np.ndarray:
        """Return the durations of the stages, which must be fixed. With no stages, there is one that never ends."""
        return fixed_durations_us(self.stages, self.conditions)

    def require_no_laws(self) -> None:
        """Refuse laws and fitted efficiencies, which only the fit and `simulate` can take."""
        if self.laws:
            raise QdotError(
                f"the system {self.name} has laws, which training, data sets and the Bayes filter cannot take; "
                "fit it with qdot estimate, or simulate it in Python with its conditions"
            )
        for _, share in self.efficiencies:
            raise QdotError(
                f"the system {self.name} leaves {share} to the fit, which training, data sets and the Bayes filter "
                "cannot take; give a number, or split the jump into a detected one and an unseen one"
            )

    @cached_property
    def formulas(self) -> Laws:
        shares = [share for _, share in self.efficiencies]
        return Laws(self.parameters, self.conditions, self.unknowns, self.laws, self.derived, shares)

    @property
    def parameters(self) -> tuple[str, ...]:
        """Return the names of the parameters, in the order in which results list them."""
        return (*self.hamiltonian, *self.jumps)

    @property
    def n_levels(self) -> int:
        return 1 if self.has_clicks else max(self.states.values()) + 1

    @property
    def fixed(self) -> dict[str, float]:
        """Return the parameters to which the prior gives a single value, with that value in MHz."""
        return {name: values[0] for name, values in self.prior.items() if len(values) == 1}

    @property
    def ranges(self) -> dict[str, np.ndarray]:
        """Return the least and the greatest value of each name in the prior, in 1/s or else in its declared unit."""
        return {
            name: np.array([values[0], values[-1]]) * (1e6 if self.formulas.is_rate(name) else 1)
            for name, values in self.prior.items()
        }

    def is_shift(self, parameter: str) -> bool:
        """Return whether the parameter only shifts energies, so that it may be negative."""
        return parameter in self.hamiltonian and all("shifts" in term for term in self.hamiltonian[parameter])

    def format(self, parameter: str, per_s: float) -> str:
        """Format a value for people. A term of the Hamiltonian is in rad/s, since Hz would invite a factor 2π."""
        if parameter in self.formulas.units and not self.formulas.is_rate(parameter):
            return format_quantity(per_s, self.formulas.units[parameter])
        return format_si(per_s, "rad/s" if parameter in self.hamiltonian else "Hz")

    @cached_property
    def equation(self) -> MasterEquation:
        """Return the system's master equation. A free start gives all states the same probability there."""
        levels = [0 if self.has_clicks else level for level in self.states.values()]
        return MasterEquation(levels, [list(self._terms(p)) for p in self.parameters], self._populations())

    @cached_property
    def counting(self) -> MasterEquation:
        """Return the master equation of two copies of the dot, in which each click leads from one to the other.

        Its level is the parity of the number of clicks, so whatever samples or scores jumps between levels does so for
        clicks. Its θ ends in a further entry for each of the `efficiencies`, which is the rate times that share.
        """
        size, start = len(self.states), self._populations()

        def copies(term: Term, silent: float, clicking: float) -> list[Term]:
            ways = ((0, 0, silent), (size, size, silent), (0, size, clicking), (size, 0, clicking))
            return [
                term._replace(source=term.source + a, target=term.target + b, factor=term.factor * share)
                for a, b, share in ways
                if share
            ]

        tied: dict[Any, list[Term]] = {key: [] for key in (*self.parameters, *self.efficiencies)}
        for parameter, given in {**self.hamiltonian, **self.jumps}.items():
            shares = (term.get("detected", 0) for term in given)
            for term, share in zip(self._terms(parameter), shares, strict=True):
                if isinstance(share, str):
                    # The whole rate is silent, and the further entry of θ moves the detected part to the clicks.
                    tied[parameter] += copies(term, 1, 0)
                    tied[parameter, share] += copies(term, -1, 1)
                else:
                    tied[parameter] += copies(term, 1 - share, share)
        start = None if start is None else np.pad(start, (0, size))
        return MasterEquation([0] * size + [1] * size, list(tied.values()), start)

    def _populations(self) -> np.ndarray | None:
        """Return each state's probability at the start, or None for the steady state."""
        if self.start == "steady":
            return None
        given = self.start if isinstance(self.start, Mapping) else dict.fromkeys(self.states, 1.0)
        weights = np.array([given.get(state, 0.0) for state in self.states])
        return weights / weights.sum()

    def checked_values(self, key: str, given: Any) -> dict[str, list[float]]:
        """Return the distinct values in MHz, ascending, of each parameter in `given`. Errors refer to it as `key`."""
        given = read_section(key, given, "{gamma_in: [1, 6]}")
        if with_law := given.keys() & self.laws.keys():
            raise QdotError(
                f"{key}.{with_law.pop()} has a law; give values for the unknowns of that law instead"
            )
        checks.known_keys(key, given, self.formulas.fitted)
        checked, efficiencies = {}, [share for _, share in self.efficiencies]
        for name, entry in given.items():
            where, unit = f"{key}.{name}", None if self.formulas.is_rate(name) else self.formulas.units[name]
            checked[name] = values = read_values(where, entry, unit)
            may_be_negative = self.is_shift(name) or name in self.unknowns
            if values[0] < 0 and not may_be_negative:
                raise QdotError(f"{where} must be above 0, got {values[0]:g}")
            if name in efficiencies and (values[0] <= 0 or values[-1] > 1):
                raise QdotError(f"{where} is a share, and must be above 0 and at most 1; got {entry!r:.80}")
        # A term may be switched off, unless the system falls apart without it.
        active = list(self.parameters)
        for name in (name for name, values in checked.items() if 0 in values and name in active):
            active.remove(name)
            if fault := self._disconnection(active):
                raise QdotError(f"{key}.{name} must be above 0, got 0; without it, {fault}")
        return checked

    def _terms(self, parameter: str) -> Iterator[Term]:
        """Yield a parameter's terms, with each state given by its number."""
        number = list(self.states).index

        def during(term: Mapping[str, Any]) -> tuple[bool, ...]:
            return tuple(stage in term.get("during", self.stages) for stage in self.stages) or (True,)

        for term in self.hamiltonian.get(parameter, ()):
            a, b = term.get("couples") or [term["shifts"]] * 2
            yield Term(number(a), number(b), term["factor"], is_jump=False, during=during(term))
        for term in self.jumps.get(parameter, ()):
            a, b = term["from"], term["to"]
            yield Term(number(a), number(b), term["factor"], is_jump=True, during=during(term))

    def _disconnection(self, parameters: Collection[str]) -> str | None:
        """Return the fault, if these parameters' terms leave a state unreachable or the sensor nothing to see."""
        names, levels = list(self.states), np.array(list(self.states.values()))
        leads = np.eye(len(names), dtype=bool)  # `leads[a, b]` says that the dot can get from a to b.
        for term in (term for name in parameters for term in self._terms(name) if term.factor):
            leads[term.source, term.target] = True
            leads[term.target, term.source] |= not term.is_jump
        if self.has_clicks:
            if not any("detected" in term for name in parameters for term in self.jumps.get(name, ())):
                return "no jump is detected, so there would be no click"
        elif not (leads & (levels[:, None] != levels)).any():
            return "jumps has no jump between two levels, so the sensor would see nothing; add one"
        if self.start == "free":  # Any state may be the first, but none may stand apart.
            leads |= leads.T
        leads = reachable(leads)
        if isinstance(self.start, Mapping):
            reached = leads[[self.start.get(name, 0) > 0 for name in names]].any(axis=0)
            if not reached.all():
                return f"the state {names[reached.argmin()]} is unreachable from start; add a jump to it"
        elif not leads.all():
            target = int(leads.sum(axis=0).argmin())
            source = names[leads[:, target].argmin()]
            remedy = "" if self.start == "free" else ", or give a start if the dot is not in a steady state"
            return f"the state {names[target]} is unreachable from {source}; add a jump to it{remedy}"
        return None


def _states(given: Any) -> dict[str, int]:
    """Return the level of each state, if the system is within the limits of size."""
    states = read_section("states", given, "{empty: 0, down: 1, up: 1}")
    if len(states) > MAX_STATES:
        raise QdotError(
            f"states lists {len(states)} states and the limit is {MAX_STATES}; merge or drop some"
        )
    states = {
        read_name("states: a name", name): checks.whole(f"states.{name}", level, at_least=0)
        for name, level in states.items()
    }
    levels = sorted(set(states.values()))
    if len(levels) > MAX_LEVELS:
        raise QdotError(f"states has {len(levels)} levels and the limit is {MAX_LEVELS}; merge or drop some")
    if not levels or levels != list(range(len(levels))):
        raise QdotError(f"states must fill two or more levels, from 0 up with no gap; they have {levels}")
    return states
