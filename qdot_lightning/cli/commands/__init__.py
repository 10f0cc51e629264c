"""Each command of `qdot` has a module here that bears its name.

Such a module has a `SUMMARY` for `qdot --help`, and a function `run` that returns the exit status. A command that takes
flags declares them in `add_arguments`, and one that takes Hydra's overrides has a `HELP` text instead.

`qdot --help` imports all of these modules, so each imports what its work needs only within `run`, above all NumPy,
torch and Hydra. That is why the bulk of two commands lies apart, in `estimate_output` and `train_jobs`.
"""
