"""Stage 6 of the fit makes the `Estimate`, in the user's units and names. summary.py is its entry."""
