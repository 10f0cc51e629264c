"""`qdot evaluate` scores a checkpoint on test traces, beside the Bayes filter."""

from argparse import ArgumentParser, Namespace

from qdot_lightning.cli.commands import flags

SUMMARY = "score a checkpoint beside the Bayes filter, with error bars"


def add_arguments(parser: ArgumentParser) -> None:
    flags.add_json(parser)
    parser.add_argument("checkpoint", metavar="CHECKPOINT")
    parser.add_argument("--n-traces", type=int, default=4000, metavar="N", help="default: 4000")
    parser.add_argument("--duration", help="such as 200us (default: the trained length)")
    parser.add_argument("--seed", type=int, help="default: the training's")
    flags.add_allow(parser)


def run(options: Namespace) -> int:
    import json

    from qdot_lightning.training.evaluation import evaluate

    duration_s = flags.seconds("--duration", options.duration)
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
