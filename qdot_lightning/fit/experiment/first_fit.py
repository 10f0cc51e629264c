"""From the survey and the guesses, these functions reach a first maximum of the likelihood, in blocks that suit it."""

from dataclasses import replace

import numpy as np

from qdot_lightning.fit.experiment.design import Blocked
from qdot_lightning.fit.experiment.model import ExperimentModel, total_log_likelihood
from qdot_lightning.fit.experiment.rates import expected_jumps, typical_rates, with_typical_rates
from qdot_lightning.fit.experiment.solve import TRIAL_BLOCKS, Solved, solved, trial_sample
from qdot_lightning.fit.experiment.starts import Guesser
from qdot_lightning.fit.experiment.survey import survey
from qdot_lightning.fit.model.model import Model
from qdot_lightning.fit.model.optimise import ROUGH, Effort
from qdot_lightning.fit.model.rate_matrices import all_joined, rate_matrix
from qdot_lightning.fit.samples.blocks import DITHER, Signal

# The shortest mean dwell is to last so many blocks. Blocks also blur the edges of stages, and hide a drive.
_DWELL_BLOCKS, _FINE_DWELL_BLOCKS = 10, 40
_STAGE_BLOCKS = 32  # The shortest stage lasts at least so many blocks.
_RIVALS = 4  # So many guesses are followed to their maximum,
_HOPELESS = 0.02  # unless they start further below the best maximum than this log-likelihood for each block.
_SETTLED = 0.15  # A response has settled once it is within so many steps of its end.
_SCATTERED = 1e-3  # Offsets with more variance than this, in steps squared, are allowed for from the start.


def first_model(guesser: Guesser, guess: np.ndarray, threads: int, delay: float = 0.0) -> ExperimentModel:
    """Make a model in white noise from the survey and from one guess at the unknowns.

    If the response is known to have a `delay` of so many samples, the model has that too.
    """
    system, design, survey = guesser.system, guesser.design, guesser.survey
    samples = survey.samples[..., None] + survey.scales[:, None, None]
    rates = typical_rates(survey.jumps, survey.jumps / samples)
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
    is_needed = {"trace_offsets": survey.offset_variance > _SCATTERED, "response": delay != 0}
    parts = frozenset(part for part in is_needed if is_needed[part])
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
        unseen=survey.unseen,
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
    data = Blocked.of(design, guesser.survey.signal, model.detector.block_samples)
    moves = np.append(model.indices("shifts", "gains"), model.free_in_detector)
    fitted = solved(data.thinned(TRIAL_BLOCKS // 8, 1), model, Effort(2.0, 8), moves).model.detector
    delay = fitted.detector["response_delay"] * data.block_samples
    if (settling := round(delay * np.log(shift / _SETTLED))) <= design.settling:
        return guesser, 0.0
    design = replace(design, settling=settling + 1)
    return Guesser(guesser.system, design, survey(design, signal, guesser.system)), delay


def best_of_guesses(guesser: Guesser, delay: float, threads: int) -> tuple[Blocked, list[Solved]]:
    """Return all the data, and the maxima of the best guesses on a sample of them, with the highest first."""
    models = [first_model(guesser, guess, threads, delay) for guess in _distinct(guesser.guesses)]
    data = Blocked.of(guesser.design, guesser.survey.signal, models[0].detector.block_samples)
    trial = trial_sample(data)
    at_start = np.array([total_log_likelihood(trial, each) for each in models])
    best, *others = np.argsort(-at_start)[:_RIVALS]
    maxima = [solved(trial, models[best], ROUGH.at_most(15))]
    if guesser.survey.unseen:  # Either the dot is quiet in those stages, or the sensor is blind.
        blind = [_blind_where_unseen(each) for each in models]
        start = max(blind, key=lambda each: total_log_likelihood(trial, each))
        maxima = _best_first([*maxima, solved(trial, start, ROUGH.at_most(15))])
    sensor = {name: maxima[0].model.values[name] for name in ("shifts", "gains", "noises")}
    for place in others:
        if at_start[place] > at_start[best] - _HOPELESS * len(trial):
            model = replace(models[place], detector=maxima[0].model.detector)
            model = model.with_values(model.values | sensor)
            maxima.append(solved(trial, model, ROUGH.at_most(10), model.indices("unknowns", "start_weights")))
    return data, _best_first(maxima)


def _best_first(maxima: list[Solved]) -> list[Solved]:
    return sorted(maxima, key=lambda each: -each.log_likelihood)


def _blind_where_unseen(model: ExperimentModel) -> ExperimentModel:
    """Return the model with no step, but the same mean signal, in the stages in which the survey saw no jumps."""
    values, stages = {name: each.copy() for name, each in model.values.items()}, list(model.unseen)
    mean_signals = model.occupations.mean(axis=0) @ model.detector.level_offsets
    values["shifts"][stages] += (values["gains"] * mean_signals)[stages]
    values["gains"][stages] = 0.0
    return model.with_values(values)


def _distinct(guesses: np.ndarray) -> list[np.ndarray]:
    kept: list[np.ndarray] = []
    for guess in guesses:
        if not any(np.allclose(guess, other, rtol=0.1, atol=0) for other in kept):
            kept.append(guess)
    return kept


def _block_samples(guesser: Guesser, rates: np.ndarray) -> int:
    """Return the length of a block that suits these `rates` between the levels, which are in 1/sample."""
    design, is_fine = guesser.design, guesser.design.n_stages > 1 or guesser.system.hamiltonian
    dwell = 1 / (rates * all_joined(len(rates))).sum(axis=1).max()
    wanted = dwell / (_FINE_DWELL_BLOCKS if is_fine else _DWELL_BLOCKS)
    return guesser.survey.signal.raw.allowed_block(min(wanted, design.stage_samples.min() / _STAGE_BLOCKS))


def in_suitable_blocks(
    guesser: Guesser, data: Blocked, model: ExperimentModel
) -> tuple[Blocked, ExperimentModel]:
    """Go to shorter blocks if the model has faster rates than the survey saw."""
    size = _block_samples(guesser, 0.7 * typical_rates(*expected_jumps(model)))
    if size < data.block_samples:
        data = Blocked.of(data.design, data.signal, size)
        model = replace(model, detector=model.detector.in_blocks_of(size))
    return data, with_typical_rates(model)
