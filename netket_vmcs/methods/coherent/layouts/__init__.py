"""The ways in which components can be arranged on a lattice, and the choice among them."""
