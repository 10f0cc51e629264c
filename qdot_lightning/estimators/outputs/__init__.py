"""The files that an estimate writes."""
