"""Which of a file's arrays are signals, which are times, and which are swept quantities."""
