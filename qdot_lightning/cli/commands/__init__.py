"""The commands of `qdot`."""
