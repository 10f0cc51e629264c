"""These are the types and tools that every stage of reading a file uses."""
