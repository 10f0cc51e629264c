"""This package reads the files that labs save, and reads and writes Zarr data sets."""
