"""Stage 4 of the fit finds the 95% intervals of the parameters and of the rates. intervals.py is its entry."""
