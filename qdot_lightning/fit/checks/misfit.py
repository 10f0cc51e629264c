"""Reasons not to trust a fit.

A test of the model fires only if the misfit is both beyond chance and large enough to matter, since a long
trace from a real device departs measurably from any model.
"""

from collections.abc import Iterator

import numpy as np

from qdot_lightning.findings import FEW_CYCLES, MIN_DWELL_BLOCKS, NUMBERS, Finding, further_level, level_names
from qdot_lightning.fit.dynamics.starts import levels_of
from qdot_lightning.fit.levels.resolved import FAINT, separation
from qdot_lightning.fit.model.decode import Decoding
from qdot_lightning.fit.model.detector_parts import MISFIT, leftover_correlation
from qdot_lightning.fit.model.model import Model
from qdot_lightning.fit.output.result import Solution
from qdot_lightning.fit.samples.hum import FEWEST_BANDS, LINE_CONTRAST
from qdot_lightning.fit.uncertainty.intervals import slopes
from qdot_lightning.results import Z_95

_KOLMOGOROV = 1.8  # √n × distance that chance exceeds 3 times in 1000
_MOSTLY_WHOLE = 20  # whole dwells for each that is cut short, with fewer of which they are no fair sample
_NOISIER, _FLICKER = 4.0, 0.05  # a variance over the least, and their difference over the step squared
_CHECKED_BLOCKS = 2**14  # for correlated noise, which shows as well in these as in more
_PARTS = 6  # of the trace, whose rates are compared
_CHI_SQUARED = 20.5  # with _PARTS − 1 degrees of freedom, exceeded once in 1000
_FEWEST_CYCLES = 1.5  # three jumps, which end one whole dwell at each level
_FEWEST_DWELLS = 5  # of which a distribution can be judged
_BLIP = 0.25  # of the mean dwell; a shorter one may be noise on a periodic signal
_REGULAR, _REGULAR_IF_FEW = 0.3, 0.05  # the dwells' deviation over their mean, which for tunnelling is near 1
_SPECTRUM_BLOCKS, _BAND = 2**16, 32  # in the search for a line, and the spectral bins that give its floor
# Misfits below these sizes leave the rates as they are, however certain they become on a long trace.
_DISTANCE_MATTERS = 0.04  # Kolmogorov's, of the dwells
_DRIFT_MATTERS = 0.1  # the relative spread of a rate along the trace
_SWING_MATTERS = 0.35  # of the baseline within a cycle, in steps
_HUM_MATTERS = 0.25  # an amplitude, in steps


def refusal(solution: Solution) -> Finding | None:
    """Why the rates would mean nothing, if so."""
    if solution.cycles < _FEWEST_CYCLES:
        text = (
            "too few events: the signal changes level at most twice, which gives no rates; record for longer"
        )
        return Finding.of("few_events", text)
    longer = [
        dwells[dwells > _BLIP * np.mean(dwells)] if len(dwells) else dwells
        for dwells in solution.decoding.dwells
    ]
    if min(map(len, longer)) >= 2 and not solution.model.span:
        spread = max(np.std(dwells) / np.mean(dwells) for dwells in longer)
        if spread < (_REGULAR if solution.cycles >= FEW_CYCLES else _REGULAR_IF_FEW):
            text = "the signal is periodic, not random tunnelling; check the channel, and for pick-up"
            return Finding.of("periodic", text)
    return None


def warnings(solution: Solution, dt_s: float) -> list[Finding]:
    checks = (
        _convergence,
        _events,
        _bandwidth,
        _dwell_shapes,
        _steadiness,
        _further_level,
        _noisy_level,
        _noise,
    )
    return [found for check in checks for found in check(solution, dt_s * solution.average)]


def few_bursts(rates: np.ndarray) -> Iterator[Finding]:
    """For rows of a value and its interval: a warning if one is as loose as `FEW_CYCLES` would leave it."""
    if np.log(rates[:, 2] / rates[:, 1]).max() > 2 * Z_95 / np.sqrt(FEW_CYCLES):
        text = "too few events: the rates rest on a handful of long dwells, so read their intervals; record for longer"
        yield Finding.of("few_long_dwells", text)


def dwell_misfit(model: Model, decoding: Decoding, level: int) -> float:
    """The Kolmogorov distance of one level's dwells from the model, or 0 if it is no cause for concern."""
    shortest = 1 + 2 * model.values["response"]
    dwells = np.sort(decoding.dwells[level])
    dwells = dwells[dwells > shortest]
    if len(dwells) < _FEWEST_DWELLS or len(dwells) < _MOSTLY_WHOLE * (len(decoding.cut_dwells[level]) - 1):
        return 0.0
    expected = 1 - model.survival(level, dwells) / model.survival(level, np.array([shortest]))
    distance = np.abs(expected - (np.arange(len(dwells)) + 0.5) / len(dwells)).max() + 0.5 / len(dwells)
    # A slow response blurs the times of the jumps, and with them any structure in the dwells.
    blur = model.values["response"] / model.mean_dwells[level] / 2
    allowed = max(_KOLMOGOROV / np.sqrt(len(dwells)), _DISTANCE_MATTERS) + blur
    return float(distance) if distance > allowed else 0.0


def spectral_line(solution: Solution) -> tuple[float, float] | None:
    """The frequency (a block) and amplitude of the strongest periodic signal under the jumps, if any."""
    decoding = solution.decoding
    residual, width = np.where(decoding.settled, decoding.residual, 0.0)[:_SPECTRUM_BLOCKS], _BAND
    if len(residual) < FEWEST_BANDS * width:
        return None
    size = 2 ** int(np.ceil(np.log2(len(residual))) + 1)
    power = np.abs(np.fft.rfft(residual, size)[:-1]).reshape(-1, 2 * width) ** 2
    # Noise that rises to low frequencies is no line, so each band is also held against the one below it.
    floor = np.median(power, axis=1)
    lines = np.where(power[1:] > LINE_CONTRAST * np.maximum(floor[1:], floor[:-1])[:, None], power[1:], 0.0)
    if not lines.any():
        return None
    amplitude = 2 * np.sqrt(lines.max()) / decoding.settled[:_SPECTRUM_BLOCKS].sum()
    return float(lines.argmax() + 2 * width) / size, float(amplitude)


def _convergence(solution: Solution, block_s: float) -> Iterator[Finding]:
    if not solution.optimum.converged:
        yield Finding.of(
            "not_converged",
            "the fit did not converge, so its values are not the best ones and its intervals are unsound; "
            "look at the plot, and fit a steadier piece or a simpler system",
        )


def _events(solution: Solution, block_s: float) -> Iterator[Finding]:
    if solution.cycles < FEW_CYCLES:
        yield Finding.of(
            "few_events", f"too few events: about {solution.cycles:.0f} tunnelling cycles; record for longer"
        )
    if (ratio := separation(solution.model)) < FAINT:
        yield Finding.of(
            "faint",
            f"the levels are barely resolved: over a mean dwell the step is only {ratio:.1f} times the "
            "noise, so the rates lean on the noise model; improve the sensor's signal or slow the tunnelling",
        )


def _bandwidth(solution: Solution, block_s: float) -> Iterator[Finding]:
    v, dwell = solution.model.values, min(solution.model.mean_dwells)
    resolution = solution.model.resolution
    if solution.average == 1 and not solution.model.system.hamiltonian:
        dwell = min(dwell, 1 / solution.model.fastest_exit)  # as within a burst
    if dwell < max(MIN_DWELL_BLOCKS, v["response"]):
        yield Finding.of(
            "bandwidth",
            f"the rates press against the bandwidth: a mean dwell is {dwell * block_s:.2g} s and the "
            f"detector resolves {resolution * block_s:.2g} s, so many jumps go unseen; measure faster",
        )
    elif solution.model.frequency * resolution > 2:
        yield Finding.of(
            "drive_bandwidth",
            f"the drive presses against the bandwidth: the detector resolves {resolution * block_s:.2g} s, "
            "a third or more of a Rabi period; measure faster",
        )


def _dwell_shapes(solution: Solution, block_s: float) -> Iterator[Finding]:
    system = solution.model.system
    for level, name in enumerate(level_names(system.n_levels)):
        if distance := dwell_misfit(solution.model, solution.decoding, level):
            single = list(system.states.values()).count(level) == 1
            shape = "exponential" if single else "those of its states"
            yield Finding.of(
                "dwell_shape",
                f"the trace is unlike the model: the {name} dwells are not {shape} (off by {distance:.0%}), so "
                f"that level may hide {'several' if single else 'more'} states or the jumps may not be random; "
                "the rate of leaving it is only an average",
            )


def _steadiness(solution: Solution, block_s: float) -> Iterator[Finding]:
    """A score test of each level's pace, that of all its parameters together, for a change along the trace."""
    if solution.cycles < 2 * FEW_CYCLES:
        return
    optimum, model, system = solution.optimum, solution.model, solution.model.system
    free = optimum.free[optimum.free < len(model.rates)]
    by_logarithm = optimum.scores[:, : len(free)] * (model.rates / slopes(model)[: len(model.rates)])[free]
    for level, level_name in enumerate(level_names(system.n_levels)):
        own = [level in levels_of(system, system.parameters[index]) for index in free]
        scores = by_logarithm @ own
        parts = np.array([part.sum() for part in np.array_split(scores - scores.mean(), _PARTS)])
        information = scores @ scores / _PARTS + 1e-9
        chi_squared = parts @ parts / information
        spread = np.sqrt(max(chi_squared - (_PARTS - 1), 0) / (_PARTS * information))
        is_measured = information > 1
        if chi_squared > _CHI_SQUARED and spread > _DRIFT_MATTERS and is_measured:
            name = f"the length of the {level_name} dwells"
            if system.name == "telegraph":
                name = ("gamma_in", "gamma_out")[level]
            elif sum(own) == 1:
                name = system.parameters[free[own][0]]
            yield Finding.of(
                "rates_drift",
                f"the rates drift: {name} varies by about {spread:.0%} along the trace, so the rates are "
                "averages and their intervals too narrow; fit shorter pieces",
            )
            return


def _further_level(solution: Solution, block_s: float) -> Iterator[Finding]:
    model, count = solution.model, solution.model.system.n_levels
    if stray := solution.decoding.stray(model):
        yield Finding.of(
            "further_level",
            f"the trace is unlike the model: {stray:.0%} of it lies at {'neither' if count == 2 else 'no'} level, "
            f"so there is {further_level(count)} or the baseline jumps; look at the plot, and fit a piece with "
            f"{NUMBERS[count]} levels or try --levels {count + 1}",
        )
    elif model.values["wander_time"] > 2 and (swing := _baseline_swing(solution)) > _SWING_MATTERS:
        yield Finding.of(
            "moving_baseline",
            f"the trace is unlike the model: its baseline moves by {swing:.0%} of the step within a cycle, "
            f"as with {further_level(count)} or a second dot; look at the plot",
        )


def _noisy_level(solution: Solution, block_s: float) -> Iterator[Finding]:
    model = solution.model
    variances = model.variances * model.average
    quiet = variances.min() + model.values["wander"] * model.average
    if (
        variances.max() > _NOISIER * quiet
        and variances.max() - quiet > _FLICKER * model.step**2
        and not model.counting
        and not solution.signal.readings.is_clipped
    ):
        name = level_names(len(variances))[variances.argmax()]
        yield Finding.of(
            "noisy_level",
            f"the {name} dwells are {np.sqrt(variances.max() / quiet):.1f} times as noisy as the others; if each is a "
            "burst of jumps too fast to resolve, these rates are those of the bursts; measure faster",
        )


def _baseline_swing(solution: Solution) -> float:
    """How far the fitted correlated noise and drift move in one cycle, rms, as a share of the step."""
    v, cycle = solution.model.values, solution.model.cycle
    lasting = v["wander"] / (1 + min(solution.model.mean_dwells) / (2 * v["wander_time"]))
    return float(
        np.sqrt(lasting * -np.expm1(-2 * cycle / v["wander_time"]) + v["drift"] * cycle) / solution.model.step
    )


def _noise(solution: Solution, block_s: float) -> Iterator[Finding]:
    model, decoding = solution.model, solution.decoding
    line, step = spectral_line(solution), model.step
    if line and line[1] > _HUM_MATTERS * step:
        yield Finding.of(
            "pickup_left",
            f"the trace is unlike the model: it holds a periodic signal at {line[0] / block_s:.3g} Hz, "
            f"{line[1] / step:.0%} of the step in amplitude, which may pass for jumps; filter it out",
        )
    elif (
        min(model.mean_dwells) > MIN_DWELL_BLOCKS
        and leftover_correlation(decoding.blocks[:_CHECKED_BLOCKS], model, decoding.innovations) > MISFIT
    ):
        yield Finding.of(
            "correlated_noise",
            "the trace is unlike the model: its noise is correlated in a way that the fit cannot follow "
            "and may pass for jumps; look at the plot, and for ringing or pick-up in the amplifier chain",
        )
