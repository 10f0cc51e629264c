# @package _global_
# This run takes a few seconds, and shows that everything works.
data:
  duration_us: 20
  batch_size: 16
  short_samples: 512
  short_batch_size: 32
  n_validation: 64
  n_test: 128
trainer:
  max_steps: 100
