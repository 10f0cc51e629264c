"""The `qdot` command line. Each command imports what it needs only when it runs."""

import argparse
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

from qdot_lightning.errors import QdotError, print_error
from qdot_lightning.version import __version__
from qdot_lightning.wording import as_command

_HYDRA_HELP = {
    "train": """usage: qdot train [-m] [--config-dir DIR] [--allow MODULE.CLASS] [OVERRIDE...]

Train a network. With -m, train one for each combination of comma-separated values.

groups:
  system=driven|telegraph|detuned|double_dot|blockade|spin_readout|FILE.yaml
  prior=grid|continuous
  detector=markovian|non_markovian|faint|realistic|FILE.yaml
  model=pooled|paper|custom
  trainer=auto|cpu|gpu|ddp|ddp_cpu|multinode
  logger=csv|wandb|tensorboard
  experiment=smoke|continuous|paper|best|polish|universal
  callbacks=early_stopping
keys:
  data.duration_us  data.store  seed  trainer.max_steps  out=DIR  resume=DIR  init=CHECKPOINT
  --cfg job prints all of them
your own:
  model=custom model._target_=my_nets.Net +model.width=64
  +callbacks.NAME._target_=MODULE.CLASS  +logger.NAME._target_=MODULE.CLASS  +trainer.FLAG=VALUE
  --config-dir DIR adds your config files; --allow lets a resumed run import a class that it names

examples:
  qdot train detector=non_markovian data.duration_us=200
  qdot train -m data.duration_us=50,200,500 detector=markovian,non_markovian""",
    "simulate": """usage: qdot simulate [OVERRIDE...]

Write simulated traces and their parameters to a Zarr data set.

groups:
  system=driven|telegraph|detuned|double_dot|blockade|spin_readout|FILE.yaml
  prior=grid|continuous
  detector=markovian|non_markovian|faint|realistic|FILE.yaml
keys:
  out=FILE.zarr  n_traces  data.duration_us  seed  overwrite=true
  --cfg job prints all of them

example:
  qdot simulate out=traces.zarr n_traces=100 prior.omega=5.2""",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise QdotError(f"{message}; see {self.prog} --help")


def _add_file_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--dtype", metavar="TYPE", help="for raw binary: a sample's type, such as int16 or >f4"
    )
    parser.add_argument("--time-column", metavar="NAME", help="the column of times, by name or number from 1")
    parser.add_argument("--time-unit", metavar="UNIT", help="the unit of those times, such as ms")
    parser.add_argument("--run", metavar="ID", help="the run of a QCoDeS database, by id, GUID or name")


def _add_trace_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--system",
        metavar="NAME_OR_YAML",
        default="auto",
        help="auto (the default), driven, telegraph, detuned, double_dot, blockade, spin_readout or a file",
    )
    parser.add_argument("--dt", help="the time step, such as 10ns, where the file has none")
    parser.add_argument("--channel", metavar="NAME", help="the channel to read; A,B takes two as I and Q")
    _add_file_options(parser)
    parser.add_argument(
        "--occupied",
        choices=["low", "high"],
        help="the signal of an occupied dot (default: low, or what --detector says)",
    )


def _add_allow(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--allow", action="append", metavar="MODULE.CLASS", help="let a checkpoint import this custom network"
    )


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="qdot", description="Rabi frequency and tunnelling rates from a charge-sensor trace."
    )
    parser.add_argument("--version", action="version", version=f"qdot-lightning {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    def command(name: str, summary: str, json: bool = True) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if json:
            added.add_argument("--json", action="store_true", help="print JSON and nothing else")
        return added

    estimate = command("estimate", "estimate the parameters of each trace in the files")
    estimate.add_argument("files", nargs="+", metavar="FILE")
    estimate.add_argument(
        "--checkpoint", metavar="PATH_OR_NAME", help="a file, a run, universal, markovian or non_markovian"
    )
    estimate.add_argument("--method", choices=["network", "bayes", "fit"], help="default: fit")
    _add_allow(estimate)
    _add_trace_options(estimate)
    estimate.add_argument(
        "--grid", action="append", metavar="NAME=A,B,...", help="candidates in MHz, for bayes"
    )
    estimate.add_argument("--detector", metavar="NAME_OR_YAML", help="the detector, for bayes")
    estimate.add_argument("--levels", type=int, metavar="N", help="for the fit (default: by the evidence)")
    estimate.add_argument("--pool", action="store_true", help="fit all traces of all files together")
    estimate.add_argument("--jobs", type=int, metavar="N", help="the cores to use (default: all)")
    estimate.add_argument(
        "--states", metavar="OUT.npy|.csv|.zarr", help="write the decoded level of every sample"
    )
    estimate.add_argument("--dwells", metavar="OUT.csv", help="write the table of decoded dwells")
    estimate.add_argument(
        "--plot", metavar="FILE.png", help="draw the estimate; numbered if there are several"
    )
    estimate.add_argument("--csv", metavar="FILE.csv", help="also write one row for each trace")
    estimate.add_argument("--overwrite", action="store_true", help="let the outputs replace files")

    command("train", "train a network, or a sweep of them (Hydra)")
    command("simulate", "write a Zarr data set of simulated traces (Hydra)")

    evaluate = command("evaluate", "score a checkpoint beside the Bayes filter, with error bars")
    evaluate.add_argument("checkpoint", metavar="CHECKPOINT")
    evaluate.add_argument("--n-traces", type=int, default=4000, metavar="N", help="default: 4000")
    evaluate.add_argument("--duration", help="such as 200us (default: the trained length)")
    evaluate.add_argument("--seed", type=int, help="default: the training's")
    _add_allow(evaluate)

    calibrate = command("calibrate", "measure the detector, as a config that qdot train takes")
    calibrate.add_argument("file", metavar="FILE")
    _add_trace_options(calibrate)
    calibrate.add_argument(
        "--out", metavar="FILE.yaml", help="default: the file's stem with -detector.yaml, here"
    )
    calibrate.add_argument("--overwrite", action="store_true")

    adapt = command("adapt", "calibrate on a measured file, train a network for it, and estimate with that")
    adapt.add_argument("file", metavar="FILE")
    adapt.add_argument("overrides", nargs="*", metavar="OVERRIDE", help="for the training, as in qdot train")
    _add_trace_options(adapt)
    adapt.add_argument("--out", metavar="DIR", help="default: a new directory under runs/")

    inspect = command("inspect", "show what a trace file, data set, checkpoint or run holds")
    inspect.add_argument("file", metavar="FILE")
    _add_file_options(inspect)
    _add_allow(inspect)

    report = command("report", "draw a run's or a sweep's figures and table", json=False)
    report.add_argument("directory", metavar="DIR")
    report.add_argument("--out", metavar="DIR", help="default: DIR/report")
    return parser


def _refuse_overrides(words: Sequence[str], options: argparse.Namespace) -> None:
    """system=mine.yaml would pass for a missing file, and the others be estimated with no such system."""
    flags = vars(options).keys() - {"command", "file", "files", "directory"}
    for word in words:
        key, equals, value = word.partition("=")
        if equals and key.replace("-", "_") in flags and not os.path.exists(word):  # noqa: PTH110
            flag = f"--{key.replace('_', '-')} {value}"
            raise QdotError(f"qdot {options.command} takes flags, and no {word}; write {flag}")


def _run(arguments: list[str]) -> int:
    if arguments and arguments[0] in _HYDRA_HELP:
        if {"-h", "--help"} & set(arguments):
            print(_HYDRA_HELP[arguments[0]])
            return 0
        if arguments[0] == "train":
            from qdot_lightning.cli.commands.train import train

            return train(arguments[1:]).status
        from qdot_lightning.cli.commands.simulate import simulate

        simulate(arguments[1:])
        return 0
    parser = _parser()
    options, rest = parser.parse_known_args(arguments)
    # argparse stops collecting positionals at the first flag.
    listed = getattr(options, "files", getattr(options, "overrides", None))
    if options.command != "adapt":
        _refuse_overrides([*(listed or ()), *rest], options)
    if rest and (listed is None or any(word.startswith("-") for word in rest)):
        manual = " ".join(filter(None, ["qdot", options.command, "--help"]))
        raise QdotError(f"unrecognised arguments: {' '.join(rest)}; see {manual}")
    if listed is not None:
        listed += rest
    if options.command is None:
        parser.print_help()
        return 0
    from qdot_lightning.cli.commands import flags as commands

    return int(getattr(commands, options.command)(options))


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command; the exit status is 2 for bad input."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # not every terminal has Ω and µ
            stream.reconfigure(errors="replace")
    try:
        with as_command():
            return _run(list(sys.argv[1:] if arguments is None else arguments))
    except QdotError as error:
        print_error(error)
        return 2
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:  # as in `qdot ... | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
