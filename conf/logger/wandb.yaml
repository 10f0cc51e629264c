# Log to Weights & Biases, beside the CSV curves. For a null, wandb's own variables and settings are asked first.
name: wandb
project: null # The default is qdot-lightning.
entity: null
group: null # The default is the name of the sweep's directory.
run_name: null # The default is made of the swept values, or of the detector and the trace length.
tags: []
# The mode is auto or offline. With auto, wandb runs as it is set up, but offline if it has no key or no network.
mode: auto
