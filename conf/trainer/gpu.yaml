# Train on one GPU, in mixed precision.
accelerator: gpu
