"""The convolutional networks, as plain torch modules."""
