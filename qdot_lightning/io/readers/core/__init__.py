"""The types that every stage of reading a file uses."""
