"""`qdot report` draws the figures of a run or a sweep, and prints its table."""

from argparse import ArgumentParser, Namespace

SUMMARY = "draw a run's or a sweep's figures and table"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("directory", metavar="DIR")
    parser.add_argument("--out", metavar="DIR", help="default: DIR/report")


def run(options: Namespace) -> int:
    from qdot_lightning import tables
    from qdot_lightning.plots.report import report, table
    from qdot_lightning.training.rundir import load_runs

    page = report(options.directory, options.out)
    rows = table(load_runs(options.directory))
    print("fidelity / average distance (MHz) on the test traces")
    print(tables.rows_text(rows, list(rows[0])))
    print(f"report: {page}")
    return 0
