# Weights & Biases, beside the CSV curves.
name: wandb
project: qdot-lightning
entity: null
group: null # the sweep's directory name unless given
mode: auto # online with a key and a network, else offline; or offline
