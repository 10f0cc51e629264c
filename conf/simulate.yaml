# This is the config of `qdot simulate`. docs/how-to/simulate.md shows how to use it.
defaults:
  - _self_
  - system: driven
  - prior: grid
  - detector: markovian
  - override hydra/job_logging: none

out: traces.zarr
overwrite: false
n_traces: 1000
seed: 0

data:
  duration_us: 50
  dt_us: 0.01

hydra:
  output_subdir: null
  job:
    chdir: false
  run:
    dir: .
