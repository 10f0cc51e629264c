"""A training from start to finish: its process, its figures and its W&B run."""
