"""This table lists the parts of a detector that the fit may add to white noise. A new part is one entry in it.

Times are in blocks, and signals are in steps.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qdot_lightning.fit.model.coordinates import Scale
from qdot_lightning.physics.detector.noises import Drift, Noise, Spikes
from qdot_lightning.physics.detector.responses import OnePole

# `Values` hold the parameters of some models by name, each with one row for each model.
Values = dict[str, np.ndarray]


class TraceScales(NamedTuple):
    """The first values of a part are chosen in proportion to these sizes of the trace.

    `drift_variance` is a rough guess at how much variance the baseline gains in a block, or 0.
    """

    white_variance: float
    shortest_dwell: float
    cycle: float
    block_samples: int
    mean_trace_samples: float
    n_blocks: int
    drift_variance: float


class ModelParameter(NamedTuple):
    """This is how the fit treats one parameter of a model.

    Attributes:
        scale: Its range, and the coordinate in which it is fitted.
        gain_power: It grows as this power of the signal's gain.
        block_power: It grows as this power of the length of a block.
        off: Its value while its part is switched off.
        start: Gives its value when its part is switched on. From zero, the slope would be too small to follow.
    """

    scale: Scale
    gain_power: int = 0
    block_power: int = 0
    off: float = 1.0
    start: Callable[[TraceScales], float] = lambda _: 1.0


class DetectorPart(NamedTuple):
    """A part of the detector is one that a trace may not need.

    Attributes:
        word: What the note on the fit calls it.
        parameters: Its parameters by name.
        trials: Gives a few weak settings. If one of them beats white noise as it is, the part is worth fitting.
        response: Builds the simulator's response, for blocks that are cut into so many cells.
        noise: Builds the simulator's noise.
        moves_baseline: Whether the likelihood needs a hidden baseline for it, which all such parts share.
        only_if_pooled: Whether it describes a difference between traces.
    """

    word: str
    parameters: dict[str, ModelParameter]
    trials: Callable[[TraceScales], list[dict[str, float]]]
    response: Callable[[Values, int], OnePole] | None = None
    noise: Callable[[Values], Noise] | None = None
    moves_baseline: bool = False
    only_if_pooled: bool = False


PARTS = {
    "response": DetectorPart(
        word="the response",
        parameters={
            # The response is one pole with this mean delay.
            "response_delay": ModelParameter(
                Scale(1e-3, 200.0, 0.1), block_power=-1, off=1e-3, start=lambda _: 0.4
            ),
            # This is the white variance that enters before the response, over that which is added after it.
            "sensor_noise_ratio": ModelParameter(Scale(1e-3, 1e4, 0.03), off=1e-3, start=lambda _: 0.5),
        },
        trials=lambda _: [
            {"response_delay": delay, "sensor_noise_ratio": ratio}
            for delay, ratio in ((0.05, 0.0), (0.2, 0.0), (0.03, 100.0))
        ],
        response=lambda values, cells: OnePole.with_delay(values["response_delay"][:, 0], 1 / cells),
    ),
    "correlated_noise": DetectorPart(
        word="correlated noise",
        parameters={
            # The noise is an Ornstein-Uhlenbeck process with this variance and this correlation time.
            "correlated_variance": ModelParameter(
                Scale(0.0, 1e2, 1e-5),
                gain_power=2,
                off=0.0,
                start=lambda trace: min(trace.white_variance / 10, 0.01),
            ),
            "correlation_time": ModelParameter(
                Scale(0.5, 1e3), block_power=-1, off=10.0, start=lambda trace: trace.shortest_dwell
            ),
        },
        trials=lambda trace: [
            {
                "correlated_variance": share * trace.white_variance,
                "correlation_time": time,
                "white_variance": (1 - share) * trace.white_variance,
            }
            for share, time in ((0.15, 1.0), (0.04, 6.0), (0.015, 40.0))
        ],
        noise=lambda values: Drift(
            np.sqrt(values["correlated_variance"][:, 0]), values["correlation_time"][:, 0]
        ),
    ),
    "drift": DetectorPart(
        word="drift",
        parameters={
            # The baseline is a random walk that gains this variance in each block.
            "drift_variance": ModelParameter(
                Scale(0.0, 1.0, 1e-9),
                gain_power=2,
                block_power=1,
                off=0.0,
                start=lambda trace: max(trace.drift_variance / 4, 1e-4 / trace.cycle),
            ),
        },
        # Over so many blocks, the drift that is tried equals the error of their mean.
        trials=lambda trace: [
            {"drift_variance": trace.white_variance / blocks**2}
            for blocks in (trace.n_blocks / 8, trace.n_blocks / 60)
        ],
        moves_baseline=True,
    ),
    "trace_offsets": DetectorPart(
        word="offsets between the traces",
        parameters={
            # The baseline has this variance from one pooled trace to the next.
            "offset_variance": ModelParameter(
                Scale(0.0, 1e2, 1e-4), gain_power=2, off=0.0, start=lambda _: 1e-3
            ),
        },
        trials=lambda trace: [
            {"offset_variance": trace.white_variance * trace.block_samples / trace.mean_trace_samples / 4}
        ],
        moves_baseline=True,
        only_if_pooled=True,
    ),
    "spikes": DetectorPart(
        word="spikes",
        parameters={
            # With this probability, a block has a Gaussian spike of this rms.
            "spike_probability": ModelParameter(
                Scale(1e-7, 0.05), block_power=1, off=1e-7, start=lambda _: 1e-3
            ),
            "spike_rms": ModelParameter(
                Scale(0.2, 1e2),
                gain_power=1,
                block_power=-1,
                start=lambda trace: max(1.0, 4 * np.sqrt(trace.white_variance)),
            ),
            # A blip is a spike that looks just like a dwell shorter than a block. Such dwells then stop counting.
            "blip_probability": ModelParameter(
                Scale(0.0, 0.1, 1e-5), block_power=1, off=0.0, start=lambda _: 3e-4
            ),
        },
        trials=lambda trace: [
            {"spike_probability": 3 / trace.n_blocks, "spike_rms": 10 * np.sqrt(trace.white_variance)},
            {"spike_probability": 3e-3, "spike_rms": 3 * np.sqrt(trace.white_variance)},
            {"blip_probability": 0.1 / trace.cycle},
        ],
        noise=lambda values: Spikes(values["spike_rms"][:, 0], values["spike_probability"][:, 0]),
        moves_baseline=True,  # A run of spikes may turn out to be a step of the baseline.
    ),
}
# Either of these parts makes neighbouring blocks alike, so each may stand in for the other until both are fitted.
MEMORY_PARTS = frozenset({"response", "correlated_noise"})
