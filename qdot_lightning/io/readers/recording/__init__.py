"""From one channel of a file to a `Recording`, with its time step."""
