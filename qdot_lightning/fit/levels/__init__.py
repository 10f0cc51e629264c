"""Stage 2 of the fit finds how many levels the trace has, and through which detector they are seen.

find.py is its entry, and shows how the other modules call each other.
"""
