# @package _global_
# Train any nn.Module that maps (batch, samples) to (batch, n_outputs) logits. It is built with n_outputs and each
# +model.KEY as arguments.
model:
  name: custom
  _target_: null # Name the class as module.Class.
data:
  short_samples: null # All traces then have one length, which every network can take.
