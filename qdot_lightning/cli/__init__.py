"""This package is the `qdot` command, and the only one that knows Hydra.

Its parts are `tables`, `config`, `commands`, and last `python_api` and `main`. None imports a later one.
"""
