"""Pooling fits all the traces of all the recordings together, and gives one answer for them."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from qdot_lightning.errors import QdotError
from qdot_lightning.estimators.batches.stream import READ_SAMPLES, Answer, Answers, Trace, swept_at
from qdot_lightning.estimators.methods.fit import FitMethod
from qdot_lightning.findings import Finding
from qdot_lightning.io.readers import Recording
from qdot_lightning.io.readers.core.metadata import SAME_STEP
from qdot_lightning.units import format_si
from qdot_lightning.wording import option


def pooled(recordings: Iterable[Recording | QdotError], method: FitMethod) -> Answers:
    """Yield an error for each file that cannot be read, and then one answer for all the traces of the others."""
    traces: list[Trace] = []
    steps_s: dict[str, float] = {}
    swept: list[dict[str, Any]] = []
    notes: dict[str, list[str]] = {}
    for recording in recordings:
        if isinstance(recording, QdotError):
            yield recording
            continue
        steps_s[recording.source] = _shared_step(recording)
        _require_one_step(steps_s, recording.source)
        for first, tile in recording.batches(READ_SAMPLES):
            for index, samples in enumerate(tile, first):
                # The samples are copied, so that thousands of files do not all stay open.
                traces.append(Trace(recording.source, index, np.array(samples), recording.times(index)))
                swept.append(swept_at(recording, index))
        for text in recording.notes:
            notes.setdefault(text, []).append(recording.source)
    if not traces:
        return
    dt_s = float(
        np.average([steps_s[each.source] for each in traces], weights=[len(e.samples) for e in traces])
    )
    dt_s = dt_s if len(set(steps_s.values())) > 1 else steps_s[traces[0].source]
    fit = method.pooled([each.samples for each in traces], dt_s, [each.times for each in traces])
    starts = {each["index"]: each["start"] for each in fit.estimate.traces or ()}
    listed = [
        {"source": each.source, "index": each.index, "start": starts.get(place)} | swept[place]
        for place, each in enumerate(traces)
    ]
    findings = [
        Finding.of("reading", text if len(names) == len(steps_s) else f"{_and_others(names)}: {text}")
        for text, names in notes.items()
    ]
    findings += _pooled_across(swept)
    estimate = replace(fit.estimate, source=_and_others(list(steps_s)), traces=listed)
    yield Answer(estimate.with_findings([*findings, *estimate.findings]), traces, fit, 1)


def _pooled_across(swept: list[dict[str, Any]]) -> list[Finding]:
    """Warn if the pooled traces were taken at several values of a swept quantity."""
    values: dict[str, set[float | None]] = {}
    for keys in filter(None, swept):
        for each in [keys["swept"], *keys.get("also_swept", ())]:
            values.setdefault(each["name"], set()).add(each["value"])
    if not (varied := [f"{len(own)} values of {name!r}" for name, own in values.items() if len(own) > 1]):
        return []
    text = (
        f"the traces are at {' and '.join(varied)} and were fitted as one dot; "
        f"if that changes the rates or the levels, drop {option('pool', True)}"
    )
    return [Finding.of("pooled_swept", text)]


def _shared_step(recording: Recording) -> float:
    """Return the time step of a recording's traces, or refuse to pool them if their steps differ."""
    steps_s = {f"{recording.source}[0]": recording.require_dt_s()}
    if recording.dt_s is None and recording.steps_s is not None:
        index = int(np.argmax(np.abs(recording.steps_s - recording.steps_s[0])))
        steps_s[name := f"{recording.source}[{index}]"] = recording.require_dt_s(index)
        _require_one_step(steps_s, name)
    return recording.require_dt_s()


def _require_one_step(steps_s: dict[str, float], latest: str) -> None:
    first = next(iter(steps_s))
    if not math.isclose(steps_s[first], steps_s[latest], rel_tol=SAME_STEP):
        one, other = (f"{name} has {format_si(steps_s[name], 's', 5)}" for name in (first, latest))
        raise QdotError(
            f"{option('pool', True)} needs one time step, but {one} and {other}; "
            f"pool them apart, or if they are the same, give {option('dt_s')}"
        )


def _and_others(names: list[str]) -> str:
    others = len(names) - 1
    return names[0] + (f" and {others} other file{'s' if others > 1 else ''}" if others else "")
