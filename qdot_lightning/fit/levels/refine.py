"""A guess becomes a trial fit of a rate matrix, in blocks that suit its dwells and with the detector that it needs."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from qdot_lightning.findings import NUMBERS
from qdot_lightning.fit.levels.guess import Guess
from qdot_lightning.fit.levels.resolved import are_distinct, are_resolved, suits_poisson, without_levels
from qdot_lightning.fit.model.maximum import fit_further
from qdot_lightning.fit.model.model import MIN_SEPARATION, Model
from qdot_lightning.fit.model.needed_parts import NOISE_FITS, leftover_correlation, with_parts_started
from qdot_lightning.fit.model.optimise import ROUGH
from qdot_lightning.fit.model.rate_matrices import all_joined, rate_matrix
from qdot_lightning.fit.model.trial import FEW_STEPS, TrialFit, trial_fit
from qdot_lightning.fit.samples.blocks import Signal
from qdot_lightning.fit.samples.kinds import POISSON
from qdot_lightning.progress import announce

# The shortest mean dwell gets so many blocks. Coarser blocks lose short dwells, and finer ones cost time and expose the
# shape of the response.
_BLOCKS_PER_DWELL = 12
# While two block lengths have a ratio within these limits, fitting again would change little.
_SAME_BLOCKS = (0.6, 2.5)
# A trace keeps at least so many blocks, so that the scores of its segments give the information.
_MIN_BLOCKS = 256
_SHORT = 2**12  # The detector of more than two levels is chosen on so many blocks.
_SHARP = 1 / 3  # Samples are taken for instants if a smaller share of the jumps is blurred.
_DIMMEST = 0.02  # A fit of counts starts with no level dimmer than this share of the step.
_BRIEFEST = 0.7  # A fit whose mean dwell has fewer samples than this is describing white noise.
_HOPELESS = MIN_SEPARATION / 2  # A rough fit with a smaller separation than this is given up.


def fit_levels(signal: Signal, guesses: Iterable[Guess], joins: np.ndarray | None) -> TrialFit | None:
    """Fit a rate matrix from each guess in turn, and return the first fit whose levels are resolved.

    Without `joins` the levels were not asked for, so any beyond two must also prove distinct.
    """
    with_few_jumps, direction = None, -1 if signal.falls else 1
    for guess in guesses:
        n_levels = len(guess.model.signals)
        announce(f"fitting {NUMBERS[n_levels]} levels")
        trial = _refined(signal, guess, all_joined(n_levels) if joins is None else joins)
        if trial is None or not (n_jumps := len(trial.decoding.jumps)) or not are_resolved(trial, guess):
            continue
        if trial.model.kind == POISSON and not suits_poisson(trial):
            return None
        if n_levels == 2 and direction * trial.model.level_offsets[1] < 0:
            trial = trial.refitted(trial.model.with_levels_reversed())
        if np.diff(direction * trial.model.level_offsets).min() < 0:
            continue
        if joins is None and n_levels > 2 and not are_distinct(trial):
            continue
        if n_jumps > 2:
            return trial
        # One or two jumps may be only the baseline's, with the tunnelling on another time scale.
        with_few_jumps = with_few_jumps or trial
    return with_few_jumps


def _refined(signal: Signal, guess: Guess, joins: np.ndarray) -> TrialFit | None:
    signal, start, drift_variance = _start(signal, guess, joins)
    if len(joins) > 2:
        return _many_levels(signal, start, drift_variance, guess.min_samples)
    # White noise is far quicker to fit, and is often enough.
    white = trial_fit(signal, start, max_steps=FEW_STEPS)
    if not white.hinted_parts() and _blocks_suit(white) and white.maximum.converged:
        trial = replace(white, maximum=fit_further(white.blocks, white.maximum))
        return trial if _is_promising(trial) else None
    # Correlated noise may have led that fit astray, so this one starts afresh. Two levels can afford all the parts.
    trial = trial_fit(signal, with_parts_started(start, drift_variance))
    if guess.advantage < 0 and trial.log_likelihood < without_levels(trial):
        return None  # Neither the quick model nor the full one sees anything but noise.
    return _in_suitable_blocks(trial).without_needless_parts() if _is_promising(trial) else None


def _many_levels(signal: Signal, start: Model, drift_variance: float, min_samples: int) -> TrialFit | None:
    """Choose the detector on a short stretch with the guessed rates held, and then fit all where each level shows."""
    is_short = min_samples > _SHORT * start.block_samples
    start = replace(start, held=("theta", "level_offsets", "variance_ratios") if is_short else ("theta",))
    drift = frozenset({"drift"} if drift_variance else ()) & start.possible_parts
    with_drift = with_parts_started(start, drift_variance, drift)
    trial = trial_fit(signal, with_drift, _SHORT, max_steps=FEW_STEPS // 2)
    if hinted := trial.hinted_parts() - drift:
        trial = trial_fit(signal, with_parts_started(start, drift_variance, hinted | drift), _SHORT)
        trial = _in_suitable_blocks(trial).without_needless_parts(ROUGH)
    if trial.model.separation < _HOPELESS:
        return None
    model = replace(trial.model, held=())
    if is_short:
        model = model.allowing_drift(len(trial.blocks))
    return trial_fit(signal, model, min_samples=min_samples, max_steps=FEW_STEPS)


def _start(signal: Signal, guess: Guess, joins: np.ndarray) -> tuple[Signal, Model, float]:
    """Return the signal in units of the guess's mean step, the guess as a model in white noise, and its drift."""
    order, raw = slice(None, None, -1 if signal.falls else 1), signal.raw
    signals = guess.model.signals[order]
    rates = _rates(guess.model.moves[order, order])
    step = np.diff(guess.model.signals).mean()
    block_samples = _block_for(guess.block_samples / (rates * joins).sum(axis=1).max(), signal)
    values = {
        "theta": rates[joins],
        "baseline": (signals[0] - signals.min()) / step,
        "level_offsets": (signals[1:] - signals[0]) / step,
        "white_variance": guess.model.variance / step**2,
        "brightness": raw.kind.brightness(signals, _DIMMEST * step),
    }
    system, is_instant = rate_matrix(joins), guess.model.blur < _SHARP and block_samples == 1
    model = Model.of(system, values, frozenset(), guess.block_samples, raw.kind, raw.mean_trace_samples)
    model = replace(model.in_blocks_of(block_samples), instant=is_instant)
    drift_variance = guess.drift_variance / step**2 * block_samples / guess.block_samples
    return signal.in_steps(signals.min(), step) if raw.kind.analogue else signal, model, drift_variance


def _rates(moves: np.ndarray) -> np.ndarray:
    """Return the rates that give these probabilities in a block, as the series of the matrix logarithm begins."""
    change = moves - np.eye(len(moves))
    return np.maximum(change - change @ change / 2 + change @ change @ change / 3, moves / 20)


def _block_for(dwell_samples: float, signal: Signal) -> int:
    """Return the number of samples in a block that suits this mean dwell."""
    return signal.raw.allowed_block(min(round(dwell_samples / _BLOCKS_PER_DWELL), len(signal) // _MIN_BLOCKS))


def _shortest_dwell_samples(trial: TrialFit) -> float:
    return min(trial.model.mean_dwells) * trial.block_samples


def _is_promising(trial: TrialFit) -> bool:
    return trial.model.separation >= _HOPELESS and _shortest_dwell_samples(trial) >= _BRIEFEST


def _blocks_suit(trial: TrialFit) -> bool:
    ratio = _block_for(_shortest_dwell_samples(trial), trial.signal) / trial.block_samples
    return _SAME_BLOCKS[0] < ratio < _SAME_BLOCKS[1]


def _may_double_blocks(trial: TrialFit) -> bool:
    size, signal = trial.block_samples, trial.signal
    has_long_dwells = min(trial.model.mean_dwells) > _BLOCKS_PER_DWELL / 2
    is_long_trace = len(signal) // size > _MIN_BLOCKS
    return has_long_dwells and is_long_trace and signal.raw.allowed_block(2 * size) > size


def _in_suitable_blocks(trial: TrialFit) -> TrialFit:
    """Fit again until the blocks suit the dwells, and then lengthen them until the model describes their noise."""
    signal = trial.signal
    for _ in range(3):
        if _blocks_suit(trial):
            break
        model = trial.model.in_blocks_of(_block_for(_shortest_dwell_samples(trial), signal))
        trial = trial_fit(signal, with_parts_started(model, 0.0, model.parts))
    for _ in range(4):
        if not _may_double_blocks(trial) or leftover_correlation(trial.blocks, trial.model) < NOISE_FITS:
            break
        trial = trial.in_blocks_of(2 * trial.block_samples)
    return trial
