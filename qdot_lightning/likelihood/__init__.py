"""This package computes the likelihood of a trace, for any system and detector, and for many candidates at once.

A candidate is one set of parameter values. `branches` describes the dot over one sample, `state_space` describes the
detector, and `recursion` runs the two along a trace. docs/reference/theory.md has the equations. None imports torch.
"""
