"""This package holds the LightningModule, its callbacks and scores, checkpoints and run directories."""
