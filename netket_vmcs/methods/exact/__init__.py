"""The exact method, which holds the full state of a small system as an ansatz."""
