# Train on all GPUs of one machine, in mixed precision.
accelerator: gpu
devices: auto
