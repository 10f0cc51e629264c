"""Stage 3 of the fit finds the master equation that moves the dot between its levels. choose.py is its entry."""
