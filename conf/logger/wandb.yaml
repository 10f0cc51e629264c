# Log to Weights & Biases, beside the CSV curves. For a null, wandb's own variables and settings are asked first.
name: wandb
project: null # The default is WANDB_PROJECT, or qdot-lightning.
entity: null # The default is WANDB_ENTITY, or your own.
group: null # The default is WANDB_RUN_GROUP, or the name of the sweep's directory.
run_name: null # The default is WANDB_NAME, or the swept values, or the detector and the trace length.
tags: [] # These and WANDB_TAGS join the tags of the detector and the trace length.
# The mode is auto or offline. With auto, wandb runs as it is set up, but offline if it has no key or no network.
mode: auto
