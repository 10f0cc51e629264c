"""This package turns traces into estimates, by the fit, the Bayes filter or a network.

Its parts stand in this order, and none imports a later one: base.py, checks/, methods/, batches/, decoding.py,
outputs/, and then the public functions in api.py, calibrate.py and inspect.py.
"""
