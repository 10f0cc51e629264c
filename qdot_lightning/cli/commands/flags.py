"""The commands that take flags: thin shells over the Python interface."""

import json
import os
import sys
from argparse import Namespace
from collections.abc import Sequence
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

from qdot_lightning.cli import tables
from qdot_lightning.errors import QdotError
from qdot_lightning.units import parse_rates_mhz, parse_seconds

# A thread that comes back from a kernel waits so long for the GIL. Python's 5 ms is longer than most kernels take.
_SWITCH_S = 1e-4

# Each command imports its function from where it lives. The public one would turn flags into arguments.


def _seconds(flag: str, text: str | None) -> float | None:
    try:
        return None if text is None else parse_seconds(text)
    except QdotError as error:
        raise QdotError(f"{flag} {error}") from error


def _grid(items: Sequence[str] | None) -> dict[str, list[float]] | None:
    if items is None:
        return None
    try:
        return {
            name: parse_rates_mhz(values.split(",")) for name, values in (item.split("=") for item in items)
        }
    except QdotError as error:
        raise QdotError(f"--grid: {error}") from error
    except ValueError as error:
        raise QdotError(
            f"--grid takes a name and candidates in MHz, such as omega=4,5,6; got {items}"
        ) from error


def _given(options: Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(options, name) for name in names}


def _file_options(options: Namespace) -> dict[str, Any]:
    return _given(options, "dtype", "time_column", "time_unit", "run")


def _trace_options(options: Namespace) -> dict[str, Any]:
    given = {"dt_s": _seconds("--dt", options.dt), "channel": options.channel}
    return given | _file_options(options) | {"occupied": options.occupied or "low"}


def estimate(options: Namespace) -> int:
    if "numpy" not in sys.modules:  # its BLAS's idle threads would spin on the cores that the jobs need
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    sys.setswitchinterval(_SWITCH_S)
    from qdot_lightning.cli.commands.estimate import report_estimates
    from qdot_lightning.estimators.api import Request

    request = Request(
        **_trace_options(options) | _given(options, "occupied"),  # unless given, --detector has the say
        **_given(options, "checkpoint", "method", "system", "detector", "allow", "levels", "pool", "jobs"),
        **_given(options, "states", "dwells", "overwrite"),
        grid=_grid(options.grid),
    )
    return report_estimates(options.files, request, as_json=options.json, csv=options.csv, plot=options.plot)


def evaluate(options: Namespace) -> int:
    from qdot_lightning.training.evaluation import evaluate

    duration_s = _seconds("--duration", options.duration)
    duration_us = None if duration_s is None else duration_s * 1e6
    result = evaluate(
        options.checkpoint,
        n_traces=options.n_traces,
        duration_us=duration_us,
        seed=options.seed,
        allow=options.allow,
    )
    print(json.dumps(result.metrics, indent=2) if options.json else result)
    return 0


def calibrate(options: Namespace) -> int:
    from qdot_lightning.estimators.calibrate import calibrate

    out = options.out or f"{Path(options.file).stem}-detector.yaml"
    found = calibrate(
        options.file, system=options.system, out=out, overwrite=options.overwrite, **_trace_options(options)
    )
    if options.json:
        print(json.dumps(found, indent=2))
        return 0
    print(tables.mapping_text(found["measured"]))
    for kind in ("warning", "note"):
        for text in found[f"{kind}s"]:
            print(f"{kind}: {text}")
    print(f"saved {out}; train for this detector with: qdot train detector={out}")
    return 0


def adapt(options: Namespace) -> int:
    from qdot_lightning.cli.commands.estimate import report_estimates
    from qdot_lightning.cli.commands.train import train
    from qdot_lightning.estimators.api import Request
    from qdot_lightning.estimators.calibrate import calibrate
    from qdot_lightning.jobs.launch import new_directory
    from qdot_lightning.targets import named_in
    from qdot_lightning.training.rundir import read_config, require_unused

    with new_directory(options.out, "adapt_") as folder:
        require_unused(folder)
        detector, run = folder / "detector.yaml", folder / "run"
        calibrate(options.file, system=options.system, out=detector, **_trace_options(options))
        with redirect_stdout(sys.stderr):  # the estimate is this command's result
            status = train([f"detector={detector}", f"out={run}", *options.overrides]).status
    if status:
        return status
    own = named_in(read_config(run))  # from the overrides that the user has just given
    request = Request(checkpoint=run, allow=own, **_trace_options(options))
    return report_estimates([options.file], request, as_json=options.json)


def inspect(options: Namespace) -> int:
    from qdot_lightning.estimators.inspect import inspect

    facts = inspect(options.file, allow=options.allow, **_file_options(options))
    if options.json:
        print(json.dumps(facts, indent=2))
        return 0
    runs, notes = facts.pop("runs", None), facts.pop("notes", ())
    print(tables.mapping_text(facts))
    for text in notes:
        print(f"note: {text}")
    if runs:
        print(tables.rows_text(runs, ["id", "name", "experiment", "sample", "started", "rows", "parameters"]))
    return 0


def report(options: Namespace) -> int:
    from qdot_lightning.plots.report import report, table
    from qdot_lightning.training.rundir import load_runs

    page = report(options.directory, options.out)
    rows = table(load_runs(options.directory))
    print("fidelity / average distance (MHz) on the test traces")
    print(tables.rows_text(rows, list(rows[0])))
    print(f"report: {page}")
    return 0
