"""From a first fit, these functions reach the maximum of the likelihood on all the data, behind the right detector."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qdot_lightning.fit.experiment.design import Blocked
from qdot_lightning.fit.experiment.model import ExperimentModel, objective_for, total_log_likelihoods
from qdot_lightning.fit.experiment.rates import RAREST, n_jumps, with_typical_rates
from qdot_lightning.fit.experiment.survey import no_levels
from qdot_lightning.fit.levels.resolved import PLAIN_ADVANTAGE
from qdot_lightning.fit.model.compare import compare
from qdot_lightning.fit.model.detector_parts import PARTS
from qdot_lightning.fit.model.maximum import SHORTEST_DELAY
from qdot_lightning.fit.model.model import MIN_SEPARATION, Model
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
    if only is not None:
        objective = replace(objective, free=np.intersect1d(objective.free, only))
    maximum = maximise(objective, model.coordinates, effort)
    return Solved(data, model.at(maximum.coordinates), maximum)


def require_levels(trial: Solved, advantage: float) -> Solved:
    """Return the `trial`, or raise `NoRates` if noise alone explains it. The survey's `advantage` may settle that."""
    model = with_typical_rates(trial.model, share=0.5)
    detector, cycles = model.detector, n_jumps(trial.data, model) / 2
    if advantage > PLAIN_ADVANTAGE and detector.separation > MIN_SEPARATION:
        return trial
    slowest = with_typical_rates(trial.model, share=RAREST).detector
    if advantage <= PLAIN_ADVANTAGE and (
        detector.separation < MIN_SEPARATION or min(slowest.mean_dwells) < 1
    ):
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
    moves = np.append(rival.indices("shifts", "noises"), len(rival.own) + rival.detector.free)
    height = solved(trial.data, rival, RIVAL.at_most(20), moves).log_likelihood
    slow = cycles if detector.parts & {"correlated_noise", "drift"} else 0
    if not compare("levels", trial.log_likelihood, height, cycles_in_slow_noise=slow).accepted:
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
    trace_blocks = len(data) // len(data.traces)
    hinted = hinted_parts(detector, len(data), gains_of) | hinted_parts(detector, trace_blocks, gains_of)
    if hinted - detector.parts:
        started = with_parts_started(detector, 0.0, hinted | detector.parts)
        started = started.changed(
            **{name: detector.values[name] for part in detector.parts for name in PARTS[part].parameters}
        )
        full = solved(data, replace(best.model, detector=started), RIVAL.at_most(20))
        best = (
            full
            if compare(
                "part of an experiment", full.log_likelihood, best.log_likelihood, blocks=len(data)
            ).accepted
            else best
        )
    best = _without_needless_parts(best)
    detector = best.model.detector
    if detector.block_samples == 1 and detector.detector["response_delay"] < SHORTEST_DELAY:
        best = _if_better(
            "other sampling", best, replace(best.model, detector=replace(detector, instant=True))
        )
    return _with_extras(best)


def _without_needless_parts(full: Solved) -> Solved:
    detector = full.model.detector

    def with_only(parts: frozenset[str]) -> ExperimentModel:
        return replace(full.model, detector=detector.with_parts(parts))

    def is_needed(part: str) -> bool:
        rest = total_log_likelihoods(full.data, with_only(detector.parts - {part}))[0]
        return compare("part of an experiment", full.log_likelihood, rest, blocks=len(full.data)).accepted

    needed = frozenset(filter(is_needed, detector.parts))
    return full if needed == detector.parts else solved(full.data, with_only(needed), CLOSE.at_most(10))


def _if_better(decision: str, present: Solved, other: ExperimentModel) -> Solved:
    height = total_log_likelihoods(present.data, other)[0]
    accepted = compare(decision, height, present.log_likelihood).accepted
    return solved(present.data, other, CLOSE.at_most(10)) if accepted else present


def _with_extras(best: Solved) -> Solved:
    """Let the step change along the sweep, and a steady start give way to a reset, if the scores promise enough."""
    model = best.model
    possible = {"gain_trend": model.design.n_groups > 2, "start_weights": model.system.start == "steady"}
    for extra in (name for name, may in possible.items() if may):
        richer = replace(best.model, extras=best.model.extras | {extra})
        promise = scored(objective_for(best.data, richer), richer.coordinates).next_step[1]
        if compare(extra, 2 * promise, 0.0, blocks=len(best.data)).accepted:
            trial = solved(best.data, richer, CLOSE.at_most(15))
            best = (
                trial
                if compare(extra, trial.log_likelihood, best.log_likelihood, blocks=len(best.data)).accepted
                else best
            )
    return best


def on_all_data(data: Blocked, trial: Solved) -> Solved:
    """Go from the maximum on a sample to that on all the data, whose length may bring out a drift."""
    model = trial.model
    if trial.data.longest < data.longest and len(trial.data) / len(trial.data.traces) < len(data) / len(
        data.traces
    ):
        drifting = replace(model, detector=model.detector.allowing_drift(trial.data.longest))
        some = data.thinned(4 * TRIAL_BLOCKS, data.longest)
        heights = (total_log_likelihoods(some, each)[0] for each in (drifting, model))
        model = drifting if compare("part of an experiment", *heights, blocks=len(some)).accepted else model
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
    confined = replace(model, unknowns=replace(model.unknowns, scales=tuple(scales))).with_values(
        model.values
    )
    inside = solved(best.data, confined, FINAL)
    is_outside = compare("beyond the prior", best.log_likelihood, inside.log_likelihood).accepted
    return (best if is_outside else inside), is_outside
