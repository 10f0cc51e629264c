"""`qdot calibrate` measures the detector from a trace, and saves it as a config for `qdot train`."""

from argparse import ArgumentParser, Namespace

from qdot_lightning.cli.commands import flags

SUMMARY = "measure the detector, as a config that qdot train takes"


def add_arguments(parser: ArgumentParser) -> None:
    flags.add_json(parser)
    parser.add_argument("file", metavar="FILE")
    flags.add_trace_options(parser)
    parser.add_argument(
        "--out", metavar="FILE.yaml", help="default: the file's stem with -detector.yaml, here"
    )
    parser.add_argument("--overwrite", action="store_true")


def run(options: Namespace) -> int:
    import json
    from pathlib import Path

    from qdot_lightning import tables
    from qdot_lightning.estimators.calibrate import calibrate

    out = options.out or f"{Path(options.file).stem}-detector.yaml"
    found = calibrate(
        options.file,
        system=options.system,
        out=out,
        overwrite=options.overwrite,
        **flags.trace_options(options),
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
