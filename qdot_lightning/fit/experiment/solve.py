"""From the survey and the guesses, these functions reach the maximum of the likelihood behind the right detector."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qdot_lightning.fit.experiment.design import Blocked
from qdot_lightning.fit.experiment.model import ExperimentModel, objective_for, total_log_likelihoods
from qdot_lightning.fit.experiment.starts import Guesser
from qdot_lightning.fit.experiment.survey import no_levels, survey
from qdot_lightning.fit.levels.resolved import MIN_SEPARATION, separation
from qdot_lightning.fit.model.compare import compare
from qdot_lightning.fit.model.detector_parts import PARTS
from qdot_lightning.fit.model.maximum import SHORTEST_DELAY
from qdot_lightning.fit.model.model import Model
from qdot_lightning.fit.model.needed_parts import hinted_parts, with_parts_started
from qdot_lightning.fit.model.objective import Objective
from qdot_lightning.fit.model.optimise import CLOSE, FINAL, RIVAL, ROUGH, Effort, Maximum, maximise, scored
from qdot_lightning.fit.model.rate_matrices import all_joined, rate_matrix
from qdot_lightning.fit.samples.blocks import DITHER, Signal
from qdot_lightning.fit.task import NoRates

_TRIAL_BLOCKS = 2**17  # Choices are made on a sample of about so many blocks,
_TRIAL_TRACE = 2**11  # for which no trace is cut to fewer than so many.
# The shortest mean dwell is to last so many blocks. Blocks also blur the edges of stages, and hide a drive.
_DWELL_BLOCKS, _FINE_DWELL_BLOCKS = 10, 40
_STAGE_BLOCKS = 32  # The shortest stage lasts at least so many blocks.
_RAREST = 0.1  # The dwells that count as the shortest are those that hold this share of the jumps.
_RIVALS = 4  # So many guesses are followed to their maximum,
_HOPELESS = 0.02  # unless they start further below the best maximum than this log-likelihood for each block.
_SETTLED = 0.15  # A response has settled once it is within so many steps of its end.
_PLAIN_ADVANTAGE = (
    100.0  # Levels that beat a Gaussian process by this much in the survey need no second look.
)
_SCATTERED = 1e-3  # Offsets with more variance than this, in steps squared, are allowed for from the start.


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
    return data.thinned(_TRIAL_BLOCKS, _TRIAL_TRACE)


def solved(data: Blocked, model: ExperimentModel, effort: Effort, only: np.ndarray | None = None) -> Solved:
    """Maximise the likelihood from the model's own coordinates, in all the free ones or `only` in some of them."""
    objective = objective_for(data, model)
    if only is not None:
        objective = replace(objective, free=np.intersect1d(objective.free, only))
    maximum = maximise(objective, model.coordinates, effort)
    return Solved(data, model.at(maximum.coordinates), maximum)


def first_model(guesser: Guesser, guess: np.ndarray, threads: int, delay: float = 0.0) -> ExperimentModel:
    """Make a model in white noise from the survey and from one guess at the unknowns.

    If the response is known to have a `delay` of so many samples, the model has that too.
    """
    system, design, survey = guesser.system, guesser.design, guesser.survey
    rates = _typical_rates(
        survey.jumps, survey.jumps / (survey.samples[..., None] + survey.scales[:, None, None])
    )
    size = min(_block_samples(guesser, rates), 4 * survey.scales.max())
    variance, joins = survey.variances[survey.clearest], all_joined(system.n_levels)
    values = {
        "theta": rates[joins] * size,
        "baseline": 0.0,
        "level_offsets": survey.level_offsets[1:],
        "white_variance": variance / size + DITHER**2,
        "offset_variance": survey.offset_variance,
        "drift_variance": 0.0,
        "response_delay": delay / size,
        "sensor_noise_ratio": 0.1,
    }
    parts = frozenset({"trace_offsets"} if survey.offset_variance > _SCATTERED else ()) | (
        {"response"} if delay else set()
    )
    mean_trace = design.traces.n_samples / len(design.group)
    detector = Model.of(rate_matrix(joins), values, parts, size, mean_trace_samples=mean_trace)
    is_free = system.start == "free"
    model = ExperimentModel(
        system=system,
        design=design,
        unknowns=guesser.unknowns_at(guess),
        own=np.empty(0),
        detector=replace(detector, held=("theta", "start_odds")),
        clearest=survey.clearest,
        occupations=(survey.samples + 1e-9) / (survey.samples + 1e-9).sum(axis=2, keepdims=True),
        group_factors=np.ones((design.n_groups, len(system.parameters))),
        extras=frozenset({"start_weights"} if is_free else ()),
        threads=threads,
    )
    own = {"factors": 1.0, "start_weights": float(is_free), "gain_trend": 0.0, "unknowns": guess}
    noises = (survey.variances / size + DITHER**2) / values["white_variance"]
    return model.with_values(own | {"shifts": survey.baselines, "gains": survey.gains, "noises": noises})


def settled(guesser: Guesser, signal: Signal) -> tuple[Guesser, float]:
    """Survey the `signal` again if a slow response drags each pulse's shift into the next stage, as if it were a jump.

    The second result is the delay of that response in samples, or 0 if there is no need to allow for it yet.
    """
    design, shift = guesser.design, np.ptp(guesser.survey.baselines)
    if shift < _SETTLED:
        return guesser, 0.0
    model = first_model(guesser, guesser.guesses[0], threads=1, delay=1.0)
    data = Blocked.of(design, guesser.survey.signal, model.detector.block_samples).thinned(
        _TRIAL_BLOCKS // 8, 1
    )
    moves = np.append(model.indices("shifts", "gains"), len(model.own) + model.detector.free)
    delay = (
        solved(data, model, Effort(2.0, 8), moves).model.detector.detector["response_delay"]
        * data.block_samples
    )
    if (settling := round(delay * np.log(shift / _SETTLED))) <= design.settling:
        return guesser, 0.0
    design = replace(design, settling=settling + 1)
    return Guesser(guesser.system, design, survey(design, signal, guesser.system)), delay


def require_levels(trial: Solved, advantage: float) -> Solved:
    """Return the `trial`, or raise `NoRates` if noise alone explains it. The survey's `advantage` may settle that."""
    model = with_typical_rates(trial.model, share=0.5)
    detector, cycles = model.detector, n_jumps(trial.data, model) / 2
    if advantage > _PLAIN_ADVANTAGE and separation(detector) > MIN_SEPARATION:
        return trial
    slowest = with_typical_rates(trial.model, share=_RAREST).detector
    if advantage <= _PLAIN_ADVANTAGE and (
        separation(detector) < MIN_SEPARATION or min(slowest.mean_dwells) < 1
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


def best_of_guesses(guesser: Guesser, delay: float, threads: int) -> tuple[Blocked, list[Solved]]:
    """Return all the data, and the maxima of the best guesses on a sample of them, with the highest first."""
    models = [first_model(guesser, guess, threads, delay) for guess in _distinct(guesser.guesses)]
    data = Blocked.of(guesser.design, guesser.survey.signal, models[0].detector.block_samples)
    trial = trial_sample(data)
    heights = np.array([total_log_likelihoods(trial, each)[0] for each in models])
    best, *others = np.argsort(-heights)[:_RIVALS]
    maxima = [solved(trial, models[best], ROUGH.at_most(15))]
    sensor = {name: maxima[0].model.values[name] for name in ("shifts", "gains", "noises")}
    for place in others:
        if heights[place] > heights[best] - _HOPELESS * len(trial):
            model = replace(models[place], detector=maxima[0].model.detector)
            model = model.with_values(model.values | sensor)
            maxima.append(solved(trial, model, ROUGH.at_most(10), model.indices("unknowns", "start_weights")))
    return data, sorted(maxima, key=lambda each: -each.log_likelihood)


def _distinct(guesses: np.ndarray) -> list[np.ndarray]:
    kept: list[np.ndarray] = []
    for guess in guesses:
        if not any(np.allclose(guess, other, rtol=0.1, atol=0) for other in kept):
            kept.append(guess)
    return kept


def expected_jumps(model: ExperimentModel) -> tuple[np.ndarray, np.ndarray]:
    """Return the jumps from level i to level j that the model expects in each set, and their rates in 1/sample.

    Both have the shape (groups, stages, i, j). The time at each level is what the survey found.
    """
    design, equation, k = model.design, model.system.equation, model.system.n_levels
    values, groups = model.decode(model.coordinates[None]), np.arange(design.n_groups)
    generators = model.generators(values, groups)
    flat = generators.reshape(-1, *generators.shape[2:])
    entries = model.entries(values, groups, generators).reshape(len(flat), -1)
    lengths = design.spans.end - design.spans.begin
    samples, turns = (np.bincount(design.span_sets, each, len(flat)) for each in (lengths, None))
    blocks = (samples / np.maximum(turns, 1) / model.detector.block_samples)[:, None, None]
    mean = equation.mean_over(flat * blocks, entries, 1.0)
    shares, rates = equation.occupations_and_rates(flat, mean + 1e-12 * equation.trace)
    rates /= model.detector.block_samples
    shape = (design.n_groups, design.n_stages, k, k)
    return (rates * (shares * samples[:, None])[..., None]).reshape(shape), rates.reshape(shape)


def n_jumps(data: Blocked, model: ExperimentModel) -> float:
    """Return about how many jumps the chosen traces hold."""
    design = data.design
    chosen = np.bincount(design.group[data.traces], minlength=design.n_groups) / np.bincount(design.group)
    whole = len(replace(data, longest=len(data.row)))
    return float(expected_jumps(model)[0].sum(axis=(1, 2, 3)) @ chosen) * len(data) / whole


def _typical_rates(jumps: np.ndarray, rates: np.ndarray, share: float = 1 - _RAREST) -> np.ndarray:
    """Return for each pair of levels the rate below which this `share` of its jumps were made."""
    k = jumps.shape[-1]
    weights = jumps.reshape(-1, k, k) + 1e-12
    return np.quantile(rates.reshape(-1, k, k), share, axis=0, weights=weights, method="inverted_cdf") + 1e-12


def _block_samples(guesser: Guesser, rates: np.ndarray) -> int:
    """Return the length of a block that suits these `rates` between the levels, which are in 1/sample."""
    design, is_fine = guesser.design, guesser.design.n_stages > 1 or guesser.system.hamiltonian
    dwell = 1 / (rates * all_joined(len(rates))).sum(axis=1).max()
    wanted = dwell / (_FINE_DWELL_BLOCKS if is_fine else _DWELL_BLOCKS)
    return guesser.survey.signal.raw.allowed_block(min(wanted, design.stage_samples.min() / _STAGE_BLOCKS))


def with_typical_rates(model: ExperimentModel, share: float = 1 - _RAREST) -> ExperimentModel:
    """Give the detector's stand-in for the dot the rates that the model now has, by which its parts are judged."""
    rates = _typical_rates(*expected_jumps(model), share)[all_joined(model.system.n_levels)]
    return replace(model, detector=model.detector.changed(theta=rates * model.detector.block_samples))


def in_suitable_blocks(
    guesser: Guesser, data: Blocked, model: ExperimentModel
) -> tuple[Blocked, ExperimentModel]:
    """Go to shorter blocks if the model has faster rates than the survey saw."""
    size = _block_samples(guesser, 0.7 * _typical_rates(*expected_jumps(model)))
    if size < data.block_samples:
        data, model = (
            Blocked.of(data.design, data.signal, size),
            replace(model, detector=model.detector.in_blocks_of(size)),
        )
    return data, with_typical_rates(model)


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
        best = full if compare("detector part", full.log_likelihood, best.log_likelihood).accepted else best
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
        return compare("detector part", full.log_likelihood, rest).accepted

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
        if compare("detector part", promise, 0.0).accepted:
            trial = solved(best.data, richer, CLOSE.at_most(15))
            best = trial if compare("extra", trial.log_likelihood, best.log_likelihood).accepted else best
    return best


def on_all_data(data: Blocked, trial: Solved) -> Solved:
    """Go from the maximum on a sample to that on all the data, whose length may bring out a drift."""
    model = trial.model
    if trial.data.longest < data.longest and len(trial.data) / len(trial.data.traces) < len(data) / len(
        data.traces
    ):
        drifting = replace(model, detector=model.detector.allowing_drift(trial.data.longest))
        some = data.thinned(4 * _TRIAL_BLOCKS, data.longest)
        heights = (total_log_likelihoods(some, each)[0] for each in (drifting, model))
        model = drifting if compare("detector part", *heights).accepted else model
    return solved(data, model, FINAL)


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
