"""`qdot inspect` shows what a trace file, a data set, a checkpoint or a run holds."""

from argparse import ArgumentParser, Namespace

from qdot_lightning.cli.commands import flags

SUMMARY = "show what a trace file, data set, checkpoint or run holds"


def add_arguments(parser: ArgumentParser) -> None:
    flags.add_json(parser)
    parser.add_argument("file", metavar="FILE")
    flags.add_file_options(parser)
    flags.add_allow(parser)


def run(options: Namespace) -> int:
    import json

    from qdot_lightning import tables
    from qdot_lightning.estimators.inspect import inspect

    facts = inspect(options.file, allow=options.allow, **flags.file_options(options))
    if options.json:
        print(json.dumps(facts, indent=2))
        return 0
    runs, notes = facts.pop("runs", None), facts.pop("notes", ())
    facts |= {f"swept_{number}": each for number, each in enumerate(facts.pop("also_swept", ()), start=2)}
    print(tables.mapping_text(facts))
    for text in notes:
        print(f"note: {text}")
    if runs:
        print(tables.rows_text(runs, ["id", "name", "experiment", "sample", "started", "rows", "parameters"]))
    return 0
