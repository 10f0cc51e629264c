"""Stage 5 of the fit looks for reasons not to trust its result. review.py is its entry."""
