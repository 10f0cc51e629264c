"""The methods of estimating: the fit, the Bayes filter and the networks."""
