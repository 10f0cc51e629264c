"""Stage 1 of the fit: what the numbers of a trace mean, and how they are read as blocks."""
