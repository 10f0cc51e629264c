"""The `qdot` command: the only place that knows Hydra."""
