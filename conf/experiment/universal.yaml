# @package _global_
# This recipe made `--checkpoint universal`. Each trace has a random detector of its own, and time is in samples.
defaults:
  - override /system: telegraph
  - override /prior: continuous
  - override /model: universal
prior:
  gamma_in: [1.0e-4, 2]
  gamma_out: [1.0e-4, 2]
  bins: 512
data:
  dt_us: 1
  duration_us: 8192
  batch_size: 12
  short_samples: 256
  short_batch_size: 64
  short_fraction: 0.0
  n_validation: 500
  n_test: 1000
optimizer:
  lr: 0.01
  adam_lr: 0.002
trainer:
  max_steps: 48000
  validate_every: 4000
