"""This package takes a training from start to finish, with its process, its figures and its W&B run."""
