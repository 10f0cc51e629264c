"""These are the detector's low-pass responses, of unit gain. A time constant is 1/(2π × the −3 dB frequency)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Self

import numpy as np

from qdot_lightning.errors import QdotError
from qdot_lightning.physics.detector.linear import SETTLING, Linear, convolve, one_pole, realised
from qdot_lightning.physics.detector.part import Part, PartParameter, ends

SHAPES = ("none", "one_pole", "gaussian", "bessel", "butterworth", "measured")
# For a range of time constants, so many filters are designed, and each trace gets the nearest.
_VARIANTS = 32
# A time constant of more samples than this is refused, since it is probably in the wrong unit.
_MAX_BINS = 1e6
# The start of an impulse response counts as a pure delay until it has reached this share of the whole.
_SILENT_START = 2e-3


@dataclass(frozen=True)
class OnePole(Part):
    """A single pole turns the input u into y[t] = a·y[t−1] + (1 − a)·u[t], with a = exp(−dt/τ)."""

    time_constant_us: PartParameter

    @classmethod
    def with_delay(cls, delay_us: PartParameter, dt_us: float) -> "OnePole":
        """Return the pole with this mean delay. Unlike τ, the mean delay stays the same when samples are averaged."""
        return cls(dt_us / np.log1p(dt_us / delay_us))

    def warm_up_samples(self, dt_us: float) -> int:
        """Return how many earlier samples the response must see for a trace to have no start-up transient."""
        return int(np.ceil(SETTLING * _slowest_us(self.time_constant_us, dt_us) / dt_us))

    def apply(self, current: np.ndarray, dt_us: float, out: np.ndarray) -> None:
        one_pole(current, self.time_constant_us / dt_us, out)

    def form(self, dt_us: float, cells: int) -> Linear:
        """Return the form for a sample that is the mean of y over `cells` steps. Its h is y after the last step."""
        a = np.exp(-dt_us / cells / self.time_constant_us)[:, None]
        # These shares of the values of y before each cell are left at the end of the sample.
        powers = a ** np.arange(cells, 0, -1)
        step = np.stack([powers.mean(axis=1), powers[:, 0]], axis=1)[..., None]
        return Linear(step, np.stack([(1 - powers) / cells, (1 - a) * a ** np.arange(cells)[::-1]], axis=1))

    def to_config(self) -> dict[str, Any]:
        return {"response": "one_pole"} | super().to_config()


@dataclass(frozen=True)
class Steep(Part):
    """A `Steep` response is a Gaussian, Bessel, Butterworth or measured filter, applied as weights on the samples."""

    response: str
    time_constant_us: PartParameter = None
    order: int = 4
    impulse_response: tuple[float, ...] | None = None

    def _weights(self, time_constant_us: float, dt_us: float) -> np.ndarray:
        if self.impulse_response is not None:
            return np.asarray(self.impulse_response) / np.sum(self.impulse_response)
        return designed(self.response, float(time_constant_us) / dt_us, self.order)

    def warm_up_samples(self, dt_us: float) -> int:
        return len(self._weights(_slowest_us(self.time_constant_us, dt_us), dt_us))

    def drawn(self, share: Callable[[str], np.ndarray]) -> Self:
        drawn_us = super().drawn(share).time_constant_us
        variants_us = np.linspace(*ends(self.time_constant_us), _VARIANTS)
        nearest = np.abs(drawn_us[:, None] - variants_us).argmin(axis=1)
        return replace(self, time_constant_us=variants_us[nearest])

    def apply(self, current: np.ndarray, dt_us: float, out: np.ndarray) -> None:
        for variant_us in np.unique(self.time_constant_us):
            rows = self.time_constant_us == variant_us
            out[rows] = convolve(current[rows], self._weights(variant_us, dt_us), out.shape[1])

    def form(self, dt_us: float, cells: int) -> Linear:
        """Return the form without its pure delay, which only shifts the trace and would cost hidden values."""
        weights = self._weights(self.time_constant_us.item(), dt_us)
        weights = weights[np.argmax(np.cumsum(np.abs(weights)) > _SILENT_START) :]
        form = realised(weights)
        return form.scaled(1 / (form.feed[:, 0, 0] + (form.step[:, 0] * form.settled).sum(axis=1)))


def _slowest_us(time_constant_us: PartParameter, dt_us: float) -> float:
    slowest_us = ends(time_constant_us)[1]
    if slowest_us / dt_us > _MAX_BINS:
        raise QdotError(f"detector.time_constant_us={slowest_us:g} is over a million bins; it is in µs")
    return slowest_us


@lru_cache(maxsize=256)
def designed(shape: str, time_constant_bins: float, order: int) -> np.ndarray:
    """Return the impulse response of an analogue filter, integrated over each sample and scaled to a sum of 1."""
    from scipy import signal, special

    if shape == "gaussian":
        sigma = time_constant_bins * np.sqrt(np.log(2))
        reach = int(np.ceil(5 * sigma))
        step = special.ndtr((np.arange(-reach, reach + 2) - 0.5) / sigma)
    else:
        if shape == "bessel":
            analogue = signal.bessel(order, 1.0, analog=True, norm="mag", output="zpk")
        else:
            analogue = signal.butter(order, 1.0, analog=True, output="zpk")
        length = int(np.ceil(SETTLING * time_constant_bins / -analogue[1].real.max())) + 1
        step = signal.step(analogue, T=np.arange(length + 1) / time_constant_bins)[1]
    return np.diff(step) / (step[-1] - step[0])
