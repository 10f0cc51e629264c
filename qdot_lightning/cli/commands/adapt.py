"""`qdot adapt` calibrates on a measured file, trains a network for that detector, and estimates the file with it."""

import sys
from argparse import ArgumentParser, Namespace
from contextlib import redirect_stdout

from qdot_lightning.cli.commands import flags

SUMMARY = "calibrate on a measured file, train a network for it, and estimate with that"


def add_arguments(parser: ArgumentParser) -> None:
    flags.add_json(parser)
    parser.add_argument("file", metavar="FILE")
    parser.add_argument("overrides", nargs="*", metavar="OVERRIDE", help="for the training, as in qdot train")
    flags.add_trace_options(parser)
    parser.add_argument("--out", metavar="DIR", help="default: a new directory under runs/")


def run(options: Namespace) -> int:
    from qdot_lightning.cli.commands.estimate_output import report_estimates
    from qdot_lightning.cli.commands.train_jobs import train
    from qdot_lightning.estimators.api import Request
    from qdot_lightning.estimators.calibrate import calibrate
    from qdot_lightning.jobs.launch import new_directory
    from qdot_lightning.targets import named_in
    from qdot_lightning.training.rundir import read_config, require_unused

    with new_directory(options.out, "adapt_") as folder:
        require_unused(folder)
        detector, run_folder = folder / "detector.yaml", folder / "run"
        calibrate(options.file, system=options.system, out=detector, **flags.trace_options(options))
        with redirect_stdout(sys.stderr):  # Only the estimate is this command's result.
            status = train([f"detector={detector}", f"out={run_folder}", *options.overrides]).status
    if status:
        return status
    # The run's custom classes may be imported, since they come from the overrides that the user has just given.
    own = named_in(read_config(run_folder))
    request = Request(checkpoint=run_folder, allow=own, **flags.trace_options(options))
    return report_estimates([options.file], request, as_json=options.json)
