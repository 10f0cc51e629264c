# Train on one GPU if there is one, and else on the CPU.
accelerator: auto
