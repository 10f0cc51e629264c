"""Stage 4 of the fit: the 95% intervals of the parameters and of the rates between levels."""
