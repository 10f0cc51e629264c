# `qdot train`. docs/training.md explains the keys.
defaults:
  - _self_
  - system: driven
  - prior: grid
  - detector: markovian
  - model: pooled
  - trainer: auto
  - logger: csv
  - callbacks: null
  - experiment: null
  - override hydra/job_logging: none

seed: 0
out: null # the run's or the sweep's directory; runs/DATE_TIME unless given
resume: null # a run's or a sweep's directory to go on with, or to start in if it is new
allow: [] # the classes that a resumed run may import, as --allow names them
init: null # a checkpoint whose weights to start from

data:
  duration_us: 50
  dt_us: 0.01
  store: null # a Zarr data set to train from, in place of the simulator
  batch_size: null # traces of full length in a step, over all devices; null is 160,000 samples, in 8 to 128 traces
  short_samples: 1024 # the length of the short traces that come first; null for none
  short_batch_size: ${qdot_if:${data.teacher},40,128}
  short_fraction: 0.8 # of the steps; the rest go round all lengths
  steps_per_batch: 1
  soft_targets: true # the posterior from the true jump times, where there is one
  teacher: ${qdot_teacher_pays:} # the exact posterior too; by default for the pooled network on a grid, in white noise
  n_validation: 1000
  n_test: 4000
  num_workers: 0

optimizer:
  name: muon # or adam
  lr: ${qdot_if:${data.teacher},0.012,0.02}
  adam_lr: 0.003 # for the biases and small layers, beside muon
  weight_decay: 0.01
  decay_fraction: 0.8 # of the steps over which the rate falls to zero; 0 keeps it constant
  clip_norm: 1.0

callbacks: {} # by name, each with a _target_

trainer: # +trainer.FLAG=VALUE adds any flag of Lightning's Trainer
  max_steps: ${qdot_if:${data.teacher},3000,8000}
  validate_every: null # steps between validations and checkpoints; null spreads 24 over the run
  accumulate_grad_batches: null # null cuts batches as memory needs
  accelerator: auto
  devices: 1
  num_nodes: 1
  precision: auto # bf16-mixed on a GPU that has it, else 32-true; "fastest" also on a CPU with AMX
  progress: true

hydra:
  output_subdir: null
  job:
    name: qdot
    chdir: false
  run:
    dir: "" # the same as out
  sweep:
    dir: ""
    subdir: ${qdot_job_name:${hydra.job.override_dirname}}
