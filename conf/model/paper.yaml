# @package _global_
# This is the paper's CNN. experiment=paper adds the paper's protocol.
model:
  name: paper
optimizer:
  name: adam
  lr: 1.0e-4
  weight_decay: 0.0
  clip_norm: null
