"""Whether fitted levels are real, or a way of describing noise."""

import numpy as np

from qdot_lightning.fit.levels.guess import Guess, gaussian_log_likelihood
from qdot_lightning.fit.model.detector_parts import with_extras
from qdot_lightning.fit.model.model import Model
from qdot_lightning.fit.model.optimise import maximise
from qdot_lightning.fit.model.trial import Pilot
from qdot_lightning.fit.samples.blocks import Signal, as_plain

FAINT, MIN_SEPARATION = 3.0, 2.0  # the separations below which levels are barely resolved, and not at all
_MIN_EVIDENCE = 10.0  # log-likelihood ratio of the levels against Gaussian noise
# With less for each cycle the rates come from the shape of the spectrum alone, which slow noise confounds.
_EVIDENCE_A_CYCLE = 0.15
_PLAIN_EVIDENCE = 100.0  # so much in the quick search needs no second look
_POISSON_SCATTER = 1.25  # variance over that of counts, beyond which they are something else
_BRIGHT = 20.0  # counts in a block at every level, from which a Gaussian with its extras serves better
_SCATTER_ERRORS = 5.0  # over the root of the blocks: what chance may add to that
_NEIGHBOURS, _QUIET = 1.5, 0.4  # in codes: a step of just one, and noise that seldom reaches a third


def separation(model: Model) -> float:
    """The least step between neighbours, over the noise that is left after averaging for their shorter dwell."""
    v, order = model.values, np.argsort(model.heights)
    dwell = np.minimum(model.mean_dwells[order[1:]], model.mean_dwells[order[:-1]])
    wander = v["wander"] / (1 + dwell / (2 * v["wander_time"]))
    noise = np.sqrt(v["noise"] / dwell + wander + v["drift"] * dwell / 3)
    return float(np.min(np.diff(model.heights[order]) / noise))


def are_codes(signal: Signal, step: float, variance: float = 0.0) -> bool:
    """A quiet signal flickers between neighbouring codes of a digitiser, which are levels, but not the dot's."""
    code = signal.readings.digitiser_step / signal.unit
    return not signal.readings.counting and step < _NEIGHBOURS * code and variance < (_QUIET * code) ** 2


def suits_counts(pilot: Pilot) -> bool:
    decoding, means = pilot.decoding, pilot.model.values["empty"] + pilot.model.heights
    usable, trials = decoding.settled, decoding.blocks.trials
    scatter = np.sum(decoding.residual[usable] ** 2 * trials[usable]) / (
        means[decoding.level[usable]].sum() + 1e-9
    )
    return bool(
        scatter < _POISSON_SCATTER + _SCATTER_ERRORS / np.sqrt(usable.sum() + 1)
        and means.min() * pilot.average < _BRIGHT
    )


def resolved(pilot: Pilot, guess: Guess) -> bool:
    model = pilot.model
    if separation(model) < MIN_SEPARATION or min(model.mean_dwells) < (1 / 2 if model.instant else 1):
        return False
    if model.counting:
        return _evidence(pilot) > _MIN_EVIDENCE
    if model.system.n_levels == 2 and are_codes(
        pilot.signal, model.step, model.values["noise"] * pilot.average
    ):
        return False
    cycles = len(pilot.blocks) / model.cycle
    needed = max(_MIN_EVIDENCE, _EVIDENCE_A_CYCLE * cycles if model.extras & {"wander", "drift"} else 0)
    # Clipping makes noise two-valued, which the search takes for levels.
    return (guess.advantage > _PLAIN_EVIDENCE and not pilot.blocks.sides.any()) or _evidence(pilot) > needed


def _evidence(pilot: Pilot) -> float:
    """The log-likelihood ratio of the levels against the best account of the trace without them."""
    model, v = pilot.model, pilot.model.values
    # A Gaussian process gives a density, whereas counts and clipped samples have probabilities.
    comparable = not (model.counting or pilot.blocks.sides.any())
    rival = gaussian_log_likelihood(as_plain(pilot.blocks)) if comparable else -np.inf
    if "spikes" in model.extras or not comparable:
        # Spikes alone would beat a Gaussian process. This rival has them, and noise in place of the jumps.
        shares, rates = model.traffic
        mean = shares @ model.heights
        noise = {"wander": shares @ (model.heights - mean) ** 2, "wander_time": 1 / rates.sum()}
        stuck = np.tril(np.ones_like(rates))[model.system.equation.joins]  # at level 0
        flat = {"step": 0.0, "empty": v["empty"] + mean, "rates": stuck, "odds": 0.0}
        if model.counting:
            flat["brightness"] = shares @ model.figures["brightness"]
        spiky = with_extras(model, 4 * v["drift"]).changed(**noise, **flat)
        dot = np.concatenate([spiky.indices(name) for name in ("rates", "odds", "step")])
        rival = max(rival, maximise(pilot.blocks, spiky, hold=dot, tolerance=0.2).log_likelihood)
    return pilot.optimum.log_likelihood - rival
