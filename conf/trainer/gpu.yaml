# One GPU, in mixed precision.
accelerator: gpu
