# @package _global_
# This is the second stage in training the pretrained models, and needs init= from experiment=best. The exact posterior
# is the label at all lengths, which removes the small bias that adds up over a long trace.
defaults: [best, _self_]
data:
  teacher: true
  batch_size: 1
  short_batch_size: 48
  short_fraction: 0.0
  n_validation: 400
  n_test: 400
optimizer:
  lr: 0.001
  adam_lr: 0.0002
  weight_decay: 0.0
trainer:
  max_steps: 3000
  validate_every: 1000
  precision: auto
