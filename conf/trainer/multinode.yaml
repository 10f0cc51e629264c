# Train on several machines under srun or torchrun. All must be given the same out=, on a shared disk.
accelerator: gpu
devices: auto
num_nodes: 2
