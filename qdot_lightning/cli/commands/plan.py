"""`qdot plan` says how long to measure."""

from argparse import ArgumentParser, Namespace

from qdot_lightning.cli.commands import flags
from qdot_lightning.errors import QdotError
from qdot_lightning.units import split_quantity

SUMMARY = "say how long to measure for a given precision, and what no length can determine"


def add_arguments(parser: ArgumentParser) -> None:
    flags.add_json(parser)
    parser.add_argument(
        "--system", metavar="NAME_OR_YAML", default="driven", help=f"{flags.SYSTEMS} or a file"
    )
    parser.add_argument(
        "--detector", metavar="NAME_OR_YAML", default="markovian", help="a preset or a calibration"
    )
    parser.add_argument(
        "--at",
        action="append",
        required=True,
        metavar="NAME=V,...",
        help="the expected values; a bare rate is in MHz",
    )
    parser.add_argument("--duration", metavar="T", help="the whole time of the measurement, such as 200us")
    parser.add_argument(
        "--precision", metavar="P", help="or the standard deviation wanted for every parameter, such as 5%%"
    )
    parser.add_argument("--dt", help="the time step (default: a calibration's own, or 10ns)")
    parser.add_argument("--shot", metavar="T", help="the length of a shot, if each trace begins afresh")
    flags.add_conditions(parser)


def run(options: Namespace) -> int:
    import json

    from qdot_lightning.estimators.plan import plan

    found = plan(
        **flags.given(options, "system", "detector"),
        at=_values(",".join(options.at)),
        duration_s=flags.seconds("--duration", options.duration),
        precision=_share(options.precision),
        dt_s=flags.seconds("--dt", options.dt),
        shot_s=flags.seconds("--shot", options.shot),
        conditions=flags.conditions(options.condition),
    )
    print(json.dumps(found, indent=2) if options.json else found)
    return 0


def _values(text: str) -> dict[str, str]:
    pairs = [item.split("=") for item in text.split(",")]
    if any(len(pair) != 2 for pair in pairs) or len({pair[0].strip() for pair in pairs}) < len(pairs):
        raise QdotError(
            f"--at takes each name once, with its value, as in gamma_in=1,gamma_out=3kHz; got {text!r:.80}"
        )
    return {name.strip(): value for name, value in pairs}


def _share(text: str | None) -> float | None:
    if text is None:
        return None
    number, unit = split_quantity(text.removesuffix("%")) or (0.0, "?")
    if unit:
        raise QdotError(f"--precision takes a relative error, such as 5% or 0.05; got {text!r:.80}")
    return number / 100 if text.endswith("%") else number
