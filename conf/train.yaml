# This is the config of `qdot train`. docs/how-to/train.md shows how to use it.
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
out: null # The run or the sweep goes into this directory, which by default is runs/DATE_TIME.
resume: null # Go on with the run or the sweep in this directory, or start there if it is new.
allow: [] # A resumed run may import these classes, named as for --allow.
init: null # Start from the weights of this checkpoint.

data:
  duration_us: 50
  dt_us: 0.01
  store: null # Train from this Zarr data set, in place of the simulator.
  # The dot takes this many samples for what the paper's does in one. By default that follows from the prior's rates.
  time_scale: ${qdot_time_scale:}
  # A step has this many traces of full length, over all devices. Null means 160,000 samples times the time scale.
  batch_size: null
  # The short traces that come first have this many samples. With null there are none. They do not grow with the
  # time scale, since a network refuses any trace that is shorter. Your own simulator gets none by default, as they
  # help only if a signal is stationary.
  short_samples: ${qdot_if:${oc.select:simulator._target_,null},null,${qdot_scaled:1024,1024}}
  short_batch_size: ${qdot_if:${data.teacher},40,128}
  short_fraction: 0.8 # This share of the steps has short traces, and the rest take all lengths in turn.
  steps_per_batch: 1
  soft_targets: true # The label is the posterior from the true jump times, where there is one.
  # The exact posterior is a label too. By default that is so for the pooled network on a grid, in white noise.
  teacher: ${qdot_teacher_pays:}
  n_validation: 1000
  n_test: 4000
  num_workers: 0

optimizer: # +optimizer._target_=module.Class brings any other, which keeps its own defaults.
  name: muon # The other choice is adam.
  lr: ${qdot_if:${oc.select:optimizer._target_,null},null,${qdot_if:${data.teacher},0.012,0.02}}
  adam_lr: 0.003 # Beside muon, Adam trains the biases and small layers at this rate.
  weight_decay: ${qdot_if:${oc.select:optimizer._target_,null},null,0.01}
  decay_fraction: 0.8 # The learning rate falls to zero over this share of the steps. With 0 it is constant.
  clip_norm: 1.0

callbacks: {} # Each callback has a name, and under that a _target_.

trainer: # +trainer.FLAG=VALUE adds any flag of Lightning's Trainer.
  max_steps: ${qdot_if:${data.teacher},3000,8000}
  validate_every: null # Validate and save once in this many steps. Null spreads up to 24 validations over the run.
  accumulate_grad_batches: null # With null, a batch is cut into as many pieces as the memory needs.
  accelerator: auto
  devices: 1
  num_nodes: 1
  # With auto, a GPU that has bf16-mixed uses it, and all else uses 32-true. With fastest, a CPU with AMX uses it too.
  precision: auto
  progress: true

hydra:
  output_subdir: null
  job:
    name: qdot
    chdir: false
  run:
    dir: "" # This means the same as out.
  sweep:
    dir: ""
    subdir: ${qdot_job_name:${hydra.job.override_dirname}}
