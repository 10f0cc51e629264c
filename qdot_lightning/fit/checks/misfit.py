"""These checks ask whether the trace is like the fitted model, and whether it holds enough to fit one.

A check warns only if the misfit is both beyond chance and large enough to matter, since a long trace from a real device
departs measurably from any model.
"""

from collections.abc import Iterator

import numpy as np

from qdot_lightning.findings import FEW_CYCLES, MIN_DWELL_BLOCKS, NUMBERS, Finding, further_level, level_names
from qdot_lightning.fit.dynamics.drive import RESOLVED_PHASE
from qdot_lightning.fit.levels.guess import step_within
from qdot_lightning.fit.levels.window import NEIGHBOURING_CODES
from qdot_lightning.fit.model.decode import Decoding
from qdot_lightning.fit.model.model import FAINT, UNEVEN_NOISE, Model
from qdot_lightning.fit.model.needed_parts import NOISE_MISFIT, leftover_correlation
from qdot_lightning.fit.model.optimise import Maximum
from qdot_lightning.fit.model.rate_matrices import levels_of, state_counts
from qdot_lightning.fit.model.trial import Solution
from qdot_lightning.fit.samples.hum import FEWEST_BANDS, LINE_CONTRAST
from qdot_lightning.units import format_si
from qdot_lightning.wording import option

_EARLY_BLOCKS = 3  # A jump within so many blocks of a shot's start may be the edge of a pulse.
_EARLY_SHARE = 0.25  # It is, if this share of the shots has one beyond twice as many as the rates allow,
_EARLY_SHOTS = 8  # and at least so many shots.
_PARTS = 6  # The rates are compared between so many parts of the trace.
_CHI_SQUARED = 20.5  # With one degree of freedom fewer than that, χ² exceeds this once in 1000.
_DRIFT_MATTERS = 0.1  # A rate drifts if it varies along the trace by more than this share.
_SWING_MATTERS = 0.35  # A baseline may move by so many steps within a cycle without changing the rates.
_JUMP_MATTERS = 0.15  # Jumps within a level are warned of from this share of the step on.
_FINER = 8  # They are looked for in blocks so many times shorter than the fit's.
_NOISIER = 4.0  # A level is noisy if it has so many times the variance of the quietest,
_FLICKER = 0.05  # and if the difference is over this share of the step squared.
_HUM_MATTERS = 0.25  # Hum that is left may have an amplitude of so many steps without changing the rates.
_SPECTRUM_BLOCKS = 2**16  # It is looked for in the first so many blocks,
_BAND = 32  # against the median power in bands of so many bins.
_CHECKED_BLOCKS = 2**14  # Correlated noise shows as well in the first so many blocks as in more.


def misfits(solution: Solution, step_s: float, overall_names: list[str]) -> Iterator[Finding]:
    """Yield all the warnings of this module. `overall_names` are those of the rates across the widest gap, if any."""
    block_s = step_s * solution.block_samples
    yield from convergence(solution.maximum)
    yield from few_events(solution.cycles)
    yield from faint(solution.model)
    yield from bandwidth(solution.model, block_s)
    yield from _dwell_shapes(solution)
    yield from _early_jumps(solution, block_s)
    yield from _drifting_rates(solution, overall_names)
    yield from list(other_levels(solution.model, solution.decoding)) or _further_jumps(solution)
    yield from _noisy_level(solution)
    yield from _leftover_noise(solution, block_s)


def leftover_line(solution: Solution) -> tuple[float, float] | None:
    """Return the periods a block and the amplitude of the strongest line between the jumps, if there is one."""
    decoding = solution.decoding
    residual = np.where(decoding.settled, decoding.residual, 0.0)[:_SPECTRUM_BLOCKS]
    if len(residual) < FEWEST_BANDS * _BAND:
        return None
    size = 2 ** int(np.ceil(np.log2(len(residual))) + 1)  # The padding doubles the bins in a band.
    power = np.abs(np.fft.rfft(residual, size)[:-1]).reshape(-1, 2 * _BAND) ** 2
    # Noise that rises to low frequencies is no line, so each band is also held against the one below it.
    floor = np.median(power, axis=1)
    lines = np.where(power[1:] > LINE_CONTRAST * np.maximum(floor[1:], floor[:-1])[:, None], power[1:], 0.0)
    if not lines.any():
        return None
    amplitude = 2 * np.sqrt(lines.max()) / decoding.settled[:_SPECTRUM_BLOCKS].sum()
    return float(lines.argmax() + 2 * _BAND) / size, float(amplitude)


def convergence(maximum: Maximum) -> Iterator[Finding]:
    if not maximum.converged:
        yield Finding.of(
            "not_converged",
            "the fit did not converge, so its values are not the best ones and its intervals are unsound; "
            f"look at the plot, and fit a simpler system, or a steadier piece by {option('between_s')}",
        )


def few_events(cycles: float) -> Iterator[Finding]:
    if cycles < FEW_CYCLES:
        text = f"too few events: about {cycles:.0f} tunnelling cycles; record for longer"
        yield Finding.of("few_events", text)


def faint(model: Model) -> Iterator[Finding]:
    if (ratio := model.separation) < FAINT:
        yield Finding.of(
            "faint",
            f"the levels are barely resolved: over a mean dwell the step is only {ratio:.1f} times the "
            "noise, so the rates lean on the noise model; improve the sensor's signal or slow the tunnelling",
        )


def bandwidth(model: Model, block_s: float) -> Iterator[Finding]:
    dwell, resolution_s = min(model.mean_dwells), model.resolution * block_s
    if model.block_samples == 1 and not model.system.hamiltonian:
        dwell = min(dwell, 1 / model.exit_rates.max())  # The dwells within a burst are shorter than the mean.
    if dwell < max(MIN_DWELL_BLOCKS, model.detector["response_delay"]):
        yield Finding.of(
            "bandwidth",
            f"the rates press against the bandwidth: a mean dwell is {dwell * block_s:.2g} s and the "
            f"detector resolves {resolution_s:.2g} s, so many jumps go unseen; measure faster",
        )
    elif model.frequency * model.resolution > RESOLVED_PHASE:
        yield Finding.of(
            "drive_bandwidth",
            f"the drive presses against the bandwidth: the detector resolves {resolution_s:.2g} s, "
            "a third or more of a Rabi period; measure faster",
        )


def _dwell_shapes(solution: Solution) -> Iterator[Finding]:
    system = solution.model.system
    for level, name in enumerate(level_names(system.n_levels)):
        if distance := solution.decoding.dwell_misfit(solution.model, level):
            is_single = state_counts(system)[level] == 1
            shape, hidden = ("exponential", "several") if is_single else ("those of its states", "more")
            yield Finding.of(
                "dwell_shape",
                f"the trace is unlike the model: the {name} dwells are not {shape} (off by {distance:.0%}), so "
                f"that level may hide {hidden} states or the jumps may not be random; "
                "the rate of leaving it is only an average",
            )


def _early_jumps(solution: Solution, block_s: float) -> Iterator[Finding]:
    """Warn if the shots begin on the edge of a pulse, which the fit can only take for a jump in each of them."""
    model, decoding = solution.model, solution.decoding
    levels, n_shots = np.array(list(model.system.states.values())), np.sum(decoding.blocks.starts)
    for level, dwells in enumerate(decoding.first_dwells):
        n_early = np.sum(dwells <= _EARLY_BLOCKS)
        allowed = -np.expm1(-_EARLY_BLOCKS * model.exit_rates[levels == level].max())
        if n_early >= max(_EARLY_SHOTS, n_shots * (_EARLY_SHARE + 2 * allowed)):
            soon = format_si(_EARLY_BLOCKS * block_s, "s")
            yield Finding.of(
                "pulsed",
                f"{n_early} of {n_shots} shots jump within their first {soon}, far more than the rates allow, so they "
                f"begin on the edge of a pulse and the rates and the start are wrong; begin later, by "
                f"{option('between_s')}",
            )
            return


def _drifting_rates(solution: Solution, overall_names: list[str]) -> Iterator[Finding]:
    """Test whether all the parameters of one level speed up or slow down together along the trace, by their scores."""
    if solution.cycles < 2 * FEW_CYCLES:
        return
    maximum, model, system = solution.maximum, solution.model, solution.model.system
    reported = maximum.reported
    per_logarithm = model.theta / model.scales.slopes(model.coordinates)[: len(model.theta)]
    log_scores = maximum.scores[:, : len(reported)] * per_logarithm[reported]
    for level, level_name in enumerate(level_names(system.n_levels)):
        acts_here = [level in levels_of(system, system.parameters[index]) for index in reported]
        scores = log_scores @ acts_here
        by_part = np.array([part.sum() for part in np.array_split(scores - scores.mean(), _PARTS)])
        information_per_part = scores @ scores / _PARTS + 1e-9
        chi_squared = by_part @ by_part / information_per_part
        variation = np.sqrt(max(chi_squared - (_PARTS - 1), 0) / (_PARTS * information_per_part))
        if chi_squared > _CHI_SQUARED and variation > _DRIFT_MATTERS and information_per_part > 1:
            name = f"the length of the {level_name} dwells"
            if overall_names and system.n_levels == 2:
                name = overall_names[level]
            elif sum(acts_here) == 1:
                name = system.parameters[reported[acts_here][0]]
            yield Finding.of(
                "rates_drift",
                f"the rates drift: {name} varies by about {variation:.0%} along the trace, so the rates are "
                f"averages and their intervals too narrow; follow them with {option('window_s')}",
            )
            return


def other_levels(model: Model, decoding: Decoding) -> Iterator[Finding]:
    count = model.system.n_levels
    if share := decoding.share_off_levels(model):
        yield Finding.of(
            "further_level",
            f"the trace is unlike the model: {share:.0%} of it lies at {'neither' if count == 2 else 'no'} level, "
            f"so there is {further_level(count)} or the baseline jumps; look at the plot, and cut out a piece with "
            f"{NUMBERS[count]} levels by {option('between_s')} or try {option('levels', count + 1)}",
        )
    elif model.detector["correlation_time"] > 2 and (swing := _baseline_swing(model)) > _SWING_MATTERS:
        yield Finding.of(
            "moving_baseline",
            f"the trace is unlike the model: its baseline moves by {swing:.0%} of the step within a cycle, "
            f"as with {further_level(count)} or a second dot; look at the plot",
        )


def _further_jumps(solution: Solution) -> Iterator[Finding]:
    """Warn if the signal jumps between two values while the dot is taken to rest at one level."""
    model, decoding = solution.model, solution.decoding
    # Only slow noise, spikes or a noisier level could have stood in for such jumps.
    is_flat = np.ptp(decoding.baseline) < _JUMP_MATTERS * model.step / 2
    is_even = model.variances.max() < UNEVEN_NOISE * model.variances.min()
    if model.parts <= {"response", "drift"} and is_flat and is_even:
        return
    if not model.kind.analogue or model.separation < FAINT:
        return
    size, count = solution.signal.raw.allowed_block(model.block_samples / _FINER), model.system.n_levels
    n_fine = min(len(decoding.blocks) * model.block_samples // size, _SPECTRUM_BLOCKS)
    fine = solution.signal.blocks(size, n_fine)
    code = solution.signal.raw.digitiser_step / solution.step_in_file_units
    within = np.arange(len(fine)) * size // model.block_samples
    for level, name in enumerate(level_names(count)):
        resting = fine.values[fine.exact & (decoding.settled & (decoding.level == level))[within]]
        if (share := step_within(resting) / model.step) > max(_JUMP_MATTERS, NEIGHBOURING_CODES * code):
            yield Finding.of(
                "further_level",
                f"the trace has more structure than the model: within the {name} dwells the signal jumps by "
                f"{share:.0%} of the step, as with {further_level(count)} or a second dot, and the "
                f"rates may mix both kinds of jump; look at the plot, and try {option('levels', count + 1)}",
            )
            return


def _baseline_swing(model: Model) -> float:
    """Return the rms distance that the fitted correlated noise and drift move in one cycle, as a share of the step.

    A dot that comes to rest has no end to its cycle, and what counts then is the length of a shot.
    """
    time = model.detector["correlation_time"]
    cycle = min(model.cycle, (model.mean_trace_samples or np.inf) / model.block_samples)
    over_a_dwell = model.detector["correlated_variance"] / (1 + min(model.mean_dwells) / (2 * time))
    variance = over_a_dwell * -np.expm1(-2 * cycle / time) + model.detector["drift_variance"] * cycle
    return float(np.sqrt(variance) / model.step)


def _noisy_level(solution: Solution) -> Iterator[Finding]:
    model = solution.model
    if not model.kind.analogue or solution.signal.raw.is_clipped:
        return
    variances = model.variances * model.block_samples
    quiet = variances.min() + model.detector["correlated_variance"] * model.block_samples
    if variances.max() > _NOISIER * quiet and variances.max() - quiet > _FLICKER * model.step**2:
        name = level_names(len(variances))[variances.argmax()]
        yield Finding.of(
            "noisy_level",
            f"the {name} dwells are {np.sqrt(variances.max() / quiet):.1f} times as noisy as the others; if each is a "
            "burst of jumps too fast to resolve, these rates are those of the bursts; measure faster",
        )


def _leftover_noise(solution: Solution, block_s: float) -> Iterator[Finding]:
    model, decoding = solution.model, solution.decoding
    frequency, amplitude = leftover_line(solution) or (0.0, 0.0)
    if amplitude > _HUM_MATTERS * model.step:
        yield Finding.of(
            "pickup_left",
            f"the trace is unlike the model: it holds a periodic signal at {frequency / block_s:.3g} Hz, "
            f"{amplitude / model.step:.0%} of the step in amplitude, which may pass for jumps; filter it out",
        )
    else:
        yield from leftover_correlations(model, decoding)


def leftover_correlations(model: Model, decoding: Decoding) -> Iterator[Finding]:
    if min(model.mean_dwells) <= MIN_DWELL_BLOCKS:
        return
    if leftover_correlation(decoding.blocks[:_CHECKED_BLOCKS], model, decoding.innovations) > NOISE_MISFIT:
        yield Finding.of(
            "correlated_noise",
            "the trace is unlike the model: its noise is correlated in a way that the fit cannot follow "
            "and may pass for jumps; look at the plot, and for ringing or pick-up in the amplifier chain",
        )
