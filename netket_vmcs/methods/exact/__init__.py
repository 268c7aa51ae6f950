"""The whole state of a small system, behind the interface of an ansatz."""
