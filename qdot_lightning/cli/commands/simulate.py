"""`qdot simulate`."""

from collections.abc import Sequence

from omegaconf import DictConfig

from qdot_lightning.cli.config.compose import plain, run_hydra
from qdot_lightning.cli.config.job_config import embed_recordings
from qdot_lightning.cli.config.overrides import prepare
from qdot_lightning.data.simulation import write_dataset
from qdot_lightning.errors import QdotError


def _task(composed: DictConfig) -> None:
    config = plain(composed)
    embed_recordings(config)
    print(f"wrote {config['n_traces']} traces to {write_dataset(config)}")


def simulate(arguments: Sequence[str]) -> None:
    command = prepare("simulate", arguments)
    if "--multirun" in command.flags:
        raise QdotError("qdot simulate writes one data set; drop -m, and run it once for each")
    run_hydra(command, _task)
