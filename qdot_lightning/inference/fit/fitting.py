"""From samples to an estimate."""

from dataclasses import replace

import numpy as np

from qdot_lightning import checks
from qdot_lightning.inference.fit import diagnostics
from qdot_lightning.inference.fit.choice import choose_system
from qdot_lightning.inference.fit.decoding import decode
from qdot_lightning.inference.fit.intervals import intervals
from qdot_lightning.inference.fit.levels import find_levels
from qdot_lightning.inference.fit.model import Model
from qdot_lightning.inference.fit.optimise import extend
from qdot_lightning.inference.fit.result import Fit, Solution
from qdot_lightning.inference.fit.search import MIN_BLOCKS
from qdot_lightning.inference.fit.signal import Signal
from qdot_lightning.inference.result import Estimate, Parameter

_DECODED_BLOCKS = 2**17


def fit_trace(samples: np.ndarray, dt_s: float, *, system: str = "auto", occupied: str = "low") -> Fit:
    """Fit rates and detector to one finite, real trace of any gain and offset, sampled every `dt_s` seconds.

    `system` is "telegraph", "driven", or "auto" to report a drive only if the data support one. `occupied`
    names the level, "low" or "high", at which the dot holds the electron. A trace that shows no tunnelling
    gives no parameters and a warning.
    """
    checks.one_of("system", system, ("auto", "driven", "telegraph"))
    checks.one_of("occupied", occupied, ("low", "high"))
    dt_s = checks.number("dt_s", dt_s, above=0)
    blank = Estimate("fit", "telegraph" if system == "auto" else system, len(samples), dt_s, {})

    def declined(reason: str) -> Fit:
        return Fit(replace(blank, warnings=[reason]))

    if len(samples) < MIN_BLOCKS:
        return declined(f"no two levels are resolved: {len(samples)} samples are too few")
    signal = Signal.of(samples)
    if not signal.unit:
        return declined("no two levels are resolved: the signal is constant")
    pilot = find_levels(signal)
    if pilot is None:
        return declined(
            "no two levels are resolved: noise alone explains the trace, or the jumps are too faint or too "
            "fast; check the channel and the sensor's working point"
        )
    if occupied == "low":
        pilot = pilot.refitted(pilot.model.swapped())

    choice = choose_system(pilot, system, occupied)
    pilot, maxima, blocks = choice.pilot, choice.maxima, choice.pilot.blocks
    if len(blocks) < len(signal) // pilot.average:
        blocks = pilot.signal.blocks(pilot.average)
        maxima = [extend(blocks, _drifting(maxima[0].model, len(pilot.blocks)), len(pilot.blocks))]
    model = maxima[0].model
    decoding = decode(blocks[: max(_DECODED_BLOCKS, len(pilot.blocks))], model)
    solution = Solution(pilot.signal, pilot.average, maxima[0], decoding)
    if refusal := diagnostics.refusal(solution):
        return declined(refusal)

    names = model.system.parameters
    rows = np.column_stack([model.rates, intervals(blocks, maxima)]) / (dt_s * pilot.average)
    estimate = replace(
        blank,
        system=model.system.name,
        parameters={name: Parameter(*row) for name, row in zip(names, rows.tolist(), strict=True)},
        warnings=choice.warnings + diagnostics.warnings(solution, dt_s),
        notes=[_treatment(solution), *choice.notes],
    )
    return Fit(estimate, solution)


def _drifting(model: Model, steady_blocks: int) -> Model:
    """Allow for a drift just too slow to have shown in the first `steady_blocks`: it may show in the rest."""
    if "drift" in model.extras:
        return model
    return model.keeping(model.extras | {"drift"}).changed(drift=model.values["noise"] / steady_blocks**2)


def _treatment(solution: Solution) -> str:
    words = {"response": "the response", "wander": "correlated noise", "drift": "drift", "spikes": "spikes"}
    extras = ", ".join(word for extra, word in words.items() if extra in solution.model.extras)
    blocks = f", fitted in blocks of {solution.average} samples" if solution.average > 1 else ""
    return f"about {solution.cycles:.0f} cycles{blocks}" + (f", allowing for {extras}" if extras else "")
