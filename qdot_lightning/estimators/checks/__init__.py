"""These checks ask whether a trace looks like the answer that a network or the Bayes filter gave for it."""
