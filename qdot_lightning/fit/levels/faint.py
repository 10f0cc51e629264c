"""Jumps that nobody can see still carry their rates, but only the whole trace has enough evidence for them.

The corner of the spectrum gives the sum of the two rates. Gaussian noise can have the same corner, so what tells the
two apart, and one rate from the other, is that a telegraph signal is not Gaussian.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qdot_lightning.fit.levels.gaussian import gaussian_log_likelihood
from qdot_lightning.fit.levels.resolved import charge_for_parameters
from qdot_lightning.fit.model.compare import Decision, compare
from qdot_lightning.fit.model.decode import SIGMA_PER_MEDIAN
from qdot_lightning.fit.model.likelihood import log_likelihoods
from qdot_lightning.fit.model.maximum import fit_model
from qdot_lightning.fit.model.model import Model
from qdot_lightning.fit.model.needed_parts import with_parts_started
from qdot_lightning.fit.model.optimise import FINAL, ROUGH
from qdot_lightning.fit.model.rate_matrices import all_joined, rate_matrix
from qdot_lightning.fit.model.trial import FEW_STEPS, MOST_IN_MEMORY, TrialFit
from qdot_lightning.fit.samples.blocks import Signal, as_gaussian
from qdot_lightning.fit.samples.spectrum import Corner, corner_of, spectrum_of
from qdot_lightning.progress import announce

_BLOCKS_PER_TIME = 4  # The correlation time gets so many blocks.
_OCCUPATIONS = 1 / (1 + np.exp(np.linspace(-2.8, 2.8, 8)))  # The fit starts from the best of these.
_AGAINST = 20.0  # A trace speaks against jumps if they lose this much log-likelihood to Gaussian noise,
_FIRST_BLOCKS = 2**15  # and the fit ends if its first so many blocks already do.
_CONFOUNDS = 0.1  # Slow noise confounds the corner if it has this share of the jumps' variance.
_FAR = 3.5  # Samples are clipped at so many standard deviations, so that spikes do not count.


class FaintJumps(NamedTuple):
    """This is the `corner` of a spectrum, with the fit of jumps to it and their `evidence` against Gaussian noise."""

    corner: Corner
    trial: TrialFit
    evidence: Decision

    @property
    def is_open(self) -> bool:
        """Return whether the trace speaks neither for jumps nor against them."""
        return self.evidence.gain > -_AGAINST and not self.evidence.accepted


def faint_jumps(signal: Signal) -> FaintJumps | None:
    """Fit two levels to the corner of the spectrum, or return None if it has none."""
    bulk = signal.in_bulk_units() if signal.raw.kind.analogue else None
    if bulk is None:
        return None
    some = bulk.at(bulk.scattered(2**12))
    bulk = replace(bulk, limit=max(_FAR * SIGMA_PER_MEDIAN * float(np.median(np.abs(some))), 1.0))
    spectrum = spectrum_of(bulk)
    if (corner := corner_of(spectrum)) is None:
        return None
    announce("looking for faint jumps")
    found = _at_corner(bulk, corner)
    if found.evidence.gain < -_AGAINST and (slower := corner_of(spectrum, corner)):
        return _at_corner(bulk, slower)  # The first corner was that of the noise, or of a filter.
    return found


def _at_corner(bulk: Signal, corner: Corner) -> FaintJumps:
    step = 2 * np.sqrt(corner.variance)
    signal = replace(bulk.in_steps(0.0, step), limit=bulk.limit / step)
    for count in (_FIRST_BLOCKS, MOST_IN_MEMORY):
        trial = _fitted(signal, corner.time, corner.white / step**2, count)
        evidence = _evidence(trial)
        if evidence.gain < -_AGAINST or len(trial.blocks) < count:
            break
    if evidence.accepted:
        # Noise that merely swells and fades must not count as evidence, so only now may the levels differ in theirs.
        uneven = fit_model(trial.blocks, replace(trial.model, held=()), FINAL.at_most(FEW_STEPS))
        if compare("detector part", uneven.log_likelihood, trial.log_likelihood).accepted:
            trial = replace(trial, maximum=uneven)
    return FaintJumps(corner, trial, evidence)


def _fitted(signal: Signal, time: float, white_variance: float, count: int) -> TrialFit:
    """Fit a telegraph signal with a variance of a quarter, and with this correlation `time`, to so many blocks."""
    size, direction = signal.raw.allowed_block(time / _BLOCKS_PER_TIME), -1 if signal.falls else 1
    blocks = signal.blocks(size, count)
    telegraph, starts = rate_matrix(all_joined(2)), []
    for share in _OCCUPATIONS:
        step = direction / np.sqrt(4 * share * (1 - share))
        values = {
            "theta": np.array([share, 1 - share]) * size / time,
            "baseline": np.nanmean(blocks.values) - share * step,
            "level_offsets": step,
            "white_variance": white_variance / size,
        }
        model = Model.of(telegraph, values, frozenset(), size, signal.raw.kind, signal.raw.mean_trace_samples)
        starts.append(replace(model, held=("variance_ratios",)))
    best = log_likelihoods(blocks, starts[0], np.array([start.coordinates for start in starts])).argmax()
    trial = TrialFit(signal, fit_model(blocks, starts[best], FINAL.at_most(FEW_STEPS)), blocks)
    if parts := trial.hinted_parts() - {"spikes"}:
        fuller = fit_model(blocks, with_parts_started(starts[best], 0.0, parts), ROUGH.at_most(FEW_STEPS))
        if not compare("white noise alone", trial.log_likelihood, fuller.log_likelihood).accepted:
            return replace(trial, maximum=fuller)
    return trial


def _evidence(trial: TrialFit) -> Decision:
    """Compare the jumps with a Gaussian process, which is credited with what skewed or flat noise would gain."""
    model, values = trial.model, as_gaussian(trial.blocks)
    scores = (values - values.mean()) / values.std()
    squares = scores**2
    skewness, kurtosis = np.mean(squares * scores), np.mean(squares**2) - 3
    as_noise = gaussian_log_likelihood(values) + len(values) * float(skewness**2 / 12 + kurtosis**2 / 48)
    is_slow = model.detector["correlation_time"] > model.mean_dwells.min() / _BLOCKS_PER_TIME
    is_strong = model.detector["correlated_variance"] > _CONFOUNDS * model.occupations.prod() * model.step**2
    cycles = len(values) / model.cycle * (is_slow and is_strong)
    as_jumps = trial.log_likelihood - charge_for_parameters(model)
    return compare("levels", as_jumps, as_noise, cycles_in_slow_noise=cycles)
