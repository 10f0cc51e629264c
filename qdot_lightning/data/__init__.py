"""This package checks a run's config, and supplies its labelled traces from the simulator or from a data set."""
