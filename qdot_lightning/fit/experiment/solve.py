"""From a first fit, these functions reach the maximum of the likelihood on all the data, behind the right detector."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qdot_lightning.fit.experiment.design import Blocked
from qdot_lightning.fit.experiment.model import (
    ExperimentModel,
    objective_for,
    total_log_likelihood,
    total_log_likelihoods,
)
from qdot_lightning.fit.experiment.rates import RAREST, n_jumps, with_typical_rates
from qdot_lightning.fit.experiment.survey import no_levels
from qdot_lightning.fit.levels.resolved import PLAIN_ADVANTAGE
from qdot_lightning.fit.model.compare import compare
from qdot_lightning.fit.model.detector_parts import PARTS
from qdot_lightning.fit.model.maximum import may_be_instants
from qdot_lightning.fit.model.model import Model
from qdot_lightning.fit.model.needed_parts import hinted_parts, with_parts_started
from qdot_lightning.fit.model.objective import Objective
from qdot_lightning.fit.model.optimise import CLOSE, FINAL, RIVAL, Effort, Maximum, maximise, scored
from qdot_lightning.fit.task import NoRates

TRIAL_BLOCKS = 2**17  # Choices are made on a sample of about so many blocks,
_TRIAL_TRACE = 2**11  # for which no trace is cut to fewer than so many.
# A last step is taken on trust if it promises less than this log-likelihood for each jump, and this in all.
_SMALL_PER_JUMP, _LARGEST_TRUSTED = 1e-4, 20.0


@dataclass(frozen=True, eq=False)
class Solved:
    """This is a model at the maximum of its likelihood on some data."""

    data: Blocked
    model: ExperimentModel
    maximum: Maximum

    @property
    def objective(self) -> Objective:
        return objective_for(self.data, self.model)

    @property
    def log_likelihood(self) -> float:
        return self.maximum.log_likelihood

    @cached_property
    def trial_data(self) -> Blocked:
        return trial_sample(self.data)


def trial_sample(data: Blocked) -> Blocked:
    return data.thinned(TRIAL_BLOCKS, _TRIAL_TRACE)


def solved(data: Blocked, model: ExperimentModel, effort: Effort, only: np.ndarray | None = None) -> Solved:
    """Maximise the likelihood from the model's own coordinates, in all the free ones or `only` in some of them."""
    objective = objective_for(data, model)
    maximum = maximise(objective if only is None else objective.moving_only(only), model.coordinates, effort)
    return Solved(data, model.at(maximum.coordinates), maximum)


def require_levels(trial: Solved, advantage: float) -> Solved:
    """Return the `trial`, or raise `NoRates` if noise alone explains it. The survey's `advantage` may settle that."""
    model = with_typical_rates(trial.model, share=0.5)
    detector, cycles = model.detector, n_jumps(trial.data, model) / 2
    is_plain = advantage > PLAIN_ADVANTAGE
    if is_plain and not detector.is_too_faint_to_decode:
        return trial
    slowest = with_typical_rates(trial.model, share=RAREST).detector
    if not is_plain and (detector.is_too_faint_to_decode or min(slowest.mean_dwells) < 1):
        raise NoRates([no_levels(model.system.n_levels)])
    # The rival has correlated noise in place of the jumps.
    mean = float(np.mean(model.occupations[:, model.clearest] @ detector.level_offsets))
    flat = with_parts_started(detector, 4 * detector.detector["drift_variance"]).changed(
        level_offsets=0.0,
        baseline=detector.detector["baseline"] + mean,
        correlated_variance=detector.step**2 / 8,
        offset_variance=detector.step**2 / 8,
    )
    rival = replace(model, detector=replace(flat, held=(*flat.held, "level_offsets", "variance_ratios")))
    moves = np.append(rival.indices("shifts", "noises"), rival.free_in_detector)
    as_noise = solved(trial.data, rival, RIVAL.at_most(20), moves).log_likelihood
    slow = cycles if detector.has_slow_noise else 0
    if not compare("levels", trial.log_likelihood, as_noise, cycles_in_slow_noise=slow).accepted:
        raise NoRates([no_levels(model.system.n_levels)])
    return trial


def with_needed_parts(data: Blocked, model: ExperimentModel) -> Solved:
    """Fit the model with just those parts of the detector, and those extras, that the data call for."""
    best = solved(data, model, RIVAL.at_most(15))

    def gains_of(detector: Model, rows: np.ndarray) -> np.ndarray:
        own = np.tile(best.model.own, (len(rows), 1))
        full = replace(best.model, detector=detector)
        return total_log_likelihoods(data, full, np.hstack([own, rows])) - best.log_likelihood

    detector = best.model.detector
    # A part may show over all the data, or within each trace.
    lengths = {len(data), int(data.mean_trace_blocks)}
    hinted = frozenset(part for length in lengths for part in hinted_parts(detector, length, gains_of))
    if hinted - detector.parts:
        fitted = {name: detector.values[name] for part in detector.parts for name in PARTS[part].parameters}
        started = with_parts_started(detector, 0.0, hinted | detector.parts).changed(**fitted)
        full = solved(data, replace(best.model, detector=started), RIVAL.at_most(20))
        best = _better("part of an experiment", full, best)
    return _with_extras(_with_either_sampling(_without_needless_parts(best)))


def _better(decision: str, candidate: Solved, present: Solved) -> Solved:
    """Return the candidate if it pays the price of this `decision`, and otherwise the present fit of the same data."""
    verdict = compare(decision, candidate.log_likelihood, present.log_likelihood, blocks=len(present.data))
    return candidate if verdict.accepted else present


def _without_needless_parts(full: Solved) -> Solved:
    detector = full.model.detector

    def with_only(parts: frozenset[str]) -> ExperimentModel:
        return replace(full.model, detector=detector.with_parts(parts))

    def is_needed(part: str) -> bool:
        rest = total_log_likelihood(full.data, with_only(detector.parts - {part}))
        return compare("part of an experiment", full.log_likelihood, rest, blocks=len(full.data)).accepted

    needed = frozenset(filter(is_needed, detector.parts))
    return full if needed == detector.parts else solved(full.data, with_only(needed), CLOSE.at_most(10))


def _with_either_sampling(best: Solved) -> Solved:
    """Take single samples for instants in place of means, if that fits better."""
    if may_be_instants(best.model.detector):
        other = replace(best.model, detector=replace(best.model.detector, instant=True))
        if compare("other sampling", total_log_likelihood(best.data, other), best.log_likelihood).accepted:
            return solved(best.data, other, CLOSE.at_most(10))
    return best


def _with_extras(best: Solved) -> Solved:
    """Let the step change along the sweep, and a steady start give way to a reset, if the scores promise enough."""
    model = best.model
    possible = {"gain_trend": model.design.n_groups > 2, "start_weights": model.system.start == "steady"}
    for extra in (name for name, may in possible.items() if may):
        richer = replace(best.model, extras=best.model.extras | {extra})
        promise = scored(objective_for(best.data, richer), richer.coordinates).next_step[1]
        if compare(extra, 2 * promise, 0.0, blocks=len(best.data)).accepted:
            best = _better(extra, solved(best.data, richer, CLOSE.at_most(15)), best)
    return best


def on_all_data(data: Blocked, trial: Solved) -> Solved:
    """Go from the maximum on a sample to that on all the data, whose length may bring out a drift."""
    model = trial.model
    if trial.data.longest < data.longest and trial.data.mean_trace_blocks < data.mean_trace_blocks:
        drifting = replace(model, detector=model.detector.allowing_drift(trial.data.longest))
        some = data.thinned(4 * TRIAL_BLOCKS, data.longest)
        both = (total_log_likelihood(some, each) for each in (drifting, model))
        model = drifting if compare("part of an experiment", *both, blocks=len(some)).accepted else model
    # Once a step changes no rate by more than a few percent, it lands well within the errors and needs no second pass.
    small = float(np.clip(_SMALL_PER_JUMP * n_jumps(data, model), FINAL.tolerance, _LARGEST_TRUSTED))
    near = solved(data, model, Effort(small))
    if not FINAL.tolerance < near.maximum.next_step[1] <= small:
        return near
    maximum = near.maximum.after_next_step()
    return Solved(data, model.at(maximum.coordinates), maximum)


def within_prior(best: Solved) -> tuple[Solved, bool]:
    """Confine the unknowns to the ranges of the system's prior, unless the data rule that out. Say if they do."""
    model, scales = best.model, list(best.model.unknowns.scales)
    for name, ends in model.system.ranges.items():
        place = model.unknowns.names.index(name)
        low, high = np.sort(ends / model.unknowns.units[place])
        scales[place] = scales[place]._replace(low=max(low, min(scales[place].low, high)), high=high)
    if scales == list(model.unknowns.scales):
        return best, False
    confined = replace(model, unknowns=replace(model.unknowns, scales=tuple(scales)))
    inside = solved(best.data, confined.with_values(model.values), FINAL)
    is_outside = compare("beyond the prior", best.log_likelihood, inside.log_likelihood).accepted
    return (best if is_outside else inside), is_outside
