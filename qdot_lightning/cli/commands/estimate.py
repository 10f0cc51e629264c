"""`qdot estimate` estimates the parameters of each trace in some files."""

import os
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence

from qdot_lightning.cli.commands import flags
from qdot_lightning.errors import QdotError
from qdot_lightning.units import parse_rates_mhz, split_quantity

SUMMARY = "estimate the parameters of each trace in the files"

# A thread that comes back from a kernel waits this many seconds for the GIL. Python's default of 5 ms is longer than
# most kernels take.
_SWITCH_S = 1e-4


def add_arguments(parser: ArgumentParser) -> None:
    flags.add_json(parser)
    parser.add_argument("files", nargs="+", metavar="FILE")
    parser.add_argument(
        "--checkpoint", metavar="PATH_OR_NAME", help="a file, a run, universal, markovian or non_markovian"
    )
    parser.add_argument("--method", choices=["network", "bayes", "fit"], help="default: fit")
    flags.add_allow(parser)
    flags.add_trace_options(parser)
    parser.add_argument(
        "--grid", action="append", metavar="NAME=A,B,...", help="candidates in MHz, for bayes"
    )
    parser.add_argument(
        "--detector", metavar="NAME_OR_YAML", help="the detector, for bayes, clicks or back-action"
    )
    parser.add_argument("--levels", type=int, metavar="N", help="for the fit (default: by the evidence)")
    parser.add_argument("--pool", action="store_true", help="fit all traces of all files together")
    flags.add_conditions(parser)
    parser.add_argument(
        "--between", metavar="A,B", help="use only this stretch of each trace, such as 450us,1120us"
    )
    parser.add_argument(
        "--window", metavar="T", help="give a record for each window of this length, such as 10s"
    )
    parser.add_argument(
        "--bins", type=int, metavar="N", help="pool the traces in N bins of the swept quantity"
    )
    parser.add_argument(
        "--events",
        choices=["times", "delays"],
        help="the numbers are those of clicks or, with a second column for the signal after each, of jumps",
    )
    parser.add_argument("--dead-time", metavar="T", help="for events: no briefer delay or dwell was seen")
    parser.add_argument("--jobs", type=int, metavar="N", help="the cores to use (default: all)")
    parser.add_argument(
        "--states", metavar="OUT.npy|.csv|.zarr", help="write the decoded level of every sample"
    )
    parser.add_argument("--dwells", metavar="OUT.csv", help="write the table of decoded dwells")
    parser.add_argument(
        "--plot",
        metavar="FILE.png|.html",
        help="draw each estimate as .png, .pdf or .svg, or write one .html page to zoom into",
    )
    parser.add_argument("--csv", metavar="FILE.csv", help="also write one row for each trace")
    parser.add_argument("--overwrite", action="store_true", help="let the outputs replace files")


def run(options: Namespace) -> int:
    # The idle threads of NumPy's BLAS would spin on the cores that the jobs need. It reads this variable on import.
    if "numpy" not in sys.modules:
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    sys.setswitchinterval(_SWITCH_S)
    from qdot_lightning.cli.commands.estimate_output import report_estimates
    from qdot_lightning.estimators.api import Request

    request = Request(
        # Without --occupied, the value stays None here, so that --detector can decide.
        **flags.trace_options(options) | flags.given(options, "occupied"),
        **flags.given(
            options, "checkpoint", "method", "system", "detector", "allow", "levels", "pool", "jobs"
        ),
        **flags.given(options, "states", "dwells", "overwrite", "bins", "events"),
        dead_time_s=flags.seconds("--dead-time", options.dead_time),
        conditions=flags.conditions(options.condition),
        between_s=_between(options.between),
        window_s=flags.seconds("--window", options.window),
        grid=_grid(options.grid),
    )
    return report_estimates(options.files, request, as_json=options.json, csv=options.csv, plot=options.plot)


def _between(text: str | None) -> tuple[float | None, float | None] | None:
    """Convert the value of `--between` to seconds. An end that is left out is that of the trace."""
    if text is None:
        return None
    if text.count(",") != 1:
        raise QdotError(f"--between takes two times, such as 450us,1120us; got {text!r:.80}")
    begin, end = (each.strip() for each in text.split(","))
    is_zero = (split_quantity(begin) or (1, ""))[0] == 0
    return None if is_zero else flags.seconds("--between", begin or None), flags.seconds(
        "--between", end or None
    )


def _grid(items: Sequence[str] | None) -> dict[str, list[float]] | None:
    """Convert the values of `--grid`, such as omega=4,5,6, to each parameter's candidates in MHz."""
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
