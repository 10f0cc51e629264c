"""`qdot simulate` writes a data set of simulated traces, as Hydra's overrides say."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from qdot_lightning.cli.commands import flags
from qdot_lightning.errors import QdotError
from qdot_lightning.wording import counted

if TYPE_CHECKING:
    from omegaconf import DictConfig

SUMMARY = "write a Zarr data set of simulated traces (Hydra)"
HELP = f"""usage: qdot simulate [OVERRIDE...]

Write simulated traces and their parameters to a Zarr data set.

groups:
  {flags.system_group()}
  prior=grid|continuous
  detector=markovian|non_markovian|faint|realistic|FILE.yaml
keys:
  out=FILE.zarr  n_traces  data.duration_us  seed  overwrite=true
  +detector.parts.NAME._target_=MODULE.CLASS  +simulator._target_=MODULE.CLASS
  --cfg job prints all of them

example:
  qdot simulate out=traces.zarr n_traces=100 prior.omega=5.2"""


def run(arguments: Sequence[str]) -> int:
    from qdot_lightning.cli.config.compose import plain, run_hydra
    from qdot_lightning.cli.config.job_config import complete_physics
    from qdot_lightning.cli.config.overrides import prepare
    from qdot_lightning.data.simulation import write_dataset

    def write(composed: "DictConfig") -> None:
        config = plain(composed)
        complete_physics(config, command.overrides)
        path = write_dataset(config)
        print(f"wrote {counted(config['n_traces'], 'trace', 'traces')} to {path}")

    command = prepare("simulate", arguments)
    if "--multirun" in command.flags:
        raise QdotError("qdot simulate writes one data set; drop -m, and run it once for each")
    run_hydra(command, write)
    return 0
