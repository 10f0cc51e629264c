"""Systems, detectors, priors and their Numba kernels. Times are in µs and rates in 1/µs. No torch."""
