"""The NetKet variational state: its components, its measurements, saving and loading."""
