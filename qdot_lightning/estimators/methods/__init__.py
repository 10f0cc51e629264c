"""The methods of estimating are the fit, the Bayes filter and the networks."""
