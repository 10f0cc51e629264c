"""These modules read files or arrays, cut them into batches of traces, and give a stream of answers."""
