"""From samples to an estimate."""

from dataclasses import replace

import numpy as np

from qdot_lightning import checks
from qdot_lightning.inference.fit import diagnostics
from qdot_lightning.inference.fit.decoding import decode
from qdot_lightning.inference.fit.drive import fit_drive
from qdot_lightning.inference.fit.intervals import intervals
from qdot_lightning.inference.fit.levels import Pilot, find_levels
from qdot_lightning.inference.fit.model import Model
from qdot_lightning.inference.fit.optimise import Optimum, extend
from qdot_lightning.inference.fit.result import Fit, Solution
from qdot_lightning.inference.fit.search import MIN_BLOCKS
from qdot_lightning.inference.fit.signal import Signal
from qdot_lightning.inference.result import Estimate, Parameter

_DRIVEN = np.log(3.0)  # log Bayes factor at which `auto` reports a drive
_DRIVEN_OTHERWISE = np.log(20.0)  # and at which it questions the user's choice of the occupied level
_DECODED_BLOCKS = 2**17
_MAX_DECODED_BLOCKS = 2**22


def fit_trace(samples: np.ndarray, dt_s: float, *, system: str = "auto", occupied: str = "low") -> Fit:
    """Fit rates and detector to one finite, real trace of any gain and offset, sampled every `dt_s` seconds.

    `system` is "telegraph", "driven", or "auto" to report a drive only if the data support one. `occupied`
    names the level, "low" or "high", at which the dot holds the electron. A trace that shows no tunnelling
    gives no parameters and a warning.
    """
    checks.one_of("system", system, ("auto", "driven", "telegraph"))
    checks.one_of("occupied", occupied, ("low", "high"))
    dt_s = checks.number("dt_s", dt_s, above=0)
    nothing = Estimate("fit", "telegraph" if system == "auto" else system, len(samples), dt_s, {})
    if len(samples) < MIN_BLOCKS:
        return Fit(
            replace(nothing, warnings=[f"no two levels are resolved: {len(samples)} samples are too few"])
        )
    signal = Signal.of(samples)
    if not signal.unit:
        return Fit(replace(nothing, warnings=["no two levels are resolved: the signal is constant"]))
    high = find_levels(signal)
    if high is None:
        reason = (
            "no two levels are resolved: noise alone explains the trace, or the jumps are too faint or too fast; "
            "check the channel and the sensor's working point"
        )
        return Fit(replace(nothing, warnings=[reason]))

    low = high.refitted(high.model.swapped())
    pilot, other = (low, high) if occupied == "low" else (high, low)
    solution = _solve(pilot, pilot.blocks, pilot.optimum)
    if solution.cycles >= 1.5 or len(pilot.blocks) == len(signal) // pilot.average:
        if reason_to_refuse := diagnostics.refusal(solution):
            return Fit(replace(nothing, warnings=[reason_to_refuse]))

    pilot, maxima, warnings, notes = _choose_system(pilot, other, system, occupied)
    blocks = pilot.blocks
    if len(blocks) < len(signal) // pilot.average:
        blocks = pilot.signal.blocks(pilot.average)
        maxima = [extend(blocks, _drifting(maxima[0].model, len(pilot.blocks)), len(pilot.blocks))]
    solution = _solve(pilot, blocks, maxima[0])
    model, block_s = solution.model, dt_s * pilot.average
    rows = np.column_stack([model.rates, intervals(blocks, maxima)]) / block_s
    parameters = {
        name: Parameter(*map(float, row)) for name, row in zip(model.system.parameters, rows, strict=True)
    }
    warnings += diagnostics.warnings(solution, dt_s)
    estimate = Estimate(
        "fit", model.system.name, len(samples), dt_s, parameters, warnings, [_treatment(solution), *notes]
    )
    return Fit(estimate, solution)


def _drifting(model: Model, steady_blocks: int) -> Model:
    """Allow for a drift just too slow to have shown in the first `steady_blocks`: it may show in the rest."""
    if "drift" in model.extras:
        return model
    return model.keeping(model.extras | {"drift"}).changed(drift=model.values["noise"] / steady_blocks**2)


def _solve(pilot: Pilot, blocks: np.ndarray, optimum: Optimum) -> Solution:
    count = min(max(_DECODED_BLOCKS, len(pilot.blocks)), _MAX_DECODED_BLOCKS)
    return Solution(pilot.signal, pilot.average, optimum, decode(blocks[:count], optimum.model))


def _choose_system(
    pilot: Pilot, other: Pilot, system: str, occupied: str
) -> tuple[Pilot, list[Optimum], list[str], list[str]]:
    """The blocks to use and the chosen system's maxima on them, then warnings and notes about the choice."""
    warnings, notes = [], []
    if system == "telegraph":
        return pilot, [pilot.optimum], [], []
    drive = fit_drive(pilot, least_gain=1.0 if system == "auto" else -np.inf)
    evidence = drive.log_bayes_factor if drive and drive.oscillates else -np.inf
    if evidence < _DRIVEN:
        swapped = fit_drive(other, least_gain=3.0)
        if swapped and swapped.oscillates and swapped.log_bayes_factor > _DRIVEN_OTHERWISE:
            level = "high" if occupied == "low" else "low"
            warnings.append(
                f"the trace is unlike the model: the dwells at the {level} level look driven; "
                f"if that level is the occupied one, use --occupied {level}"
            )
    if drive and (system == "driven" or evidence > _DRIVEN):
        if drive.log_bayes_factor < np.log(0.1) or not drive.oscillates:
            warnings.append(
                "the data show no drive, so omega and gamma_up mean little; try --system telegraph"
            )
        notes.append(f"log Bayes factor for a drive: {drive.log_bayes_factor:.1f}")
        return drive.telegraph, drive.maxima, warnings, notes
    if drive and drive.log_bayes_factor > _DRIVEN_OTHERWISE:
        warnings.append(
            "the trace is unlike the model: short occupied dwells are missing, from either a weak drive or dead "
            "time in the detector; if the dot is driven, use --system driven"
        )
        return pilot, [pilot.optimum], warnings, notes
    verdict = "are too few to tell if there is" if evidence > np.log(0.3) else "show no sign of"
    notes.append(f"the dwells {verdict} a drive; --system driven fits one all the same")
    return pilot, [pilot.optimum], warnings, notes


def _treatment(solution: Solution) -> str:
    words = {"response": "the response", "wander": "correlated noise", "drift": "drift", "spikes": "spikes"}
    extras = ", ".join(word for extra, word in words.items() if extra in solution.model.extras)
    blocks = f", fitted in blocks of {solution.average} samples" if solution.average > 1 else ""
    return f"about {solution.cycles:.0f} cycles{blocks}" + (f", allowing for {extras}" if extras else "")
