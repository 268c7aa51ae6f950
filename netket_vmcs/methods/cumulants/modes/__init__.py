"""The slowest modes of the cumulants' equations, linearised about a steady state."""
