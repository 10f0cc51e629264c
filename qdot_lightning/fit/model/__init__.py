"""Every stage of the fit after the first uses these tools: the model, its likelihood, the optimiser and the decoder."""
