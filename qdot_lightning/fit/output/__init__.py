"""Stage 6 of the fit: the `Estimate`, in the user's units and names."""
