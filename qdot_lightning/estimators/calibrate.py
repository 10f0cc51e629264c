"""`calibrate` measures a detector, and gives it as a training config with a time step and rate ranges to suit."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from qdot_lightning.errors import QdotError
from qdot_lightning.estimators.batches.sources import TraceInput, open_recording
from qdot_lightning.files import require_new, write_yaml
from qdot_lightning.fit import EVENED, calibrate_trace, evened
from qdot_lightning.physics.presets import (
    CALIBRATION_VERSION,
    SystemLike,
    is_built_in,
    is_yaml,
    load_system,
    system_to_config,
)
from qdot_lightning.physics.systems import System
from qdot_lightning.results import Parameter

_SPREAD = 0.3  # Training varies the detector's parameters by this share about their measured values.
_RANGE = 3.0  # The trained range of a rate reaches this factor to either side of the fitted value.
# Samples are averaged until the fastest rate gives so many events in a bin. That is about as in the paper, for which
# the network is sized.
_EVENTS_PER_BIN = 0.04
_MAX_BINS = 16_384  # A training trace has at most so many bins.
_COMMENT = (
    "A detector as `qdot calibrate` measured it. Train for it with: qdot train detector=THIS_FILE\n"
    "Amplitudes are in the trace's own unit, also under keys that end in _na. Rates are in MHz."
)


def calibrate(
    source: TraceInput,
    *,
    dt_s: float | None = None,
    channel: str | None = None,
    dtype: str | None = None,
    time_column: str | None = None,
    time_unit: str | None = None,
    run: int | str | None = None,
    occupied: str = "low",
    system: SystemLike = "auto",
    out: str | Path | None = None,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Measure the detector on the longest trace of a source, as a config to train a network for it.

    Args:
        source: One file or one array, as in `estimate`.
        dt_s: The time step in seconds. It wins over a file's own.
        channel: The channel to read; "A,B" takes two as I and Q.
        dtype: For raw binary, the NumPy type of a sample, such as "int16" or ">f4".
        time_column: The column or array that holds the times, by name or by its number from 1.
        time_unit: The unit of those times, such as "ms".
        run: The run of a QCoDeS database, by its id, GUID or name.
        occupied: Whether electrons make the signal "low" or "high".
        system: "auto", a built-in one's name, a YAML file, its keys or a `System`.
        out: A .yaml file to save the result in, which `qdot train detector=FILE` takes.
        overwrite: Let it replace a file.

    Returns:
        `measured` holds the detector's parameters at the trace's own time step, with amplitudes in its own unit and
            times in seconds. `detector`, `data`, `system` and `prior` (MHz) make a training config, at a time step
            coarse enough for the network to see whole dwells. `warnings` are the fit's, and `notes` say what was read.

    Examples:
        >>> import qdot_lightning as qdot
        >>> found = qdot.calibrate(qdot.simulate(duration_us=200, system="telegraph").traces, dt_s=1e-8)
        >>> [round(found["measured"][key], 1) for key in ("empty_level", "occupied_level", "noise_rms")]
        [5.0, 4.0, 0.3]
    """
    if out is not None:
        if not is_yaml(out):
            raise QdotError(f"{out} must end in .yaml, for qdot train to take it")
        require_new(Path(out), overwrite)
    system = system if system == "auto" else load_system(system)
    if isinstance(system, System):
        system.require_levels("a calibration")
    recording = open_recording(
        source, dt_s=dt_s, channel=channel, dtype=dtype, time_column=time_column, time_unit=time_unit, run=run
    )
    index, notes = int(recording.traces.lengths.argmax()), list(recording.notes)
    dt_s, samples = recording.require_dt_s(index), recording.traces[index]
    if len(recording.traces) > 1:
        notes.append(
            f"of {len(recording.traces)} traces, only the one with index {index} was measured; "
            "if the others have other rates, widen the prior before training"
        )
    if (even := evened(samples, recording.times(index))) is not None:
        samples = even
        notes.append(f"{EVENED}; the samples that this repeats count as correlated noise")
    try:
        calibration = calibrate_trace(samples, dt_s, occupied=occupied, system=system)
    except QdotError as error:
        raise QdotError(f"{recording.source}: {error}") from error
    dot, fitted = calibration.system, calibration.parameters
    fastest = max(abs(parameter.value) for parameter in fitted.values())
    block_samples = int(np.clip(_EVENTS_PER_BIN / (fastest * dt_s), 1, max(1, len(samples) // 1024)))
    dt_us = block_samples * dt_s * 1e6
    config = {
        "format_version": CALIBRATION_VERSION,
        "measured": calibration.summary() | {"unit": recording.unit, "dt_s": dt_s},
        "warnings": calibration.estimate.warnings,
        "notes": notes,
        "system": dot.name if is_built_in(dot) else system_to_config(dot),
        "prior": {name: _range_mhz(parameter) for name, parameter in fitted.items()},
        "data": {"dt_us": dt_us, "duration_us": min(len(samples) // block_samples, _MAX_BINS) * dt_us},
        "detector": calibration.detector_config(block_samples, _SPREAD),
    }
    config = json.loads(json.dumps(config))  # NumPy's floats become plain ones.
    if out is not None:
        write_yaml(Path(out), config, _COMMENT)
    return config


def _range_mhz(parameter: Parameter) -> list[float]:
    """Return the range to train on, about a fitted value.

    A fixed parameter stays fixed, and one that may be 0 keeps its interval.
    """
    if parameter.low == parameter.high or parameter.low * parameter.high <= 0:
        return sorted({parameter.low / 1e6, parameter.high / 1e6})
    return sorted([parameter.value / _RANGE / 1e6, parameter.value * _RANGE / 1e6])
