"""`qdot train` trains a network, or a sweep of them, as Hydra's overrides say."""

from collections.abc import Sequence

from qdot_lightning.cli.commands import flags

SUMMARY = "train a network, or a sweep of them (Hydra)"
HELP = f"""usage: qdot train [-m] [--config-dir DIR] [--allow MODULE.CLASS] [OVERRIDE...]

Train a network. With -m, train one for each combination of comma-separated values.

groups:
  {flags.system_group()}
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
  +detector.parts.NAME._target_=MODULE.CLASS  +simulator._target_=MODULE.CLASS
  +optimizer._target_=MODULE.CLASS  +scheduler._target_=MODULE.CLASS  +loss._target_=MODULE.CLASS
  +callbacks.NAME._target_=MODULE.CLASS  +logger.NAME._target_=MODULE.CLASS  +trainer.FLAG=VALUE
  --config-dir DIR adds your config files; --allow lets a resumed run import a class that it names

examples:
  qdot train detector=non_markovian data.duration_us=200
  qdot train -m data.duration_us=50,200,500 detector=markovian,non_markovian"""


def run(arguments: Sequence[str]) -> int:
    from qdot_lightning.cli.commands.train_jobs import train

    return train(arguments).status
