"""`--hydra-help` shows this text in place of Hydra's own, which lists flags that `qdot` does not take."""

# Hydra puts the groups of its installed plug-ins in place of $HYDRA_CONFIG_GROUPS.
TEMPLATE = """qdot takes these flags of Hydra (https://hydra.cc):

  -m, --multirun          with qdot train, run each combination of comma-separated values
  -r, --run               run a single job, which is the default
  -c, --cfg job|hydra|all print the config, and run nothing
  --resolve               with --cfg, resolve the interpolations first
  -p, --package KEY       with --cfg, print only this part
  -i, --info [TOPIC]      print all, config, defaults, defaults-tree, plugins or searchpath
  -cd, --config-dir DIR   add a folder of config files
  -cp, --config-path DIR  use this folder in place of qdot's config files
  -cn, --config-name NAME start from this config file

Hydra has these groups, which are chosen as in hydra/launcher=joblib:

$HYDRA_CONFIG_GROUPS"""
