"""Stage 2 of the fit: how many levels the trace has, and through which detector they are seen."""
