"""This stage turns one channel of a file into a `Recording` of traces with their time steps."""
