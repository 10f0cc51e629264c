"""This folder fits clicks, lists of jumps and traces under back-action. pipeline.py has its steps."""
