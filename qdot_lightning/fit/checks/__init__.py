"""Stage 5 of the fit: the reasons not to trust its result."""
