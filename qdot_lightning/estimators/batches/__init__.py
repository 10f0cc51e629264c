"""From files to batches of traces, and from those to a stream of answers."""
