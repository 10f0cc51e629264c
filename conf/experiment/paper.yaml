# @package _global_
# This is the paper's network and protocol, with 25 batches of 1000 traces that are each used for 250 steps. It takes
# hours.
defaults:
  - override /model: paper
data:
  batch_size: 1000
  steps_per_batch: 250
  short_samples: null
  soft_targets: false
  n_validation: 1000
optimizer:
  lr: 1.0e-6 # This value comes from the first author's code.
  decay_fraction: 0.0
trainer:
  max_steps: 6250
  validate_every: 125
