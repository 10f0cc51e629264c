"""The file formats, each of which lists the channels of a file."""
