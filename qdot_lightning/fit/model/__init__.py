"""The tools that every stage of the fit uses: the model, its likelihood, the optimiser and the decoder."""
