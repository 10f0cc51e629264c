"""Stage 3 of the fit: which master equation moves the dot between its levels."""
