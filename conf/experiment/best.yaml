# @package _global_
# This is the first stage in training the pretrained models. One network serves every length up to 500 µs, and takes a
# longer trace in windows.
data:
  duration_us: 500
  time_scale: 1
  short_fraction: 0.86
  teacher: false
model:
  widths: [16, 48, 48]
  dilations: [[], [1], [1, 2, 4, 8, 1]]
  hidden: 96
optimizer:
  lr: 0.012
  adam_lr: 0.002
  decay_fraction: 0.9
trainer:
  max_steps: 24000
  validate_every: 3000
  precision: fastest
