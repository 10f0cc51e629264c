# Train in two gloo processes, to try a distributed run without a GPU.
accelerator: cpu
devices: 2
