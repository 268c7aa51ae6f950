"""Time evolution and steady states: loops, logs and callbacks."""
