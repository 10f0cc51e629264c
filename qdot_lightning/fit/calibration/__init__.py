"""The detector, as the fit of one trace measures it."""
