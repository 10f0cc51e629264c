"""The spectrum of a trace is drawn beside that of its fit. It shows even jumps that are too faint to see."""

from dataclasses import replace

import numpy as np
from matplotlib.figure import SubFigure

from qdot_lightning.fit.levels.window import MIN_BLOCKS
from qdot_lightning.fit.model.spectrum import model_spectra
from qdot_lightning.fit.output.result import Fit
from qdot_lightning.fit.samples.blocks import Signal
from qdot_lightning.fit.samples.spectrum import spectrum_of
from qdot_lightning.plots.sheet import FIT, SIGNAL, Row, legend_above
from qdot_lightning.plots.style import label_axis, squared


def rows(fit: Fit, dt_s: float, unit: str | None) -> list[Row]:
    """Return the row of the spectrum, or none for pooled traces, whose joins would dominate it, and for a constant."""
    solution = fit.solution
    signal = replace(solution.signal, dither=0.0) if solution else Signal.of(fit.raw)
    if fit.raw.pooled or not signal.unit or len(fit.raw.excerpt) < MIN_BLOCKS:
        return []

    def draw(panel: SubFigure) -> None:
        axes, (frequencies, power, _) = panel.subplots(), spectrum_of(signal)
        # A one-sided density integrates to the variance. Extreme units would overflow, so those stay the fit's.
        is_usual = 1e-100 < signal.unit < 1e100
        scale = 2 * dt_s * (signal.unit**2 if is_usual else 1.0)
        label = "trace, less pick-up" if signal.hum else "trace"
        axes.loglog(
            frequencies / dt_s, np.where(power > 0, power * scale, np.nan), ".", color=SIGNAL, label=label
        )
        if solution:
            size = solution.block_samples
            shown = np.geomspace(frequencies[0], 1 / (2 * size), 300)
            jumps, whole = (each * size * scale for each in model_spectra(solution.model, shown * size))
            axes.loglog(shown / dt_s, whole, color=FIT, label="fit")
            axes.set_ylim(axes.get_ylim())
            axes.loglog(shown / dt_s, jumps, "--", color=FIT, linewidth=1, label="its jumps alone")
        label = f"power ({squared(unit)}/Hz)" if unit else "signal² / Hz"
        label_axis(axes.xaxis, "frequency", "Hz")
        label_axis(axes.yaxis, label if is_usual else "power")
        legend_above(axes)

    return [Row(2.2, draw)]
