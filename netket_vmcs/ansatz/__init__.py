"""What the state, the drivers and `solve` know of an ansatz."""
