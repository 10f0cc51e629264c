"""This package holds our convolutional networks and the wrapper for a user's own, as plain torch modules."""
