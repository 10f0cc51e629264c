# @package _global_
# This recipe is for rates off the grid. Labels are one-hot and cheap here, so more of the work goes into long traces.
defaults:
  - override /prior: continuous
data:
  time_scale: 1
  short_samples: 2048
  short_batch_size: 64
  short_fraction: 0.6
  n_validation: 500
  n_test: 1000
trainer:
  max_steps: 4000
