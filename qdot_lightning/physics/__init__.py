"""This package describes systems, detectors and priors, and simulates traces from them with Numba kernels.

Times are in µs and rates in 1/µs. Nothing here imports torch.
"""
