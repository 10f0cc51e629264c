"""Stage 1 of the fit works out what the numbers of a trace mean, and reads them as blocks in standard units."""
