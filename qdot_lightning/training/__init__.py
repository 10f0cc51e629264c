"""Training: the LightningModule, its callbacks, checkpoints and run directories."""
